"""Differential equations of states with rotations, which are integrated as quaternions.

The rate of a rotation is its angular velocity ω in the body frame, and so is its white noise W:

    dq = ½ q (0, ω dt + dW)

Unlike a rotation vector's equation, this has no singularity, so a body may turn any number of times
between two steps. In the *lifted* state, the vector part of each quaternion stands in place of the
rotation vector, and the scalar parts follow all the states.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.distributions.noise import no_noise, sized
from spf.distributions.protocols import Noise
from spf.geometry import charts
from spf.geometry.space import Space
from spf.models.dynamics import Continuous, check_diffusion_size, check_size
from spf.models.transition import Transition
from spf.numerics import quaternions
from spf.numerics.functions import Function
from spf.numerics.linalg import product
from spf.tracing.calls import call_with_inputs, components, flattened, position_of_inputs
from spf.tracing.composition import chain
from spf.tracing.trace import trace
from spf.tracing.tracer import Tracer


class QuaternionDynamics:
    """`Continuous` dynamics of a state in this `space`, as an equation of the lifted state."""

    def __init__(self, dynamics: Continuous, space: Space, tracer: Tracer) -> None:
        self.space, size = space, len(tracer.probes)
        self.lift = trace(partial(_lifted, space), size)
        self.lower = trace(partial(_lowered, space), self.lift.size)
        self.tracer = Tracer(self.lift(tracer.probes), tracer.inputs)
        self.tracer.notices = tracer.notices
        rate = partial(_lifted_rate, dynamics.rate, position_of_inputs(dynamics.rate), space)
        self.lifted = replace(dynamics, rate=rate, diffusion=self._diffusion(dynamics.diffusion))

    def between(self, start: float, end: float, around: Array, u: Array | None) -> Transition:
        lifted = self.lift(around[:, None])
        inner = self.lifted.between(start, end, lifted[:, 0], self.tracer, self.space.in_chart, u)
        return QuaternionTransition(inner, self, lifted)

    def _diffusion(self, given: Any) -> Any:
        if given is None:
            return None
        if callable(given):
            flat = flattened(given)
            return partial(_lifted_diffusion, flat, self.space)
        density = sized(Gaussian(cov=given), self.lower.size, "the diffusion").cov
        if not density[self.space.rotation_rows].any():
            return np.pad(density, (0, len(self.space.rotations)))
        return partial(_lifted_diffusion, partial(_constant, density.ravel()), self.space)


@dataclass(frozen=True)
class QuaternionTransition(Transition):
    """The `lifted` transition, between rotation vectors.

    Its draws are the lifted one's. Its `noise` is in the body frame, and is linearised along the
    path from `around`, a lifted state (n + rotations, 1).
    """

    lifted: Transition
    dynamics: QuaternionDynamics
    around: Array
    additive = True

    @cached_property
    def function(self) -> Function:
        return chain(self.dynamics.lift, self.lifted.function, self.dynamics.lower)

    @cached_property
    def noise(self) -> Noise:
        lower, factor = self.dynamics.lower, self.lifted.noise.gaussian.factor
        if not factor.size:
            return no_noise(lower.size)
        end = self.lifted.function(self.around)
        to_body = charts.change(self.dynamics.space, lower.size, None, lower(end)[:, 0])
        (jacobian,) = chain(lower, to_body).linearize(end)[1]
        return Gaussian.from_deviations(np.zeros(lower.size), product(jacobian, factor))

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        return self.dynamics.lower(self.lifted.sample(self.dynamics.lift(points), rng))

    def frozen(self) -> "QuaternionTransition":
        return replace(self, lifted=self.lifted.frozen())


def _rows(space: Space, lifted: Any) -> list[list[int]]:
    """Where each quaternion's (w, x, y, z) stand in a lifted state."""
    first = len(lifted) - len(space.rotations)
    return [[first + k, *triple] for k, triple in enumerate(space.rotations)]


def _lifted(space: Space, x: Any) -> Any:
    lifted = np.concatenate([x, x[: len(space.rotations)]])
    for rows in _rows(space, lifted):
        lifted[rows] = quaternions.from_rotation_vector(x[rows[1:]])
    return lifted


def _lowered(space: Space, lifted: Any) -> Any:
    x = lifted[: -len(space.rotations)].copy()
    for rows in _rows(space, lifted):
        x[rows[1:]] = quaternions.to_rotation_vector(quaternions.normalised(lifted[rows]))
    return x


def _lifted_velocity(space: Space, lifted: Any, velocity: list[Any]) -> list[Any]:
    """The rate of the lifted state, for a `velocity` (n,) in the tangent space."""
    rates = [*velocity, *[0.0] * len(space.rotations)]
    for rows in _rows(space, lifted):
        turning = quaternions.multiply(lifted[rows], [0.0, *(velocity[i] for i in rows[1:])])
        for row, rate in zip(rows, turning, strict=True):
            rates[row] = rate / 2
    return rates


def _lifted_rate(
    rate: Any, position: int | None, space: Space, lifted: Any, t: Any, u: Any = None
) -> list[Any]:
    x = _lowered(space, lifted)
    velocity = components(call_with_inputs(rate, position, u, x, t))
    check_size("rate", len(velocity), len(x))
    return _lifted_velocity(space, lifted, velocity)


def _lifted_diffusion(flat: Any, space: Space, lifted: Any, t: Any, u: Any = None) -> list[Any]:
    """G Q Gᵀ, where G takes a velocity in the tangent space to the lifted state's."""
    x = _lowered(space, lifted)
    items, size = components(flat(x, t, u)), len(x)
    check_diffusion_size(len(items), size)
    if len(items) in (1, size):
        items = [items[i % len(items)] * (i == j) for i in range(size) for j in range(size)]
    half = [_lifted_velocity(space, lifted, items[i * size :][:size]) for i in range(size)]
    return [_lifted_velocity(space, lifted, list(column)) for column in zip(*half, strict=True)]


def _constant(density: Array, *_: Any) -> Array:
    return density
