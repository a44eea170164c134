"""Interrupts work that exceeds a limit on wall time or CPU time.

The limits use POSIX timers, so they have no effect on Windows or outside the main thread.
"""

import faulthandler
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

GRACE_SECONDS = 2.0  # past the limit, after which a worker that ignores the alarm is ended

_may_exit = False


class TimedOut(BaseException):
    """A limit was exceeded. It is not an Exception, so a model's `except Exception` lets it by."""


def allow_exit() -> None:
    """Declare this process a worker, which may be ended if it ignores the alarm."""
    global _may_exit
    _may_exit = True


def time_limit(seconds: float | None, subject: str) -> AbstractContextManager[None]:
    """Raise TimedOut after `seconds` of wall time, which is the user's `executor.time_limit`."""
    return nullcontext() if seconds is None else _wall_limit(seconds, subject)


def cpu_limit(seconds: float, subject: str) -> AbstractContextManager[None]:
    """Raise TimedOut after `seconds` of CPU time, which a busy machine does not bring nearer."""
    return _alarm("PROF", "SIGPROF", seconds, f"{subject} took over {seconds:.0f} s of CPU time")


@contextmanager
def _wall_limit(seconds: float, subject: str) -> Iterator[None]:
    # Compiled code never runs a signal handler, but faulthandler's thread needs no interpreter.
    if _may_exit:
        faulthandler.dump_traceback_later(seconds + GRACE_SECONDS, exit=True, file=2)
    message = f"{subject} took over executor.time_limit={seconds:g} s"
    try:
        with _alarm("REAL", "SIGALRM", seconds, message):
            yield
    finally:
        if _may_exit:
            faulthandler.cancel_dump_traceback_later()


@contextmanager
def _alarm(clock: str, signal_name: str, seconds: float, message: str) -> Iterator[None]:
    def interrupt(*_: object) -> None:
        raise TimedOut(message)

    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return
    timer, number = getattr(signal, f"ITIMER_{clock}"), getattr(signal, signal_name)
    previous = signal.signal(number, interrupt)
    signal.setitimer(timer, seconds, 0.5)  # it repeats, as a finalizer may swallow the exception
    try:
        yield
    finally:
        signal.setitimer(timer, 0)
        signal.signal(number, previous or signal.SIG_DFL)
