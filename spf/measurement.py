"""One measurement, as a filter meets it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from spf.angles import gather_rows, wrap_rows
from spf.arrays import Array, in_blocks, weighted_cov
from spf.protocols import Noise
from spf.taylor.program import Program


@dataclass(frozen=True)
class Measurement:
    """The components observed at one time, with the sensor and the noise cut down to them."""

    value: Array
    function: Program
    noise: Noise
    angles: tuple[int, ...]
    fictitious: Callable[[], Program] | None = None

    def log_likelihood(self, points: Array) -> Array:
        """log p(y | x) for each column of `points`; NaN outside the sensor's domain."""
        return self.noise.log_density(self.errors_at(points))

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """The noiseless readings (m, N), and their Jacobians (N, m, n)."""
        return self.function.linearize(points)

    def errors_at(self, points: Array) -> Array:
        return in_blocks(lambda some: self.errors(self.function(some)), points)

    def errors(self, predicted: Array) -> Array:
        """y − h(x), the noise that each predicted measurement (m, N) implies."""
        errors = self.value[:, None] - predicted
        if self.angles and not self.noise.gaussian.is_centred:  # wrap about the noise's own centre
            return (
                wrap_rows(errors - self.noise.mean[:, None], self.angles) + self.noise.mean[:, None]
            )
        return wrap_rows(errors, self.angles)

    def nis(self, errors: Array, weights: Array) -> float:
        """The normalised innovation squared, from the errors of weighted predicted states."""
        if not math.isfinite(sum((mean := errors @ weights).tolist())):
            valid = np.isfinite(errors).all(axis=0)
            if valid.all() or not (share := weights[valid].sum()):
                return math.nan
            return self.nis(errors[:, valid], weights[valid] / share)
        cov = weighted_cov(errors, mean, weights)
        for row in self.angles:
            if abs(mean[row]) + 5 * math.sqrt(cov[row, row]) > math.pi:  # they may straddle ±π
                errors = gather_rows(errors, [row], weights)
                cov = weighted_cov(errors, mean := errors @ weights, weights)
        return self.nis_of_moments(mean, cov)

    def nis_of_moments(self, mean: Array, cov: Array) -> float:
        """The same, from the mean and covariance of the errors."""
        noise = self.noise.gaussian
        # The nudge keeps the sum positive where rounding swallows the noise.
        innovation, cov = mean - noise.mean, cov * _nudge(len(cov)) + noise.cov
        return float(innovation @ scipy.linalg.lapack.dposv(cov, innovation)[1])


@cache
def _nudge(size: int) -> Array:
    return 1 + 1e-14 * np.eye(size)
