"""Turns a task into a shard of results."""

import hashlib
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

import spf
from pipeline.metrics import crps
from pipeline.store.schema import KEPT_RUNS, VARIABLES, Cell, Status, encoded, kept_particles
from pipeline.store.shard import Arrays, Shard
from pipeline.system import extensions
from pipeline.system.errors import blaming
from pipeline.system.time_limit import TimedOut, time_limit
from pipeline.work import baselines, smoothing
from pipeline.work.scoring import nees, rank_of
from pipeline.work.task import Task, no_bound
from pipeline.work.warm_up import warm_up
from pipeline.work.watcher import Listener, Watcher
from spf.base.flags import Flag
from spf.base.timing import working_seconds
from spf.baselines.exact import is_within_reach
from spf.estimation.track import DIAGNOSTICS

_ASIDE = 0.25  # other threads that work less than this share are Ray's, and not the filter's


class _Outcome(NamedTuple):
    status: Status
    reason: str
    track: spf.Track | None = None
    seconds: float = np.nan
    smoother: smoothing.Smoother | None = None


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
    smooth: bool = False
    posteriors: baselines.Posteriors = field(default_factory=baselines.Posteriors)
    warm: set[Cell] = field(default_factory=set)

    @property
    def model(self) -> spf.Model:
        return self.scenario.model

    @cached_property
    def extension(self) -> extensions.Extension | None:
        return extensions.of_scenario(self.scenario)

    @cached_property
    def rank(self) -> int:
        with blaming("the model"), time_limit(self.time_limit, "the model"):
            return rank_of(self.model, self.scenario.times) if self.scenario.has_truth else 0

    def stream(self, *labels: str | int) -> np.random.Generator:
        """Random numbers that depend on the seed and the labels, and on nothing else."""
        digest = hashlib.blake2b(ascii((self.seed, *labels)).encode(), digest_size=16).digest()
        return np.random.default_rng(np.frombuffer(digest, "<u4"))

    def compute(self, task: Task) -> Shard:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", spf.FilterWarning)
            if task.cells:
                arrays = self._compute_runs(task)
            else:
                arrays = self._compute_bound() | baselines.likelihood_peaks(self.scenario)
        return Shard(task.runs, task.cells, arrays)

    def _compute_bound(self) -> Arrays:
        if not self.bound:
            return no_bound(Status.NOT_APPLICABLE, "the study has bound=false")
        with blaming("the Cramér-Rao bound (bound=false skips it)"):
            return baselines.bound(self.scenario, self.stream("bound"), self.time_limit)

    def _compute_runs(self, task: Task) -> Arrays:
        truth, observations = self._realize(task.runs)
        arrays = {"truth": truth, "observation": observations}
        if self.exact and task.exact and is_within_reach(self.model):
            with blaming("the exact posterior (exact=false skips it)"):
                arrays |= self.posteriors.of(
                    self.scenario, task.runs, observations, self.time_limit
                )
        results = self._blank_results(task)
        texts = [
            self._run_cell(cell, task.runs, arrays | {k: v[row] for k, v in results.items()})
            for row, cell in enumerate(task.cells)
        ]
        reasons, warned = zip(*texts, strict=True)
        arrays |= results | {"reason": encoded(reasons)}
        if any(map(any, warned)):
            arrays["warning"] = encoded(warned)
        covariance = arrays["covariance"] if self.covariance else arrays.pop("covariance")
        with np.errstate(invalid="ignore"):
            arrays["std"] = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        arrays["nees"], arrays["nees_freedom"] = nees(
            self.model, truth, arrays["estimate"], covariance, self.rank
        )
        if "crps" in arrays:
            self._score_the_rest(arrays)
        return arrays

    def _score_the_rest(self, arrays: Arrays) -> None:
        """As Gaussians, the beliefs that the watcher has left."""
        estimate, truth = np.broadcast_arrays(arrays["estimate"], arrays["truth"])
        error, left = self.model.difference(estimate.T, truth.T).T, np.isnan(arrays["crps"])
        arrays["crps"][left], arrays["pit"][left] = crps.of_gaussian(
            error[left], arrays["std"][left]
        )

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
        if self.scenario.has_truth:
            arrays |= {k: np.full((*shape, n), np.nan, VARIABLES[k].dtype) for k in ("crps", "pit")}
        if self.smooth:
            arrays |= smoothing.blank_results(*shape, n)
        kept_runs = len(range(task.runs.start, min(task.runs.stop, KEPT_RUNS)))
        kept = len(task.cells), kept_runs, steps
        if kept_runs and self.model.sensor.gate is not None:
            arrays["rejected"] = np.zeros((*kept, self.model.sensor.size), "i1")
        if kept_runs and self.extension:
            sizes = {"measurement": self.model.sensor.size, "state": n, "state2": n}
            for name in self.extension.stored_variables(self.smooth, self.covariance):
                dims = self.extension.variables[name].dims
                arrays[name] = np.full((*kept, *(sizes[dim] for dim in dims)), np.nan)
        most = max(cell.particles for cell in task.cells)
        if kept_runs and most and n <= 2:
            points = (len(task.cells), kept_runs, steps, kept_particles(most, steps))
            arrays["particle_state"] = np.full((*points, n), np.nan)
            arrays["particle_weight"] = np.full(points, np.nan)
        return arrays

    def _run_cell(self, cell: Cell, runs: range, rows: Arrays) -> tuple[list[str], list[str]]:
        """Fill in the cell's `rows`, each indexed by run. Returns the reasons and the warnings."""
        # Three tight loops: interleaved with a quick filter, the other two cost twice as much.
        streams = [self.stream("filter", run, *cell) for run in runs]
        chosen, outcomes, watchers, warned = self.filters[cell], [], [], []
        # A filter's own `run` may return another track than its beliefs show.
        watched = ["crps", "pit"] * ("crps" in rows and type(chosen).run is spf.Filter.run)
        kept = len(rows.get("particle_state", ())) if cell.particles else 0
        with Listener().listening() as listener:
            for i, rng in enumerate(streams):
                run = partial(self._run_filter, chosen, rows["observation"][i])
                with blaming(f"filter {cell.filter}, run {runs[i]}"):
                    if cell not in self.warm:
                        self.warm.add(cell)
                        warm_up(partial(run, self.stream("filter", runs[i], *cell)))
                    names = watched + ["particle_state", "particle_weight"] * (i < kept)
                    row = {name: rows[name][i] for name in names}
                    watchers.append(
                        Watcher(self.model, rows["truth"][i], row, cell.particles, listener)
                    )
                    smoother = None
                    if self.smooth:
                        smoother = smoothing.Smoother(chosen, self.scenario, rows["observation"][i])
                    outcomes.append(run(rng, watchers[-1], smoother))
                warned.append(listener.first)
        for i, (status, _, track, seconds, smoother) in enumerate(outcomes):
            rows["status"][i], rows["seconds"][i] = status, seconds - watchers[i].seconds
            for name in ("estimate", "covariance", *DIAGNOSTICS) if track else ():
                values = getattr(track, name)
                rows[name][i, : len(values)] = values
            if track and i < len(rows.get("rejected", ())) and track.rejected.size:
                rows["rejected"][i, : len(track.times)] = track.rejected
            if watchers[i].warned:
                rows["flags"][i, watchers[i].warned] |= Flag.WARNING
            if smoother:
                smoothing.record(smoother, i, rows, self.rank)
            if self.extension and runs[i] < KEPT_RUNS:
                smoothed = smoother.track if smoother else None
                extras = self.extension.compute(
                    self.scenario, rows["observation"][i], rows["estimate"][i], smoothed
                )
                for name in extras.keys() & rows.keys():
                    rows[name][i] = extras[name]
        return [outcome.reason for outcome in outcomes], warned

    def _run_filter(
        self,
        chosen: spf.Filter,
        observations: np.ndarray,
        rng: np.random.Generator,
        watch: Callable[[spf.Belief], None],
        smoother: smoothing.Smoother | None = None,
    ) -> _Outcome:
        status, reason = Status.OK, ""
        track: spf.Track | None
        self.model.tracer.notices.forget_errors()
        began, elsewhere = working_seconds(), _other_threads_seconds()
        try:
            with time_limit(self.time_limit, "the filter"):
                watch = partial(_each, watch, smoother) if smoother else watch
                track = chosen.run(self.model, observations, self.scenario.times, rng, watch=watch)
                if smoother:
                    smoother.finish(track, rng)
        except spf.FilterError as error:
            status, reason, track = Status.FAILED, str(error), error.track
        except spf.NotApplicable as error:
            return _Outcome(Status.NOT_APPLICABLE, str(error))
        except TimedOut as error:
            return _Outcome(Status.TIMED_OUT, str(error))
        seconds, elsewhere = working_seconds() - began, _other_threads_seconds() - elsewhere
        seconds += elsewhere * (elsewhere > _ASIDE * seconds)
        if smoother:
            seconds, smoother.history = seconds - smoother.seconds, None
        return _Outcome(status, reason, track, seconds, smoother)


def _each(first: Callable, second: Callable, belief: spf.Belief) -> None:
    first(belief)
    second(belief)


def _other_threads_seconds() -> float:
    return time.process_time() - time.thread_time()
