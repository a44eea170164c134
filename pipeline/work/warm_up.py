"""Pays for a filter's first use in a process, so that no run is charged for it."""

import time
from collections.abc import Callable
from contextlib import suppress

import spf

SECONDS = 0.2
FEWEST_STEPS = 2  # the first is often unlike the rest


class _Warm(BaseException):
    pass


def warm_up(run: Callable[[Callable[[spf.Belief], None]], object]) -> None:
    """Begin a run, which takes a `watch`, and throw it away."""
    steps, began = 0, 0.0

    def watch(_: spf.Belief) -> None:
        nonlocal steps, began
        steps += 1
        began = began or time.thread_time()
        if steps >= FEWEST_STEPS and time.thread_time() - began > SECONDS:
            raise _Warm

    with suppress(_Warm):
        run(watch)
