"""The sensor, and one measurement made with it."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from spf.angles import unbroken, wrap_rows
from spf.arrays import Array
from spf.densities.noise import Noise, as_noise, sized
from spf.errors import ModelError
from spf.taylor.program import Program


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
        if not callable(self.measure):
            raise ModelError("a Sensor's first argument must be a function measure(x, t)")
        if not callable(self.noise):
            object.__setattr__(self, "noise", _checked(self.noise))

    @property
    def size(self) -> int:
        """The number of components, which a `Model` settles by naming them."""
        return len(self.names or ())

    def noise_at(self, time: float) -> Noise:
        noise = _checked(self.noise(time)) if callable(self.noise) else self.noise
        return sized(noise, self.size, "the sensor's noise")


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
        return self.noise.log_density(self.errors(self.function(points)))

    def errors(self, predicted: Array) -> Array:
        """y − h(x), the noise that each predicted measurement (m, N) implies."""
        errors = self.value[:, None] - predicted
        if self.angles and self.noise.mean.any():  # wrap about the noise's own centre
            return (
                wrap_rows(errors - self.noise.mean[:, None], self.angles) + self.noise.mean[:, None]
            )
        return wrap_rows(errors, self.angles)

    def nis(self, errors: Array, weights: Array) -> float:
        """The normalised innovation squared, from the errors of weighted predicted states."""
        if not np.isfinite(errors.sum()):
            valid = np.isfinite(errors).all(axis=0)
            errors, weights = errors[:, valid], weights[valid] / weights[valid].sum()
            if not weights.size:
                return np.nan
        errors = unbroken(errors, self.angles)
        mean = errors @ weights
        whitener = self.noise.gaussian.whitener
        spread = errors - mean[:, None]
        values, vectors = np.linalg.eigh(whitener @ ((spread * weights) @ spread.T) @ whitener.T)
        innovation = (whitener @ (mean - self.noise.mean)) @ vectors
        return float(innovation**2 @ (1 / (1 + abs(values))))
