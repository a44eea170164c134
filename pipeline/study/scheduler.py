"""Cuts the missing work into tasks, and retries those that the machinery loses."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace

from pipeline.executors.base import Done, Executor, Fault
from pipeline.store.folder import Settled
from pipeline.store.schema import Cell
from pipeline.study.study import Study
from pipeline.system.errors import StudyError
from pipeline.work.task import Task

_ATTEMPTS = 3  # for one filter on one run, alone in its task
_PIECES = 8  # of a task that met a fault
_HOPELESS = 20  # tasks given up before any filter has run
_WORTH_SPLITTING = 2.0  # seconds for one run of every filter
_GROWTH = 20  # from a measured task to the next, in runs


def task_seconds(workers: int) -> float:
    """Long enough that the driver gets about two shards a second, and short enough to lose."""
    return min(max(workers / 2, 1.0), 30.0)


class Schedule:
    """The work that is left of one study."""

    def __init__(self, study: Study, settled: Settled) -> None:
        self.study = study
        self._done, self._has_posterior = settled.cells, settled.posteriors
        self._cells = study.layout.cells
        self._unfinished_runs = int((~self._done.all(axis=0)).sum())
        self._next_run = 0
        self._queue = deque([] if settled.bound else [Task()])
        self._faults: Counter[Task] = Counter()
        self._measured: dict[tuple[Cell, ...], tuple[int, float]] = {}  # runs, and their seconds

    @property
    def has_work(self) -> bool:
        return bool(self._queue or self._unfinished_runs)

    def run(self, executor: Executor) -> Iterator[tuple[Task, Done | Fault]]:
        """Each task as it ends, with its result or, if it was given up, its fault."""
        running = given_up = 0
        while running or self.has_work:
            while self.has_work and executor.has_room():
                if not self._queue:
                    self._queue.extend(self._cut(executor.workers()))
                executor.submit(self.study, self._queue.popleft())
                running += 1
            for task, outcome in executor.collect():
                running -= 1
                if isinstance(outcome, Done):
                    self._measured[task.cells] = len(task.runs), outcome.seconds
                    yield task, outcome
                elif not self._retry(task):
                    yield task, outcome
                    given_up += 1
                    if given_up >= _HOPELESS and not any(self._measured):
                        raise StudyError(f"no filter has finished a run: {outcome.reason}")

    def _cut(self, workers: int) -> list[Task]:
        """The next runs that lack the same cells: one task, or near the end one for each cell."""
        while self._done[:, self._next_run].all():
            self._next_run += 1
        start = self._next_run
        done = self._done[:, start]
        cells = tuple(cell for cell, is_done in zip(self._cells, done, strict=True) if not is_done)
        runs, seconds = self._measured.get(cells, (0, math.inf))
        chosen = self.study.config.executor.runs_per_task
        size = chosen or min(
            int(runs * min(_GROWTH, task_seconds(workers) / seconds)),
            math.ceil(self._unfinished_runs / (2 * workers)),  # so that the workers end together
        )
        size = min(max(size, 1), self.study.layout.runs_per_block)
        alike = (self._done[:, start : start + size] == done[:, None]).all(axis=0)
        size = len(alike) if alike.all() else int(alike.argmin())
        self._next_run += size
        self._unfinished_runs -= size
        task = Task(
            range(start, start + size),
            cells,
            exact=not self._has_posterior[start : start + size].all(),
        )
        too_few = workers > 1 and self._unfinished_runs < workers
        return _by_cell(task) if too_few and seconds > _WORTH_SPLITTING and not chosen else [task]

    def _retry(self, task: Task) -> bool:
        """Try again in smaller pieces, until the one run of one filter at fault stands alone."""
        if len(task.runs) > 1:
            size = math.ceil(len(task.runs) / _PIECES)
            starts = range(0, len(task.runs), size)
            self._queue.extend(replace(task, runs=task.runs[i : i + size]) for i in starts)
        elif len(task.cells) > 1:
            self._queue.extend(_by_cell(task))
        else:
            self._faults[task] += 1
            if self._faults[task] >= _ATTEMPTS:
                return False
            self._queue.append(replace(task, is_last_try=self._faults[task] == _ATTEMPTS - 1))
        return True


def _by_cell(task: Task) -> list[Task]:
    """The costliest first."""
    cells = sorted(task.cells, key=lambda cell: -cell.particles)
    return [replace(task, cells=(cell,)) for cell in cells]
