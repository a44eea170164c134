"""Particles as functions of the standard normal numbers that drew them.

A filter that moves its particles toward a measurement must know their prior density. In these
numbers it is N(0, I), even where the transition has no density in the states.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.models.transition import Transition
from spf.numerics.linalg import product


@dataclass(frozen=True)
class _LabelledMixture:
    """A mixed noise in which each particle is held to one component, given by its label."""

    components: Sequence[Noise]
    labels: Array
    rank: int

    def from_normal(self, normals: Array) -> Array:
        points = [each.from_normal(normals[: each.rank]).T for each in self.components]
        return self._select(points).T

    def jacobian(self, normals: Array) -> Array:
        size = self.components[0].size
        jacobians = np.zeros((len(self.components), len(self.labels), size, self.rank))
        for jacobian, each in zip(jacobians, self.components, strict=True):
            jacobian[..., : each.rank] = each.jacobian(normals[: each.rank])
        return self._select(jacobians)

    def _select(self, by_component: ArrayLike) -> Array:
        return np.asarray(by_component)[self.labels, np.arange(len(self.labels))]


@dataclass(frozen=True)
class WhitenedParticles:
    """Particles x = transition(parent, noise(u)), for whitened noise `u` (size, N) ~ N(0, I).

    The `parents` (n, N) are fixed. At the first step there is a `prior` in their place, and the
    first rows of u draw the parents from it. Without a `transition`, the particles are the parents.
    """

    u: Array
    parents: Array
    prior: Noise | _LabelledMixture | None = None
    transition: Transition | None = None
    noise: Noise | _LabelledMixture | None = None

    @classmethod
    def fixed(cls, points: Array) -> "WhitenedParticles":
        """Particles that depend on no noise yet."""
        return cls(np.zeros((0, points.shape[1])), points)

    def then(self, transition: Transition, normals: Array) -> "WhitenedParticles":
        """The particles after a move, whose noise these `normals` draw."""
        u = np.vstack([self.u, normals])
        return replace(self, u=u, transition=transition, noise=transition.noise)

    @property
    def is_linear(self) -> bool:
        """Whether the states are known to be linear in u."""
        move = self.transition
        noises = [noise for noise in (self.prior, self.noise) if noise is not None]
        is_added = move is None or move.is_linear or (move.additive and self.prior is None)
        return is_added and all(isinstance(noise, Gaussian) for noise in noises)

    def with_fixed_components(self, rng: np.random.Generator) -> "WhitenedParticles":
        """Hold each particle to one component of any mixture, so that its state is smooth in u."""

        def labelled(noise: Any) -> Any:
            if noise is None or len(noise.alternatives) == 1:
                return noise
            weights, components = zip(*noise.alternatives, strict=True)
            labels = rng.choice(len(components), self.u.shape[1:], p=weights)
            return _LabelledMixture(components, labels, noise.rank)

        return replace(self, prior=labelled(self.prior), noise=labelled(self.noise))

    def take(self, chosen: Array) -> "WhitenedParticles":
        return replace(self, u=self.u[:, chosen], parents=self.parents[:, chosen])

    def states(self, u: Array) -> Array:
        """The particles (n, N) for these values of the whitened noise."""
        parents, normals = self._parents_and_normals(u)
        if self.transition is None or self.noise is None:
            return parents
        return self.transition(parents, self.noise.from_normal(normals))

    def linearize(self, u: Array) -> tuple[Array, Array]:
        """The particles (n, N), and their Jacobians in u (N, n, size)."""
        parents, normals = self._parents_and_normals(u)
        of_parents = np.zeros((u.shape[1], len(parents), len(u) - len(normals)))
        if self.prior is not None:
            of_parents += self.prior.jacobian(u[: self.prior.rank])
        if self.transition is None or self.noise is None:
            return parents, of_parents
        noise = self.noise.from_normal(normals)
        states, by_state, by_noise = self.transition.linearize(parents, noise)
        blocks = product(by_state, of_parents), product(by_noise, self.noise.jacobian(normals))
        return states, np.concatenate(blocks, axis=2)

    def _parents_and_normals(self, u: Array) -> tuple[Array, Array]:
        if self.prior is None:
            return self.parents, u
        return self.prior.from_normal(u[: self.prior.rank]), u[self.prior.rank :]
