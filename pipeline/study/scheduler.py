"""The scheduler: it cuts a study's missing work into tasks, and retries those that crash.

A study is a table of cells (a filter at a particle count) by runs. A task takes consecutive runs
that lack the same cells, so that one simulation of a run serves all its filters.

The first tasks have one run each. Later ones are sized from the measured cost to take about
`task_seconds`, and shrink towards the end so that the workers finish together.

If a task's worker dies or hangs, the task is split, by runs and then by cells, until the run at
fault stands alone. That one is given up after three attempts, and the rest of the study goes on.

A study that goes in rounds would leave workers idle at the end of each, and while the next is
planned. So those workers get tasks that the next round is likely to want, and that round takes over
the ones that it does want. The others are never stored, so results do not depend on this.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from pipeline.executors.base import Done, Executor, Fault
from pipeline.store.folder import Completed
from pipeline.store.schema import Cell
from pipeline.study.design import Plan
from pipeline.study.study import Study
from pipeline.system.errors import StudyError
from pipeline.work.task import Task

_MAX_ATTEMPTS = 3  # for one filter on one run, alone in its task
_RETRY_PIECES = 8  # into which a crashed task's runs are split
_MAX_GIVEN_UP = 20  # the study stops if so many tasks are given up before any filter finishes
_SPLIT_SECONDS = 2.0  # near the end, tasks that take longer are split by cell
_MAX_GROWTH = 20  # a task has at most so many times the runs of the last one measured


def task_seconds(workers: int) -> float:
    """The time that a task should take.

    It is long enough that the driver gets about two shards a second, and short enough that a
    crash costs little.
    """
    return min(max(workers / 2, 1.0), 30.0)


@dataclass
class Lookahead:
    """What one round of a study hands on to the next.

    Attributes:
        tasks: Those that were started early, each with its outcome, or None while it runs.
        seconds: What one run of each cell has cost, which sizes a round's first tasks.
    """

    tasks: dict[Task, Done | Fault | None] = field(default_factory=dict)
    seconds: dict[Cell, float] = field(default_factory=dict)


class Scheduler:
    """Hands out the work of one study that is not `completed` yet.

    `likely` holds the runs that each cell may have in the next round, if there may be one.
    """

    def __init__(
        self,
        study: Study,
        completed: Completed,
        lookahead: Lookahead | None = None,
        likely: Plan | None = None,
    ) -> None:
        self.study, self._lookahead = study, lookahead or Lookahead()
        self._cells = study.layout.cells
        planned = study.layout.runs_by_cell
        self._missing = self._first_runs(planned, completed.cells.shape[1]) & ~completed.cells
        self._has_runs, self._has_posterior = completed.cells.any(), completed.posteriors
        self._inherited = self._take_over(planned)
        self._unfinished_runs = int(self._missing.any(axis=0).sum())
        self._next_run = 0
        self._queue = deque([] if completed.bound else [Task.for_bound()])
        self._faults: Counter[Task] = Counter()
        self._measured: dict[tuple[Cell, ...], tuple[int, float]] = {}  # the last runs and seconds
        self._early = self._early_tasks(planned, likely or {})

    @property
    def has_work(self) -> bool:
        return bool(self._queue or self._unfinished_runs or self._inherited)

    def run(self, executor: Executor) -> Iterator[tuple[Task, Done | Fault]]:
        """Keep the executor busy. Yield each task with its result, or its fault if given up."""
        running: set[Task] = set()
        given_up = 0
        while running or self.has_work:
            while executor.has_room() and (self._queue or self._unfinished_runs):
                if not self._queue:
                    self._queue.extend(self._next_tasks(executor.workers()))
                running.add(task := self._queue.popleft())
                executor.submit(self.study, task)
            while executor.has_room() and executor.workers() > 1 and self._early:
                self._lookahead.tasks[task := self._early.popleft()] = None
                executor.submit(self.study, task)
            for task, outcome in self._collect(executor, running):
                if isinstance(outcome, Done):
                    yield task, outcome
                elif not self._retry(task):
                    yield task, outcome
                    given_up += 1
                    if given_up >= _MAX_GIVEN_UP and not (self._has_runs or any(self._measured)):
                        raise StudyError(f"no filter has finished a run: {outcome.reason}")

    def _collect(
        self, executor: Executor, running: set[Task]
    ) -> Iterator[tuple[Task, Done | Fault]]:
        """The tasks of this round that have ended, among them any that it has taken over."""
        early = self._lookahead.tasks
        if all(early[task] is None for task in self._inherited):
            for task, outcome in executor.collect():
                if task not in running:
                    early[task] = outcome
                    continue
                running.remove(task)
                if isinstance(outcome, Done):
                    self._measured[task.cells] = len(task.runs), outcome.seconds
                yield task, outcome
        for task, cells in list(self._inherited.items()):
            if (ended := early[task]) is not None:
                del early[task], self._inherited[task]
                if isinstance(ended, Done):
                    ended = replace(ended, shard=ended.shard.only(cells))
                yield replace(task, cells=cells), ended

    def _first_runs(self, plan: Plan, runs: int) -> np.ndarray:
        """A table of cells by so many runs, which is true for those that the plan gives."""
        return np.arange(runs) < np.array([plan.get(cell, 0) for cell in self._cells])[:, None]

    def _take_over(self, planned: Plan) -> dict[Task, tuple[Cell, ...]]:
        """The early tasks that this round wants, each with the cells that it wants of it."""
        inherited = {}
        for task in self._lookahead.tasks:
            if cells := tuple(c for c in task.cells if planned.get(c, 0) >= task.runs.stop):
                inherited[task] = cells
                rows = [self._cells.index(cell) for cell in cells]
                self._missing[rows, task.runs.start : task.runs.stop] = False
        return inherited

    def _early_tasks(self, planned: Plan, likely: Plan) -> deque[Task]:
        """Tasks of about a second each, for the runs that are likely and not yet planned."""
        started = {
            cell for task in self._lookahead.tasks.keys() - self._inherited for cell in task.cells
        }
        cells_by_runs = defaultdict(list)
        for cell in likely.keys() & self._lookahead.seconds.keys() - started:
            cells_by_runs[range(planned[cell], likely[cell])].append(cell)
        tasks: deque[Task] = deque()
        for runs, cells in cells_by_runs.items():
            seconds = sum(self._lookahead.seconds[cell] for cell in cells)
            size = min(math.ceil(task_seconds(1) / seconds), self.study.layout.runs_per_block)
            for start in range(0, len(runs), size):
                own = runs[start : start + size]
                exact = self._has_posterior[own.start : own.stop].sum() < len(own)
                tasks.append(Task(own, tuple(sorted(cells)), exact=bool(exact)))
        return tasks

    def _next_tasks(self, workers: int) -> list[Task]:
        """Take the next runs that lack the same cells, as one task or else one for each cell."""
        while not self._missing[:, self._next_run].any():
            self._next_run += 1
        start = self._next_run
        missing = self._missing[:, start]
        cells = tuple(compress(self._cells, missing))

        earlier = sum(self._lookahead.seconds.get(cell, math.inf) for cell in cells)
        runs, seconds = self._measured.get(cells, (1, earlier))
        fixed_size = self.study.config.executor.runs_per_task
        size_by_cost = int(runs * min(_MAX_GROWTH, task_seconds(workers) / seconds))
        size_to_end_together = math.ceil(self._unfinished_runs / (2 * workers - 1))
        size = fixed_size or min(size_by_cost, size_to_end_together)
        size = min(max(size, 1), self.study.layout.runs_per_block)
        is_alike = (self._missing[:, start : start + size] == missing[:, None]).all(axis=0)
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
        """Queue a crashed task again, in smaller pieces if it has any. False gives it up."""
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
