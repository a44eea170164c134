"""The choice of a way to draw whole trajectories from a filter's run.

Backward simulation comes first. Where the model rules it out, the paths follow the ancestry of the
filter's particles or, if it keeps none, of a bootstrap filter's. `spf.smoothing` has both methods.
"""

import warnings
from numbers import Integral

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError, StepWarning
from spf.base.flags import Flag
from spf.estimation.errors import FilterError
from spf.filters.base import Filter, Generator
from spf.filters.bootstrap import BPF
from spf.models.model import Model
from spf.models.series import Series
from spf.smoothing import trajectories
from spf.smoothing.history import ForwardHistory, check_size

MIN_BOOTSTRAP_PARTICLES = 8192


def draw_trajectories(
    filter: Filter,
    model: Model,
    series: Series,
    count: int,
    rng: Generator,
) -> Array:
    """`count` draws of the trajectory given all the data, as (count, steps, n)."""
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise InputError(f"`count` must be a whole number from 1, not {count!r}")
    history = ForwardHistory(filter, model, series)
    check_size(count * len(history.times) * model.size, "a lower `count`")
    filter._check(model)
    if not len(history.times):
        return np.empty((count, 0, model.size))
    can_go_backward = not trajectories.needs_ancestry(history.model, series)
    if can_go_backward or filter._keeps_ancestry:
        history.record(filter.run, rng)
    if can_go_backward:
        paths = trajectories.by_backward_simulation(filter._backward(history), int(count), rng)
        if paths is not None:
            return paths
    if not trajectories.has_ancestry(history):
        history = _bootstrap_history(history, rng)
    return trajectories.by_ancestry(history, int(count), rng)


def _bootstrap_history(history: ForwardHistory, rng: Generator) -> ForwardHistory:
    """The history of a bootstrap filter on the same data."""
    bootstrap = BPF(particles=max(history.forward_draws, MIN_BOOTSTRAP_PARTICLES))
    history = ForwardHistory(bootstrap, history.model, history.series)
    with warnings.catch_warnings(action="ignore", category=StepWarning):
        track = history.record(bootstrap.run, rng)
    lost = np.flatnonzero(track.flags & (Flag.COLLAPSED | Flag.DIVERGED))
    if lost.size:
        step = int(lost[0]) + 1
        raise FilterError(
            f"step {step}: only a particle filter's ancestry gives paths that this model allows, "
            f"and {bootstrap.particles:,} particles are too few. Use spf.BPF with more, or "
            "`smooth` for each step by itself",
            step,
        )
    return history
