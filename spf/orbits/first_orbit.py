"""The prior of a satellite of which nothing is known but its tracking.

A pair of angles gives the line of sight, and leaves the range and the velocity open. One Gaussian
that covered them would also cover the station and the Earth's centre, where the model is singular.
So the prior is a Gaussian mixture along the line, with ranges in a geometric series, as in
range-parameterised tracking (Peach, 1995).
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.distributions.gaussian import Gaussian
from spf.models.sensor import Sensor
from spf.numerics.angles import wrap
from spf.orbits.channels import ANGLES
from spf.orbits.constants import EARTH_MU, EARTH_RADIUS
from spf.orbits.schedule import TrackingSchedule

HEIGHTS = np.geomspace(70_000, 160, 16)  # km, of the components
ALONG = 0.6  # a component's standard deviation along the line, in gaps between components
ACROSS = 0.01  # and across it, in heights. It is far over the noise, so the angles count only once
DIRECTIONS = 4096


class Sighting(NamedTuple):
    """The first pair of angles: its time, and their errors (m, N) for positions (3, N)."""

    time: float
    errors: Callable[[Array], Array]


def first_sighting(
    sensors: Mapping[str, Sensor], schedule: TrackingSchedule, values: Array, others: Array
) -> Sighting:
    """`values` (steps, m) are the measurements, and `others` the states after the velocity."""
    seen, stop = [], 0
    for sensor in sensors.values():
        start, stop = stop, stop + len(sensor.names or ())
        own, kinds = values[:, start:stop], [each.kind for each in schedule.channels[start:stop]]
        for pair in ANGLES.values():
            read = [np.isfinite(own[:, [k == kind for k in kinds]]) for kind in pair.values()]
            has_both = read[0].any(axis=1) & read[1].any(axis=1)
            seen += [(step, sensor, own[step]) for step in np.flatnonzero(has_both)[:1]]
    if not seen:
        raise InputError("without a pair of angles, give `epoch`, `state` and `sigma`, or `prior`")
    step, sensor, angles = min(seen, key=lambda each: each[0])
    time, rows = schedule.times[step].item(), np.isfinite(angles)

    @np.errstate(all="ignore")
    def errors(positions: Array) -> Array:
        rest = np.append(np.zeros(3), others)[:, None].repeat(positions.shape[1], axis=1)
        predicted = np.array(sensor.measure(np.vstack([positions, rest]), time))
        return wrap(angles[rows, None] - predicted[rows])

    return Sighting(time, errors)


def orbits_along(sighting: Sighting) -> list[Gaussian]:
    """A position and a velocity at time 0 for each of the `HEIGHTS`, the highest first.

    With the speed v of a circular orbit there, the velocity is ½ v cos(latitude) eastward, give or
    take 0.85 v along each axis. So any bound orbit is within 2.3σ. If the sighting comes later than
    time 0, the position is widened by how far the satellite may have gone.
    """
    positions, orbits = _line_of_sight(sighting), []
    gaps = np.gradient(positions, axis=0)
    for position, gap, height in zip(positions, gaps, HEIGHTS, strict=True):
        radius = EARTH_RADIUS + height
        speed, east = (EARTH_MU / radius) ** 0.5, np.cross([0, 0, 1], position)
        across = np.hypot(ACROSS * height, min(speed * sighting.time, radius))
        spread = np.outer(ALONG * gap, ALONG * gap) + across**2 * np.eye(3)
        cov = scipy.linalg.block_diag(spread, (0.85 * speed) ** 2 * np.eye(3))
        orbits.append(Gaussian(np.append(position, speed / 2 * east / radius), cov))
    return orbits


def _line_of_sight(sighting: Sighting) -> Array:
    """The point (16, 3) at each height that has the angles. Each search starts from the last."""

    def misses(direction: Array, radius: float) -> Array:
        errors = sighting.errors(radius * direction[:, None])[:, 0]
        return np.append(errors, np.linalg.norm(direction) - 1)

    directions = np.random.default_rng(0).standard_normal((3, DIRECTIONS))
    directions /= np.linalg.norm(directions, axis=0)
    errors = sighting.errors((EARTH_RADIUS + HEIGHTS[0]) * directions)
    direction, positions = directions[:, np.nanargmin(np.square(errors).sum(axis=0))], []
    for radius in EARTH_RADIUS + HEIGHTS:
        direction = scipy.optimize.least_squares(misses, direction, args=[radius]).x
        positions.append(radius * direction)
    return np.round(positions, 2)  # so that the solver's last digits do not reach the results
