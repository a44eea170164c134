"""Shares jobs that write files among the cores, in forked copies of this process.

A job that fails there, or hangs, is done again here, where its error can be seen.
"""

import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from typing import Generic, TypeVar

MAX_PROCESSES = 8
TIMEOUT_SECONDS = 300.0  # for one job

T = TypeVar("T")


class Background(Generic[T]):
    """Jobs that wait until the result of one is wanted, and are then all done side by side."""

    def __init__(self) -> None:
        can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
        self._cores = min(len(os.sched_getaffinity(0)), MAX_PROCESSES) if can_fork else 1
        self._waiting: list[Callable[[], T]] = []
        self._results: list[T] = []

    def add(self, job: Callable[[], T]) -> Callable[[], T]:
        """Add a job, and return the function that gives its result."""
        number = len(self._results) + len(self._waiting)
        self._waiting.append(job)

        def result() -> T:
            if number >= len(self._results):
                self._results += _side_by_side(self._waiting, self._cores)
                self._waiting = []
            return self._results[number]

        return result


def _side_by_side(jobs: list[Callable[[], T]], cores: int) -> list[T]:
    """Each process takes the jobs in turn, and this one is the first of them."""
    done: dict[int, T] = {}
    shares = [range(first, len(jobs), cores) for first in range(min(cores, len(jobs)))]
    with ExitStack() as helpers:
        pipes = {}
        for share in shares[1:]:
            with suppress(OSError):
                pipes[share] = _forked([jobs[i] for i in share], helpers)
        done |= {i: jobs[i]() for i in shares[0]}
        for share, pipe in pipes.items():
            with suppress(EOFError):
                for i in share:
                    if not pipe.poll(TIMEOUT_SECONDS):
                        break
                    done[i] = pipe.recv()
    return [done[i] if i in done else job() for i, job in enumerate(jobs)]


def _forked(jobs: list[Callable[[], T]], helpers: ExitStack) -> Connection:
    """Start a process that sends the jobs' results, and that ends with the `helpers`."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    helpers.enter_context(receiver)
    context = multiprocessing.get_context("fork")
    process = context.Process(target=_run_and_exit, args=[jobs, sender], daemon=True)
    with sender, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        process.start()
    helpers.callback(process.join)
    helpers.callback(process.kill)
    return receiver


def _run_and_exit(jobs: list[Callable[[], T]], sender: Connection) -> None:
    """Exit with no traceback and no clean-up, since both are the parent's to do."""
    parent = os.getppid()
    try:
        for job in jobs:
            if os.getppid() == parent:
                sender.send(job())
    finally:
        os._exit(0)
