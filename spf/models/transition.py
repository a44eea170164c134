"""The transition of the state over one interval of time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NoReturn

import numpy as np

from spf.base.arrays import Array, in_blocks
from spf.base.errors import ModelError, NotApplicable
from spf.base.lazy import cached_property
from spf.distributions.protocols import Density, Noise
from spf.geometry.space import Space
from spf.numerics.functions import Function
from spf.tracing.calls import (
    OUT_OF_DOMAIN,
    BoundFunction,
    Notices,
    call_one_at_a_time,
    components_of_batch,
)


class Transition:
    """The transition from a state x to the next state x′, as `Filter.predict` is given it.

    Every transition can `sample` x′. Unless the model has a `Simulator`, it also has one of the
    equations

        x′ = f(x) + v    if additive        x′ = f([x; v])    if not

    where f is `function` and v follows `noise`. For a nonlinear diffusion, that equation is only a
    linearisation about the estimate, and `over` gives a better one. A member that the model does
    not offer raises `NotApplicable`.

    - `additive`: whether the noise is added to f(x).
    - `space`: the states' geometry. Subtract them by `space.minus(a, b)`, which wraps any angles.
      Rotations come in local coordinates, where they are plain vectors.
    """

    space: Space
    additive = False
    has_equations = True
    is_simulated = False  # whether `sample` is more accurate, or cheaper, than the equations

    @property
    def angles(self) -> tuple[int, ...]:
        """The positions of the states that are angles."""
        return self.space.angles

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        """Draw a next state for each column of `points` (n, N), each with noise of its own."""
        return in_blocks(lambda x: self(x, self.noise.sample(x.shape[1], rng)), points)

    @cached_property
    def function(self) -> Function:
        """The function f, from states (n, N), or from [x; v] (n + q, N), to next states (n, N)."""
        _needs_equations()

    @cached_property
    def noise(self) -> Noise:
        """The distribution of the process noise v, which has q components."""
        _needs_equations()

    def __call__(self, points: Array, noise: Array) -> Array:
        """The next states (n, N) of the `points` (n, N), under the given `noise` (q, N)."""
        if self.additive:
            moved = self.function(points)
            moved += noise
            return moved
        return self.function(np.vstack([points, noise]))

    def with_mean_noise(self, points: Array) -> Array:
        """The next states (n, N) of the `points` (n, N), with the noise at its mean."""
        return self(points, self._mean_noise(points))

    def linearize(self, points: Array, noise: Array | None = None) -> tuple[Array, Array, Array]:
        """The next states (n, N), and their Jacobians in the state (N, n, n) and noise (N, n, q).

        They are taken at the `points` (n, N) and the `noise` (q, N), which is its mean by default.
        """
        size, noise = len(points), self._mean_noise(points) if noise is None else noise
        if self.additive:
            moved, jacobians = self.function.linearize(points)
            return moved + noise, jacobians, _identities(*points.shape)
        moved, jacobians = self.function.linearize(np.vstack([points, noise]))
        return moved, jacobians[..., :size], jacobians[..., size:]

    def over(self, density: Density) -> "Transition":
        """The same transition, in a form whose `function` and `noise` hold all over `density`.

        Only a nonlinear diffusion has another form, which may not be additive.
        """
        return self

    @property
    def is_linear(self) -> bool:
        """Whether `function` is known to be A x + b."""
        return False

    @property
    def has_density(self) -> bool:
        """Whether the noise is additive and of full rank, so that p(x' | x) can be evaluated."""
        return self.additive and self.noise.has_density

    @property
    def is_accurate(self) -> bool:
        """Whether `function` and `noise` describe nearly all that `sample` does."""
        return True

    @property
    def alternatives(self) -> Sequence[tuple[float, "Transition"]]:
        """The weight of each component of a mixture noise, and the transition with it alone."""
        return [(1.0, self)]

    @property
    def is_recorded(self) -> bool:
        """Whether its functions have been traced, so that it never calls the user's code again."""
        return self.function.is_recorded

    def frozen(self) -> "Transition":
        """A copy for later steps, by when the variables that the user's code reads may differ."""
        return ExplicitTransition(self.function.frozen(), self.noise, self.additive, self.space)

    def _mean_noise(self, points: Array) -> Array:
        return self.noise.mean[:, None].repeat(points.shape[1], axis=1)


@dataclass(unsafe_hash=True)  # not frozen, which would triple the time to make one
class ExplicitTransition(Transition):
    """A transition that is given by its function and its noise."""

    function: Function = field()
    noise: Noise = field()
    additive: bool = field()
    space: Space

    @property
    def is_linear(self) -> bool:
        return self.function.is_linear

    @property
    def alternatives(self) -> Sequence[tuple[float, Transition]]:
        if len(parts := self.noise.alternatives) == 1:
            return [(1.0, self)]
        return [(weight, replace(self, noise=part)) for weight, part in parts]


@dataclass(frozen=True)
class SimulatedTransition(Transition):
    """The transition of a `Simulator`. Its `move` lacks only the generator argument."""

    move: BoundFunction
    batched: bool
    notices: Notices
    space: Space
    has_equations = False
    is_simulated = True

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        move = replace(self.move, after=(*self.move.after, rng))
        if not self.batched:
            return call_one_at_a_time("move", move, points, len(points), self.notices)
        try:
            result = move(points.copy())
        except OUT_OF_DOMAIN as error:  # one state outside the domain spoils a batch
            if points.shape[1] > 1:
                halves = np.array_split(points, 2, axis=1)
                return np.hstack([self.sample(half, rng) for half in halves])
            self.notices.out_of_domain("move", error, points[:, 0])
            return points * np.nan
        moved = components_of_batch(result, points.shape[1])
        if moved.shape != points.shape:
            raise ModelError(f"`move` was given shape {points.shape}, but returns {moved.shape}")
        return moved


def _needs_equations() -> NoReturn:
    raise NotApplicable("the filter needs dynamics with equations, and the model has a Simulator")


@lru_cache
def _identities(size: int, count: int) -> Array:
    return np.broadcast_to(np.eye(size), (count, size, size))
