"""Linear stand-ins for a function over a Gaussian, and the Kalman algebra on them.

Everything is in square-root form and in the Gaussian's own whitened coordinates u, so no
covariance is ever subtracted from another.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spf.angles import unbroken, wrap
from spf.arrays import Array
from spf.densities.cloud import Cloud
from spf.densities.gaussian import LOG_TURN, Gaussian
from spf.errors import Breakdown
from spf.innovation import Innovation
from spf.measurement import Measurement
from spf.transition import Transition

NEARBY = 1 / 64
WIDEST_TURN = 3.0
SHARPEST = 1e12  # a prediction's spread over the noise's


class Linear(NamedTuple):
    """f(u) ≈ value + slope · u + scatter · e, for independent standard normal u and e."""

    value: Array
    slope: Array
    scatter: Array | None = None


class Conditioned(NamedTuple):
    density: Gaussian
    log_likelihood: float
    nis: Innovation
    is_strained: bool  # the update shrank the spread by more than floating point can follow


class Rule(NamedTuple):
    """Weighted points with a mean of 0 and a covariance of I."""

    points: Array
    weights: Array


@lru_cache
def sigma_points(size: int, kappa: float | None = None) -> Rule:
    """The unscented transform's points, the centre first. κ is 3 − n by default, at least 0."""
    kappa = max(3 - size, 0) if kappa is None or size == 0 else kappa
    arms = np.sqrt(size + kappa) * np.eye(size)
    weights = np.array([kappa, *[0.5] * (2 * size)]) / (size + kappa)
    return Rule(np.hstack([np.zeros((size, 1)), arms, -arms]), weights)


def regress(function: Callable[[Array], Array], rule: Rule, angles: Sequence[int]) -> Linear:
    """Statistical linearisation.

    The points draw in until all lie in the function's domain, and until none of its `angles`
    turns so far that wrapping would fold it back.
    """
    widest = 1.0
    if angles:
        near = function(NEARBY * rule.points)[list(angles)]
        turn = np.fmax.reduce(abs(wrap(near - near[:, :1])), axis=None) / NEARBY
        widest = WIDEST_TURN / turn if turn > WIDEST_TURN else 1.0
    for reach in (widest * 0.5**halvings for halvings in range(12)):
        values = unbroken(function(reach * rule.points), angles)
        if np.isfinite(values).all():
            mean = values[:, 0] + (values - values[:, :1]) @ rule.weights
            deviations = values - mean[:, None]
            slope = (deviations * rule.weights) @ rule.points.T
            scatter = (deviations - slope @ rule.points) * np.sqrt(rule.weights)
            return Linear(mean, slope / reach, scatter)
    raise Breakdown("the model is not finite at the estimate")


def additive_over(prior: Gaussian, measurement: Measurement) -> Measurement:
    """The measurement itself or, if its noise depends on the state, with that noise averaged."""
    if measurement.is_additive:
        return measurement
    rule = sigma_points(prior.rank)
    return measurement.as_additive(Cloud(prior.from_normal(rule.points), np.log(rule.weights)))


def tangent_error(prior: Gaussian, measurement: Measurement, at: Array | None = None) -> Linear:
    """The error y − h(x), linearised at the whitened point `at`: by default, the mean."""
    at = np.zeros(prior.rank) if at is None else at
    predicted, jacobians = measurement.linearize(prior.from_normal(at[:, None]))
    slope = -jacobians[0] @ prior.factor
    return Linear(measurement.errors(predicted)[:, 0] - slope @ at, slope)


def regressed_error(prior: Gaussian, measurement: Measurement, rule: Rule) -> Linear:
    """The error y − h(x), regressed over the points of `rule`."""

    def errors(normals: Array) -> Array:
        return measurement.errors_at(prior.from_normal(normals))

    return regress(errors, rule, measurement.angles)


def condition(prior: Gaussian, error: Linear, noise: Gaussian) -> Conditioned:
    """The Kalman update: `prior`, given that `error` is a draw of `noise`."""
    if not np.isfinite(error.value.sum() + error.slope.sum()):
        raise Breakdown("the sensor or its derivative is not finite at the estimate")
    if error.scatter is not None:
        noise = Gaussian.from_deviations(noise.mean, noise.factor, error.scatter)
    outputs, gains, inputs = np.linalg.svd(noise.whitener @ error.slope)
    innovation = noise.whitener @ (noise.mean - error.value) @ outputs
    seen, variances = len(gains), 1 + gains * gains
    factor = prior.factor @ inputs.T
    mean = prior.mean + factor[:, :seen] @ (gains * innovation[:seen] / variances)
    deviations = np.sqrt(variances)
    factor[:, :seen] /= deviations
    innovation[:seen] /= deviations
    spread = error.slope @ error.slope.T + noise.cov
    nis = Innovation.of(innovation @ innovation, error.value - noise.mean, spread)
    log_volume = noise.log_volume + float(np.log(deviations).sum())
    log_likelihood = -0.5 * (nis + noise.rank * LOG_TURN) - log_volume
    return Conditioned(
        Gaussian.from_factor(mean, factor), log_likelihood, nis, bool(seen and gains[0] > SHARPEST)
    )


def is_strained(prior: Gaussian, posterior_cov: Array) -> bool:
    """Whether an update shrank some spread by more than floating point can follow."""
    return bool((prior.std**2 > SHARPEST**2 * posterior_cov.diagonal()).any())


def tangent_prediction(state: Gaussian, transition: Transition) -> Gaussian:
    noise = transition.noise.gaussian
    moved, by_state, by_noise = transition.linearize(state.mean[:, None], noise.mean[:, None])
    if not np.isfinite(moved).all():
        raise Breakdown("the dynamics are not finite at the estimate")
    return Gaussian.from_deviations(
        moved[:, 0], by_state[0] @ state.factor, by_noise[0] @ noise.factor
    )


def unscented_move(state: Gaussian, transition: Transition, kappa: float | None = None) -> Linear:
    """The moved state, regressed on the state and then the noise."""
    noise = transition.noise.gaussian
    rule = sigma_points(state.rank + (0 if transition.additive else noise.rank), kappa)

    def move(normals: Array) -> Array:
        own, rest = normals[: state.rank], normals[state.rank :]
        push = noise.mean[:, None] if transition.additive else noise.from_normal(rest)
        return transition(state.from_normal(own), push)

    moved = regress(move, rule, transition.angles)
    if transition.additive:
        return moved._replace(slope=np.hstack([moved.slope, noise.factor]))
    return moved


def as_gaussian(linear: Linear) -> Gaussian:
    return Gaussian.from_deviations(linear.value, *(p for p in linear[1:] if p is not None))


def unscented_nis(prior: Gaussian, measurement: Measurement) -> float:
    if not measurement.has_function:
        return np.nan
    try:
        measurement = additive_over(prior, measurement)
        value, slope, scatter = regressed_error(prior, measurement, sigma_points(prior.rank))
    except Breakdown:
        return np.nan
    assert scatter is not None
    return measurement.nis_of_moments(value, slope @ slope.T + scatter @ scatter.T)
