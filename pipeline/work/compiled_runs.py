"""The work on all the runs of a task at once, where the model and the filter allow it."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

import spf
from pipeline.store.schema import Status
from pipeline.store.shard import Arrays
from spf.base.errors import InputError
from spf.base.timing import working_seconds
from spf.compiled.equations import NotCompiled
from spf.compiled.plan import Derivatives, numbers_of, plan_for
from spf.distributions.normal_draws import FEWEST_FOR_KERNEL
from spf.distributions.streams import NormalStreams
from spf.estimation.recording import blank_track
from spf.estimation.track import DIAGNOSTICS
from spf.models.scenario import Realization
from spf.models.series import Series

Streams = Callable[[int], list[np.random.Generator]]
_TRACK_COLUMNS = {"estimate", "covariance", "innovation", "innovation_std", *DIAGNOSTICS}


def simulate(scenario: spf.Scenario, runs: range, streams: Streams) -> Realization | None:
    """The runs side by side, with the bits that each has alone, or None if that is not sure."""
    model = scenario.truth_model or scenario.model
    if scenario.modes or scenario.model.sensors.cluttered:
        return None
    observations = np.ones((len(scenario.times), model.sensors.size))
    if scenario.available is not None:
        observations[~scenario.available] = np.nan
    series = Series(observations, scenario.times, scenario.inputs_for(model))
    with suppress(NotCompiled, spf.ModelError):  # one at a time, an error names its run
        plan = plan_for(model, numbers_of(model, series), Derivatives())
        initial, process, sensor = zip(*map(streams, runs), strict=True)
        # A sensor's noise is drawn at every step, even where the plan has no measurement.
        is_normal = all(
            type(getattr(s, "noise", None)) is spf.Gaussian for s in model.sensors.values()
        )
        is_small = all(move.shape.noise_rank < FEWEST_FOR_KERNEL for move in plan.equations.moves)
        return scenario._realize_all(
            NormalStreams(initial) if type(model.prior) is spf.Gaussian else initial,
            NormalStreams(process) if plan.is_gaussian and is_small else process,
            NormalStreams(sensor) if is_normal else sensor,
        )
    return None


def filter_all(
    filter: spf.Filter, scenario: spf.Scenario, rows: Arrays, time_limit: float | None
) -> Sequence[int] | None:
    """Fill in a cell's `rows` for the runs that stay in machine code, and list the others.

    It returns None for a filter that is not compiled. Particles are scored run by run, and a
    `time_limit` is for one run, so with either it leaves them all.
    """
    model, (runs, steps, *_) = scenario.model, rows["observation"].shape
    series = Series(np.concatenate(rows["observation"]), scenario.times, scenario.inputs)
    rng, began = np.random.default_rng(0), working_seconds()
    try:
        compiled = filter._compile(model, series)
        prior = filter.start(model, rng)
    except (NotCompiled, spf.NotApplicable, InputError):  # each run will tell its own
        return None
    if not compiled.method.updates and (scenario.has_truth or "particle_state" in rows):
        return None  # its moves leave no particles to score or to keep
    if time_limit or compiled.method.is_random:
        return range(runs)
    track = blank_track(model, np.tile(scenario.times, runs))
    left = compiled.all_runs(prior, track, rng)
    is_done = ~np.isin(np.arange(runs), left)
    rows["status"][is_done] = Status.OK
    rows["seconds"][is_done] = (working_seconds() - began) / runs
    for name in rows.keys() & (_TRACK_COLUMNS | ({"modes"} if model.modes else set())):
        column, kept = getattr(track, name), np.flatnonzero(is_done[: len(rows[name])])
        rows[name][kept] = column.reshape(runs, steps, *column.shape[1:])[kept]
    return left
