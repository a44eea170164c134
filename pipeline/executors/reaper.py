"""Ends the processes of a private Ray and deletes its folder, even if the driver is killed.

This runs as a process of its own. Without it, Ray's two agents would outlive a killed driver by a
minute, and the folder would stay.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from pipeline.system.errors import writing_to_scratch


@contextmanager
def scratch_folder() -> Iterator[str]:
    """Yield a folder that goes when the block ends, with every process started in the block."""
    # Ray's sockets live there, and their paths must be short.
    with writing_to_scratch():
        parent = "/tmp" if os.name == "posix" and len(tempfile.gettempdir()) > 20 else None
        folder = tempfile.mkdtemp(prefix="spf-", dir=parent)
    spared = [str(child.pid) for child in psutil.Process().children()]
    command = [sys.executable, "-P", __file__, folder, str(os.getpid()), *spared]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield folder


def _reap(folder: str, driver_pid: int, spared: set[int]) -> None:
    """Track the driver's descendants, and kill them when standard input closes.

    The driver holds the other end of that pipe, so it closes however the driver ends.
    """
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to a whole job
    spared |= {os.getpid(), os.getppid()}
    started: set[psutil.Process] = set()
    input_closed = threading.Thread(target=sys.stdin.read)
    input_closed.start()
    pause = 0.2
    with suppress(psutil.Error):
        driver = psutil.Process(driver_pid)
        while input_closed.is_alive():
            for child in driver.children():
                with suppress(psutil.Error):
                    if child.pid not in spared:
                        started |= {child, *child.children(recursive=True)}
            pause = min(1.2 * pause, 60)  # the agents start early, and workers end by themselves
            input_closed.join(pause)
    for process in started:
        with suppress(psutil.Error):
            process.kill()  # psutil first checks that the id has not been reused
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _reap(sys.argv[1], int(sys.argv[2]), set(map(int, sys.argv[3:])))
