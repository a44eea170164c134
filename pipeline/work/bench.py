"""Turns a task into a shard of results."""

import hashlib
import json
import warnings
from dataclasses import dataclass, field

import numpy as np

import spf
from pipeline.errors import blaming
from pipeline.store.schema import KEPT_RUNS, Cell, Status, encode_reasons, kept_particles
from pipeline.store.shard import Shard
from pipeline.work import yardsticks
from pipeline.work.scoring import nees, thin
from pipeline.work.time_limit import TimedOut, time_limit
from spf.clock import working_seconds

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Task:
    """Some cells on consecutive runs. With none of either, it is the study's bound."""

    runs: range = range(0)
    cells: tuple[Cell, ...] = ()
    exact: bool = False  # whether these runs' exact posteriors are still to be stored

    def __str__(self) -> str:
        return f"{self.cells[0]}, run {self.runs[0]}" if self.cells else "the bound"

    def given_up(self, status: Status, reason: str) -> Shard:
        """The record of a task of one cell and one run, or of the bound, that gave no result."""
        if not self.cells:
            return Shard(self.runs, (), {"bound_status": np.array(status, "i1")})
        arrays = {"status": np.array([[status]], "i1"), "reason": encode_reasons([[reason]])}
        return Shard(self.runs, self.cells, arrays)


@dataclass(frozen=True)
class Bench:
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
        digest = hashlib.blake2b(json.dumps([self.seed, *labels]).encode(), digest_size=16).digest()
        return np.random.default_rng(int.from_bytes(digest))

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
        arrays |= self._blank_results(task)
        reasons = [
            [self._run_filter(cell, run, arrays, (row, i)) for i, run in enumerate(task.runs)]
            for row, cell in enumerate(task.cells)
        ]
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
            **{name: np.full(shape, np.nan) for name in ("psi", "nis", "log_likelihood")},
            **{name: np.zeros(shape, "i1") for name in ("scouted", "fallback")},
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

    def _run_filter(self, cell: Cell, run: int, arrays: Arrays, at: tuple[int, int]) -> str:
        """Fill in `arrays[...][at]`. Returns the reason, if the run is not ok."""
        rng = self.stream("filter", run, *cell)
        keeps = cell.particles and run < KEPT_RUNS and "particle_state" in arrays
        keeper = _Keeper(arrays, at, cell.particles) if keeps else None
        observations, reason = arrays["observation"][at[1]], ""
        track: spf.Track | None
        with blaming(f"filter {cell.filter}, run {run}"):
            began = working_seconds()
            try:
                with time_limit(self.time_limit, "the filter"):
                    track = self.filters[cell].run(
                        self.model, observations, self.scenario.times, rng, watch=keeper
                    )
            except spf.FilterError as error:
                track, reason = error.track, str(error)
                arrays["status"][at] = Status.FAILED
            except (spf.NotApplicable, TimedOut) as error:
                timed_out = isinstance(error, TimedOut)
                arrays["status"][at] = Status.TIMED_OUT if timed_out else Status.NOT_APPLICABLE
                return str(error)
            arrays["seconds"][at] = working_seconds() - began - (keeper.seconds if keeper else 0)
        if track is not None and (steps := len(track.estimate)):
            for name in _TRACK_FIELDS:
                arrays[name][at][:steps] = getattr(track, name)
        return reason


_TRACK_FIELDS = ("estimate", "covariance", "psi", "nis", "log_likelihood", "scouted", "fallback")


class _Keeper:
    """Stores a run's particles step by step, and knows how long that took."""

    def __init__(self, arrays: Arrays, at: tuple[int, int], count: int) -> None:
        self.states, self.weights = arrays["particle_state"][at], arrays["particle_weight"][at]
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
