"""The innovation: how far a measurement lay from its prediction."""

from functools import cache

import scipy

from spf.base.arrays import Array
from spf.numerics.linalg import product


class Innovation(float):
    """The normalised innovation squared, νᵀ S⁻¹ ν, with ν (m,) as `mean` and S (m, m) as `cov`.

    It is a float so that `belief.replace(nis=measurement.nis(...))` hands over all three. From ν
    and S a track gets its innovations, and a gate finds the component at fault. Arithmetic gives a
    plain float, which is still a valid NIS, but has neither.
    """

    mean: Array
    cov: Array

    @classmethod
    def of(cls, nis: float, mean: Array, cov: Array) -> "Innovation":
        innovation = cls(nis)
        innovation.mean, innovation.cov = mean, cov
        return innovation

    def scaled(self, factor: Array) -> "Innovation":
        """The innovation in other units: L ν and L S Lᵀ for the `factor` L. The NIS is the same."""
        return self.of(self, product(factor, self.mean), product(factor, self.cov, factor.T))


@cache
def chi_square_quantile(probability: float, size: int) -> float:
    """The NIS that a Gaussian innovation of `size` components stays under with this probability."""
    return float(scipy.special.chdtri(size, 1 - probability))
