"""Moves satellites under their `forces`, by Dormand and Prince's 8th-order method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import is_finite, larger, smaller
from spf.orbits.constants import EARTH_MU
from spf.orbits.forces import rate, sun_above_the_limb
from spf.orbits.gravity import CORE
from spf.orbits.sky import Sky, view
from spf.orbits.vectors import Vector

TOLERANCE = 1e-12  # of a step, in the orbit's radius and speed
LONGEST = 0.25  # radians
SHORTEST = 1e-3  # s. A particle that needs less has run away, and becomes NaN
MOST_STEPS = 2000  # and one more for each second
STAGES = len(DOP853.B)
# A row for each stage, for the result, and for the two estimates of its error. The last column
# is the share of the step at which a stage is taken.
TABLEAU = np.column_stack(
    [np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]]), [*DOP853.C, 1, 1, 1]]
)


@dataclass(frozen=True)
class Propagator:
    """A satellite is 10 rows: position, velocity, a further acceleration and a drag coefficient."""

    sky: Sky
    gravity: Array
    area_to_mass: float
    reflectivity: float

    def __call__(self, satellites: Array, start: float, end: float) -> Array:
        """The positions and velocities (6, N). Columns 2k and 2k + 1 take the same steps."""
        self.sky.check(start)
        self.sky.check(end)
        moved, has_arrived = _integrate(*self._world, TABLEAU, satellites, start, end)
        if not has_arrived:
            raise Breakdown("the orbit is so wild that it needs a step every second")
        return moved

    def rate(self, satellites: Array, time: float) -> Array:
        """The velocities and accelerations (6, N)."""
        self.sky.check(time)
        return _rates(*self._world, satellites, time)

    @property
    def _world(self) -> tuple[Array, Array, Array]:
        settings = np.array([self.sky.first, self.area_to_mass, self.reflectivity])
        return self.sky.table, self.gravity, settings


@kernel("rows 25", "D D 8", "3", "10 N", float)
def _rates(sky: Buffer, gravity: Buffer, settings: Buffer, satellites: Buffer, time: Any) -> Any:
    rates, change = empty(6, satellites.shape[1]), scratch(6, wide=True)
    for block in blocks(satellites.shape[1]):
        rate(sky, gravity, settings, time, satellites[..., block], change)
        rates[..., block] = change
    return rates


@kernel("rows 25", "D D 8", "3", "15 13", "10 N", float, float)
def _integrate(
    sky: Buffer,
    gravity: Buffer,
    settings: Buffer,
    tableau: Buffer,
    satellites: Buffer,
    start: Any,
    end: Any,
) -> Any:
    """Each block takes steps of its own. A lane that is not finite has no say in them."""
    moved, has_arrived = empty(6, satellites.shape[1]), Variable(True)
    slopes = scratch(STAGES, 6, wide=True)
    for block in blocks(satellites.shape[1]):
        state, trial = satellites[..., block], satellites[..., block]
        time, wanted = Variable(start), Variable(np.inf)
        steps = Variable(MOST_STEPS + abs(end - start).truncated())
        for _ in span(steps):
            position = Vector(*(state[i] for i in range(3)))
            radius = larger(CORE, _length([*position]))
            speed = (EARTH_MU / radius).sqrt()
            angle = _longest_angle(position, sky, settings, time)
            size = smaller(wanted, 1 / _largest(speed / radius / angle, block.exists))
            is_last = size >= abs(end - time)
            step = where(is_last, end - time, where(end > start, size, -size))
            step = (time + step) - time  # as time rounds it
            for stage in span(STAGES + 1):
                for i, item in enumerate(_sum(tableau[stage], slopes, stage)):
                    trial[i] = state[i] + step * item
                with when(stage < STAGES):
                    then = time + step * tableau[stage, STAGES]
                    rate(sky, gravity, settings, then, trial, slopes[stage])
            fifth, third = (
                _length(errors[:3]) / radius + _length(errors[3:]) / speed
                for errors in (_sum(tableau[STAGES + i], slopes, STAGES) for i in (1, 2))
            )
            errors = abs(step) * fifth * fifth / _length([fifth, 0.1 * third]) / TOLERANCE
            is_lost = (errors > 1) & (size < SHORTEST)
            error = _largest(errors, block.exists & ~is_lost)
            with when(error <= 1):
                for i in range(6):
                    state[i] = where(is_lost, np.nan, trial[i])
                time += step
                steps.set(where(is_last, 0, steps))
            wanted.set(abs(step) * smaller(larger(0.9 / error.sqrt().sqrt().sqrt(), 0.2), 4.0))
        has_arrived.set(has_arrived & (steps == 0))
        moved[..., block] = state.before(6)
    return moved, has_arrived


def _longest_angle(position: Vector, sky: Buffer, settings: Buffer, time: Any) -> Any:
    """Of a circular orbit, for a step. The error's estimate is blind to the edge of the shadow."""
    angle = Variable(LONGEST, wide=True)
    with when(settings[1] > 0):
        height, radius = sun_above_the_limb(position, view(sky, settings[0], time).sun)
        angle.set(smaller(larger(abs(height) - radius, radius) / 2, LONGEST))
    return angle


def _sum(weights: Buffer, slopes: Buffer, count: Any) -> list[Variable]:
    total = [Variable(0.0, wide=True) for _ in range(6)]
    for stage in span(count):
        for i in range(6):
            total[i] += weights[stage] * slopes[stage, i]
    return total


def _length(items: list[Any]) -> Any:
    return sum((item * item for item in items[1:]), items[0] * items[0]).sqrt()


def _largest(values: Any, exists: Any) -> Any:
    return where(exists & is_finite(values), values, 0.0).across(larger)
