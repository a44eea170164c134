"""One measurement, as a filter meets it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, NotApplicable
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.jit import Buffer, Variable, blocks, elementary, empty, kernel, scratch, span, where
from spf.jit.matrices import cholesky, dot, place, substitute
from spf.models.innovation import Innovation
from spf.numerics.angles import differences, gather_rows, periods, wrap_rows
from spf.numerics.elementary import log, log_sum_exp
from spf.numerics.finite_differences import differentiate
from spf.numerics.functions import ModelFunction
from spf.numerics.linalg import moments


class Measurement:
    """What was observed at one time: `value` (m,), and the rows of it that are `angles`.

    Every kind has `log_likelihood` and `weigh`. A `Sensor`'s is cut down to the components that are
    present, and has more. A member that the model does not offer raises `NotApplicable`.
    """

    value: Array
    angles: tuple[int, ...] = ()
    fictitious: Callable[[], ModelFunction] | None = None
    has_function = False
    is_additive = False

    def log_likelihood(self, points: Array) -> Array:
        """log p(y | x) for each column of `points`, as (N,); NaN outside the sensor's domain."""
        raise NotImplementedError

    def weigh(self, cloud: Cloud) -> tuple[Array, float]:
        """The log-likelihoods (N,) of predicted particles, and their NIS, which may be NaN."""
        return self.log_likelihood(cloud.points), math.nan

    @cached_property
    def function(self) -> ModelFunction:
        """`function(points)` gives the noiseless readings (m, N)."""
        _needs("a Sensor, and the model has a Likelihood")

    @cached_property
    def noise(self) -> Noise:
        """The noise that is added to the readings."""
        _needs("sensor noise that is simply added, with no scale and no Likelihood")

    @cached_property
    def unit_noise(self) -> Noise:
        """The sensor's noise, before any `scale` multiplies it."""
        return self.noise

    def select(self, rows: Sequence[int]) -> "Measurement":
        """The measurement of these components alone."""
        _needs("a Sensor, and the model has a Likelihood")

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """The noiseless readings (m, N), and their Jacobians (N, m, n)."""
        return self.function.linearize(points)

    def errors(self, predicted: Array) -> Array:
        """y − h(x) for predicted readings (m, N), with the angles wrapped."""
        return wrap_rows(self.value[:, None] - predicted, self.angles)

    @cached_property
    def periods(self) -> Array:
        """(m,): a turn for each of the `angles`, and 0 for the other components."""
        return periods(len(self.value), self.angles)

    def errors_at(self, points: Array) -> Array:
        """y − h(x) at the points (n, N), as (m, N)."""
        return self.errors(self.function.values(points))

    def nis(self, errors: Array, weights: Array) -> float:
        """The normalised innovation squared, from predictions' errors (m, N) and weights (N,)."""
        mean, cov = moments(errors, weights)
        if not math.isfinite(sum(mean.tolist())):
            valid = np.isfinite(errors).all(axis=0)
            if valid.all() or not (share := weights[valid].sum()):
                return math.nan
            return self.nis(errors[:, valid], weights[valid] / share)
        for row in self.angles:
            if abs(mean[row]) + 5 * math.sqrt(cov[row, row]) > math.pi:  # they may straddle ±π
                errors = gather_rows(errors, [row], weights)
                mean, cov = moments(errors, weights)
        return self.nis_of_moments(mean, cov)

    def nis_of_moments(self, mean: Array, cov: Array) -> float:
        """The same, from the mean and covariance of the errors."""
        noise = self.noise.gaussian
        return Innovation.of(*_innovation(mean, cov, noise.mean, noise.cov))

    def as_additive(self, cloud: Cloud) -> "Measurement":
        """The stand-in with plain added noise, for states spread like `cloud`."""
        return AdditiveMeasurement(self.value, self.function, self.noise, self.angles)

    def gradient(self, points: Array, spreads: Array) -> tuple[Array, Array]:
        """The log-likelihoods (1, N) and their gradients (N, 1, n)."""
        return differentiate(lambda near: self.log_likelihood(near)[None], points, spreads)

    @property
    def alternatives(self) -> Sequence[tuple[float, "Measurement"]]:
        """One for each part of a mixed noise, with its weight."""
        return [(1.0, self)]

    @property
    def is_recorded(self) -> bool:
        """Whether it never calls the user's code again."""
        return self.function.is_recorded

    def frozen(self) -> "Measurement":
        """To weigh by at later steps."""
        raise NotImplementedError


@dataclass
class AdditiveMeasurement(Measurement):
    """y = function(x) + noise."""

    value: Array
    function: ModelFunction = field()
    noise: Noise = field()
    angles: tuple[int, ...] = ()
    fictitious: Callable[[], ModelFunction] | None = None
    has_function = is_additive = True

    def log_likelihood(self, points: Array) -> Array:
        return self._log_density(self.errors_at(points))

    def weigh(self, cloud: Cloud) -> tuple[Array, float]:
        errors = self.errors_at(cloud.points)
        return self._log_density(errors), self.nis(errors, cloud.weights)

    def errors(self, predicted: Array) -> Array:
        return differences(self.value, predicted, self.noise.mean, self.periods)

    @property
    def alternatives(self) -> Sequence[tuple[float, Measurement]]:
        if len(parts := self.noise.alternatives) == 1:
            return [(1.0, self)]
        return [(weight, replace(self, noise=part)) for weight, part in parts]

    def select(self, rows: Sequence[int]) -> "AdditiveMeasurement":
        parts = self.value[rows], self.function.select(rows), self.noise.marginal(rows)
        return AdditiveMeasurement(*parts, _among(self.angles, rows), self.fictitious)

    def frozen(self) -> "AdditiveMeasurement":
        return replace(self, function=self.function.frozen(), fictitious=None)

    def _log_density(self, errors: Array) -> Array:
        noise = self.noise
        if not self.angles or type(noise) is Gaussian or len(parts := noise.alternatives) == 1:
            return noise.log_density(errors)
        turns = periods(len(errors), self.angles)  # each part's are wrapped about its own centre
        logs = [
            log(w) + part.log_density(differences(0 * turns, -errors, part.mean, turns))
            for w, part in parts
        ]
        return log_sum_exp(np.array(logs))


@dataclass(frozen=True)
class ScaledMeasurement(Measurement):
    """y = function(x) + scale(x) (v − E v) for v ~ `unit_noise`, a component at a time."""

    value: Array
    function: ModelFunction = field()
    scale: ModelFunction
    unit_noise: Noise = field()
    angles: tuple[int, ...] = ()
    fictitious: Callable[[], ModelFunction] | None = None
    has_function = True

    def log_likelihood(self, points: Array) -> Array:
        return self._log_density(self.errors_at(points), self.scale(points))

    def weigh(self, cloud: Cloud) -> tuple[Array, float]:
        errors, scales = self.errors_at(cloud.points), self.scale(cloud.points)
        nis = self._averaged(scales, cloud.weights).nis(errors, cloud.weights)
        return self._log_density(errors, scales), nis

    def as_additive(self, cloud: Cloud) -> Measurement:
        return self._averaged(self.scale(cloud.points), cloud.weights)

    @property
    def is_recorded(self) -> bool:
        return self.function.is_recorded and self.scale.is_recorded

    def select(self, rows: Sequence[int]) -> "ScaledMeasurement":
        functions = self.function.select(rows), self.scale.select(rows)
        noise, angles = self.unit_noise.marginal(rows), _among(self.angles, rows)
        return ScaledMeasurement(self.value[rows], *functions, noise, angles, self.fictitious)

    def frozen(self) -> "ScaledMeasurement":
        frozen = self.function.frozen(), self.scale.frozen()
        return ScaledMeasurement(self.value, *frozen, self.unit_noise, self.angles)

    def _log_density(self, errors: Array, scales: Array) -> Array:
        units, log_volumes = _in_units(errors, scales, self.unit_noise.mean)
        return self.unit_noise.log_density(units) - log_volumes

    def _averaged(self, scales: Array, weights: Array) -> Measurement:
        """With the noise's covariance averaged over the states."""
        centre, factor, is_sound = _mean_noise(scales, weights, self.unit_noise.cov)
        if not is_sound:
            raise Breakdown("the sensor's scale is zero, or not finite, all over the prediction")
        noise = Gaussian.from_factor(centre, factor)
        return AdditiveMeasurement(self.value, self.function, noise, self.angles, self.fictitious)


@dataclass(frozen=True)
class LikelihoodMeasurement(Measurement):
    """log p(y | x) as the user wrote it. `value` keeps its NaN."""

    value: Array
    log_density: ModelFunction

    def log_likelihood(self, points: Array) -> Array:
        return self.log_density(points)[0]

    def gradient(self, points: Array, spreads: Array) -> tuple[Array, Array]:
        return self.log_density.linearize(points)

    @property
    def is_recorded(self) -> bool:
        return self.log_density.is_recorded

    def frozen(self) -> "LikelihoodMeasurement":
        return replace(self, log_density=self.log_density.frozen())


def _among(angles: tuple[int, ...], rows: Sequence[int]) -> tuple[int, ...]:
    return tuple(i for i, row in enumerate(rows) if row in angles)


def _needs(what: str) -> NoReturn:
    raise NotApplicable(f"the filter needs {what}")


@kernel("m", "m m", "m", "m m")
def _innovation(mean: Buffer, cov: Buffer, noise_mean: Buffer, noise_cov: Buffer) -> Any:
    """The NIS, and the mean and covariance that it is of."""
    (size,) = mean.shape
    innovation, spread, whitened = empty(size), empty(size, size), scratch(size)
    for i in span(size):
        innovation[i] = whitened[i] = mean[i] - noise_mean[i]
        for j in span(size):  # the nudge keeps the sum positive where rounding swallows the noise
            spread[i, j] = cov[i, j] * where(i == j, 1 + 1e-14, 1.0) + noise_cov[i, j]
    substitute(cholesky(spread), whitened)
    return dot(whitened, whitened), innovation, spread


@kernel("m N", "m N", "m")
def _in_units(errors: Buffer, scales: Buffer, centre: Buffer) -> Any:
    """The unit noise that would make these errors, and the log of the scales' product."""
    size, count = errors.shape
    units, log_volumes = empty(size, count), empty(count).fill(0.0)
    for i in span(size):
        for block in blocks(count):
            units[i, block] = errors[i, block] / scales[i, block] + centre[i]
            log_volumes[block] = log_volumes[block] + elementary.log(abs(scales[i, block]))
    return units, log_volumes


@kernel("m N", "N", "m m")
def _mean_noise(scales: Buffer, weights: Buffer, unit_cov: Buffer) -> Any:
    """Its mean and factor over the states whose scales are finite, and whether there is one."""
    size, count = scales.shape
    roots, cov, total = scratch(size, count), scratch(size, size), Variable(0.0, wide=True)
    for block in blocks(count):
        zero = Variable(0.0, wide=True)
        for i in span(size):
            zero += 0 * scales[i, block]
        total += (weight := where(zero == 0, weights[block], 0.0))
        for i in span(size):
            roots[i, block] = where(zero == 0, scales[i, block], 0.0) * weight.sqrt()
    for i in span(size):
        for j in span(size):
            cov[i, j] = dot(roots[i], roots[j]) / total.sum() * unit_cov[i, j]
    factor, is_sound = empty(size, size), Variable(True)
    place(factor, cholesky(cov))
    for i in span(size):
        is_sound.set(is_sound & (factor[i, i] > 0) & elementary.is_finite(factor[i, i]))
    return empty(size).fill(0.0), factor, is_sound
