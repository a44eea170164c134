"""Runs jobs that only write files on the spare cores, in forked copies of this process.

A job that fails there, or hangs, is done again here, where its error can be seen.
"""

import multiprocessing
import os
import sys
import warnings
from collections import deque
from collections.abc import Callable
from multiprocessing.process import BaseProcess

MAX_PROCESSES = 8
TIMEOUT_SECONDS = 300.0


class Background:
    """A queue of jobs that run in forked processes, or in this one if it cannot fork."""

    def __init__(self) -> None:
        can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
        self._cores = min(len(os.sched_getaffinity(0)), MAX_PROCESSES) if can_fork else 1
        self._running: deque[tuple[BaseProcess, Callable[[], None]]] = deque()
        self._is_warm = False

    def start(self, job: Callable[[], None]) -> None:
        """Start a job. The first runs here, so that the forked copies inherit its imports."""
        if self._cores == 1 or not self._is_warm:
            self._is_warm = True
            return job()
        self.wait(leaving=self._cores - 1)
        process = multiprocessing.get_context("fork").Process(
            target=_run_and_exit, args=[job], daemon=True
        )
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                process.start()
        except OSError:
            return job()
        return self._running.append((process, job))

    def wait(self, leaving: int = 0) -> None:
        """Wait until no more than `leaving` jobs are still running."""
        while len(self._running) > leaving:
            process, job = self._running.popleft()
            process.join(TIMEOUT_SECONDS)
            if process.exitcode != 0:
                process.kill()
                process.join()
                job()


def _run_and_exit(job: Callable[[], None]) -> None:
    """Exit with no traceback and no clean-up, since both are the parent's to do."""
    status = 1
    try:
        job()
        status = 0
    finally:
        os._exit(status)
