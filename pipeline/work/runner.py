"""Turns a task into a shard of results.

Every random number comes from a stream that is named by the seed, the run and its purpose. So all
filters see the same realizations, and no result depends on how the work was cut into tasks or on
where they ran.
"""

import hashlib
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

import spf
from pipeline.metrics import crps
from pipeline.store import schema
from pipeline.store.schema import (
    KEPT_RUNS,
    SMOOTHED,
    SUBDOMAINS,
    VARIABLES,
    Cell,
    Status,
    encoded,
    select_states,
)
from pipeline.store.shard import Arrays, Shard
from pipeline.system import extensions
from pipeline.system.errors import blaming
from pipeline.system.time_limit import time_limit
from pipeline.work import baselines, compiled_runs, smoothing
from pipeline.work.filter_run import RunOutcome, run_filter, stepwise_seconds, warm_up
from pipeline.work.nees import nees, state_rank
from pipeline.work.task import Task, no_bound
from pipeline.work.watcher import BeliefWatcher, WarningListener
from spf.base.flags import Flag
from spf.base.timing import working_seconds
from spf.baselines.exact import has_exact_posterior
from spf.estimation.track import DIAGNOSTICS
from spf.models.scans import checked_scan, stacked
from spf.models.sensor_suite import EMPTY

RETIMING_SECONDS = 2.0


@dataclass(frozen=True)
class TaskRunner:
    """Computes the tasks of one study. Each worker gets a pickled copy, and keeps it.

    `exact`, `bound`, `covariance`, `time_limit` and `smooth` are the study's settings of those
    names. `own_scenarios` holds the scenario of each cell that has a model of its own. With
    `is_tuning`, the runs are ones that no study sees, and all cells draw the same random numbers.
    The last three fields are caches of the worker's.
    """

    scenario: spf.Scenario
    filters: dict[Cell, spf.Filter]
    seed: int
    exact: bool
    bound: bool
    covariance: bool
    time_limit: float | None
    smooth: bool = False
    own_scenarios: dict[Cell, spf.Scenario] = field(default_factory=dict)
    is_tuning: bool = False
    posteriors: baselines.ExactPosteriors = field(default_factory=baselines.ExactPosteriors)
    warmed_up: set[Cell] = field(default_factory=set)
    stepwise: dict[Cell, tuple[float, float]] = field(default_factory=dict)

    @property
    def model(self) -> spf.Model:
        return self.scenario.model

    @cached_property
    def extension(self) -> extensions.Extension | None:
        return extensions.of_scenario(self.scenario)

    @cached_property
    def rank(self) -> int:
        """The most degrees of freedom that a NEES can have."""
        with blaming("the model"), time_limit(self.time_limit, "the model"):
            return state_rank(self.scenario) if self.scenario.has_truth else 0

    @cached_property
    def _own_runners(self) -> dict[Cell, "TaskRunner"]:
        own = self.own_scenarios.items()
        return {cell: replace(self, scenario=scenario, own_scenarios={}) for cell, scenario in own}

    def model_of(self, cell: Cell) -> spf.Model:
        """The model that a cell's filter is given."""
        return self.own_scenarios.get(cell, self.scenario).model

    def filter_stream(self, cell: Cell, run: int) -> np.random.Generator:
        """The generator that a cell's filter is given in one run."""
        return self.stream("filter", run, *(() if self.is_tuning else cell))

    def stream(self, *labels: str | int) -> np.random.Generator:
        """A generator that depends on the seed and the labels, and on nothing else."""
        labels = ("tuning", *labels) if self.is_tuning else labels
        digest = hashlib.blake2b(ascii((self.seed, *labels)).encode(), digest_size=16).digest()
        return np.random.default_rng(np.frombuffer(digest, "<u4"))

    def compute(self, task: Task) -> Shard:
        """The shard for a task. A filter's failure is recorded in it, and not raised."""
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
        arrays = self._simulate(task.runs)
        observations = arrays["observation"]
        if self.exact and task.exact and has_exact_posterior(self.model):
            with blaming("the exact posterior (exact=false skips it)"):
                arrays |= self.posteriors.of(
                    self.scenario, task.runs, observations, self.time_limit
                )
        results, texts = self._blank_results(task), []
        for index, cell in enumerate(task.cells):
            rows = {name: array[index] for name, array in results.items()}
            run_cell = self._run_with_own_model if cell in self.own_scenarios else self._run_cell
            texts.append(run_cell(cell, task.runs, arrays | rows))
        reasons, warned = zip(*texts, strict=True)
        arrays |= results | {"reason": encoded(reasons)}
        if any(map(any, warned)):
            arrays["warning"] = encoded(warned)
        if self.model.sensors.cluttered:
            first = observations[:, :, 0]
            arrays |= {
                "detections": observations,
                "observation": np.where(first == EMPTY, np.nan, first),
            }
        if not self.covariance:
            del arrays["covariance"]
        return arrays

    def _run_with_own_model(
        self, cell: Cell, runs: range, rows: Arrays
    ) -> tuple[list[str], list[str]]:
        """As `_run_cell`, in the states of the cell's own model, which are matched by name."""
        runner = self._own_runners[cell]
        ours, theirs = self.model.names, runner.model.names
        blank = runner._blank_results(Task(runs, (cell,)))
        own = {name: array[0] for name, array in blank.items()}
        truth = select_states("truth", rows["truth"], ours, theirs)
        texts = runner._run_cell(
            cell, runs, own | {"truth": truth, "observation": rows["observation"]}
        )
        for name in own.keys() & rows.keys():
            values = select_states(name, own[name], theirs, ours)
            values = select_states(
                name, values, runner.scenario.modes, self.scenario.modes, ["mode"]
            )
            # It may keep another number of particles or of subdomains.
            shared = tuple(map(slice, np.minimum(values.shape, rows[name].shape)))
            rows[name][shared] = values[shared]
        return texts

    def _score(self, rows: Arrays) -> None:
        """Fill in what follows from a cell's estimates and covariances."""
        with np.errstate(invalid="ignore"):
            rows["std"][:] = np.sqrt(np.diagonal(rows["covariance"], axis1=-2, axis2=-1))
        rows["nees"][:], rows["nees_freedom"][:] = nees(
            self.model, rows["truth"], rows["estimate"], rows["covariance"], self.rank
        )
        if "crps" in rows:
            self._score_as_gaussians(rows)

    def _score_as_gaussians(self, arrays: Arrays) -> None:
        """Compute the CRPS and PIT from `estimate` and `std`, where no watcher has done so."""
        estimate, truth = np.broadcast_arrays(arrays["estimate"], arrays["truth"])
        error = self.model.difference(estimate.T, truth.T).T
        unscored = np.isnan(arrays["crps"])
        scores = crps.of_gaussian(error[unscored], arrays["std"][unscored])
        arrays["crps"][unscored], arrays["pit"][unscored] = scores

    def _simulate(self, runs: range) -> Arrays:
        """The truth, the measurements and any modes of each run. A recording is the same in all."""

        def streams(run: int) -> list[np.random.Generator]:
            return [self.stream("truth", run, part) for part in ("initial", "process", "sensor")]

        def realize(run: int) -> tuple[np.ndarray, ...]:
            subject = f"the simulation of run {run}"
            with blaming(subject), time_limit(self.time_limit, subject):
                truth, observations = found = self.scenario.realize(*streams(run))
                if sensors.cluttered:
                    observations = stacked([checked_scan(scan, sensors) for scan in observations])
            return truth, observations, getattr(found, "modes", np.full(len(truth), np.nan))

        sensors = self.model.sensors
        each: Any = None
        if self.scenario.observations is not None:
            each = zip(*[realize(runs[0])] * len(runs), strict=True)
        elif len(runs) > 1 and not self.time_limit:  # which is for one run
            each = (found := compiled_runs.simulate(self.scenario, runs, streams)) and (*found, ())
        truth, observations, modes = each or zip(*map(realize, runs), strict=True)
        observations = (stacked if sensors.cluttered else np.array)(observations)
        observations.flags.writeable = False  # all the filters share them
        arrays = {"truth": np.array(truth), "observation": observations}
        return arrays | ({"true_mode": np.array(modes)} if self.scenario.modes else {})

    def _blank_results(self, task: Task) -> Arrays:
        """The variables that filters fill in, indexed by cell and then by run."""
        n, steps = self.model.size, len(self.scenario.times)
        particles = max(cell.particles for cell in task.cells)
        sizes = {
            "run": len(task.runs),
            "kept_run": sum(run < KEPT_RUNS for run in task.runs[:KEPT_RUNS]),
            "step": steps,
            "state": n,
            "state2": n,
            "measurement": self.model.sensors.size,
            "mode": len(self.scenario.modes),
            "particle": schema.kept_particles(particles, steps),
            "subdomain": schema.kept_subdomains(steps, n),
        }
        names = ["estimate", "std", "covariance", "nees", "nees_freedom"]
        names += [*DIAGNOSTICS, "status", "seconds", "stepwise_seconds"]
        if self.scenario.has_truth:
            names += ["crps", "pit"]
        if self.smooth:
            names += SMOOTHED
        names = [n for n in [*names, "modes"] if sizes["mode"] or "mode" not in VARIABLES[n].dims]
        if sizes["kept_run"]:
            if any(self.model_of(cell).sensors.gates for cell in task.cells):
                names.append("rejected")
            if self.scenario.observations is not None or len(self.model.sensors) > 1:
                names += ["innovation", "innovation_std"]
            if self.extension:
                names += self.extension.stored_variables(self.smooth, self.covariance)
            if particles and n <= 2:  # figures show particles in one or two dimensions
                names += ["particle_state", "particle_weight"]
            if self.covariance and any(map(self._splits, task.cells)):
                names += SUBDOMAINS
        return {name: VARIABLES[name].blank(len(task.cells), sizes) for name in names}

    def _splits(self, cell: Cell) -> bool:
        filter = self.filters[cell]
        return isinstance(filter, spf.SPF1 | spf.SPF2) and filter.splitting

    def _run_cell(self, cell: Cell, runs: range, rows: Arrays) -> tuple[list[str], list[str]]:
        """Fill in a cell's `rows`, indexed by run. Return each run's reason and first warning."""
        filter, reasons, warned = self.filters[cell], [""] * len(runs), [""] * len(runs)
        left = None
        if not self.smooth:
            left = compiled_runs.filter_all(filter, self.scenario, rows, self.time_limit)
        is_compiled, left = left is not None, range(len(runs)) if left is None else left
        # Seeding, filtering and storing are separate loops. Interleaved with a quick filter, the
        # other two take twice as long.
        streams, ended = [self.filter_stream(cell, runs[i]) for i in left], []
        with WarningListener().listening() as listener:
            for i, rng in zip(left, streams, strict=True):
                observations = rows["observation"][i]
                run = partial(run_filter, filter, self.scenario, observations, self.time_limit)
                with blaming(f"filter {cell.filter}, run {runs[i]}"):
                    if not is_compiled:
                        self._warm_up(cell, runs[i], observations)
                    row = self._watched_row(cell, rows, i)
                    watcher = BeliefWatcher(
                        self.model, rows["truth"][i], row, cell.particles, listener
                    )
                    smoother = None
                    if self.smooth:
                        smoother = smoothing.RunSmoother(filter, self.scenario, observations)
                    ended.append((i, run(rng, watcher, smoother, is_compiled), watcher))
                    watcher.score_particles()
                warned[i] = listener.first
            if is_compiled and not self.is_tuning:
                rows["stepwise_seconds"][:] = self._stepwise(cell, runs[0], rows["observation"][0])
        for i, outcome, watcher in ended:
            self._store_run(outcome, watcher, rows, i)
            reasons[i] = outcome.reason
        self._store_extras(runs, rows, {i: outcome.smoother for i, outcome, _ in ended})
        self._score(rows)
        return reasons, warned

    def _warm_up(self, cell: Cell, run: int, observations: np.ndarray) -> Any:
        """Warm a cell up, once in each worker. It returns the run as a function of its watch."""

        def watched(watch: Any) -> RunOutcome:
            problem = self.filters[cell], self.scenario, observations, self.time_limit
            return run_filter(*problem, self.filter_stream(cell, run), watch)

        if cell not in self.warmed_up and not self.is_tuning:
            self.warmed_up.add(cell)
            warm_up(watched)
        return watched

    def _stepwise(self, cell: Cell, run: int, observations: np.ndarray) -> float:
        """What a compiled cell's run takes step by step. It is timed anew as the machine drifts."""
        seconds, when = self.stepwise.get(cell, (np.nan, -np.inf))
        if working_seconds() - when > RETIMING_SECONDS:
            seconds = stepwise_seconds(self._warm_up(cell, run, observations), len(observations))
            self.stepwise[cell] = seconds, working_seconds()
        return seconds

    def _store_extras(self, runs: range, rows: Arrays, smoothers: dict[int, Any]) -> None:
        """Store what this kind of scenario adds, for the runs that are kept."""
        for i, run in enumerate(runs[:KEPT_RUNS]):
            if self.extension and run < KEPT_RUNS:
                smoothed = smoothers[i].track if self.smooth and smoothers[i] else None
                extras = self.extension.compute(
                    self.scenario, rows["observation"][i], rows["estimate"][i], smoothed
                )
                for name in extras.keys() & rows.keys():
                    rows[name][i] = extras[name]

    def _watched_row(self, cell: Cell, rows: Arrays, i: int) -> Arrays:
        """The variables of the task's i-th run that its watcher is to fill in."""
        names = []
        # A filter that overrides `run` may return a track that differs from its beliefs.
        if "crps" in rows and type(self.filters[cell]).run is spf.Filter.run:
            names += ["crps", "pit"]
        if cell.particles and i < len(rows.get("particle_state", ())):
            names += ["particle_state", "particle_weight"]
        if self._splits(cell) and i < len(rows.get("subdomain_count", ())):
            names += SUBDOMAINS
        return {name: rows[name][i] for name in names}

    def _store_run(self, outcome: RunOutcome, watcher: BeliefWatcher, rows: Arrays, i: int) -> None:
        rows["status"][i] = outcome.status
        rows["seconds"][i] = outcome.seconds - watcher.seconds
        if track := outcome.track:
            for name in "estimate", "covariance", *DIAGNOSTICS:
                values = getattr(track, name)
                rows[name][i, : len(values)] = values
            if track.mode_names:
                rows["modes"][i, : len(track.times)] = track.modes
            for name in "rejected", "innovation", "innovation_std":
                if i < len(rows.get(name, ())) and getattr(track, name).size:
                    rows[name][i, : len(track.times)] = getattr(track, name)
        if watcher.warned:
            rows["flags"][i, watcher.warned] |= Flag.WARNING
        if outcome.smoother:
            smoothing.record(outcome.smoother, i, rows, self.rank)
