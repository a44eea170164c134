"""A satellite's dynamics, in the form that a `Model` takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.distributions.noise import no_noise
from spf.geometry.space import FLAT, Space
from spf.models.dynamics import Continuous
from spf.models.transition import ExplicitTransition, Transition
from spf.numerics.functions import Function
from spf.numerics.linalg import product
from spf.numerics.taylor_map import TaylorMap
from spf.orbits.constants import EARTH_MU, EARTH_RADIUS
from spf.orbits.propagator import Propagator
from spf.tracing.tracer import Tracer

DIFFERENCE_STEP = 1e-7  # of the orbit's size, for central differences
MAX_FREE_ANGLE = 0.1  # radians of orbit over which noise spreads as in free space, to 0.5 %
# Gauss-Legendre nodes and weights on (0, 1), which integrate that spread exactly.
NODES, WEIGHTS = 0.5 + math.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


@dataclass(frozen=True)
class EquationsOfMotion:
    """The function dx/dt of a model's state.

    The model's first states are these `rows` of the propagator's ten, whose other rows take the
    `fixed` values. Any further states are biases, which are constant.
    """

    propagator: Propagator
    rows: Sequence[int]
    fixed: Array

    def __call__(self, x: Array, t: float) -> Array:
        change = np.zeros(len(x))
        change[:6] = self.propagator.rate(self.padded_states(np.asarray(x, float)[:, None]), t)[
            :, 0
        ]
        return change

    def padded_states(self, states: Array) -> Array:
        """The propagator's ten rows (10, N), for the model's `states` (n, N)."""
        padded = self.fixed[:, None].repeat(states.shape[1], axis=1)
        padded[self.rows] = states[: len(self.rows)]
        return padded


@dataclass(frozen=True)
class OrbitFlow(Function):
    """The map from the state at `start` to that at `end`, which may be the earlier."""

    equations: EquationsOfMotion
    start: float
    end: float

    is_costly = True

    @property
    def relative_cost(self) -> float:
        return 1 + abs(self.end - self.start) / 7200  # the integrator's steps grow with the hours

    def __call__(self, points: Array) -> Array:
        moved, equations = np.array(points, float), self.equations
        moved[:6] = equations.propagator(equations.padded_states(points), self.start, self.end)
        return moved

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """The moved points and their Jacobians. Points that are very close share one Jacobian."""
        radius = max(EARTH_RADIUS, math.hypot(*points[:3, 0].tolist()))
        speed, duration = math.sqrt(EARTH_MU / radius), max(abs(self.end - self.start), 1.0)
        sizes = np.array([radius] * 3 + [speed] * 3 + [speed / duration] * 3 + [1e5])
        spread = (abs(points[:6] - points[:6, :1]) / sizes[:6, None]).max()
        angle = duration * speed / radius
        is_shared = angle < 1 and angle**2 * spread < DIFFERENCE_STEP
        blocks = self._jacobians(points[:, :1] if is_shared else points, DIFFERENCE_STEP * sizes)
        jacobians = np.eye(len(points))[None].repeat(points.shape[1], axis=0)
        jacobians[:, :6, : blocks.shape[2]] = blocks
        return self(points), jacobians

    def _jacobians(self, points: Array, steps: Array) -> Array:
        """The Jacobians (N, 6, rows) of the final position and velocity, by central differences."""
        rows = self.equations.rows
        offsets = np.diag(steps)[:, None, rows, None] * [1, -1]
        near = self.equations.padded_states(points)[:, :, None, None] + offsets
        ends = self.equations.propagator(near.reshape(10, -1), self.start, self.end)
        changes = (ends[:, ::2] - ends[:, 1::2]).reshape(6, -1, len(rows))
        return changes.swapaxes(0, 1) / (2 * steps[rows])

    def expand(self, around: Array, order: int) -> TaylorMap:
        raise Breakdown("the forces on a satellite have no Taylor map")


@dataclass(frozen=True)
class OrbitDynamics(Continuous):
    """`Continuous` dynamics by the orbit propagator. `diffusion` has an item for each state."""

    rate: EquationsOfMotion
    diffusion: Array

    @property
    def may_have_density(self) -> bool:
        return bool(self.diffusion[6:].all() and self.has_noise)

    def backend(self, tracer: Tracer) -> str:
        return "numpy"

    def between(
        self,
        start: float,
        end: float,
        around: Array,
        tracer: Tracer | None = None,
        space: Space = FLAT,
        u: Array | None = None,
    ) -> Transition:
        noise = self._noise(start, end, around[:, None])
        return ExplicitTransition(OrbitFlow(self.rate, start, end), noise, True, space)

    def _noise(self, start: float, end: float, state: Array) -> Gaussian:
        """The process noise ∫ Φ Q Φᵀ dt along the path from `state`.

        The path is cut into arcs that are short enough to neglect gravity's gradient within each.
        The Jacobian Φ of each arc carries on the noise of those before it.
        """
        zeros, time = np.zeros(len(state)), start
        noise = no_noise(len(state))
        while self.has_noise and time != end:
            radius = max(EARTH_RADIUS, math.hypot(*state[:3, 0]))
            longest = MAX_FREE_ANGLE * radius * math.sqrt(radius / EARTH_MU)
            later = end if abs(end - time) <= longest else time + math.copysign(longest, end - time)
            parts = [self._free_space_deviations(later - time)]
            if (time, later) != (start, end):
                state, jacobians = OrbitFlow(self.rate, time, later).linearize(state)
                parts.append(product(jacobians[0], noise.factor))
            noise, time = Gaussian.from_deviations(zeros, *parts), later
        return noise

    def _free_space_deviations(self, duration: float) -> Array:
        """A square root of the covariance that the white noise builds up in free space.

        Each column is the effect of an impulse on one velocity or acceleration, at one node.
        """
        ages = duration * NODES
        effects = np.array([ages * ages / 2, ages, ages**0]) * np.sqrt(abs(duration) * WEIGHTS)
        noisy = np.flatnonzero(self.diffusion).tolist()
        deviations = np.zeros((len(self.diffusion), len(noisy), len(ages)))
        for column, row in enumerate(noisy):
            effect = effects[2 - row // 3 :] * math.sqrt(self.diffusion[row])
            deviations[row % 3 : row + 1 : 3, column] = effect
        return deviations.reshape(len(deviations), -1)
