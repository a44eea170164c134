"""The scheduler: it cuts a study's missing work into tasks, and retries those that are lost.

A study is a table of cells (a filter at a particle count) by runs. A task takes consecutive runs
that lack the same cells, so that one simulation of a run serves all its filters.

The first tasks have one run each. Later ones are sized from the measured cost to take about
`task_seconds`, and shrink towards the end so that the workers finish together.

A task is lost if its worker dies or hangs. It is then split, by runs and then by cells, until the
run at fault stands alone. That one is given up after three attempts, and the rest of the study goes
on.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace

from pipeline.executors.base import Done, Executor, Fault
from pipeline.store.folder import Completed
from pipeline.store.schema import Cell
from pipeline.study.study import Study
from pipeline.system.errors import StudyError
from pipeline.work.task import Task

_MAX_ATTEMPTS = 3  # for one filter on one run, alone in its task
_RETRY_PIECES = 8  # into which a lost task's runs are split
_MAX_GIVEN_UP = 20  # the study stops if so many tasks are given up before any filter finishes
_SPLIT_SECONDS = 2.0  # near the end, tasks that take longer are split by cell
_MAX_GROWTH = 20  # a task has at most so many times the runs of the last one measured


def task_seconds(workers: int) -> float:
    """The time that a task should take.

    It is long enough that the driver gets about two shards a second, and short enough that a lost
    task costs little.
    """
    return min(max(workers / 2, 1.0), 30.0)


class Scheduler:
    """Hands out the work of one study that is not `completed` yet."""

    def __init__(self, study: Study, completed: Completed) -> None:
        self.study = study
        self._done, self._has_posterior = completed.cells, completed.posteriors
        self._cells = study.layout.cells
        self._unfinished_runs = int((~self._done.all(axis=0)).sum())
        self._next_run = 0
        self._queue = deque([] if completed.bound else [Task()])
        self._faults: Counter[Task] = Counter()
        self._measured: dict[tuple[Cell, ...], tuple[int, float]] = {}  # the last runs and seconds

    @property
    def has_work(self) -> bool:
        return bool(self._queue or self._unfinished_runs)

    def run(self, executor: Executor) -> Iterator[tuple[Task, Done | Fault]]:
        """Keep the executor busy. Yield each task with its result, or its fault if given up."""
        running = given_up = 0
        while running or self.has_work:
            while self.has_work and executor.has_room():
                if not self._queue:
                    self._queue.extend(self._next_tasks(executor.workers()))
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
                    if given_up >= _MAX_GIVEN_UP and not any(self._measured):
                        raise StudyError(f"no filter has finished a run: {outcome.reason}")

    def _next_tasks(self, workers: int) -> list[Task]:
        """Take the next runs that lack the same cells, as one task or else one for each cell."""
        while self._done[:, self._next_run].all():
            self._next_run += 1
        start = self._next_run
        done = self._done[:, start]
        cells = tuple(cell for cell, is_done in zip(self._cells, done, strict=True) if not is_done)

        runs, seconds = self._measured.get(cells, (0, math.inf))
        fixed_size = self.study.config.executor.runs_per_task
        size_by_cost = int(runs * min(_MAX_GROWTH, task_seconds(workers) / seconds))
        size_to_end_together = math.ceil(self._unfinished_runs / (2 * workers))
        size = fixed_size or min(size_by_cost, size_to_end_together)
        size = min(max(size, 1), self.study.layout.runs_per_block)
        is_alike = (self._done[:, start : start + size] == done[:, None]).all(axis=0)
        size = len(is_alike) if is_alike.all() else int(is_alike.argmin())

        self._next_run += size
        self._unfinished_runs -= size
        needs_posterior = not self._has_posterior[start : start + size].all()
        task = Task(range(start, start + size), cells, exact=needs_posterior)
        has_idle_workers = workers > 1 and self._unfinished_runs < workers
        if has_idle_workers and seconds > _SPLIT_SECONDS and not fixed_size:
            return _split_by_cell(task)
        return [task]

    def _retry(self, task: Task) -> bool:
        """Queue a lost task again, in smaller pieces if it has any. Return False to give it up."""
        if len(task.runs) > 1:
            size = math.ceil(len(task.runs) / _RETRY_PIECES)
            starts = range(0, len(task.runs), size)
            self._queue.extend(replace(task, runs=task.runs[i : i + size]) for i in starts)
        elif len(task.cells) > 1:
            self._queue.extend(_split_by_cell(task))
        else:
            self._faults[task] += 1
            if self._faults[task] >= _MAX_ATTEMPTS:
                return False
            self._queue.append(replace(task, is_last_try=self._faults[task] == _MAX_ATTEMPTS - 1))
        return True


def _split_by_cell(task: Task) -> list[Task]:
    """One task for each cell, with the most particles first, as those should take longest."""
    cells = sorted(task.cells, key=lambda cell: -cell.particles)
    return [replace(task, cells=(cell,)) for cell in cells]
