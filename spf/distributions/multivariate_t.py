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
    """`frame` holds the location and the shape matrix."""

    def __init__(self, frame: Gaussian, freedom: float) -> None:
        self.frame, self.freedom = frame, freedom
        self._axes = Independent([scipy.stats.t(freedom)] * frame.rank)
        self._sphere = scipy.stats.multivariate_t(shape=np.eye(frame.rank), df=freedom)

    @property
    def size(self) -> int:
        return self.frame.size

    @property
    def rank(self) -> int:
        return self.frame.rank

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian.from_factor(self.frame.mean, self.frame.factor * self._axes.gaussian.std)

    @property
    def mean(self) -> Array:
        return self.frame.mean

    @property
    def equally_informative(self) -> Gaussian:
        widening = np.sqrt(1 + 2 / (self.freedom + self.rank))
        return Gaussian.from_factor(self.frame.mean, widening * self.frame.factor)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        stretches = np.sqrt(self.freedom / rng.chisquare(self.freedom, count))
        return self.frame.from_normal(independent_normals(self.rank, count, rng) * stretches)

    def log_density(self, points: Array) -> Array:
        return self._standard_log_density(self.frame.whiten(points)) - self.frame.log_volume

    def from_normal(self, normals: Array) -> Array:
        return self.frame.from_normal(normals * self._stretches(normals))

    def jacobian(self, normals: Array) -> Array:
        """Across the radius it is the stretch; along it, whatever conserves probability."""
        across = self._stretches(normals)
        log_ratio = standard_log_density(normals) - self._standard_log_density(normals * across)
        along = exp(log_ratio) / np.float_power(across, self.rank - 1)
        radial = np.einsum("in,jn->nij", normals * (along - across), normals)
        radial /= squared_norms(normals)[:, None, None] + 1e-300
        return product(self.frame.factor, across[:, None, None] * np.eye(self.rank) + radial)

    def residuals(self, errors: Array) -> tuple[Array, Array]:
        residuals, slopes = self._axes.residuals(self.frame.whiten(errors))
        return residuals, product(slopes, self.frame.whitener)

    def marginal(self, rows: Sequence[int]) -> "MultivariateT":
        return MultivariateT(self.frame.marginal(rows), self.freedom)

    def repeated(self, size: int) -> "MultivariateT":
        return self

    def _standard_log_density(self, points: Array) -> Array:
        return np.reshape(self._sphere.logpdf(points.T), -1)

    def _stretches(self, normals: Array) -> Array:
        """The factors that take each radius to the Student-t's of the same quantile."""
        squares = np.maximum(squared_norms(normals), 1e-12)
        beyond = scipy.special.chdtrc(self.rank, squares)
        outer = scipy.special.betaincinv(self.freedom / 2, self.rank / 2, beyond)
        within = scipy.special.chdtr(self.rank, squares)
        inner = scipy.special.betaincinv(self.rank / 2, self.freedom / 2, within)
        return np.sqrt(self.freedom * inner / outer / squares)
