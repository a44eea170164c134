"""Turns a task into a shard of results."""

import hashlib
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

import spf
from pipeline.errors import blaming
from pipeline.store.schema import KEPT_RUNS, VARIABLES, Cell, Status, encode_reasons, kept_particles
from pipeline.store.shard import Arrays, Shard
from pipeline.work import yardsticks
from pipeline.work.scoring import nees, thin
from pipeline.work.task import Task
from pipeline.work.time_limit import TimedOut, time_limit
from spf.clock import working_seconds
from spf.track import DIAGNOSTICS


class _Outcome(NamedTuple):
    status: Status
    reason: str
    track: spf.Track | None = None
    seconds: float = np.nan


@dataclass(frozen=True)
class TaskRunner:
    """All that a worker needs to know about a study."""

    scenario: spf.Scenario
    filters: dict[Cell, spf.Filter]
    seed: int
    exact: bool
    bound: bool
    covariance: bool
    time_limit: float | None
    posteriors: yardsticks.Posteriors = field(default_factory=yardsticks.Posteriors)

    @property
    def model(self) -> spf.Model:
        return self.scenario.model

    def stream(self, *labels: str | int) -> np.random.Generator:
        """Random numbers that depend on the seed and the labels, and on nothing else."""
        digest = hashlib.blake2b(ascii((self.seed, *labels)).encode(), digest_size=16).digest()
        return np.random.default_rng(np.frombuffer(digest, "<u4"))

    def compute(self, task: Task) -> Shard:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", spf.FilterWarning)
            arrays = self._compute_runs(task) if task.cells else self._compute_bound()
        return Shard(task.runs, task.cells, arrays)

    def _compute_bound(self) -> Arrays:
        if not self.bound:
            return {"bound_status": np.array(Status.NOT_APPLICABLE, "i1")}
        with blaming("the Cramér-Rao bound (bound=false skips it)"):
            return yardsticks.bound(self.scenario, self.stream("bound"), self.time_limit)

    def _compute_runs(self, task: Task) -> Arrays:
        truth, observations = self._realize(task.runs)
        arrays = {"truth": truth, "observation": observations}
        if self.exact and task.exact:
            with blaming("the exact posterior (exact=false skips it)"):
                arrays |= self.posteriors.of(
                    self.scenario, task.runs, observations, self.time_limit
                )
        results = self._blank_results(task)
        reasons = [
            self._run_cell(cell, task.runs, observations, {k: v[row] for k, v in results.items()})
            for row, cell in enumerate(task.cells)
        ]
        arrays |= results
        covariance = arrays["covariance"] if self.covariance else arrays.pop("covariance")
        with np.errstate(invalid="ignore"):
            arrays["std"] = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        arrays["nees"] = nees(self.model, truth, arrays["estimate"], covariance)
        arrays["reason"] = encode_reasons(reasons)
        return arrays

    def _realize(self, runs: range) -> tuple[np.ndarray, np.ndarray]:
        def realize(run: int) -> tuple[np.ndarray, np.ndarray]:
            streams = (self.stream("truth", run, part) for part in ("initial", "process", "sensor"))
            subject = f"the simulation of run {run}"
            with blaming(subject), time_limit(self.time_limit, subject):
                realization = self.scenario.realize(*streams)
            return realization.truth, realization.observations

        fixed = self.scenario.observations is not None
        pairs = [realize(runs[0])] * len(runs) if fixed else [realize(run) for run in runs]
        truth, observations = (np.array(part, dtype=float) for part in zip(*pairs, strict=True))
        observations.flags.writeable = False  # all the filters share them
        return truth, observations

    def _blank_results(self, task: Task) -> Arrays:
        n, steps = self.model.size, len(self.scenario.times)
        shape = (len(task.cells), len(task.runs), steps)
        arrays = {
            "estimate": np.full((*shape, n), np.nan),
            "covariance": np.full((*shape, n, n), np.nan),
            **{
                name: np.full(shape, diagnostic.blank, VARIABLES[name].dtype)
                for name, diagnostic in DIAGNOSTICS.items()
            },
            "status": np.zeros(shape[:2], "i1"),
            "seconds": np.full(shape[:2], np.nan),
        }
        kept_runs = len(range(task.runs.start, min(task.runs.stop, KEPT_RUNS)))
        most = max(cell.particles for cell in task.cells)
        if kept_runs and most and n <= 2:
            kept = (len(task.cells), kept_runs, steps, kept_particles(most, steps))
            arrays["particle_state"] = np.full((*kept, n), np.nan)
            arrays["particle_weight"] = np.full(kept, np.nan)
        return arrays

    def _run_cell(
        self, cell: Cell, runs: range, observations: np.ndarray, rows: Arrays
    ) -> list[str]:
        """Fill in the cell's `rows`, each indexed by run. Returns each run's reason."""
        # Three tight loops: interleaved with a quick filter, the other two cost twice as much.
        streams = [self.stream("filter", run, *cell) for run in runs]
        kept = len(rows.get("particle_state", ())) if cell.particles else 0
        outcomes = []
        for i, rng in enumerate(streams):
            keeper = _Keeper(rows, i, cell.particles) if i < kept else None
            with blaming(f"filter {cell.filter}, run {runs[i]}"):
                outcomes.append(self._run_filter(self.filters[cell], observations[i], rng, keeper))
        for i, (status, _, track, seconds) in enumerate(outcomes):
            rows["status"][i], rows["seconds"][i] = status, seconds
            for name in ("estimate", "covariance", *DIAGNOSTICS) if track else ():
                values = getattr(track, name)
                rows[name][i, : len(values)] = values
        return [outcome.reason for outcome in outcomes]

    def _run_filter(
        self,
        chosen: spf.Filter,
        observations: np.ndarray,
        rng: np.random.Generator,
        keeper: "_Keeper | None",
    ) -> _Outcome:
        status, reason = Status.OK, ""
        track: spf.Track | None
        began = working_seconds()
        try:
            with time_limit(self.time_limit, "the filter"):
                track = chosen.run(self.model, observations, self.scenario.times, rng, watch=keeper)
        except spf.FilterError as error:
            status, reason, track = Status.FAILED, str(error), error.track
        except spf.NotApplicable as error:
            return _Outcome(Status.NOT_APPLICABLE, str(error))
        except TimedOut as error:
            return _Outcome(Status.TIMED_OUT, str(error))
        seconds = working_seconds() - began - (keeper.seconds if keeper else 0)
        return _Outcome(status, reason, track, seconds)


class _Keeper:
    """Stores a run's particles step by step, and knows how long that took."""

    def __init__(self, rows: Arrays, index: int, count: int) -> None:
        self.states, self.weights = rows["particle_state"][index], rows["particle_weight"][index]
        self.limit = kept_particles(count, steps=len(self.weights))
        self.step = 0
        self.seconds = 0.0

    def __call__(self, belief: spf.Belief) -> None:
        began = working_seconds()
        if belief.particles is not None and belief.weights is not None:
            chosen, weights = thin(belief.weights, self.limit)
            self.states[self.step, : len(chosen)] = belief.particles[chosen]
            self.weights[self.step, : len(chosen)] = weights
        self.step += 1
        self.seconds += working_seconds() - began
