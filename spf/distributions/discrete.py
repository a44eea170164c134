"""A prior or a process noise that takes whole numbers."""

from collections.abc import Sequence

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.errors import ModelError, NotApplicable
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.distributions.univariate import Univariate


class DiscreteNoise(Noise):
    """One component from a frozen discrete `scipy.stats` distribution."""

    has_density = False

    def __init__(self, frozen: Univariate) -> None:
        if not np.isfinite(frozen.var()):
            raise ModelError(
                f"a count needs a finite variance, which this {frozen.dist.name} lacks"
            )
        self.frozen, self._gaussian = frozen, Gaussian([frozen.mean()], [frozen.var()])

    @property
    def gaussian(self) -> Gaussian:
        return self._gaussian

    @property
    def has_atoms(self) -> bool:
        return self.rank > 0

    @property
    def equally_informative(self) -> Gaussian:
        raise NotApplicable("a count has no Fisher information about a shift")

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.frozen.rvs(size=(1, count), random_state=rng).astype(float)

    def log_density(self, points: Array) -> Array:
        return self.frozen.logpmf(points[0])

    def from_normal(self, normals: Array) -> Array:
        levels = scipy.special.ndtr(normals.sum(axis=0, keepdims=True))  # a constant has no rows
        return self.frozen.ppf(np.clip(levels, 1e-15, 1 - 1e-15))

    def marginal(self, rows: Sequence[int]) -> "DiscreteNoise":
        return self
