"""Linear stand-ins for a function over a Gaussian, and the Kalman algebra on them.

Everything is in square-root form and in the Gaussian's own whitened coordinates u, so no
covariance is ever subtracted from another.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spf.angles import periods
from spf.arrays import Array
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian
from spf.errors import Breakdown
from spf.innovation import Innovation
from spf.linear import gram, product, spreads
from spf.measurement import Measurement
from spf.native import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.native.elementary import is_finite, larger, smaller, wrapped
from spf.native.matrices import add_multiple, corner, dot, multiply, observe, place, triangularize
from spf.native.values import as_value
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
    reach, points = (
        1.0,
        np.concatenate([rule.points, NEARBY * rule.points], axis=1) if angles else rule.points,
    )
    for _ in range(13):
        values = function(points)
        mean, slope, scatter, turn, is_finite = _regression(
            values, periods(len(values), tuple(angles)), *rule
        )
        if is_finite and turn <= WIDEST_TURN * NEARBY:
            return Linear(mean, slope if reach == 1 else slope / reach, scatter)
        reach = WIDEST_TURN * NEARBY / turn if turn > WIDEST_TURN * NEARBY else reach / 2
        points = reach * rule.points
    raise Breakdown("the model is not finite at the estimate")


@kernel("m found", "m", "d P", "P")
def _regression(values: Buffer, period: Buffer, points: Buffer, weights: Buffer) -> Any:
    """Any values past the rule's own are nearby ones. Also gives the widest turn among those."""
    (size, found), (rank, count) = values.shape, points.shape
    means, slopes, scatter = empty(size), empty(size, rank), empty(size, count)
    weighted, total, turn = (
        scratch(count),
        Variable(where(found >= count, 0.0, math.nan)),
        Variable(0.0),
    )
    for row in span(where((found >= count) & (count > 0), size, 0)):
        given, own = values[row], scatter[row]
        for block in blocks(count):
            own[block] = wrapped(given[block] - given[0], period[row])
        shift = dot(weights, own)
        for block in blocks(count):
            own[block] = own[block] - shift
            weighted[block] = own[block] * weights[block]
        for i in span(rank):
            slopes[row, i] = slope = dot(weighted, points[i])
            add_multiple(own, -slope, points[i])
        for block in blocks(count):
            own[block] = own[block] * weights[block].sqrt()
        means[row] = given[0] + shift
        total += means[row]
        for p in span(count, where(period[row] > 0, found, 0)):
            turn.set(larger(abs(wrapped(given[p] - given[count], period[row])), turn))
    return means, slopes, scatter, turn, is_finite(total)


def additive_over(prior: Gaussian, measurement: Measurement) -> Measurement:
    """The measurement itself or, if its noise depends on the state, with that noise averaged."""
    if measurement.is_additive:
        return measurement
    rule = sigma_points(prior.rank)
    return measurement.as_additive(Cloud(prior.from_normal(rule.points), np.log(rule.weights)))


def tangent_error(prior: Gaussian, measurement: Measurement, at: Array | None = None) -> Linear:
    """The error y − h(x), linearised at the whitened point `at`: by default, the mean."""
    point = prior.mean[:, None] if at is None else prior.from_normal(at[:, None])
    value, slope = _tangent(
        measurement.function.jets(point),
        measurement.value,
        measurement.noise.mean,
        measurement.periods,
        prior.factor,
    )
    return Linear(value if at is None else value - product(slope, at[:, None])[:, 0], slope)


def error_line(
    jet: Buffer, reading: Any, centre: Any, period: Any, factor: Buffer, slope: Buffer
) -> Any:
    """Inside a kernel: a reading's error, from its jet. `slope` gets that of the error in u."""
    slope.fill(0.0)
    for k in span(smaller(factor.shape[0], jet.shape[0] - 1)):
        add_multiple(slope, -jet[1 + k], factor[k])
    return wrapped(reading - jet[0], period, centre)


@kernel("m jet 1", "m", "m", "m", "n r")
def _tangent(
    jets: Buffer, readings: Buffer, centres: Buffer, period: Buffer, factor: Buffer
) -> Any:
    size, rows = readings.shape[0], jets.reshape(*jets.shape[:2])
    errors, slopes = empty(size), empty(size, factor.shape[1])
    for i in span(size):
        errors[i] = error_line(rows[i], readings[i], centres[i], period[i], factor, slopes[i])
    return errors, slopes


def regressed_error(prior: Gaussian, measurement: Measurement, rule: Rule) -> Linear:
    """The error y − h(x), regressed over the points of `rule`."""

    def errors(normals: Array) -> Array:
        return measurement.errors_at(prior.from_normal(normals))

    return regress(errors, rule, measurement.angles)


def condition(prior: Gaussian, error: Linear, noise: Gaussian) -> Conditioned:
    """The Kalman update: `prior`, given that `error` is a draw of `noise`."""
    scatter = (
        noise.factor
        if error.scatter is None
        else np.concatenate([noise.factor, error.scatter], axis=1)
    )
    mean, factor, log_likelihood, *innovation, gain = _update(
        prior.mean, prior.factor, error.value, error.slope, noise.mean, scatter
    )
    if not math.isfinite(gain):
        raise Breakdown("the sensor or its derivative is not finite at the estimate")
    density = Gaussian.from_factor(mean, factor)
    return Conditioned(density, log_likelihood, Innovation.of(*innovation), gain > SHARPEST)


@kernel("n", "n r", "m", "m r", "m", "m k")
def _update(
    mean: Buffer, factor: Buffer, value: Buffer, slope: Buffer, noise_mean: Buffer, scatter: Buffer
) -> Any:
    """Also gives the NIS with its mean and covariance, and the most that any spread shrank by."""
    (size, rank), (seen, noises) = factor.shape, scatter.shape
    rows = scratch(seen + rank, noises + rank).fill(0.0)
    place(rows, scatter)
    place(rows, slope, 0, noises)
    for i in span(rank):
        rows[seen + i, noises + i] = 1.0
    innovation, spread, surprise = empty(seen), empty(seen, seen), scratch(seen)
    for i in span(seen):
        innovation[i], surprise[i] = value[i] - noise_mean[i], noise_mean[i] - value[i]
        for j in span(i + 1):
            spread[i, j] = spread[j, i] = dot(rows[i], rows[j])
    lower, shift = triangularize(rows), scratch(rank).fill(0.0)
    log_likelihood, nis = observe(lower, surprise, shift), dot(surprise, surprise)
    new_mean, new_factor, gain = empty(size), empty(size, rank).fill(0.0), Variable(1 + 0 * nis)
    multiply(new_factor, factor, corner(scratch(rank, rank), lower, seen))
    for i in span(size):
        new_mean[i] = mean[i] + dot(shift, factor[i])
    for i in span(seen, seen + rank):
        gain.set(larger(1 / (lower[i, i] + 1e-300), gain))
    return new_mean, new_factor, log_likelihood, nis, innovation, spread, gain


def is_strained(prior: Gaussian, posterior_cov: Array) -> bool:
    """Whether an update shrank some spread by more than floating point can follow."""
    pairs = zip(prior.std.tolist(), spreads(posterior_cov).tolist(), strict=True)
    return any(before > SHARPEST * after for before, after in pairs)


def tangent_prediction(state: Gaussian, transition: Transition) -> Gaussian:
    noise = transition.noise.gaussian
    if transition.additive:
        jets, offset, pushes = (
            transition.function.jets(state.mean[:, None]),
            noise.mean,
            noise.factor,
        )
    else:
        jets = transition.function.jets(np.concatenate([state.mean, noise.mean])[:, None])
        offset, pushes = 0 * state.mean, product(jets[:, 1 + state.size :, 0], noise.factor)
    mean, deviations, is_finite = _moved(jets, state.factor, offset, pushes)
    if not is_finite:
        raise Breakdown("the dynamics are not finite at the estimate")
    return Gaussian.from_deviations(mean, deviations)


@kernel("n jet 1", "n r", "n", "n q")
def _moved(jets: Buffer, factor: Buffer, offset: Buffer, pushes: Buffer) -> Any:
    (size, rank), rows, total = factor.shape, jets.reshape(*jets.shape[:2]), Variable(0.0)
    mean, deviations = empty(size), empty(size, rank + pushes.shape[1])
    place(deviations, pushes, 0, rank)
    for i in span(size):
        mean[i] = offset[i] - error_line(
            rows[i], 0.0, 0.0, as_value(0.0), factor, deviations[i].before(rank)
        )
        total += mean[i]
    return mean, deviations, is_finite(total)


def unscented_move(state: Gaussian, transition: Transition, kappa: float | None = None) -> Linear:
    """The moved state, regressed on the state and then the noise."""
    noise = transition.noise.gaussian
    rule = sigma_points(state.rank + (0 if transition.additive else noise.rank), kappa)

    def move(normals: Array) -> Array:
        own, rest = normals[: state.rank], normals[state.rank :]
        return transition(state.from_normal(own), noise.from_normal(rest))

    def move_alone(normals: Array) -> Array:
        return transition.function(state.from_normal(normals))

    if not transition.additive:
        return regress(move, rule, transition.angles)
    value, slope, scatter = regress(move_alone, rule, transition.angles)
    return Linear(value + noise.mean, np.concatenate([slope, noise.factor], axis=1), scatter)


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
    return measurement.nis_of_moments(value, gram(np.concatenate([slope, scatter], axis=1)))
