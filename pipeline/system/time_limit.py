"""Ends work that hangs."""

import faulthandler
import signal
import sys
import threading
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
    return nullcontext() if seconds is None else _wall_limit(seconds, subject)


def cpu_limit(seconds: float, subject: str) -> AbstractContextManager[None]:
    """For our own work, which a busy machine should not cut short."""
    return _alarm("PROF", "SIGPROF", seconds, f"{subject} took over {seconds:.0f} s of CPU time")


@contextmanager
def _wall_limit(seconds: float, subject: str) -> Iterator[None]:
    # Compiled code never hears the alarm, but faulthandler's thread needs no interpreter.
    if _expendable:
        faulthandler.dump_traceback_later(seconds + GRACE_SECONDS, exit=True, file=2)
    complaint = f"{subject} took over executor.time_limit={seconds:g} s"
    try:
        with _alarm("REAL", "SIGALRM", seconds, complaint):
            yield
    finally:
        if _expendable:
            faulthandler.cancel_dump_traceback_later()


@contextmanager
def _alarm(clock: str, bell: str, seconds: float, complaint: str) -> Iterator[None]:
    def ring(*_: object) -> None:
        raise TimedOut(complaint)

    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return
    timer, number = getattr(signal, f"ITIMER_{clock}"), getattr(signal, bell)
    previous = signal.signal(number, ring)
    signal.setitimer(timer, seconds, 0.5)  # again, since a finalizer may swallow the exception
    try:
        yield
    finally:
        signal.setitimer(timer, 0)
        signal.signal(number, previous or signal.SIG_DFL)
