"""One move of the state, as a filter meets it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spf.arrays import Array, in_blocks
from spf.protocols import Function, Noise


@dataclass(frozen=True)
class Transition:
    """One move: x ↦ function(x) + v or, if not `additive`, function([x; v]), with v ~ `noise`."""

    function: Function
    noise: Noise
    additive: bool
    angles: tuple[int, ...]

    def __call__(self, points: Array, noise: Array) -> Array:
        """The points (n, N), moved with the given `noise` (q, N)."""
        if self.additive:
            moved = self.function(points)
            moved += noise
            return moved
        return self.function(np.vstack([points, noise]))

    def with_mean_noise(self, points: Array) -> Array:
        """Move each column of `points` as if the noise took its mean."""
        return self(points, self.noise.mean[:, None].repeat(points.shape[1], axis=1))

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        """Move each column of `points`, with noise of its own."""
        return in_blocks(lambda some: self(some, self.noise.sample(some.shape[1], rng)), points)

    def linearize(self, points: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The moved points, and their Jacobians in the state (N, n, n) and the noise (N, n, q)."""
        size = len(points)
        if self.additive:
            moved, jacobians = self.function.linearize(points)
            return moved + noise, jacobians, _identities(*points.shape)
        moved, jacobians = self.function.linearize(np.vstack([points, noise]))
        return moved, jacobians[..., :size], jacobians[..., size:]

    @property
    def is_linear(self) -> bool:
        return self.function.is_linear

    @property
    def has_density(self) -> bool:
        """Whether the noise is additive and of full rank, so that p(x' | x) can be evaluated."""
        return self.additive and self.noise.has_density


@lru_cache
def _identities(size: int, count: int) -> Array:
    return np.broadcast_to(np.eye(size), (count, size, size))
