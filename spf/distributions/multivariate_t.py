"""The multivariate Student-t as noise: its components are all large at once."""

from collections.abc import Sequence

import numpy as np
import scipy

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.independent import Independent
from spf.distributions.normal_draws import independent_normals
from spf.distributions.protocols import Noise
from spf.numerics.elementary import exp
from spf.numerics.linalg import product


class MultivariateT(Noise):
    """The distribution of m + L z √(ν / χ²), for a standard normal z and a χ² of ν degrees.

    `base` is the Gaussian with the location m and the shape matrix L Lᵀ, and ν is `freedom`.
    """

    def __init__(self, base: Gaussian, freedom: float) -> None:
        self.base, self.freedom = base, freedom
        self._marginals = Independent([scipy.stats.t(freedom)] * base.rank)
        self._standard = scipy.stats.multivariate_t(shape=np.eye(base.rank), df=freedom)

    @property
    def size(self) -> int:
        return self.base.size

    @property
    def rank(self) -> int:
        return self.base.rank

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian.from_factor(self.base.mean, self.base.factor * self._marginals.gaussian.std)

    @property
    def equally_informative(self) -> Gaussian:
        widening = np.sqrt(1 + 2 / (self.freedom + self.rank))
        return Gaussian.from_factor(self.base.mean, widening * self.base.factor)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        scales = np.sqrt(self.freedom / rng.chisquare(self.freedom, count))
        return self.base.from_normal(independent_normals(self.rank, count, rng) * scales)

    def log_density(self, points: Array) -> Array:
        return self._standard_log_density(self.base.whiten(points)) - self.base.log_volume

    def from_normal(self, normals: Array) -> Array:
        return self.base.from_normal(normals * self._radial_scales(normals))

    def jacobian(self, normals: Array) -> Array:
        """Across the radius the slope is the scale factor. Along it, it conserves probability."""
        across = self._radial_scales(normals)
        log_ratio = standard_log_density(normals) - self._standard_log_density(normals * across)
        along = exp(log_ratio) / np.float_power(across, self.rank - 1)
        radial = np.einsum("in,jn->nij", normals * (along - across), normals)
        radial /= squared_norms(normals)[:, None, None] + 1e-300
        return product(self.base.factor, across[:, None, None] * np.eye(self.rank) + radial)

    def residuals(self, errors: Array) -> tuple[Array, Array]:
        residuals, jacobians = self._marginals.residuals(self.base.whiten(errors))
        return residuals, product(jacobians, self.base.whitener)

    def marginal(self, rows: Sequence[int]) -> "MultivariateT":
        return MultivariateT(self.base.marginal(rows), self.freedom)

    def _standard_log_density(self, points: Array) -> Array:
        return np.reshape(self._standard.logpdf(points.T), -1)

    def _radial_scales(self, normals: Array) -> Array:
        """The factors that take each radius to the Student-t's of the same quantile."""
        squares = np.maximum(squared_norms(normals), 1e-12)
        beyond = scipy.special.chdtrc(self.rank, squares)
        outer = scipy.special.betaincinv(self.freedom / 2, self.rank / 2, beyond)
        within = scipy.special.chdtr(self.rank, squares)
        inner = scipy.special.betaincinv(self.rank / 2, self.freedom / 2, within)
        return np.sqrt(self.freedom * inner / outer / squares)
