"""A first guess at a satellite of which nothing is known but its tracking."""

from collections.abc import Mapping

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.models.sensor import Sensor
from spf.orbits.constants import EARTH_MU
from spf.orbits.schedule import TrackingSchedule

RADIUS = 20_000.0  # km from the Earth's centre, between the low orbits and the geostationary one
DIRECTIONS = 4096


def first_guess(
    sensors: Mapping[str, Sensor], schedule: TrackingSchedule, values: Array, others: Array
) -> Array:
    """A circular orbit through the first line of sight.

    It is only a place from which to start, as the prior is so wide. `values` (steps, m) are the
    measurements, and `others` the states that follow the position and the velocity.
    """
    columns = np.cumsum([0, *(len(sensor.names or ()) for sensor in sensors.values())])
    seen = [
        (int(is_whole.argmax()), k, sensor)
        for k, sensor in enumerate(sensors.values())
        if len(sensor.angles) > 1
        and (is_whole := np.isfinite(values[:, columns[k] : columns[k + 1]]).all(axis=1)).any()
    ]
    if not seen:
        raise InputError("without a pair of angles, give `epoch`, `state` and `sigma`, or `prior`")
    step, k, sensor = min(seen, key=lambda each: each[:2])
    positions = np.random.default_rng(0).standard_normal((3, DIRECTIONS))
    positions /= np.linalg.norm(positions, axis=0)
    eastward = np.cross([0, 0, 1], positions.T).T
    velocities = (EARTH_MU / RADIUS) ** 0.5 * eastward / np.linalg.norm(eastward, axis=0)
    states = np.vstack([RADIUS * positions, velocities, others[:, None].repeat(DIRECTIONS, 1)])
    with np.errstate(all="ignore"):
        predicted = np.array(sensor.measure(states, schedule.times[step].item()))
    misses = 1 - np.cos(predicted.T - values[step, columns[k] : columns[k + 1]])
    return states[:6, np.nanargmin(misses.sum(axis=1))]
