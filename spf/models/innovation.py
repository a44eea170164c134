"""How far a measurement lay from its prediction."""

from functools import cache

import scipy

from spf.base.arrays import Array
from spf.numerics.linalg import product


class Innovation(float):
    """A NIS that remembers what it came from, so that any filter that gives one gives both.

    `mean` (m,) is the measurement less its prediction, and `cov` (m, m) how far it might be.
    """

    mean: Array
    cov: Array

    @classmethod
    def of(cls, nis: float, mean: Array, cov: Array) -> "Innovation":
        innovation = cls(nis)
        innovation.mean, innovation.cov = mean, cov
        return innovation

    def scaled(self, factor: Array) -> "Innovation":
        """From whitened units to those of a noise with this factor."""
        return self.of(self, product(factor, self.mean), product(factor, self.cov, factor.T))


@cache
def chi_square_quantile(probability: float, size: int) -> float:
    """The NIS that a Gaussian innovation of `size` components stays under with this probability."""
    return float(scipy.special.chdtri(size, 1 - probability))
