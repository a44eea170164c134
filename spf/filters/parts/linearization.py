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
from spf.linear import gram, product
from spf.measurement import Measurement
from spf.native import Buffer, Variable, empty, kernel, scratch, span, when
from spf.native.elementary import is_finite, larger, wrapped
from spf.native.matrices import add_multiple, corner, dot, multiply, observe, place, triangularize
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
    reach = 1.0
    if angles:
        turn = _widest_turn(function(NEARBY * rule.points), angles) / NEARBY
        reach = WIDEST_TURN / turn if turn > WIDEST_TURN else 1.0
    for _ in range(12):
        values = function(rule.points if reach == 1 else reach * rule.points)
        mean, slope, scatter, is_finite = _regression(
            values, periods(len(values), tuple(angles)), *rule
        )
        if is_finite:
            return Linear(mean, slope if reach == 1 else slope / reach, scatter)
        reach /= 2
    raise Breakdown("the model is not finite at the estimate")


def _widest_turn(values: Array, angles: Sequence[int]) -> float:
    rows = [values[row].tolist() for row in angles]
    turns = [abs((angle - row[0] + math.pi) % math.tau - math.pi) for row in rows for angle in row]
    return max([0.0, *turns])  # which passes over NaN


def fit_line(values: Buffer, period: Any, points: Buffer, weights: Buffer, slope: Buffer) -> Any:
    """Inside a kernel: the mean of one output's `values` at a rule's points.

    `slope` is filled, and `values` become the weighted scatter about that line.
    """
    (size, count), centre, mean = points.shape, values[0], Variable(0.0, wide=values.wide)
    for p in span(count):
        values[p] = offset = wrapped(values[p] - centre, period)
        mean += weights[p] * offset
    for p in span(count):
        values[p] = values[p] - mean
    for i in span(size):
        total = Variable(0.0, wide=values.wide)
        for p in span(count):
            total += values[p] * (weights[p] * points[i, p])
        slope[i] = total
        add_multiple(values, -total, points[i])
    for p in span(count):
        values[p] = values[p] * weights[p].sqrt()
    return centre + mean


@kernel("m P", "m", "d P", "P")
def _regression(values: Buffer, period: Buffer, points: Buffer, weights: Buffer) -> Any:
    (size, count), total = values.shape, Variable(0.0)
    mean, slope, scatter = empty(size), empty(size, points.shape[0]), empty(size, count)
    place(scatter, values)
    with when(count > 0):
        for row in span(size):
            mean[row] = fit_line(scatter[row], period[row], points, weights, slope[row])
            total += mean[row]
    return mean, slope, scatter, is_finite(total)


def additive_over(prior: Gaussian, measurement: Measurement) -> Measurement:
    """The measurement itself or, if its noise depends on the state, with that noise averaged."""
    if measurement.is_additive:
        return measurement
    rule = sigma_points(prior.rank)
    return measurement.as_additive(Cloud(prior.from_normal(rule.points), np.log(rule.weights)))


def tangent_error(prior: Gaussian, measurement: Measurement, at: Array | None = None) -> Linear:
    """The error y − h(x), linearised at the whitened point `at`: by default, the mean."""
    predicted, jacobians = measurement.linearize(
        prior.mean[:, None] if at is None else prior.from_normal(at[:, None])
    )
    errors, slope = measurement.errors(predicted), product(jacobians[0], prior.factor)
    if at is not None:
        errors += product(slope, at[:, None])
    return Linear(errors[:, 0], -slope)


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
    return bool((prior.std**2 > SHARPEST**2 * posterior_cov.diagonal()).any())


def tangent_prediction(state: Gaussian, transition: Transition) -> Gaussian:
    noise = transition.noise.gaussian
    if transition.additive:
        moved, by_state = transition.function.linearize(state.mean[:, None])
        mean, pushes = moved[:, 0] + noise.mean, noise.factor
    else:
        moved, by_state, by_noise = transition.linearize(state.mean[:, None], noise.mean[:, None])
        mean, pushes = moved[:, 0], product(by_noise[0], noise.factor)
    if not math.isfinite(sum(mean.tolist())):
        raise Breakdown("the dynamics are not finite at the estimate")
    return Gaussian.from_deviations(mean, product(by_state[0], state.factor), pushes)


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
    return measurement.nis_of_moments(value, gram(np.concatenate([slope, scatter], axis=1)))
