"""CPU time that leaves out what is paid once a process: imports, compiling and checks."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Ledger(threading.local):
    one_off_seconds = 0.0


_ledger = _Ledger()


def working_seconds() -> float:
    """This thread's CPU time so far, less its one-off work."""
    return time.thread_time() - _ledger.one_off_seconds


@contextmanager
def one_off() -> Iterator[None]:
    """Stop `working_seconds` for a block or, as a decorator, for a function."""
    before = working_seconds()
    try:
        yield
    finally:
        _ledger.one_off_seconds = time.thread_time() - before
