"""CPU time that leaves out what is paid once a process: imports, compiling and checks."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _ThreadTimes(threading.local):
    one_off_seconds = 0.0


_times = _ThreadTimes()


def working_seconds() -> float:
    """Return this thread's CPU time so far, less the time that it spent within `one_off`."""
    return time.thread_time() - _times.one_off_seconds


@contextmanager
def one_off() -> Iterator[None]:
    """Stop the clock of `working_seconds` for a block or, as a decorator, for a function."""
    before = working_seconds()
    try:
        yield
    finally:
        _times.one_off_seconds = time.thread_time() - before
