"""A satellite's dynamics, as a filter meets them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.distributions.noise import no_noise
from spf.models.dynamics import Continuous
from spf.models.transition import ExplicitTransition, Transition
from spf.numerics.functions import Function
from spf.numerics.linalg import product
from spf.numerics.taylor_map import TaylorMap
from spf.orbits.constants import EARTH_MU, EARTH_RADIUS
from spf.orbits.propagator import Propagator
from spf.tracing.tracer import Tracer

NUDGE = 1e-7  # of the orbit's size, for central differences
STRAIGHT = 0.1  # radians of a circular orbit, over which noise spreads as in free space, to 0.5 %
# Gauss and Legendre's nodes and weights on (0, 1), which are exact for that spread.
NODES, WEIGHTS = 0.5 + math.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


@dataclass(frozen=True)
class Satellite:
    """The first states are these `rows` of the propagator's ten. The other rows are `fixed`."""

    propagator: Propagator
    rows: Sequence[int]
    fixed: Array

    def __call__(self, x: Array, t: float) -> Array:
        """dx/dt."""
        change = np.zeros(len(x))
        change[:6] = self.propagator.rate(self.whole(np.asarray(x, float)[:, None]), t)[:, 0]
        return change

    def whole(self, states: Array) -> Array:
        satellites = self.fixed[:, None].repeat(states.shape[1], axis=1)
        satellites[self.rows] = states[: len(self.rows)]
        return satellites


@dataclass(frozen=True)
class Arc(Function):
    """The flow between two times, forward or back."""

    satellite: Satellite
    start: float
    end: float

    def __call__(self, points: Array) -> Array:
        moved, satellite = np.array(points, float), self.satellite
        moved[:6] = satellite.propagator(satellite.whole(points), self.start, self.end)
        return moved

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """Points so near that differences could hardly tell their slopes apart share them."""
        radius = max(EARTH_RADIUS, math.hypot(*points[:3, 0].tolist()))
        speed, duration = math.sqrt(EARTH_MU / radius), max(abs(self.end - self.start), 1.0)
        sizes = np.array([radius] * 3 + [speed] * 3 + [speed / duration] * 3 + [1e5])
        spread = (abs(points[:6] - points[:6, :1]) / sizes[:6, None]).max()
        angle = duration * speed / radius
        is_one = angle < 1 and angle**2 * spread < NUDGE
        slopes = self._slopes(points[:, :1] if is_one else points, NUDGE * sizes)
        jacobians = np.eye(len(points))[None].repeat(points.shape[1], axis=0)
        jacobians[:, :6, : slopes.shape[2]] = slopes
        return self(points), jacobians

    def _slopes(self, points: Array, steps: Array) -> Array:
        """(N, 6, rows), by central differences."""
        rows = self.satellite.rows
        nudges = np.diag(steps)[:, None, rows, None] * [1, -1]
        near = self.satellite.whole(points)[:, :, None, None] + nudges
        ends = self.satellite.propagator(near.reshape(10, -1), self.start, self.end)
        changes = (ends[:, ::2] - ends[:, 1::2]).reshape(6, -1, len(rows))
        return changes.swapaxes(0, 1) / (2 * steps[rows])

    def expand(self, around: Array, order: int) -> TaylorMap:
        raise Breakdown("the forces on a satellite have no Taylor map")

    @property
    def is_costly(self) -> bool:
        return True


@dataclass(frozen=True)
class Motion(Continuous):
    """Its `rate` is a `Satellite`, and its `diffusion` has a spectral density for each state."""

    rate: Satellite
    diffusion: Array

    @property
    def may_have_density(self) -> bool:
        return bool(self.diffusion[6:].all() and self.has_noise)

    def backend(self, tracer: Tracer) -> str:
        return "numpy"

    def between(
        self, start: float, end: float, around: Array, tracer: Any = None, angles: Any = ()
    ) -> Transition:
        noise = self._noise(start, end, around[:, None])
        return ExplicitTransition(Arc(self.rate, start, end), noise, True, ())

    def _noise(self, start: float, end: float, state: Array) -> Gaussian:
        """What white noise leaves, to first order, along the path from `state`."""
        zeros, time = np.zeros(len(state)), start
        noise = no_noise(len(state))
        while self.has_noise and time != end:
            radius = max(EARTH_RADIUS, math.hypot(*state[:3, 0]))
            longest = STRAIGHT * radius * math.sqrt(radius / EARTH_MU)
            later = end if abs(end - time) <= longest else time + math.copysign(longest, end - time)
            parts = [self._free_spread(later - time)]
            if (time, later) != (start, end):
                state, slopes = Arc(self.rate, time, later).linearize(state)
                parts.append(product(slopes[0], noise.factor))
            noise, time = Gaussian.from_deviations(zeros, *parts), later
        return noise

    def _free_spread(self, duration: float) -> Array:
        """Deviations: of a kick to each velocity and each acceleration, at each node."""
        ages = duration * NODES
        effects = np.array([ages * ages / 2, ages, ages**0]) * np.sqrt(abs(duration) * WEIGHTS)
        kicked = np.flatnonzero(self.diffusion).tolist()
        deviations = np.zeros((len(self.diffusion), len(kicked), len(ages)))
        for column, row in enumerate(kicked):
            effect = effects[2 - row // 3 :] * math.sqrt(self.diffusion[row])
            deviations[row % 3 : row + 1 : 3, column] = effect
        return deviations.reshape(len(deviations), -1)
