"""Particles as functions of the standard normal numbers that made them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.models.transition import Transition
from spf.numerics.linalg import product


@dataclass(frozen=True)
class _OnePartEach:
    """A mixed noise, with the part chosen for each particle."""

    parts: Sequence[Noise]
    chosen: Array
    rank: int

    def from_normal(self, normals: Array) -> Array:
        return self._select([part.from_normal(normals[: part.rank]).T for part in self.parts]).T

    def jacobian(self, normals: Array) -> Array:
        slopes = np.zeros((len(self.parts), len(self.chosen), self.parts[0].size, self.rank))
        for slope, part in zip(slopes, self.parts, strict=True):
            slope[..., : part.rank] = part.jacobian(normals[: part.rank])
        return self._select(slopes)

    def _select(self, by_part: Any) -> Array:
        return np.asarray(by_part)[self.chosen, np.arange(len(self.chosen))]


@dataclass(frozen=True)
class Causes:
    """u (size, N) moves the `parents` (n, N) or, with a `prior`, first draws them from that."""

    u: Array
    parents: Array
    prior: Noise | _OnePartEach | None = None
    transition: Transition | None = None
    noise: Noise | _OnePartEach | None = None

    @classmethod
    def of(cls, points: Array) -> "Causes":
        return cls(np.zeros((0, points.shape[1])), points)

    def then(self, transition: Transition, normals: Array) -> "Causes":
        return replace(
            self, u=np.vstack([self.u, normals]), transition=transition, noise=transition.noise
        )

    @property
    def is_linear(self) -> bool:
        """Whether the states are known to be linear in u."""
        move = self.transition
        noises = [noise for noise in (self.prior, self.noise) if noise is not None]
        is_added = move is None or move.is_linear or (move.additive and self.prior is None)
        return is_added and all(isinstance(noise, Gaussian) for noise in noises)

    def unmixed(self, rng: np.random.Generator) -> "Causes":
        """With each particle held to one part of any mixture, so that its state is smooth in u."""

        def held(noise: Any) -> Any:
            if noise is None or len(noise.alternatives) == 1:
                return noise
            weights, parts = zip(*noise.alternatives, strict=True)
            chosen = rng.choice(len(parts), self.u.shape[1:], p=weights)
            return _OnePartEach(parts, chosen, noise.rank)

        return replace(self, prior=held(self.prior), noise=held(self.noise))

    def take(self, chosen: Array) -> "Causes":
        return replace(self, u=self.u[:, chosen], parents=self.parents[:, chosen])

    def states(self, u: Array) -> Array:
        parents, rest = self._split(u)
        if self.transition is None or self.noise is None:
            return parents
        return self.transition(parents, self.noise.from_normal(rest))

    def linearize(self, u: Array) -> tuple[Array, Array]:
        """The states, and their Jacobians in u (N, n, size)."""
        (states, rest), count = self._split(u), u.shape[1]
        slopes = np.zeros((count, len(states), len(u) - len(rest)))
        if self.prior is not None:
            slopes += self.prior.jacobian(u[: self.prior.rank])
        if self.transition is None or self.noise is None:
            return states, slopes
        noise = self.noise
        states, by_state, by_noise = self.transition.linearize(states, noise.from_normal(rest))
        return states, np.concatenate(
            [product(by_state, slopes), product(by_noise, noise.jacobian(rest))], axis=2
        )

    def _split(self, u: Array) -> tuple[Array, Array]:
        if self.prior is None:
            return self.parents, u
        return self.prior.from_normal(u[: self.prior.rank]), u[self.prior.rank :]
