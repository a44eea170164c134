"""The measurement at one time, and its likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, NotApplicable
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.geometry.space import FLAT, Space
from spf.models.innovation import Innovation
from spf.models.measurement_statistics import (
    average_scaled_noise,
    innovation_statistics,
    unscale_errors,
)
from spf.numerics.angles import may_straddle, wrapped_differences
from spf.numerics.elementary import log, log_sum_exp
from spf.numerics.finite_differences import differentiate
from spf.numerics.functions import ModelFunction
from spf.numerics.linalg import moments


class Measurement:
    """The measurement y at one time, as `Filter.update` is given it.

    Every measurement has a likelihood p(y | x), through `log_likelihood` and `weigh`. That of a
    `Sensor` with additive noise also has the equation

        y = h(x) + w        p(y | x) = p_w(y − h(x))

    where h is `function` and w follows `noise`. A `Sensor`'s components that are missing at this
    time have been removed from y, h and w. A member that the model does not offer raises
    `NotApplicable`.

    - `value`: the measured values y, as (m,).
    - `space`: their geometry, which `errors` heeds. A rotation is predicted in local coordinates
      about the measured one, where it is a plain vector.
    """

    value: Array
    space: Space = FLAT
    fictitious: Callable[[], ModelFunction] | None = None
    has_function = False
    is_additive = False

    @property
    def angles(self) -> tuple[int, ...]:
        """The positions in `value` of the components that are angles."""
        return self.space.angles

    @property
    def parts(self) -> Sequence["Measurement"]:
        """The independent measurements that it consists of, by each of which a filter updates."""
        return (self,)

    def log_likelihood(self, points: Array) -> Array:
        """log p(y | x) for each column of `points`, as (N,); NaN outside the sensor's domain."""
        raise NotImplementedError

    def weigh(self, cloud: Cloud) -> tuple[Array, float]:
        """The log-likelihoods (N,) of predicted particles, and their NIS, which may be NaN."""
        return self.log_likelihood(cloud.points), math.nan

    @cached_property
    def function(self) -> ModelFunction:
        """The function h: `function(points)` gives the predicted measurements (m, N)."""
        _needs("a Sensor, and the model has a Likelihood")

    @cached_property
    def noise(self) -> Noise:
        """The distribution of the additive noise w."""
        _needs("sensor noise that is simply added, with no scale and no Likelihood")

    @cached_property
    def unit_noise(self) -> Noise:
        """The sensor's noise, before any `scale` multiplies it."""
        return self.noise

    def select(self, rows: Sequence[int]) -> "Measurement":
        """The measurement of these components alone."""
        _needs("a Sensor, and the model has a Likelihood")

    def keeping(self, rows: Sequence[int]) -> "Measurement | None":
        """What is left, if anything, when a gate keeps only these rows of the equation."""
        return self.select(rows) if rows else None

    def composed(self, change: Callable[[ModelFunction], ModelFunction]) -> "Measurement":
        """The measurement with each of its functions of the state changed, as to other inputs."""
        raise NotImplementedError

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """h(x) as (m, N), and its Jacobians (N, m, n), at the `points` (n, N)."""
        return self.function.linearize(points)

    def errors(self, predicted: Array) -> Array:
        """y − h(x) for the `predicted` measurements h(x) (m, N), with the angles wrapped."""
        return self.space.minus(self.value[:, None], predicted)

    @cached_property
    def periods(self) -> Array:
        """The period of each component (m,): 2π for an angle, and otherwise 0."""
        return self.space.periods(len(self.value))

    def errors_at(self, points: Array) -> Array:
        """y − h(x) at the points (n, N), as (m, N)."""
        return self.errors(self.function.values(points))

    def nis(self, errors: Array, weights: Array) -> float:
        """The normalised innovation squared, from particles' `errors` (m, N) and `weights` (N,).

            NIS = eᵀ S⁻¹ e        e = E[errors] − E[w]        S = Cov(errors) + Cov(w)

        Particles whose errors are not finite are left out.
        """
        noise = self.noise.gaussian
        mean, cov = (
            moments(errors, weights) if noise.long_scales is None else (errors @ weights, None)
        )
        if not math.isfinite(sum(mean.tolist())):
            valid = np.isfinite(errors).all(axis=0)
            if valid.all() or not (share := weights[valid].sum()):
                return math.nan
            return self.nis(errors[:, valid], weights[valid] / share)
        if cov is None:
            errors = self.space.about_mean(errors, weights)
            deviations = errors - (mean := errors @ weights)[:, None]
            deviations *= np.sqrt(weights)
            return Innovation.of_many(mean - noise.mean, noise.std, deviations)
        for row in self.space.angles:
            if may_straddle(mean[row], math.sqrt(cov[row, row])):
                errors = Space((row,)).about_mean(errors, weights)
                mean, cov = moments(errors, weights)
        return self.nis_of_moments(mean, cov)

    def nis_of_moments(self, mean: Array, cov: Array) -> float:
        """The normalised innovation squared, from the mean and covariance of y − h(x)."""
        noise = self.noise.gaussian
        return Innovation.of(*innovation_statistics(mean, cov, noise.mean, noise.cov))

    def as_additive(self, cloud: Cloud) -> "Measurement":
        """An approximation with additive noise, whose covariance is averaged over the `cloud`."""
        return AdditiveMeasurement(self.value, self.function, self.noise, self.space)

    def gradient(self, points: Array, spreads: Array) -> tuple[Array, Array]:
        """The log-likelihoods (1, N) and their gradients (N, 1, n), at the `points` (n, N).

        The states' `spreads` set the steps of any finite differences.
        """
        return differentiate(lambda near: self.log_likelihood(near)[None], points, spreads)

    @property
    def alternatives(self) -> Sequence[tuple[float, "Measurement"]]:
        """The weight of each component of a mixture noise, and the measurement with it alone."""
        return [(1.0, self)]

    @property
    def is_recorded(self) -> bool:
        """Whether its functions have been traced, so that it never calls the user's code again."""
        return self.function.is_recorded

    def frozen(self) -> "Measurement":
        """A copy for later steps, by when the variables that the user's code reads may differ."""
        raise NotImplementedError


@dataclass
class AdditiveMeasurement(Measurement):
    """y = function(x) + noise."""

    value: Array
    function: ModelFunction = field()
    noise: Noise = field()
    space: Space = FLAT
    fictitious: Callable[[], ModelFunction] | None = None
    has_function = is_additive = True

    def log_likelihood(self, points: Array) -> Array:
        return self._log_density(self.errors_at(points))

    def weigh(self, cloud: Cloud) -> tuple[Array, float]:
        errors = self.errors_at(cloud.points)
        return self._log_density(errors), self.nis(errors, cloud.weights)

    def errors(self, predicted: Array) -> Array:
        return wrapped_differences(self.value, predicted, self.noise.mean, self.periods)

    @property
    def alternatives(self) -> Sequence[tuple[float, Measurement]]:
        if len(parts := self.noise.alternatives) == 1:
            return [(1.0, self)]
        return [(weight, replace(self, noise=part)) for weight, part in parts]

    def select(self, rows: Sequence[int]) -> "AdditiveMeasurement":
        parts = self.value[rows], self.function.select(rows), self.noise.marginal(rows)
        return AdditiveMeasurement(*parts, self.space.select(rows), self.fictitious)

    def composed(self, change: Callable[[ModelFunction], ModelFunction]) -> Measurement:
        fictitious = _changed_later(self.fictitious, change)
        return replace(self, function=change(self.function), fictitious=fictitious)

    def frozen(self) -> "AdditiveMeasurement":
        return replace(self, function=self.function.frozen(), fictitious=None)

    def _log_density(self, errors: Array) -> Array:
        noise = self.noise
        if self.space.is_flat or type(noise) is Gaussian or len(parts := noise.alternatives) == 1:
            return noise.log_density(errors)
        turns = self.periods  # the angles are wrapped about each mixture component's own mean
        logs = [
            log(w) + part.log_density(wrapped_differences(0 * turns, -errors, part.mean, turns))
            for w, part in parts
        ]
        return log_sum_exp(np.array(logs))


@dataclass(frozen=True)
class ScaledMeasurement(Measurement):
    """y = function(x) + scale(x) (w − E w) for w ~ `unit_noise`, component by component."""

    value: Array
    function: ModelFunction = field()
    scale: ModelFunction
    unit_noise: Noise = field()
    space: Space = FLAT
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
        noise, space = self.unit_noise.marginal(rows), self.space.select(rows)
        return ScaledMeasurement(self.value[rows], *functions, noise, space, self.fictitious)

    def composed(self, change: Callable[[ModelFunction], ModelFunction]) -> Measurement:
        function, scale = change(self.function), change(self.scale)
        fictitious = _changed_later(self.fictitious, change)
        return replace(self, function=function, scale=scale, fictitious=fictitious)

    def frozen(self) -> "ScaledMeasurement":
        frozen = self.function.frozen(), self.scale.frozen()
        return ScaledMeasurement(self.value, *frozen, self.unit_noise, self.space)

    def _log_density(self, errors: Array, scales: Array) -> Array:
        noises, log_scales = unscale_errors(errors, scales, self.unit_noise.mean)
        return self.unit_noise.log_density(noises) - log_scales

    def _averaged(self, scales: Array, weights: Array) -> Measurement:
        """The measurement with additive Gaussian noise of the particles' average covariance."""
        factor, is_positive = average_scaled_noise(scales, weights, self.unit_noise.cov)
        if not is_positive:
            raise Breakdown("the sensor's scale is zero, or not finite, all over the prediction")
        noise = Gaussian.from_factor(np.zeros(len(factor)), factor)
        return AdditiveMeasurement(self.value, self.function, noise, self.space, self.fictitious)


@dataclass(frozen=True)
class LikelihoodMeasurement(Measurement):
    """A measurement with the user's own log p(y | x). `value` keeps NaN for what is missing."""

    value: Array
    log_density: ModelFunction

    def log_likelihood(self, points: Array) -> Array:
        return self.log_density(points)[0]

    def gradient(self, points: Array, spreads: Array) -> tuple[Array, Array]:
        return self.log_density.linearize(points)

    @property
    def is_recorded(self) -> bool:
        return self.log_density.is_recorded

    def composed(self, change: Callable[[ModelFunction], ModelFunction]) -> Measurement:
        return replace(self, log_density=change(self.log_density))

    def frozen(self) -> "LikelihoodMeasurement":
        return replace(self, log_density=self.log_density.frozen())


def _changed_later(
    make: Callable[[], ModelFunction] | None, change: Callable[[ModelFunction], ModelFunction]
) -> Callable[[], ModelFunction] | None:
    return make and (lambda: change(make()))


def _needs(what: str) -> NoReturn:
    raise NotApplicable(f"the filter needs {what}")
