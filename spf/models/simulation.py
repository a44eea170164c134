"""Draws true paths and their measurements from a model, for one run or for many side by side.

Each run has generators of its own, so its numbers do not depend on the runs beside it.
"""

from collections.abc import Sequence

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, ModelError
from spf.distributions.noise import one_draw_each
from spf.geometry import charts
from spf.models.model import Model
from spf.models.series import checked_inputs

Generators = Sequence[np.random.Generator]


@np.errstate(all="ignore")
def true_paths(
    model: Model, times: Array, inputs: Array | None, initial: Generators, process: Generators
) -> Array:
    """The states (steps, n, runs). Several runs need dynamics that are one equation for all."""
    prior, previous = model.prior, model.start
    states = charts.states_at(model.space, one_draw_each(prior, initial), prior.mean)
    paths = np.empty((len(times), *states.shape))
    for step, time in enumerate(times.tolist()):
        try:
            u = None if inputs is None else inputs[step]
            if (move := model.transition(previous, time, states[:, 0], u)) and len(process) > 1:
                states = move(states, one_draw_each(move.noise, process))
            elif move:
                states = move.sample(states, process[0])
        except Breakdown as error:
            raise ModelError(f"the truth cannot be simulated at time {time:g}: {error}") from None
        if not np.isfinite(states).all():
            raise ModelError(
                f"the simulated truth is not finite at time {time:g}: check the dynamics"
            )
        paths[step], previous = states, time
    return model.space.normalised(paths.swapaxes(0, 1)).swapaxes(0, 1)


@np.errstate(all="ignore")
def measurements(
    model: Model, times: Array, inputs: Array | None, paths: Array, wanted: Array, rngs: Generators
) -> Array:
    """The observations (steps, m, runs) of the `paths`, of which the `wanted` (steps, m) count."""
    sensors = model.sensors
    observations = np.empty((len(times), sensors.size, len(rngs)))
    for step, time in enumerate(times.tolist()):
        u = checked_inputs(None if inputs is None else inputs[step], model.inputs)
        states = np.ascontiguousarray(paths[step])
        observations[step] = drawn = sensors.draw(states, time, wanted[step], model.tracer, u, rngs)
        may_miss = ~sensors.has_innovation[:, None] & np.isnan(drawn)
        if (is_bad := wanted[step, :, None] & ~np.isfinite(drawn) & ~may_miss).any():
            raise ModelError(
                f"the sensor is not finite at the true state {states.T[is_bad.any(axis=0)][0]} "
                f"(time {time:g}): keep the truth within the sensor's domain"
            )
    return observations
