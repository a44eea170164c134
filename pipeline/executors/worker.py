"""A Ray worker's side of a task."""

import functools
import os
import pickle
import re
import signal
import socket
import subprocess
import sys
import tempfile
import traceback
from dataclasses import replace
from pathlib import Path

import scipy.linalg  # now, so that no time limit counts or interrupts these imports
import scipy.special  # noqa: F401

from pipeline.executors.base import Done, Fault, attempt
from pipeline.store.schema import Status
from pipeline.system.errors import UserError, WorkerError
from pipeline.system.garbage import collect_seldom
from pipeline.system.threads import use_one_thread
from pipeline.system.time_limit import allow_exit
from pipeline.system.versions import identity
from pipeline.work.runner import TaskRunner
from pipeline.work.task import Task


def work(packed_runner: bytes, wanted: dict[str, str], task: Task) -> Done | Fault | Exception:
    """The task's outcome, or the error that must stop the study."""
    try:
        runner = _unpack(packed_runner, tuple(wanted.items()))
        if task.is_last_try and runner.time_limit:
            return _watched(
                packed_runner, wanted, replace(task, is_last_try=False), runner.time_limit
            )
        return attempt(runner, task)
    except UserError as error:
        return error
    except Exception:  # the original may not survive pickling
        return WorkerError(f"a worker met a programming error.\n{traceback.format_exc().strip()}")


def _watched(
    packed_runner: bytes, wanted: dict[str, str], task: Task, limit: float
) -> Done | Fault | Exception:
    """In a process of its own. Ray tells only that a worker has died, and not whether of a hang."""
    with tempfile.TemporaryDirectory(prefix="spf-") as folder:
        (parcel := Path(folder) / "task").write_bytes(pickle.dumps((packed_runner, wanted, task)))
        ended = subprocess.run(
            [sys.executable, "-P", "-m", __name__, parcel],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stderr=subprocess.PIPE,
        )
        if (answer := parcel.with_suffix(".answer")).exists() and ended.returncode == 0:
            return pickle.loads(answer.read_bytes())
    if re.search(rb"(?m)^Timeout \(", ended.stderr):  # as faulthandler reports one
        return Fault(Status.TIMED_OUT, f"it hung in compiled code for over {limit:g} s")
    how = (
        signal.strsignal(-ended.returncode)
        if ended.returncode < 0
        else f"status {ended.returncode}"
    )
    return Fault(Status.CRASHED, f"its worker died ({how})")


@functools.lru_cache(maxsize=1)
def _unpack(packed_runner: bytes, wanted: tuple[tuple[str, str], ...]) -> TaskRunner:
    """Once a study, so that whatever the model compiles serves all its tasks."""
    node, found = socket.gethostname(), identity()
    for package, version in wanted:
        if found[package] != version:
            raise UserError(
                f"{package} is {version} here, but {found[package]} on the node {node}: "
                "install the same versions on every node"
            )
    try:
        runner = pickle.loads(packed_runner)
    except ImportError as error:
        raise UserError(f"on the node {node}: {error}. Install it on every node.") from None
    use_one_thread()
    collect_seldom()
    allow_exit()
    return runner


if __name__ == "__main__":
    outcome = work(*pickle.loads((given := Path(sys.argv[1])).read_bytes()))
    given.with_suffix(".answer").write_bytes(pickle.dumps(outcome))
