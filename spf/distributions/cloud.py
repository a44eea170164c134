"""Weighted particles."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import NEGLIGIBLE_LOG, Array
from spf.base.errors import Breakdown, InputError
from spf.base.lazy import cached_property
from spf.base.reprs import format_array, format_count
from spf.distributions.ancestry import Ancestry
from spf.distributions.gaussian import Gaussian
from spf.distributions.resampling import SCHEMES, Scheme, without_copies
from spf.jit import Buffer, Variable, blocks, empty, kernel, routine, where
from spf.jit.elementary import exp, is_finite, log, maximum, minimum
from spf.jit.matrices import dot
from spf.numerics import elementary
from spf.numerics.angles import unwrap_about_mean
from spf.numerics.functions import Function
from spf.numerics.linalg import moments, safe_cholesky

COLLAPSED_PARTICLES = 1.05  # a cloud with fewer effective particles has collapsed


class Cloud:
    """Particles `points` (n, N) with unnormalised `log_weights` (N,), equal by default.

    A particle gets weight zero if its weight is NaN or its state is not finite. `weights` sum
    to 1, and `log_evidence` is the log of the mean unnormalised weight.
    """

    ancestry: Ancestry | None = None  # if a filter that resamples has kept it

    def __init__(self, points: Array, log_weights: Array | None = None) -> None:
        shape = getattr(points, "shape", ())
        if len(shape) != 2 or (log_weights is not None and np.shape(log_weights) != shape[1:]):
            raise InputError("a Cloud takes an array of points (n, N), and any log weights as (N,)")
        if not _is_finite(points):
            finite = np.isfinite(points).all(axis=0)
            log_weights = np.where(finite, 0.0 if log_weights is None else log_weights, -np.inf)
            points = np.where(finite, points, points[:, [finite.argmax()]])
        self._weigh(points, log_weights)

    @classmethod
    def from_weights(cls, points: Array, weights: Array) -> "Cloud":
        """Make a cloud without checks. The points must be finite, and the weights sum to 1."""
        cloud = cls.__new__(cls)
        cloud.points, cloud.count, cloud.weights = points, len(weights), weights
        cloud.log_weights, cloud.log_evidence = elementary.log(weights), -math.log(len(weights))
        return cloud

    def __repr__(self) -> str:
        particles = format_count(self.count, "particle")
        return f"<Cloud of {particles} about {format_array(self.mean)}, Ψ = {self.psi:.3g} %>"

    def _weigh(self, points: Array, log_weights: Array | None) -> None:
        self.points, self.count, self.log_weights = points, points.shape[1], log_weights
        if log_weights is None:
            self.weights, self.log_evidence = _equal_weights(self.count), 0.0
            return
        self.weights, self.log_evidence = _normalised(log_weights)
        if not math.isfinite(self.log_evidence):
            raise Breakdown("no particle can explain the measurement")

    @cached_property
    def mean(self) -> Array:
        """The weighted mean (n,)."""
        mean, self.cov = moments(self.points, self.weights)
        return mean

    @cached_property
    def cov(self) -> Array:
        """The weighted covariance (n, n)."""
        self.mean, cov = moments(self.points, self.weights)
        return cov

    @cached_property
    def gaussian(self) -> Gaussian:
        """The Gaussian with the same mean and covariance."""
        factor, is_safe = safe_cholesky(self.cov, self.mean)
        if is_safe:
            return Gaussian.from_factor(self.mean, factor)
        deviations = self.points - self.mean[:, None]
        deviations *= np.sqrt(self.weights)
        return Gaussian.from_deviations(self.mean, deviations)

    @cached_property
    def psi(self) -> float:
        """The effective sample size in per cent of the particles: Ψ = 100 / (N Σ wᵢ²)."""
        return _psi(self.weights)

    @property
    def effective(self) -> float:
        """The effective number of particles, 1 / Σ wᵢ²."""
        return self.count * self.psi / 100

    @property
    def has_collapsed(self) -> bool:
        """Whether one particle has all the weight, or all are copies of a few ancestors."""
        if self.ancestry is not None and self.ancestry.is_impoverished:
            return True
        return has_one_particle(self.psi, self.count)

    @property
    def is_integer_valued(self) -> Array:
        """Which states take only whole numbers, and so must not be smoothed."""
        points = self.points
        return np.asarray((points == np.rint(points)).all(axis=1) & (np.ptp(points, axis=1) > 0))

    @property
    def normalised_log_weights(self) -> Array:
        """The logarithms of the normalised `weights`, which do not underflow as those do."""
        logs = np.zeros(self.count) if self.log_weights is None else self.log_weights
        return np.fmax(logs - self.log_evidence - math.log(self.count), -np.inf)

    def reweighted(self, log_factors: Array) -> "Cloud":
        """A cloud with the weights times exp(`log_factors`), (N,). Its `log_evidence` is theirs."""
        cloud = Cloud.__new__(Cloud)  # the points need no second check
        cloud._weigh(self.points, self._log_weights_plus(log_factors))
        cloud.ancestry = self.ancestry
        return cloud

    def copy(self) -> "Cloud":
        """A copy with its own array of points."""
        cloud = Cloud.__new__(Cloud)
        vars(cloud).update(vars(self), points=self.points.copy())
        return cloud

    def tempered(self, power: float) -> "Cloud":
        """A cloud with the weights to this power."""
        return Cloud(self.points, power * self.normalised_log_weights)

    def moved(self, points: Array) -> "Cloud":
        """A cloud with the same weights on other points (n, N)."""
        return Cloud(points, None if self.log_weights is None else self._log_weights_plus(0.0))

    def sample(self, count: int, rng: np.random.Generator, scheme: Scheme = "systematic") -> Array:
        """Resample to `count` equally weighted points, as an array (n, count)."""
        return self.points.take(SCHEMES[scheme](self.weights, count, rng), axis=1)

    def wrapped(self, angles: Sequence[int]) -> "Cloud":
        """The cloud with these rows moved by whole turns, to lie about their circular mean."""
        points = unwrap_about_mean(self.points, angles, self.weights)
        if points is self.points or np.array_equal(points, self.points):
            return self
        cloud = Cloud(points, self.log_weights)
        cloud.ancestry = self.ancestry
        return cloud

    def thinned(
        self, count: int, rng: np.random.Generator, emphasis: Array | float = 1.0
    ) -> "Cloud":
        """Keep `count` of the particles without bias, by the priorities wᵢ × `emphasis`."""
        if np.count_nonzero(self.weights) <= count:
            heaviest = np.argsort(-self.weights, kind="stable")[:count]
            return Cloud(self.points[:, heaviest], self.normalised_log_weights[heaviest])
        widest = self.points[self.cov.diagonal().argmax()]
        chosen, chances = without_copies(self.weights * emphasis, count, rng, widest)
        return Cloud(self.points[:, chosen], elementary.log(self.weights[chosen] / chances))

    def _image(self, function: Function) -> "Cloud":
        cloud = Cloud(function(self.points), self.log_weights)
        cloud.ancestry = self.ancestry
        return cloud

    def _log_weights_plus(self, log_factors: Any) -> Array:
        if self.log_weights is None:
            return log_factors
        return self.log_weights - self.log_evidence + log_factors


@routine
def emit_normalised(logs: Buffer) -> Any:
    """The weights normalised to sum to 1, and the log of their mean. NaN or negligible gives 0."""
    (count,) = logs.shape
    weights, peaks, totals = empty(count), Variable(-math.inf, wide=True), Variable(0.0, wide=True)
    for block in blocks(count):
        peaks.set(maximum(where(block.exists, logs[block], -math.inf), peaks))
    peak = peaks.across(maximum)
    for block in blocks(count):
        relative = logs[block] - peak
        weight = where(
            block.exists & (relative > NEGLIGIBLE_LOG), exp(maximum(relative, NEGLIGIBLE_LOG)), 0.0
        )
        weights[block] = weight
        totals += weight
    total = totals.sum()
    scale = 1 / total
    for block in blocks(count):
        weights[block] = weights[block] * scale
    return weights, peak + log(total / count)


_normalised = kernel("N")(emit_normalised)


@kernel("n N")
def _is_finite(points: Buffer) -> Any:
    return is_finite(dot(points.flat, points.flat))


def has_one_particle(psi: Any, count: Any) -> Any:
    """Whether one particle of several has all the weight."""
    return (count > 1) & (psi * count < 100 * COLLAPSED_PARTICLES)


def emit_psi(weights: Buffer) -> Any:
    return minimum(100 / (weights.shape[0] * dot(weights, weights)), 100.0)


_psi = kernel("N")(emit_psi)


@lru_cache(maxsize=8)
def _equal_weights(count: int) -> Array:
    weights = np.full(count, 1 / count)
    weights.flags.writeable = False
    return weights
