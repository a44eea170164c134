"""Draws true paths and their measurements from a model, for one run or for many side by side.

Each run has generators of its own, so its numbers do not depend on the runs beside it.
"""

from collections.abc import Sequence

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, ModelError
from spf.distributions.streams import one_draw_each
from spf.geometry import charts
from spf.models.clutter import Clutter
from spf.models.model import Model
from spf.models.scans import checked_scan, stacked
from spf.models.series import checked_inputs
from spf.models.switching import Switching, SwitchingTransition

Generators = Sequence[np.random.Generator]


@np.errstate(all="ignore")
def true_paths(
    model: Model, times: Array, inputs: Array | None, initial: Generators, process: Generators
) -> tuple[Array, Array]:
    """The states (steps, n, runs), and the modes (steps, runs), which are NaN if there are none.

    Several runs need dynamics that are one equation for all.
    """
    prior, previous = model.prior, model.start
    states = charts.states_at(model.space, one_draw_each(prior, initial), prior.mean)
    paths = np.empty((len(times), *states.shape))
    modes, mode = np.empty((len(times), len(process))), np.array([np.nan])
    if isinstance(model.dynamics, Switching):
        mode = initial[0].choice(len(model.modes), 1, p=model.dynamics.start)
    for step, time in enumerate(times.tolist()):
        try:
            u = None if inputs is None else inputs[step]
            move = model.transition(previous, time, states[:, 0], u)
            if isinstance(move, SwitchingTransition):
                mode = (move := move.drawn_from(mode, process[0])).modes
            if move and len(process) > 1:
                states = move(states, one_draw_each(move.noise, process))
            elif move:
                states = move.sample(states, process[0])
        except Breakdown as error:
            raise ModelError(f"the truth cannot be simulated at time {time:g}: {error}") from None
        if not np.isfinite(states).all():
            raise ModelError(
                f"the simulated truth is not finite at time {time:g}: check the dynamics"
            )
        paths[step], modes[step], previous = states, mode, time
    return model.space.normalised(paths.swapaxes(0, 1)).swapaxes(0, 1), modes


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


def scans(model: Model, own: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """One run's scans (steps, rows, m), from the target's `own` readings (steps, m).

    A scan is drawn even if it is not `wanted`, so that an outage leaves later data alone.
    """
    sensors, steps = model.sensors, []
    for observation, is_wanted in zip(own, wanted, strict=True):
        readings = {key: observation[columns] for key, columns in sensors.columns.items()}
        for key, sensor in sensors.items():
            if isinstance(sensor, Clutter):
                readings[key] = sensor.scan(readings.pop(key), rng)
                if not is_wanted[sensors.columns[key]].all():
                    del readings[key]
        steps.append(checked_scan(readings, sensors))
    return stacked(steps)
