"""Moves satellites under their `forces`, by steps of `dop853` in one compiled kernel."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.integrators import dop853
from spf.jit import (
    Buffer,
    Value,
    Variable,
    blocks,
    elementary,
    empty,
    kernel,
    scratch,
    span,
    when,
    where,
)
from spf.jit.elementary import is_finite, maximum, minimum
from spf.orbits.constants import EARTH_MU
from spf.orbits.forces import rate, sun_above_the_limb
from spf.orbits.gravity import CORE
from spf.orbits.sky import Sky, interpolate_sky
from spf.orbits.vectors import Vector

TOLERANCE = 1e-12  # for one step, relative to the radius and the speed of a circular orbit
MAX_ANGLE = 0.25  # radians of a circular orbit, in one step
MIN_STEP = 1e-3  # s. A particle that needs less has run away, and becomes NaN
MAX_STEPS = 2000  # and one more for each second


@dataclass(frozen=True)
class Propagator:
    """Integrates Cowell's equations of motion for many satellites at once.

    A satellite is a column of 10 rows: its position, its velocity, a further constant acceleration
    and its drag coefficient.
    """

    sky: Sky
    gravity: Array
    area_to_mass: float
    reflectivity: float

    def __call__(self, satellites: Array, start: float, end: float) -> Array:
        """Return the positions and velocities (6, N). Columns 2k and 2k + 1 take the same steps."""
        self.sky.check(start)
        self.sky.check(end)
        moved, has_arrived = _integrate(*self._world, satellites, start, end)
        if not has_arrived:
            raise Breakdown("the orbit changes so fast that it needs a step every second")
        return moved

    def rate(self, satellites: Array, time: float) -> Array:
        """Return the velocities and accelerations (6, N)."""
        self.sky.check(time)
        return _rates(*self._world, satellites, time)

    @property
    def _world(self) -> tuple[Array, Array, Array]:
        settings = np.array([self.sky.first, self.area_to_mass, self.reflectivity])
        return self.sky.table, self.gravity, settings


@kernel("rows 25", "D D 8", "3", "10 N", float)
def _rates(sky: Buffer, gravity: Buffer, settings: Buffer, satellites: Buffer, time: Any) -> Buffer:
    rates, change = empty(6, satellites.shape[1]), scratch(6, wide=True)
    for block in blocks(satellites.shape[1]):
        rate(sky, gravity, settings, time, satellites[..., block], change)
        rates[..., block] = change
    return rates


@kernel("rows 25", "D D 8", "3", "10 N", float, float)
def _integrate(
    sky: Buffer, gravity: Buffer, settings: Buffer, satellites: Buffer, start: Any, end: Any
) -> tuple[Buffer, Variable]:
    """Return the final states, and whether all arrived within the limit on steps.

    Each block of eight satellites takes steps of its own. One that is not finite has no say in
    them.
    """
    moved, has_arrived = empty(6, satellites.shape[1]), Variable(True)
    change = scratch(6, wide=True)
    for block in blocks(satellites.shape[1]):
        current, staged = satellites[..., block], satellites[..., block]
        stage_rate = partial(_stage_rate, (sky, gravity, settings), staged, change)
        time, wanted = Variable(start), Variable(np.inf)
        steps = Variable(MAX_STEPS + abs(end - start).truncated())
        for _ in span(steps):
            state = _State.of(current)
            radius = maximum(CORE, _length(state.position))
            speed = (EARTH_MU / radius).sqrt()
            angle = _max_angle(state.position, sky, settings, time)
            size = minimum(wanted, 1 / _largest(speed / radius / angle, block.exists))
            is_last = size >= abs(end - time)
            step = where(is_last, end - time, where(end > start, size, -size))
            step = (time + step) - time  # the step that the time can represent
            trial, stages = dop853.step(stage_rate, time, state, step)
            norm = partial(_State.norm, radius=radius, speed=speed)
            errors = dop853.error(stages, step, norm, elementary) / TOLERANCE
            is_lost = (errors > 1) & (size < MIN_STEP)
            error = _largest(errors, block.exists & ~is_lost)
            with when(error <= 1):
                for i, item in enumerate(trial.items):
                    current[i] = where(is_lost, np.nan, item)
                time += step
                steps.set(where(is_last, 0, steps))  # which ends the loop
            wanted.set(abs(step) * dop853.step_factor(error, elementary))
        has_arrived.set(has_arrived & (steps == 0))
        moved[..., block] = current.before(6)
    return moved, has_arrived


@dataclass(frozen=True)
class _State:
    """Positions and velocities inside a kernel, with the arithmetic that `dop853` needs."""

    position: Vector
    velocity: Vector

    @classmethod
    def of(cls, rows: Buffer) -> "_State":
        return cls(Vector(rows[0], rows[1], rows[2]), Vector(rows[3], rows[4], rows[5]))

    @property
    def items(self) -> list[Value]:
        return [*self.position, *self.velocity]

    def __add__(self, other: "_State") -> "_State":
        return _State(self.position + other.position, self.velocity + other.velocity)

    def __mul__(self, factor: Any) -> "_State":
        return _State(self.position * factor, self.velocity * factor)

    def norm(self, radius: Value, speed: Value) -> Value:
        return _length(self.position) / radius + _length(self.velocity) / speed


def _stage_rate(
    world: tuple[Buffer, Buffer, Buffer], staged: Buffer, change: Buffer, time: Any, state: _State
) -> _State:
    """Evaluate the forces at `state`. The last four rows of `staged` hold the constant ones."""
    for i, item in enumerate(state.items):
        staged[i] = item
    rate(*world, time, staged, change)
    return _State.of(change)


def _max_angle(position: Vector, sky: Buffer, settings: Buffer, time: Any) -> Variable:
    """Limit the arc of one step, in radians. The error estimate misses the edge of the shadow."""
    angle = Variable(MAX_ANGLE, wide=True)
    with when(settings[1] > 0):
        height, radius = sun_above_the_limb(position, interpolate_sky(sky, settings[0], time).sun)
        angle.set(minimum(maximum(abs(height) - radius, radius) / 2, MAX_ANGLE))
    return angle


def _length(vector: Vector) -> Value:
    return (vector @ vector).sqrt()


def _largest(values: Value, exists: Value) -> Value:
    """Return the largest finite value among the lanes that exist."""
    return where(exists & is_finite(values), values, 0.0).across(maximum)
