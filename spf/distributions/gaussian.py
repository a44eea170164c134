"""The Gaussian distribution, held as a square root of its covariance."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import EPSILON, Array, as_floats, squared_norms
from spf.base.errors import Breakdown, ModelError
from spf.base.labels import by_name, labels_of, order_of
from spf.base.lazy import cached_property, unless_set
from spf.base.reprs import format_array
from spf.distributions.normal_draws import independent_normals
from spf.distributions.protocols import Noise
from spf.jit import Buffer, Variable, blocks, empty, kernel, routine, scratch, span
from spf.jit.matrices import LOG_2PI, dot
from spf.numerics import factorizations
from spf.numerics.angles import wrap_rows
from spf.numerics.elementary import log
from spf.numerics.functions import Function
from spf.numerics.linalg import (
    LARGE,
    apply_affine,
    gram,
    inverse_and_log_det,
    product,
    safe_cholesky,
    safe_cholesky_of_gram,
    std_from_cov,
)

CORRELATION_TOLERANCE = 5e-4  # allows for a covariance typed to four figures, or in float32

_is_recording = ContextVar("is_recording", default=False)


@contextmanager
def recording_arguments() -> Iterator[None]:
    """Within this, a new `Gaussian` only keeps what it is `given`, which may be symbols."""
    token = _is_recording.set(True)
    try:
        yield
    finally:
        _is_recording.reset(token)


class Gaussian(Noise):
    """The normal distribution N(mean, cov).

    `cov` is a matrix, a vector of variances, or one variance for every component. It may be
    singular. It is held as a square root `factor` of shape (n, rank), with cov = factor · factorᵀ.
    """

    mean: Array
    long_scales: Array | None = None  # the `scales`, if it has them and over `LARGE` components
    given: tuple[Any, Any]  # only within `recording_arguments`

    def __init__(self, mean: ArrayLike = 0.0, cov: ArrayLike | None = None) -> None:
        if cov is None:
            raise ModelError("a Gaussian needs a covariance: write Gaussian(cov=...)")
        if _is_recording.get():
            self.given = mean, cov
            return
        if labels := labels_of(mean) or labels_of(cov):
            self.labels = labels
            mean, cov = by_name(mean, labels, "the mean"), _ordered_covariance(cov, labels)
        mean, cov = as_floats(mean, "the mean"), as_floats(cov, "the covariance")
        self.any_size = mean.ndim == cov.ndim == 0
        size = len(cov) if cov.ndim else mean.size
        if mean.shape not in ((), (size,)) or cov.shape not in ((), (size,), (size, size)):
            raise ModelError(
                f"a mean of shape {mean.shape} and a covariance of shape {cov.shape} do not fit: "
                "give n means with one variance, n variances or an n × n matrix"
            )
        if not (size and np.isfinite(mean).all() and np.isfinite(cov).all()):
            raise ModelError("a Gaussian's mean and covariance must be finite, and not empty")
        self.mean = np.full(size, mean)
        is_long = size > LARGE and np.count_nonzero(cov) in (1, size)
        variances = cov.diagonal() if cov.ndim == 2 else np.full(size, cov)
        if is_long and (variances > 0).all():
            self.long_scales, self.rank = np.sqrt(variances), size
        else:
            self.factor = _factorize(cov if cov.ndim == 2 else np.diag(variances))

    @classmethod
    def from_scales(cls, mean: Array, scales: Array) -> "Gaussian":
        """Make a Gaussian of independent components from their positive standard deviations."""
        if len(scales) <= LARGE:
            return cls.from_factor(mean, np.diag(scales))
        gaussian = cls.__new__(cls)
        gaussian.mean, gaussian.long_scales, gaussian.rank = mean, scales, len(scales)
        return gaussian

    @classmethod
    def from_factor(cls, mean: Array, factor: Array) -> "Gaussian":
        """Make a Gaussian without checks. The columns of `factor` must be independent."""
        gaussian = cls.__new__(cls)
        gaussian.mean, gaussian.factor = mean, factor
        gaussian.size, gaussian.rank = factor.shape  # quicker than to ask for them later
        return gaussian

    @staticmethod
    @cache
    def standard(size: int) -> "Gaussian":
        """The standard normal distribution N(0, I)."""
        return Gaussian.from_scales(np.zeros(size), np.ones(size))

    @classmethod
    def from_deviations(cls, mean: Array, *deviations: Array) -> "Gaussian":
        """The Gaussian with covariance Σ D Dᵀ, for any (n, k) arrays D."""
        stacked = np.concatenate(deviations, axis=1) if len(deviations) > 1 else deviations[0]
        factor, is_safe = safe_cholesky_of_gram(stacked, mean)
        return cls.from_factor(mean, factor if is_safe else _reduced_factor(mean, stacked))

    def __repr__(self) -> str:
        if self.size > 3:
            return f"<Gaussian: {format_array(self.mean)} ± {format_array(self.std)}>"
        return f"Gaussian({self.mean.tolist()}, {self.cov.tolist()})"

    @unless_set
    def factor(self) -> Array:
        """Many independent components keep their scales alone, until this is asked for."""
        return self._diagonal_factor

    @cached_property
    def _diagonal_factor(self) -> Array:
        return np.diag(self.std)

    @cached_property
    def size(self) -> int:
        """The number of components, n."""
        return len(self.mean)

    @cached_property
    def rank(self) -> int:
        """The number of directions in which it spreads."""
        return self.factor.shape[1]

    @property
    def gaussian(self) -> "Gaussian":
        return self

    @property
    def equally_informative(self) -> "Gaussian":
        return self

    @cached_property
    def is_centred(self) -> bool:
        """Whether the mean is zero, which saves a pass over the particles."""
        return not any(self.mean.tolist())

    @cached_property
    def scales(self) -> Array | None:
        """The diagonal of `factor` if that is all there is to it, and otherwise None."""
        if self.long_scales is not None:
            return self.long_scales
        items = self.factor
        if items.dtype == object:  # a trace's symbol is not known to be zero
            items = np.array([not isinstance(item, Real) or item for item in items.flat]).reshape(
                items.shape
            )
        is_diagonal = np.count_nonzero(items) == np.count_nonzero(items.diagonal()) == self.size
        return self.factor.diagonal().copy() if is_diagonal and self.rank == self.size else None

    @cached_property
    def cov(self) -> Array:
        """The covariance (n, n)."""
        return gram(self.factor) if self.long_scales is None else np.diag(self.long_scales**2)

    @cached_property
    def std(self) -> Array:
        """The standard deviations (n,)."""
        return std_from_cov(self.cov) if self.long_scales is None else self.long_scales

    @cached_property
    def whitener(self) -> Array:
        """The left inverse of `factor`."""
        if self.long_scales is not None:
            return np.diag(1 / self.long_scales)
        if self.rank == self.size:
            whitener, self.log_volume = inverse_and_log_det(self.factor)
            return whitener
        basis, triangle = factorizations.qr(self.factor)
        return product(inverse_and_log_det(triangle)[0], basis.T)

    @cached_property
    def log_volume(self) -> float:
        """Half the log determinant of the covariance, within its range."""
        if self.long_scales is not None:
            return math.fsum(log(self.long_scales))
        square = self.factor if self.rank == self.size else factorizations.qr(self.factor)[1]
        return inverse_and_log_det(square)[1]

    def whiten(self, points: Array) -> Array:
        """The points (n, N) in standard normal units, as (rank, N)."""
        deviations = points if self.is_centred else points - self.mean[:, None]
        if self.long_scales is not None:
            return (deviations.T / self.long_scales).T
        return product(self.whitener, deviations)

    def from_normal(self, normals: Array) -> Array:
        """Transform standard normal draws z (rank, N) into the points mean + factor · z."""
        if self.long_scales is not None:
            return self.mean[:, None] + self.long_scales[:, None] * normals
        return apply_affine(self.factor, normals, self.mean)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Make `count` independent draws, as an array (n, count)."""
        return self.from_normal(independent_normals(self.rank, count, rng))

    def log_density(self, points: Array) -> Array:
        """The log density (N,) at each column. If singular, it is the density within its range."""
        if self.long_scales is not None:
            return (
                -0.5 * (squared_norms(self.whiten(points)) + self.size * LOG_2PI) - self.log_volume
            )
        return _log_density(self.whitener, self.mean, points, self.log_volume)

    def residuals(self, errors: Array) -> tuple[Array, Array]:
        """The errors in standard normal units, and the Jacobian of that transform."""
        return self.whiten(errors), self.whitener

    def marginal(self, rows: Sequence[int]) -> "Gaussian":
        rows = list(rows)
        if self.scales is not None and len({*rows}) == len(rows):
            return Gaussian.from_scales(self.mean[rows], self.scales[rows])
        return Gaussian.from_deviations(self.mean[rows], self.factor[rows])

    def repeated(self, size: int) -> "Gaussian":
        """Spread a Gaussian that was given by two plain numbers over `size` components."""
        if self.any_size and size != 1:
            mean = np.full(size, self.mean[0])
            if self.rank:
                return Gaussian.from_scales(mean, self.factor.repeat(size))
            return Gaussian.from_factor(mean, np.zeros((size, 0)))
        return self

    def wrapped(self, angles: Sequence[int]) -> "Gaussian":
        """The Gaussian with these components of its mean within ±π."""
        return Gaussian.from_factor(wrap_rows(self.mean.copy(), angles), self.factor)

    def _image(self, function: Function) -> "Gaussian":
        mean, (jacobian,) = function.linearize(self.mean[:, None])
        return Gaussian.from_factor(mean[:, 0].copy(), product(jacobian, self.factor))


def standard_log_density(normals: Array, log_volume: float = 0.0) -> Array:
    """The log density of N(0, I) at each column, less the `log_volume` of a linear map of it."""
    return _standard_log_density(normals, log_volume)


def emit_standard_log_density(normals: Buffer, log_volume: Any) -> Any:
    rank, count = normals.shape
    logs = empty(count)
    for block in blocks(count):
        own = normals[..., block]
        logs[block] = -0.5 * dot(own, own) - (0.5 * LOG_2PI * rank + log_volume)
    return logs


_standard_log_density = kernel("rank N", float)(emit_standard_log_density)


@routine
def emit_log_density(whitener: Buffer, mean: Buffer, points: Buffer, log_volume: Any) -> Any:
    (rank, size), count = whitener.shape, points.shape[1]
    logs, deviations = empty(count), scratch(size, wide=True)
    for block in blocks(count):
        for j in span(size):
            deviations[j] = points[j, block] - mean[j]
        squares = Variable(0.0, wide=True)
        for i in span(rank):
            normal = dot(deviations, whitener[i])
            squares += normal * normal
        logs[block] = -0.5 * squares - (0.5 * LOG_2PI * rank + log_volume)
    return logs


_log_density = kernel("rank n", "n", "n N", float)(emit_log_density)


def _ordered_covariance(cov: Any, labels: Sequence[str]) -> Array:
    """A labelled covariance in this order. Rows without labels go as the columns do."""
    ordered = as_floats(by_name(cov, labels, "the covariance"), "the covariance")
    if ordered.ndim == 2 and labels_of(cov):
        rows = labels_of(getattr(cov, "T", ())) or labels_of(cov)
        return ordered[order_of(rows, labels, "the covariance") or slice(None)]
    return ordered


def _factorize(cov: Array) -> Array:
    """Check a covariance and take its square root. Correlations keep units out of the checks."""
    variances = cov.diagonal()
    if (variances < 0).any():
        raise ModelError(f"a covariance must be positive, but its variances are {variances}")
    std = np.sqrt(variances)
    if np.count_nonzero(cov) == np.count_nonzero(std):
        return np.diag(std)[:, std > 0]
    units = np.where(std > 0, std, 1e-150)
    correlation = cov / units / units[:, None]
    if not np.allclose(correlation, correlation.T, rtol=0, atol=CORRELATION_TOLERANCE):
        raise ModelError("a covariance must be symmetric: check its off-diagonal entries")
    values = np.linalg.eigvalsh(correlation)
    if values[0] < -CORRELATION_TOLERANCE * np.minimum(abs(correlation), 1).sum(axis=1).max():
        raise ModelError(
            "a covariance must be positive semi-definite, but its correlation matrix has the "
            f"eigenvalue {values[0]:.3g}: lower its off-diagonal entries"
        )
    kept = values > 8 * len(cov) * EPSILON
    if kept.all():
        return std[:, None] * safe_cholesky(correlation, std)[0]
    variances, vectors = factorizations.eigh(correlation)
    kept &= variances > 0
    factor = vectors[:, kept] * np.sqrt(variances[kept])
    if values[0] < -1e-8:  # dropping that eigenvalue must not change the variances
        factor /= np.sqrt(squared_norms(factor.T) + (std == 0))[:, None]
    return std[:, None] * factor


def _reduced_factor(mean: Array, deviations: Array) -> Array:
    """A factor with independent columns and the same product as `deviations`."""
    std, rounding = std_from_cov(gram(deviations)), 2 * EPSILON * abs(mean)
    if not np.isfinite(std).all():
        raise Breakdown("the covariance is not finite")
    varies = std > 16 * rounding
    units = np.where(varies, std, np.inf)
    # Squaring would lose the thin directions, so decompose the deviations themselves.
    vectors, values, _ = factorizations.svd(deviations / units[:, None])
    kept = values > 64 * EPSILON + product(rounding / units, abs(vectors))
    return (std * varies)[:, None] * vectors[:, kept] * values[kept]
