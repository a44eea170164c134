"""The Gaussian distribution, held as a square root of its covariance."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from spf.angles import wrap_rows
from spf.arrays import ROUNDING, Array, as_floats, in_blocks, squared_norms
from spf.densities.draws import independent_normals
from spf.errors import Breakdown, ModelError
from spf.protocols import Noise
from spf.reprs import few

LOG_TURN = float(np.log(2 * np.pi))
FOUR_FIGURES = 5e-4  # a covariance that was typed, or computed in float32, may be off by this


class Gaussian(Noise):
    """N(mean, cov). `cov` is a matrix, a vector of variances, or one variance for every component.

    It may be singular. `factor` is (n, rank), with cov = factor · factorᵀ.
    """

    mean: Array
    factor: Array
    _any_size = False

    def __init__(self, mean: ArrayLike = 0.0, cov: ArrayLike | None = None) -> None:
        if cov is None:
            raise ModelError("a Gaussian needs a covariance: write Gaussian(cov=...)")
        mean, cov = as_floats(mean, "the mean"), as_floats(cov, "the covariance")
        self._any_size = mean.ndim == cov.ndim == 0
        size = len(cov) if cov.ndim else mean.size
        if mean.shape not in ((), (size,)) or cov.shape not in ((), (size,), (size, size)):
            raise ModelError(
                f"a mean of shape {mean.shape} and a covariance of shape {cov.shape} do not fit: "
                "give n means with one variance, n variances or an n × n matrix"
            )
        if not (size and np.isfinite(mean).all() and np.isfinite(cov).all()):
            raise ModelError("a Gaussian's mean and covariance must be finite, and not empty")
        self.mean = np.full(size, mean)
        self.factor = _factorize(cov if cov.ndim == 2 else np.diag(np.full(size, cov)))

    @classmethod
    def from_factor(cls, mean: Array, factor: Array) -> "Gaussian":
        """Unchecked: the columns of `factor` must be independent."""
        gaussian = cls.__new__(cls)
        gaussian.mean, gaussian.factor = mean, factor
        return gaussian

    @staticmethod
    @cache
    def standard(size: int) -> "Gaussian":
        """N(0, I)."""
        return Gaussian.from_factor(np.zeros(size), np.eye(size))

    @classmethod
    def from_deviations(cls, mean: Array, *deviations: Array) -> "Gaussian":
        """The Gaussian with covariance Σ D Dᵀ, for any (n, k) arrays D."""
        stacked = np.concatenate(deviations, axis=1) if len(deviations) > 1 else deviations[0]
        return cls.from_factor(mean, _compress(mean, stacked))

    def __repr__(self) -> str:
        if self.size > 3:
            return f"<Gaussian: {few(self.mean)} ± {few(self.std)}>"
        return f"Gaussian({self.mean.tolist()}, {self.cov.tolist()})"

    @property
    def size(self) -> int:
        """The number of components, n."""
        return len(self.mean)

    @property
    def rank(self) -> int:
        """The number of directions in which it spreads."""
        return self.factor.shape[1]

    @property
    def gaussian(self) -> "Gaussian":
        return self

    @property
    def equally_informative(self) -> "Gaussian":
        return self

    @property
    def any_size(self) -> bool:
        return self._any_size

    @cached_property
    def is_centred(self) -> bool:
        """Most noise is, which saves a pass over the particles."""
        return not any(self.mean.tolist())

    @cached_property
    def cov(self) -> Array:
        """(n, n)."""
        return self.factor @ self.factor.T

    @cached_property
    def std(self) -> Array:
        """The standard deviations (n,)."""
        return np.sqrt(squared_norms(self.factor.T))

    @cached_property
    def whitener(self) -> Array:
        """The left inverse of `factor`."""
        if self.rank == self.size:
            return np.linalg.inv(self.factor / self.std[:, None]) / self.std
        basis, triangle = np.linalg.qr(self.factor)
        return np.linalg.solve(triangle, basis.T)

    @cached_property
    def log_volume(self) -> float:
        """Half the log determinant of the covariance, within its range."""
        square = self.factor if self.rank == self.size else np.linalg.qr(self.factor, mode="r")
        return float(np.linalg.slogdet(square)[1])

    def whiten(self, points: Array) -> Array:
        """The points (n, N) in standard normal units, as (rank, N)."""
        return self.whitener @ (points if self.is_centred else points - self.mean[:, None])

    def from_normal(self, normals: Array) -> Array:
        """The points (n, N) that standard normal draws (rank, N) stand for."""
        points = self.factor @ normals
        if not self.is_centred:
            points += self.mean[:, None]
        return points

    def slope(self, normals: Array) -> Array:
        """The Jacobian of `from_normal`."""
        return self.factor

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """`count` independent draws, as (n, count)."""
        return self.from_normal(independent_normals(self.rank, count, rng))

    def log_density(self, points: Array) -> Array:
        """(N,), at each column of `points`. A singular Gaussian is a density within its range."""
        return in_blocks(lambda x: standard_log_density(self.whiten(x), self.log_volume), points)

    def residuals(self, errors: Array) -> tuple[Array, Array]:
        """Errors in standard normal units, and the Jacobian of that."""
        return self.whiten(errors), self.whitener

    def marginal(self, rows: Sequence[int]) -> "Gaussian":
        return Gaussian.from_deviations(self.mean[list(rows)], self.factor[list(rows)])

    def repeated(self, size: int) -> "Gaussian":
        """Spread a Gaussian that was given by two plain numbers over `size` components."""
        if self._any_size and size != 1:
            return Gaussian(np.full(size, self.mean[0]), self.cov[0, 0])
        return self

    def wrapped(self, angles: Sequence[int]) -> "Gaussian":
        """The Gaussian with these components of its mean within ±π."""
        return Gaussian.from_factor(wrap_rows(self.mean.copy(), angles), self.factor)


def standard_log_density(normals: Array, log_volume: float = 0.0) -> Array:
    return -0.5 * squared_norms(normals) - (0.5 * len(normals) * LOG_TURN + log_volume)


def _factorize(cov: Array) -> Array:
    """A checked square root. Working on correlations makes the checks blind to units."""
    variances = cov.diagonal()
    if (variances < 0).any():
        raise ModelError(f"a covariance must be positive, but its variances are {variances}")
    std = np.sqrt(variances)
    if np.count_nonzero(cov) == np.count_nonzero(std):
        return np.diag(std)[:, std > 0]
    units = np.where(std > 0, std, 1e-150)
    correlation = cov / units / units[:, None]
    if not np.allclose(correlation, correlation.T, rtol=0, atol=FOUR_FIGURES):
        raise ModelError("a covariance must be symmetric: check its off-diagonal entries")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -FOUR_FIGURES * np.minimum(abs(correlation), 1).sum(axis=1).max():
        raise ModelError(
            "a covariance must be positive semi-definite, but its correlation matrix has the "
            f"eigenvalue {values[0]:.3g}: lower its off-diagonal entries"
        )
    kept = values > 8 * len(cov) * ROUNDING
    if kept.all():
        return std[:, None] * np.linalg.cholesky(correlation)
    factor = vectors[:, kept] * np.sqrt(values[kept])
    if values[0] < -1e-8:  # dropping that eigenvalue must not change the variances
        factor /= np.sqrt(squared_norms(factor.T) + (std == 0))[:, None]
    return std[:, None] * factor


def _compress(mean: Array, deviations: Array) -> Array:
    """A factor with independent columns and the same product as `deviations`."""
    cov = deviations @ deviations.T
    std = np.sqrt(cov.diagonal())
    rounding = 2 * ROUNDING * abs(mean)
    try:
        factor = np.linalg.cholesky(cov)
        if (factor.diagonal() > 1e-4 * std + 16 * rounding).all():
            return factor
    except np.linalg.LinAlgError:
        pass
    # Squaring would lose the thin directions, so decompose the deviations themselves.
    if not np.isfinite(std).all():
        raise Breakdown("the covariance is not finite")
    varies = std > 16 * rounding
    units = np.where(varies, std, np.inf)
    vectors, values, _ = np.linalg.svd(deviations / units[:, None], full_matrices=False)
    kept = values > 64 * ROUNDING + (rounding / units) @ abs(vectors)
    return (std * varies)[:, None] * vectors[:, kept] * values[kept]
