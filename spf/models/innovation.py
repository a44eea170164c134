"""The innovation: how far a measurement lay from its prediction."""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.numerics.elementary import log
from spf.numerics.linalg import gram, inverse_and_log_det, product

TOLERANCE = 1e-4  # of the whitened residual of S z = ν. The NIS errs by less than its square


class Innovation(float):
    """The normalised innovation squared, νᵀ S⁻¹ ν, with ν (m,) as `mean` and S (m, m) as `cov`.

    It is a float so that `belief.replace(nis=measurement.nis(...))` hands over all three. From ν
    and S a track gets its innovations, and a gate finds the component at fault. Arithmetic gives a
    plain float, which is still a valid NIS, but has neither.
    """

    mean: Array
    _scales: Array
    _deviations: Any = None

    @classmethod
    def of(cls, nis: float, mean: Array, cov: Array) -> "Innovation":
        innovation = cls(nis)
        innovation.mean, innovation.cov, innovation.variances = mean, cov, cov.diagonal()
        return innovation

    @classmethod
    def of_many(
        cls, mean: Array, scales: Array, deviations: Array, nis: float | None = None
    ) -> "Innovation":
        """For S = diag(`scales`)² + D Dᵀ, with D (m, k) the `deviations`. S is made only if asked.

        Unless it is given, the NIS is found by GMRES (Saad and Schultz, 1986). That takes about
        as many passes over D as it has directions that stand out of the noise.
        """
        if nis is None:
            size, whitened = len(mean), mean / scales
            system = scipy.sparse.linalg.LinearOperator(
                (size, size),
                lambda z: z + deviations @ ((z / scales) @ deviations) / scales,
                dtype=float,
            )
            z, _ = scipy.sparse.linalg.gmres(
                system, whitened, rtol=0, atol=TOLERANCE, restart=size, maxiter=1
            )
            nis = z @ (2 * whitened - system @ z)
        innovation = cls(nis)
        innovation.mean, innovation._scales, innovation._deviations = mean, scales, deviations
        return innovation

    @cached_property
    def cov(self) -> Array:
        return np.diag(self._scales**2) + product(self._deviations, self._deviations.T)

    @cached_property
    def variances(self) -> Array:
        return self._scales**2 + squared_norms(self._deviations.T)

    @property
    def log_det(self) -> float:
        """log det S. For many readings, |R + D Dᵀ| = |R| |I + Dᵀ R⁻¹ D| by Sylvester's identity."""
        if self._deviations is None:
            return inverse_and_log_det(self.cov)[1]
        whitened = self._deviations.T / self._scales
        inner = np.eye(len(whitened)) + gram(whitened)
        return 2 * math.fsum(log(self._scales)) + inverse_and_log_det(inner)[1]

    def scaled(self, noise: Gaussian) -> "Innovation":
        """From units of the `noise` to its own: L ν and L S Lᵀ for its factor L."""
        if self._deviations is not None and (std := noise.long_scales) is not None:
            return self.of_many(
                std * self.mean, std * self._scales, std[:, None] * self._deviations, self
            )
        factor = noise.factor
        return self.of(self, product(factor, self.mean), product(factor, self.cov, factor.T))


@cache
def chi_square_quantile(probability: float, size: int) -> float:
    """The NIS that a Gaussian innovation of `size` components stays under with this probability."""
    return float(scipy.special.chdtri(size, 1 - probability))
