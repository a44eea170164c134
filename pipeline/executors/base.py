"""The interface between the scheduler and the workers, and the executor that has no workers."""

import time
from dataclasses import dataclass, field
from typing import Protocol

from pipeline.config.input_files import recording_inputs
from pipeline.store.inputs import InputFile
from pipeline.store.schema import Layout, Status
from pipeline.store.shard import Shard
from pipeline.system.time_limit import TimedOut
from pipeline.work.runner import TaskRunner
from pipeline.work.task import Task


class Workload(Protocol):
    """What an executor needs of a study."""

    @property
    def layout(self) -> Layout: ...

    @property
    def runner(self) -> TaskRunner: ...

    @property
    def packed_runner(self) -> bytes: ...


@dataclass(frozen=True)
class Done:
    """A finished task: its shard, its wall time, and the user's files that it opened."""

    shard: Shard
    seconds: float
    input_files: list[InputFile] = field(default_factory=list)


@dataclass(frozen=True)
class Fault:
    """A task gave no result, because its worker died, ran out of memory or timed out."""

    status: Status
    reason: str


class Executor(Protocol):
    """Runs tasks. It need not retry them, since the scheduler does."""

    def workers(self) -> int:
        """How many tasks can run at once just now."""

    def has_room(self) -> bool:
        """Whether to submit another task."""

    def submit(self, study: Workload, task: Task) -> None: ...

    def collect(self) -> list[tuple[Task, Done | Fault]]:
        """Wait a little, and return the tasks that have ended."""

    def cancel(self) -> None:
        """Abandon the tasks that have not been collected."""


def attempt(runner: TaskRunner, task: Task) -> Done | Fault:
    """Compute a task in this process."""
    began = time.perf_counter()
    try:
        with recording_inputs(runner.filters) as input_files:
            shard = runner.compute(task)
        return Done(shard, time.perf_counter() - began, input_files)
    except TimedOut as error:
        return Fault(Status.TIMED_OUT, str(error))
    except MemoryError:
        return Fault(Status.CRASHED, "it ran out of memory")


class InlineExecutor:
    """Runs each task in this process."""

    def __init__(self) -> None:
        self._ended: list[tuple[Task, Done | Fault]] = []

    def workers(self) -> int:
        return 1

    def has_room(self) -> bool:
        return not self._ended

    def submit(self, study: Workload, task: Task) -> None:
        self._ended.append((task, attempt(study.runner, task)))

    def collect(self) -> list[tuple[Task, Done | Fault]]:
        ended, self._ended = self._ended, []
        return ended

    def cancel(self) -> None:
        self._ended = []
