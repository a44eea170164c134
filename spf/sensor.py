"""The sensor, and one measurement made with it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy

from spf.angles import gather_rows, wrap_rows
from spf.arrays import Array, in_blocks, weighted_cov
from spf.densities.noise import Noise, as_noise, sized
from spf.errors import ModelError
from spf.taylor.program import Program
from spf.taylor.tracing import check_signature


@dataclass(frozen=True)
class Sensor:
    """y = measure(x, t) + noise.

    `noise` may be a function of t. `angles` lists the components, by position or name, whose
    errors wrap. `fictitious(x, t)` gives the scout filters coordinates that complete a sensor
    with fewer components than states.
    """

    measure: Callable[..., Any]
    noise: Any
    _: KW_ONLY
    angles: Sequence[Any] = ()
    names: Sequence[str] | None = None
    fictitious: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_signature(self.measure, "measure", "x", "t")
        if self.fictitious is not None:
            check_signature(self.fictitious, "fictitious", "x", "t")
        if callable(self.noise):
            check_signature(self.noise, "noise", "t")
        else:
            object.__setattr__(self, "noise", _checked(self.noise))

    @property
    def size(self) -> int:
        """The number of components, which a `Model` settles by naming them."""
        return len(self.names or ())

    def noise_at(self, time: float) -> Noise:
        noise = _checked(self.noise(time)) if callable(self.noise) else self.noise
        return sized(noise, self.size, "the sensor's noise")


@cache
def _nudge(size: int) -> Array:
    return 1 + 1e-14 * np.eye(size)


def _checked(given: Any) -> Noise:
    noise = as_noise(given, "the sensor's noise")
    if noise.rank < noise.size:
        raise ModelError(
            "the sensor's noise is zero in some direction: give every component a variance "
            "above zero, however small"
        )
    return noise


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
