"""The scheduler, on simulated workers with a simulated clock."""

import heapq
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from pipeline.executors.base import Done, Fault
from pipeline.store.folder import Completed
from pipeline.store.schema import Cell, Status
from pipeline.store.shard import Shard
from pipeline.study.scheduler import Lookahead, Scheduler
from pipeline.system.errors import StudyError


class SimulatedExecutor:
    """Workers on which a cell costs a microsecond for each particle and run."""

    def __init__(self, count):
        self.free_at = [0.0] * count
        self.running, self.tasks, self.now = [], [], 0.0

    def workers(self):
        return len(self.free_at)

    def has_room(self):
        return len(self.running) < 2 * self.workers()

    def submit(self, study, task):
        assert self.has_room()
        seconds = 1e-3 + 1e-6 * len(task.runs) * sum(cell.particles for cell in task.cells)
        end = max(self.now, self.free_at[0]) + seconds
        heapq.heapreplace(self.free_at, end)
        heapq.heappush(self.running, (end, len(self.tasks), task, seconds))
        self.tasks.append(task)

    def collect(self):
        self.now, _, task, seconds = heapq.heappop(self.running)
        return [(task, Done(None, seconds))]


def run(counts, done, workers, runs_per_task=None):
    cells = [Cell(f"filter{i}", count) for i, count in enumerate(counts)]
    study = SimpleNamespace(
        layout=SimpleNamespace(
            cells=cells, runs_by_cell=dict.fromkeys(cells, done.shape[1]), runs_per_block=10_000
        ),
        config=SimpleNamespace(executor=SimpleNamespace(runs_per_task=runs_per_task)),
    )
    executor = SimulatedExecutor(workers)
    list(Scheduler(study, Completed(done, True, done.any(axis=0))).run(executor))
    return cells, executor


@pytest.mark.parametrize("seed", range(5))
def test_each_missing_run_is_computed_once(seed):
    done = np.repeat(np.random.default_rng(seed).random((3, 40)) < 0.6, 7, axis=1)
    cells, executor = run([10, 1000, 10**6], done, workers=3)
    computed = Counter(
        (cells.index(cell), i) for task in executor.tasks for cell in task.cells for i in task.runs
    )
    assert computed == Counter(map(tuple, np.argwhere(~done).tolist()))


@pytest.mark.parametrize(
    ("counts", "runs", "workers"),
    [([100] * 5, 100_000, 8), ([100, 10**6] * 4, 100, 16), ([100, 10**6] * 8, 2, 16)],
)
def test_workers_are_seldom_idle(counts, runs, workers):
    _, executor = run(counts, np.zeros((len(counts), runs), bool), workers)
    assert executor.now < 1.1 * (1e-6 * sum(counts) * runs / workers)


def test_tiny_runs_share_a_task_unless_told_not_to():
    done = np.zeros((1, 5000), bool)
    assert len(run([100], done, workers=2)[1].tasks) < 50
    assert len(run([100], done, workers=2, runs_per_task=1)[1].tasks) == 5000


def test_workers_that_only_ever_die_end_the_study(monkeypatch):
    collect, death = SimulatedExecutor.collect, Fault(Status.CRASHED, "its worker died")
    monkeypatch.setattr(SimulatedExecutor, "collect", lambda self: [(collect(self)[0][0], death)])
    with pytest.raises(StudyError, match="no filter has finished a run: its worker died"):
        run([100, 200], np.zeros((2, 10**6), bool), workers=2)


def test_idle_workers_work_ahead_and_the_next_round_takes_over_what_it_wants():
    cells = kept, dropped = Cell("kept", 100_000), Cell("dropped", 100_000)
    executor, lookahead = SimulatedExecutor(4), Lookahead(seconds=dict.fromkeys(cells, 0.1))
    collect = executor.collect
    executor.collect = lambda: [
        (task, Done(Shard(task.runs, task.cells, {}), done.seconds)) for task, done in collect()
    ]

    def stored_by_round(plan, done, likely):
        study = SimpleNamespace(
            layout=SimpleNamespace(cells=list(cells), runs_by_cell=plan, runs_per_block=10_000),
            config=SimpleNamespace(executor=SimpleNamespace(runs_per_task=None)),
        )
        runs = np.arange(max(plan.values()))
        completed = Completed(np.tile(runs < done, (2, 1)), True, runs < done)
        ended = Scheduler(study, completed, lookahead, likely).run(executor)
        return sorted((c, run) for _, d in ended for c in d.shard.cells for run in d.shard.runs)

    first = stored_by_round(dict.fromkeys(cells, 16), 0, dict.fromkeys(cells, 32))
    assert first == sorted((cell, run) for cell in cells for run in range(16))
    assert executor.running, "the workers are idle between the rounds"
    assert stored_by_round({kept: 32, dropped: 16}, 16, {}) == [(kept, k) for k in range(16, 32)]
    computed = [run for task in executor.tasks if kept in task.cells for run in task.runs]
    assert sorted(computed) == list(range(32))
