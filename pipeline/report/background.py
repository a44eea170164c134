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

MOST_PROCESSES = 8
PATIENCE = 300.0  # seconds


class Background:
    def __init__(self) -> None:
        can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
        self._cores = min(len(os.sched_getaffinity(0)), MOST_PROCESSES) if can_fork else 1
        self._running: deque[tuple[BaseProcess, Callable[[], None]]] = deque()
        self._is_warm = False

    def start(self, job: Callable[[], None]) -> None:
        """The first is done here, so that the copies need not each import what it does."""
        if self._cores == 1 or not self._is_warm:
            self._is_warm = True
            return job()
        self.wait(leaving=self._cores - 1)
        process = multiprocessing.get_context("fork").Process(
            target=_quietly, args=[job], daemon=True
        )
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                process.start()
        except OSError:
            return job()
        return self._running.append((process, job))

    def wait(self, leaving: int = 0) -> None:
        while len(self._running) > leaving:
            process, job = self._running.popleft()
            process.join(PATIENCE)
            if process.exitcode != 0:
                process.kill()
                process.join()
                job()


def _quietly(job: Callable[[], None]) -> None:
    status = 1
    try:
        job()
        status = 0
    finally:
        os._exit(status)
