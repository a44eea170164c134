"""Linearisation by regression over sigma points, and the UKF's prediction."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.estimation.kalman.linearization import Linear
from spf.geometry.space import Space
from spf.jit import Buffer, Callback, Variable, empty, kernel, routine, scratch, span, when, where
from spf.jit.buffers import items_or_blocks, require_equal
from spf.jit.elementary import is_finite, maximum, minimum, wrap_periodic
from spf.jit.matrices import add_multiple, add_product, copy_into, dot, side_by_side
from spf.models.innovation import Innovation
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.elementary import log
from spf.numerics.linalg import emit_gram

PROBE_SCALE = 1 / 64  # of the sigma points, in a first trial that finds how fast any angles turn
MAX_TURN = 3.0  # radians from the first point, which is short of where an angle would wrap
MAX_TRIALS = 12


class SigmaPoints(NamedTuple):
    """Points (n, P) and weights (P,) whose mean is 0 and whose covariance is I."""

    points: Array
    weights: Array


@lru_cache
def sigma_points(size: int, kappa: float | None = None) -> SigmaPoints:
    """The 2n + 1 points of the unscented transform (Julier and Uhlmann, 1997).

    The first is 0, with weight κ / (n + κ). The others are ±√(n + κ) along each axis, with weights
    1 / (2 (n + κ)). By default κ = max(3 − n, 0).
    """
    return SigmaPoints(*_sigma_points(size, as_number(kappa)))


def as_number(kappa: float | None) -> float:
    """κ for a kernel, to which NaN stands for the default."""
    return math.nan if kappa is None else kappa


@routine
def emit_sigma_points(size: Any, kappa: Any) -> tuple[Buffer, Buffer]:
    kappa = where(is_finite(kappa) & (size > 0), kappa, maximum(3.0 - size, 0.0))
    points, weights = empty(size, 2 * size + 1).fill(0.0), empty(2 * size + 1)
    weights.fill(0.5 / (size + kappa))[0] = kappa / (size + kappa)
    reach = (size + kappa).sqrt()
    for i in span(size):
        points[i, 1 + i], points[i, 1 + size + i] = reach, -reach
    return points, weights


_sigma_points = kernel(int, float)(emit_sigma_points)


def emit_regress(
    function: Callable[..., Buffer],
    mean: Buffer,
    factor: Buffer,
    points: Buffer,
    weights: Buffer,
    period: Buffer,
) -> Any:
    """Statistical linear regression (Lefebvre, Bruyninckx and De Schutter, 2002), inside a kernel.

    With fᵢ = function(m + L uᵢ) at the `points` uᵢ, which have `weights` wᵢ, it returns

        value = Σ wᵢ fᵢ        jacobian = Σ wᵢ (fᵢ − value) uᵢᵀ

    the residual factor, whose column i is √wᵢ (fᵢ − value − jacobian · uᵢ), and whether it could.
    The points are drawn in toward the mean until all lie in the function's domain, and no output
    that has a `period` turns far enough to wrap.
    """
    (size, rank), (count,), (rows,) = factor.shape, weights.shape, period.shape
    value, jacobian, residual_factor = empty(rows), empty(rows, rank), empty(rows, count)
    offsets, states, weighted = scratch(size, count).fill(0.0), empty(size, count), scratch(count)
    add_product(offsets, factor, points)
    for p in items_or_blocks(roots := scratch(count)):
        roots[p] = weights[p].sqrt()
    has_angles, is_done = dot(period, period) > 0, Variable(count == 0)
    scale = Variable(where(has_angles, PROBE_SCALE, 1.0))
    for trial in span(where(has_angles, 0, 1), 1 + MAX_TRIALS):  # trial 0 only probes the angles
        with when(~is_done):
            for i in span(size):
                add_multiple(states[i].fill(mean[i]), scale, offsets[i])
            outputs = function(states, gives=(rows, count))
            total, turn = Variable(0.0), Variable(0.0)
            for row in span(rows):
                output, residuals = outputs[row], residual_factor[row]
                for p in span(count):
                    residuals[p] = wrap_periodic(output[p] - output[0], period[row])
                    turn.set(maximum(where(period[row] > 0, abs(residuals[p]), 0.0), turn))
                shift = dot(weights, residuals)
                for p in items_or_blocks(residuals):
                    residuals[p] = residuals[p] - shift
                    weighted[p] = residuals[p] * weights[p]
                for i in span(rank):
                    coefficient = dot(weighted, points[i])
                    add_multiple(residuals, -coefficient, points[i])
                    jacobian[row, i] = coefficient / scale
                for p in items_or_blocks(residuals):
                    residuals[p] = residuals[p] * roots[p]
                value[row] = output[0] + shift
                total += value[row]
            is_done.set((trial > 0) & is_finite(total))
            scale.set(where(trial > 0, scale / 2, minimum(MAX_TURN * PROBE_SCALE / turn, 1.0)))
    return value, jacobian, residual_factor, is_done & (count > 0)


def regress_error(prior: Gaussian, measurement: Measurement, rule: SigmaPoints) -> Linear:
    """The error y − h(x) over the prior, with h regressed over the points of the `rule`."""
    function = _without_jumps(measurement.function.values, measurement.space)
    sensor = function, measurement.value, measurement.noise.mean, measurement.periods
    return _checked(*_regress_error(*sensor, prior.mean, prior.factor, *rule))


def emit_regress_error(
    function: Callable[..., Buffer],
    y: Buffer,
    noise_mean: Buffer,
    period: Buffer,
    mean: Buffer,
    factor: Buffer,
    *rule: Buffer,
) -> Any:
    predicted, jacobian, *rest = emit_regress(function, mean, factor, rule[0], rule[1], period)
    errors, negated = empty(*predicted.shape), empty(*jacobian.shape).fill(0.0)
    add_multiple(negated.flat, -1.0, jacobian.flat)
    for i in span(predicted.shape[0]):
        errors[i] = wrap_periodic(y[i] - predicted[i], period[i], noise_mean[i])
    return errors, negated, *rest


_regress_error = kernel(Callback, "m", "m", "m", "n", "n d", "d P", "P")(emit_regress_error)


def regress_move(state: Gaussian, transition: Transition, kappa: float | None = None) -> Linear:
    """The moved state, regressed on the whitened state and then on the whitened process noise.

    Noise that is not additive gets sigma points of its own, in an augmented state.
    """
    noise, space = transition.noise.gaussian, transition.space
    function = _without_jumps(transition.function.values, space)
    moments = state.mean, state.factor, noise.mean, noise.factor
    settings = space.periods(state.size), transition.additive, as_number(kappa)
    return _checked(*_regress_move(function, *moments, *settings))


def emit_regress_move(
    function: Callable[..., Buffer],
    mean: Buffer,
    factor: Buffer,
    noise_mean: Buffer,
    noise_factor: Buffer,
    period: Buffer,
    is_additive: Any,
    kappa: Any,
) -> Any:
    (size, rank), (noise_size, noise_rank) = factor.shape, noise_factor.shape
    joined = is_additive == 0
    centre = scratch(size + joined * noise_size)
    augmented = scratch(centre.shape[0], rank + joined * noise_rank).fill(0.0)
    centre.before(size).assign(mean)
    copy_into(augmented, factor)
    with when(joined):
        centre.after(size).assign(noise_mean)
        copy_into(augmented, noise_factor, size, rank)
    rule = emit_sigma_points(augmented.shape[1], kappa)
    value, slopes, *rest = emit_regress(function, centre, augmented, *rule, period)
    jacobian = empty(size, rank + noise_rank)
    copy_into(jacobian, slopes)
    with when(~joined):
        require_equal([(noise_size, size)])
        add_multiple(value, 1.0, noise_mean)
        copy_into(jacobian, noise_factor, 0, rank)
    return value, jacobian, *rest


_regress_move = kernel(Callback, "n", "n r", "q", "q k", "n", int, float)(emit_regress_move)


def _without_jumps(function: Callable[[Array], Array], space: Space) -> Callable[[Array], Array]:
    return (lambda points: space.across_charts(function(points))) if space.charts else function


def _checked(value: Array, jacobian: Array, residual_factor: Array, is_finite: bool) -> Linear:
    if not is_finite:
        raise Breakdown("the model is not finite at the estimate")
    return Linear(value, jacobian, residual_factor)


def predict_unscented(
    state: Gaussian, transition: Transition, kappa: float | None = None
) -> Gaussian:
    """The UKF's prediction: the Gaussian with the moments of the moved sigma points."""
    moved = regress_move(state, transition, kappa)
    return Gaussian.from_deviations(moved.value, moved.deviations)


def with_additive_noise(prior: Gaussian, measurement: Measurement) -> Measurement:
    """The measurement, with any noise that depends on the state averaged over the prior."""
    if measurement.is_additive:
        return measurement
    rule = sigma_points(prior.rank)
    return measurement.as_additive(Cloud(prior.from_normal(rule.points), log(rule.weights)))


def unscented_nis(prior: Gaussian, measurement: Measurement) -> float:
    """The NIS that a UKF would find, or NaN if it could not run. It costs no random draws."""
    if not measurement.has_function:
        return np.nan
    try:
        measurement = with_additive_noise(prior, measurement)
        error = regress_error(prior, measurement, sigma_points(prior.rank))
    except Breakdown:
        return np.nan
    if (noise := measurement.noise.gaussian).long_scales is not None:
        return Innovation.of_many(error.value - noise.mean, noise.std, error.deviations)
    return measurement.nis_of_moments(
        error.value, _covariance(error.jacobian, error.residual_factor)
    )


@kernel("m r", "m k")
def _covariance(jacobian: Buffer, residual_factor: Buffer) -> Any:
    return emit_gram(side_by_side(jacobian, residual_factor))
