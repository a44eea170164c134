"""What a Ray worker runs for each task."""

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


def work(packed_runner: bytes, versions: dict[str, str], task: Task) -> Done | Fault | Exception:
    """Compute a task. An error that must stop the study is returned, for the driver to raise.

    `versions` is the driver's `identity()`, which this node must match.
    """
    try:
        runner = _unpack(packed_runner, tuple(versions.items()))
        if task.is_last_try and runner.time_limit:
            task = replace(task, is_last_try=False)
            return _work_in_subprocess(packed_runner, versions, task, runner.time_limit)
        return attempt(runner, task)
    except UserError as error:
        return error
    except Exception:  # the original may not survive pickling
        return WorkerError(f"a worker met a programming error.\n{traceback.format_exc().strip()}")


def _work_in_subprocess(
    packed_runner: bytes, versions: dict[str, str], task: Task, limit: float
) -> Done | Fault | Exception:
    """Compute a task in a child process, to learn whether it hangs or crashes.

    Ray reports only that a worker has died, which a time-out in compiled code also causes.
    """
    with tempfile.TemporaryDirectory(prefix="spf-") as folder:
        task_file, answer = Path(folder, "task"), Path(folder, "answer")
        task_file.write_bytes(pickle.dumps((packed_runner, versions, task)))
        ended = subprocess.run(
            [sys.executable, "-P", "-m", __name__, task_file, answer],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stderr=subprocess.PIPE,
        )
        if answer.exists() and ended.returncode == 0:
            return pickle.loads(answer.read_bytes())
    if re.search(rb"(?m)^Timeout \(", ended.stderr):  # as faulthandler reports one
        return Fault(Status.TIMED_OUT, f"it hung in compiled code for over {limit:g} s")
    status = ended.returncode
    how = signal.strsignal(-status) if status < 0 else f"status {status}"
    return Fault(Status.CRASHED, f"its worker died ({how})")


@functools.lru_cache(maxsize=1)
def _unpack(packed_runner: bytes, versions: tuple[tuple[str, str], ...]) -> TaskRunner:
    """Check the versions and unpickle the runner, once for each study.

    Whatever the model compiles then serves all the study's tasks on this worker.
    """
    node, found = socket.gethostname(), identity()
    for package, version in versions:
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
    outcome = work(*pickle.loads(Path(sys.argv[1]).read_bytes()))
    Path(sys.argv[2]).write_bytes(pickle.dumps(outcome))
