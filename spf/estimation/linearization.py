"""Linear stand-ins for a function over a Gaussian, and the Kalman algebra on them.

Everything is in square-root form and in the Gaussian's own whitened coordinates u, so no
covariance is ever subtracted from another.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.jit import Buffer, Callback, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import is_finite, larger, smaller, wrapped
from spf.jit.matrices import add_multiple, corner, dot, multiply, observe, place, triangularize
from spf.models.innovation import Innovation
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.angles import periods
from spf.numerics.elementary import log
from spf.numerics.linalg import checked_cholesky, products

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


def regress(
    function: Callable[[Array], Array], over: Gaussian, rule: Rule, period: Array
) -> Linear:
    """Statistical linearisation of a function whose values have these periods, or 0.

    The points draw in until all lie in the function's domain, and until no angle turns so far
    that wrapping would fold it back.
    """
    value, slope, scatter, is_finite = _regress(
        function, over.mean, over.factor, rule.points, rule.weights, period
    )
    if not is_finite:
        raise Breakdown("the model is not finite at the estimate")
    return Linear(value, slope, scatter)


@kernel(Callback, "n", "n d", "d P", "P", "m")
def _regress(
    function: Callback,
    mean: Buffer,
    factor: Buffer,
    points: Buffer,
    weights: Buffer,
    period: Buffer,
) -> Any:
    (size, rank), (count,), (rows,) = factor.shape, weights.shape, period.shape
    means, slopes, scatter = empty(rows), empty(rows, rank), empty(rows, count)
    arms, states, weighted = scratch(size, count).fill(0.0), empty(size, count), scratch(count)
    multiply(arms, factor, points)
    has_angles, is_done = dot(period, period) > 0, Variable(count == 0)
    reach = Variable(where(has_angles, NEARBY, 1.0))
    for attempt in span(where(has_angles, 0, 1), 13):
        with when(~is_done):
            for i in span(size):
                add_multiple(states[i].fill(mean[i]), reach, arms[i])
            values = function(states, gives=(rows, count))
            total = Variable(0.0)
            turn = Variable(0.0)
            for row in span(rows):
                given, own = values[row], scatter[row]
                for p in span(count):
                    own[p] = wrapped(given[p] - given[0], period[row])
                    turn.set(larger(where(period[row] > 0, abs(own[p]), 0.0), turn))
                shift = dot(weights, own)
                for block in blocks(count):
                    own[block] = own[block] - shift
                    weighted[block] = own[block] * weights[block]
                for i in span(rank):
                    slope = dot(weighted, points[i])
                    add_multiple(own, -slope, points[i])
                    slopes[row, i] = slope / reach
                for block in blocks(count):
                    own[block] = own[block] * weights[block].sqrt()
                means[row] = given[0] + shift
                total += means[row]
            # The first attempt at angles is from nearby, and only finds how fast they turn.
            is_done.set((attempt > 0) & is_finite(total))
            reach.set(where(attempt > 0, reach / 2, smaller(WIDEST_TURN * NEARBY / turn, 1.0)))
    return means, slopes, scatter, is_done & (count > 0)


def additive_over(prior: Gaussian, measurement: Measurement) -> Measurement:
    """The measurement itself or, if its noise depends on the state, with that noise averaged."""
    if measurement.is_additive:
        return measurement
    rule = sigma_points(prior.rank)
    return measurement.as_additive(Cloud(prior.from_normal(rule.points), log(rule.weights)))


def tangent_error(
    prior: Gaussian, measurement: Measurement, at: Array | None = None, base: Array | None = None
) -> Linear:
    """The error y − h(x), linearised at the state `base`, moved by the whitened step `at`.

    By default that is the mean.
    """
    errors, slopes = _tangent(
        measurement.function.jets,
        measurement.value,
        measurement.noise.mean,
        measurement.periods,
        prior.mean,
        prior.factor,
        prior.mean if base is None else base,
        Gaussian.standard(prior.rank).mean if at is None else at,
    )
    return Linear(errors, slopes)


def error_line(
    jet: Buffer, reading: Any, centre: Any, period: Any, factor: Buffer, slope: Buffer
) -> Any:
    """Inside a kernel: a reading's error, from its jet. `slope` gets that of the error in u."""
    slope.fill(0.0)
    for k in span(factor.shape[0]):
        add_multiple(slope, -jet[1 + k], factor[k])
    return wrapped(reading - jet[0], period, centre)


@kernel(Callback, "m", "m", "m", "n", "n r", "n", "r")
def _tangent(
    jets: Callback,
    readings: Buffer,
    centres: Buffer,
    period: Buffer,
    mean: Buffer,
    factor: Buffer,
    base: Buffer,
    at: Buffer,
) -> Any:
    (seen,), (size, rank) = readings.shape, factor.shape
    errors, slopes, point, back = empty(seen), empty(seen, rank), empty(size, 1), scratch(size)
    for i in span(size):
        point[i, 0], back[i] = base[i] + dot(at, factor[i]), mean[i] - base[i]
    rows = jets(point, gives=(seen * (1 + size), 1)).reshape(seen, 1 + size)
    for i in span(seen):
        error = error_line(rows[i], readings[i], centres[i], period[i], factor, slopes[i])
        errors[i] = error - dot(at, slopes[i]) - dot(back, rows[i].after(1))
    return errors, slopes


def regressed_error(prior: Gaussian, measurement: Measurement, rule: Rule) -> Linear:
    """The error y − h(x), regressed over the points of `rule`."""
    period = measurement.periods
    value, slope, scatter = regress(measurement.function.values, prior, rule, period)
    errors, slopes = _errors(measurement.value, measurement.noise.mean, period, value, slope)
    return Linear(errors, slopes, scatter)


@kernel("m", "m", "m", "m", "m r")
def _errors(readings: Buffer, centres: Buffer, period: Buffer, value: Buffer, slope: Buffer) -> Any:
    errors, slopes = empty(*value.shape), empty(*slope.shape).fill(0.0)
    add_multiple(slopes.flat, -1.0, slope.flat)
    for i in span(value.shape[0]):
        errors[i] = wrapped(readings[i] - value[i], period[i], centres[i])
    return errors, slopes


def condition(prior: Gaussian, error: Linear, noise: Gaussian) -> Conditioned:
    """The Kalman update: `prior`, given that `error` is a draw of `noise`."""
    value, slope, scatter = error
    mean, factor, log_likelihood, nis, innovation, spread, gain = _update(
        prior.mean, prior.factor, value, slope, noise.mean, noise.factor,
        _no_columns(len(value)) if scatter is None else scatter,
    )  # fmt: skip
    if not math.isfinite(gain):
        raise Breakdown("the sensor or its derivative is not finite at the estimate")
    density = Gaussian.from_factor(mean, factor)
    return Conditioned(
        density, log_likelihood, Innovation.of(nis, innovation, spread), gain > SHARPEST
    )


@lru_cache
def _no_columns(rows: int) -> Array:
    return np.empty((rows, 0))


@kernel("n", "n r", "m", "m r", "m", "m q", "m k")
def _update(
    mean: Buffer, factor: Buffer, value: Buffer, slope: Buffer,
    noise_mean: Buffer, noise: Buffer, scatter: Buffer,
) -> Any:  # fmt: skip
    """Also gives the NIS with its mean and covariance, and the most that any spread shrank by."""
    (size, rank), (seen,), noises = factor.shape, value.shape, noise.shape[1] + scatter.shape[1]
    rows = scratch(seen + rank, noises + rank).fill(0.0)
    place(rows, noise)
    place(rows, scatter, 0, noise.shape[1])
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


@kernel("n n", "n n")
def is_strained(prior_cov: Buffer, posterior_cov: Buffer) -> Any:
    """Whether an update shrank some spread by more than floating point can follow."""
    has_shrunk = Variable(False)
    for i in span(prior_cov.shape[0]):
        has_shrunk.set(has_shrunk | (prior_cov[i, i] > SHARPEST**2 * posterior_cov[i, i]))
    return has_shrunk


def tangent_prediction(state: Gaussian, transition: Transition) -> Gaussian:
    return tangent_move(state, transition, state.mean)[0]


def tangent_move(state: Gaussian, transition: Transition, at: Array) -> tuple[Gaussian, Array]:
    """The moved state by the tangent `at` a point, and its slope in u and then in the noise."""
    noise, jets = transition.noise.gaussian, transition.function.jets
    mean, deviations, factor, is_safe = _moved(
        jets, state.mean, state.factor, at, noise.mean, noise.factor, transition.additive
    )
    if is_safe:
        return Gaussian.from_factor(mean, factor), deviations
    if not np.isfinite(mean).all():
        raise Breakdown("the dynamics are not finite at the estimate")
    return Gaussian.from_deviations(mean, deviations), deviations


@kernel(Callback, "n", "n r", "n", "q", "q k", int)
def _moved(
    jets: Callback, mean: Buffer, factor: Buffer, at: Buffer,
    push: Buffer, pushes: Buffer, is_added: Any,
) -> Any:  # fmt: skip
    """The new mean, deviations whose products give its covariance, and their `safe_cholesky`."""
    (size, rank), (noises, columns) = factor.shape, pushes.shape
    inputs = size + where(is_added != 0, 0, noises)
    added = where(is_added != 0, smaller(noises, size), 0)
    point, moved, deviations = empty(inputs, 1), empty(size), empty(size, rank + columns).fill(0.0)
    add_multiple(point.flat.fill(0.0), 1.0, at)
    add_multiple(point.flat.after(size), 1.0, push, inputs - size)
    rows = jets(point, gives=(size * (1 + inputs), 1)).reshape(size, 1 + inputs)
    for i in span(size):
        moved[i] = rows[i, 0]
        for k in span(size):
            moved[i] = moved[i] + where(mean[k] == at[k], 0.0, rows[i, 1 + k] * (mean[k] - at[k]))
            add_multiple(deviations[i], rows[i, 1 + k], factor[k])
        for k in span(inputs - size):
            add_multiple(deviations[i].after(rank), rows[i, 1 + size + k], pushes[k])
    for i in span(added):
        moved[i] = moved[i] + push[i]
        add_multiple(deviations[i].after(rank), 1.0, pushes[i])
    return moved, deviations, *checked_cholesky(products(deviations), moved)


def unscented_move(state: Gaussian, transition: Transition, kappa: float | None = None) -> Linear:
    """The moved state, regressed on the state and then the noise."""
    noise, period = transition.noise.gaussian, periods(len(state.mean), transition.angles)
    if not transition.additive:
        both = Gaussian.from_factor(
            np.concatenate([state.mean, noise.mean]), _side_by_side(state.factor, noise.factor)
        )
        return regress(transition.function.values, both, sigma_points(both.rank, kappa), period)
    value, slope, scatter = regress(
        transition.function.values, state, sigma_points(state.rank, kappa), period
    )
    return Linear(value + noise.mean, np.concatenate([slope, noise.factor], axis=1), scatter)


def _side_by_side(first: Array, second: Array) -> Array:
    """The factor of two independent Gaussians together."""
    both = np.zeros(np.add(first.shape, second.shape))
    both[: len(first), : first.shape[1]], both[len(first) :, first.shape[1] :] = first, second
    return both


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
    return measurement.nis_of_moments(value, _covariance(slope, scatter))


@kernel("m r", "m k")
def _covariance(slope: Buffer, scatter: Buffer) -> Any:
    both = scratch(slope.shape[0], slope.shape[1] + scatter.shape[1])
    place(both, slope)
    place(both, scatter, 0, slope.shape[1])
    return products(both)
