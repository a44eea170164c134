"""Linearisation by regression over sigma points, and the UKF's prediction."""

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
from spf.jit import Buffer, Callback, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import is_finite, maximum, minimum, wrap_periodic
from spf.jit.matrices import add_multiple, add_product, copy_into, dot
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
    if kappa is None or size == 0:
        kappa = max(3 - size, 0)
    axes = np.sqrt(size + kappa) * np.eye(size)
    weights = np.array([kappa, *[0.5] * (2 * size)]) / (size + kappa)
    return SigmaPoints(np.hstack([np.zeros((size, 1)), axes, -axes]), weights)


def regress(
    function: Callable[[Array], Array], over: Gaussian, rule: SigmaPoints, space: Space, size: int
) -> Linear:
    """Statistical linear regression (Lefebvre, Bruyninckx and De Schutter, 2002).

    With fᵢ = function(m + L uᵢ) at the points uᵢ of the `rule`, which have weights wᵢ,

        value = Σ wᵢ fᵢ        jacobian = Σ wᵢ (fᵢ − value) uᵢᵀ

    and column i of the residual factor is √wᵢ (fᵢ − value − jacobian · uᵢ).

    The function has `size` outputs in this `space`. The points are drawn in toward the mean until
    all lie in the function's domain, and no angle turns far enough to wrap.
    """
    outputs = (lambda points: space.across_charts(function(points))) if space.charts else function
    value, jacobian, residual_factor, is_finite = _regress(
        outputs, over.mean, over.factor, rule.points, rule.weights, space.periods(size)
    )
    if not is_finite:
        raise Breakdown("the model is not finite at the estimate")
    return Linear(value, jacobian, residual_factor)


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
    value, jacobian, residual_factor = empty(rows), empty(rows, rank), empty(rows, count)
    offsets, states, weighted = scratch(size, count).fill(0.0), empty(size, count), scratch(count)
    add_product(offsets, factor, points)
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
                for block in blocks(count):
                    residuals[block] = residuals[block] - shift
                    weighted[block] = residuals[block] * weights[block]
                for i in span(rank):
                    coefficient = dot(weighted, points[i])
                    add_multiple(residuals, -coefficient, points[i])
                    jacobian[row, i] = coefficient / scale
                for block in blocks(count):
                    residuals[block] = residuals[block] * weights[block].sqrt()
                value[row] = output[0] + shift
                total += value[row]
            is_done.set((trial > 0) & is_finite(total))
            scale.set(where(trial > 0, scale / 2, minimum(MAX_TURN * PROBE_SCALE / turn, 1.0)))
    return value, jacobian, residual_factor, is_done & (count > 0)


def regress_error(prior: Gaussian, measurement: Measurement, rule: SigmaPoints) -> Linear:
    """The error y − h(x) over the prior, with h regressed over the points of the `rule`."""
    function, period = measurement.function.values, measurement.periods
    predicted, jacobian, residual_factor = regress(
        function, prior, rule, measurement.space, len(period)
    )
    errors, negated = _errors(
        measurement.value, measurement.noise.mean, period, predicted, jacobian
    )
    return Linear(errors, negated, residual_factor)


@kernel("m", "m", "m", "m", "m r")
def _errors(
    y: Buffer, noise_mean: Buffer, period: Buffer, predicted: Buffer, jacobian: Buffer
) -> Any:
    """y − predicted, with any angles wrapped, and −jacobian."""
    errors, negated = empty(*predicted.shape), empty(*jacobian.shape).fill(0.0)
    add_multiple(negated.flat, -1.0, jacobian.flat)
    for i in span(predicted.shape[0]):
        errors[i] = wrap_periodic(y[i] - predicted[i], period[i], noise_mean[i])
    return errors, negated


def regress_move(state: Gaussian, transition: Transition, kappa: float | None = None) -> Linear:
    """The moved state, regressed on the whitened state and then on the whitened process noise.

    Noise that is not additive gets sigma points of its own, in an augmented state.
    """
    noise, space = transition.noise.gaussian, transition.space
    over = state if transition.additive else _augmented(state, noise)
    moved = regress(
        transition.function.values, over, sigma_points(over.rank, kappa), space, state.size
    )
    if not transition.additive:
        return moved
    jacobian = np.concatenate([moved.jacobian, noise.factor], axis=1)
    return Linear(moved.value + noise.mean, jacobian, moved.residual_factor)


def _augmented(state: Gaussian, noise: Gaussian) -> Gaussian:
    factor = np.zeros((state.size + noise.size, state.rank + noise.rank))
    factor[: state.size, : state.rank] = state.factor
    factor[state.size :, state.rank :] = noise.factor
    return Gaussian.from_factor(np.concatenate([state.mean, noise.mean]), factor)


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
    return measurement.nis_of_moments(
        error.value, _covariance(error.jacobian, error.residual_factor)
    )


@kernel("m r", "m k")
def _covariance(jacobian: Buffer, residual_factor: Buffer) -> Any:
    deviations = scratch(jacobian.shape[0], jacobian.shape[1] + residual_factor.shape[1])
    copy_into(deviations, jacobian)
    copy_into(deviations, residual_factor, 0, jacobian.shape[1])
    return emit_gram(deviations)
