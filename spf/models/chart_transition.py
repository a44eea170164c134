"""The transition of a state with rotations, as a filter sees it: from one chart to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.distributions.protocols import Noise
from spf.geometry import charts
from spf.geometry.space import Space
from spf.models.transition import ExplicitTransition, Transition
from spf.numerics.functions import Function
from spf.numerics.linalg import product
from spf.tracing.composition import chain


@dataclass(frozen=True)
class ChartTransition(Transition):
    """The transition `of_states`, from the chart centred on `source` to that on `target`.

    Additive noise is in the body frame, x′ = f(x) ⊞ v. Draws, calls and Jacobians follow that
    exactly. The equation z′ = function(z) + v is exact where `function` gives the `target`, and
    holds to first order about it.
    """

    of_states: Transition
    geometry: Space
    size: int
    source: Array | None
    target: Array | None

    def __post_init__(self) -> None:
        vars(self)["space"] = self.geometry.in_chart_at(self.target)
        for name in "additive", "has_equations", "is_simulated":
            vars(self)[name] = getattr(self.of_states, name)

    @classmethod
    def following(
        cls, of_states: Transition, geometry: Space, state: Array, source: Array
    ) -> "ChartTransition":
        """The transition into the chart that is centred where it takes the `state` (n,)."""
        if of_states.has_equations and not of_states.additive:
            moved = of_states.with_mean_noise(state[:, None])
        elif of_states.has_equations:
            moved = of_states.function(state[:, None])
        else:
            moved = of_states.sample(state[:, None], np.random.default_rng(0))
        return cls(of_states, geometry, len(state), source, np.nan_to_num(moved[:, 0]))

    def into(self, target: Array | None) -> "ChartTransition":
        """The same move, into the chart about another `target`."""
        return replace(self, target=target)

    @cached_property
    def function(self) -> Function:
        inputs = self.size + (0 if self.additive else self.noise.size)
        return chain(self._to_states(inputs), self.of_states.function, self._to_chart)

    @cached_property
    def noise(self) -> Noise:
        return self.of_states.noise

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        if type(self.of_states) is ExplicitTransition:
            return super().sample(points, rng)
        return self._to_chart(self.of_states.sample(self._to_states(self.size)(points), rng))

    def __call__(self, points: Array, noise: Array) -> Array:
        if not self.additive:
            return super().__call__(points, noise)
        return self._add_noise(np.concatenate(np.broadcast_arrays(self.function(points), noise)))

    def linearize(self, points: Array, noise: Array | None = None) -> tuple[Array, Array, Array]:
        if not self.additive:
            return super().linearize(points, noise)
        moved, jacobians = self.function.linearize(points)
        noise = self._mean_noise(points) if noise is None else noise
        moved, outer = self._add_noise.linearize(np.concatenate(np.broadcast_arrays(moved, noise)))
        return moved, product(outer[..., : self.size], jacobians), outer[..., self.size :]

    @property
    def alternatives(self) -> Sequence[tuple[float, Transition]]:
        if len(parts := self.of_states.alternatives) == 1:
            return [(1.0, self)]
        return [(weight, replace(self, of_states=part)) for weight, part in parts]

    @property
    def is_recorded(self) -> bool:
        return self.of_states.is_recorded

    def frozen(self) -> "ChartTransition":
        return replace(self, of_states=self.of_states.frozen())

    def _to_states(self, inputs: int) -> Function:
        return charts.change(self.geometry, inputs, self.source, None)

    @cached_property
    def _to_chart(self) -> Function:
        return charts.change(self.geometry, self.size, None, self.target)

    @cached_property
    def _add_noise(self) -> Function:
        to_states = charts.change(self.geometry, 2 * self.size, self.target, None)
        return chain(to_states, charts.addition(self.geometry, self.size), self._to_chart)
