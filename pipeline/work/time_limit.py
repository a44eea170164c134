"""Ends work that hangs."""

import faulthandler
import signal
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

GRACE_SECONDS = 2.0

_expendable = False


class TimedOut(BaseException):
    """Not an Exception, so that a model's own `except Exception` lets it pass."""


def allow_exit() -> None:
    """Declare this process a worker, which may be ended if it ignores the alarm."""
    global _expendable
    _expendable = True


def time_limit(seconds: float | None, subject: str) -> AbstractContextManager[None]:
    return nullcontext() if seconds is None else _alarm(seconds, subject)


@contextmanager
def _alarm(seconds: float, subject: str) -> Iterator[None]:
    def ring(*_: object) -> None:
        raise TimedOut(f"{subject} took over executor.time_limit={seconds:g} s")

    # Compiled code never hears the alarm, but faulthandler's thread needs no interpreter.
    if _expendable:
        faulthandler.dump_traceback_later(seconds + GRACE_SECONDS, exit=True, file=2)
    if sys.platform != "win32":
        previous = signal.signal(signal.SIGALRM, ring)
        signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        if _expendable:
            faulthandler.cancel_dump_traceback_later()
        if sys.platform != "win32":
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)
