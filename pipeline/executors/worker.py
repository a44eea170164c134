"""A Ray worker's side of a task."""

import functools
import pickle
import socket
import traceback

import scipy.linalg  # now, so that no time limit counts or interrupts these imports
import scipy.special  # noqa: F401

from pipeline.errors import UserError, WorkerError
from pipeline.executors.base import Done, Fault, attempt
from pipeline.garbage import collect_seldom
from pipeline.threads import use_one_thread
from pipeline.versions import versions
from pipeline.work.runner import TaskRunner
from pipeline.work.task import Task
from pipeline.work.time_limit import allow_exit


def work(packed_runner: bytes, wanted: dict[str, str], task: Task) -> Done | Fault | Exception:
    """The task's outcome, or the error that must stop the study."""
    try:
        return attempt(_unpack(packed_runner, tuple(wanted.items())), task)
    except UserError as error:
        return error
    except Exception:  # the original may not survive pickling
        return WorkerError(f"a worker met a programming error.\n{traceback.format_exc().strip()}")


@functools.lru_cache(maxsize=1)
def _unpack(packed_runner: bytes, wanted: tuple[tuple[str, str], ...]) -> TaskRunner:
    """Once a study, so that whatever the model compiles serves all its tasks."""
    node, found = socket.gethostname(), versions()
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
