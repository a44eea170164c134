"""Many small nonlinear least-squares problems, solved side by side by damped Gauss-Newton steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.estimation.kalman.linearization import emit_error
from spf.jit import Buffer, Callback, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import is_finite, maximum, minimum
from spf.jit.loops import Block
from spf.jit.matrices import (
    add_multiple,
    back_substitute,
    copy_into,
    dot,
    triangularize,
)
from spf.models.measurement import Measurement
from spf.numerics.linalg import emit_affine

MIN_STEP_SIZE = 1e-3  # as a share of the full Gauss-Newton step
MODE_TOLERANCE = 1e-4  # the fall in cost at which the search for a posterior's mode ends


class LinearizedResiduals(NamedTuple):
    """Residuals r (m, S) and their Jacobians (S, m, d), at S points u of d unknowns.

    If the residuals only model a cost that is no sum of squares, that cost is |r|² + `excess`.
    """

    residuals: Array
    jacobians: Array
    excess: Array | float = 0.0

    def packed(self) -> Array:
        """One array (m (1 + d) + 1, S): each residual and its gradient, and last the excess."""
        jets = np.concatenate([self.residuals[:, None], self.jacobians.transpose(1, 2, 0)], axis=1)
        count = jets.shape[2]
        return np.concatenate([jets.reshape(-1, count), np.full((1, count), self.excess)])


ResidualFunction = Callable[[Array], Array]  # from points u (d, S) to the `packed` array there


class Solutions(NamedTuple):
    """Where each of S searches ended, with the residuals and their Jacobians there."""

    points: Array
    residuals: Array
    jacobians: Array
    costs: Array  # infinite where a search never found the function's domain
    decrements: Array  # the fall in cost that one more step predicts


def solve_least_squares(
    residuals: ResidualFunction,
    anchors: Array,
    targets: Array,
    steps: int,
    tolerance: float,
    max_length: float | None = None,
) -> Solutions:
    """Minimise |u − a|² + |r(u) − b|² from u = a, for each column a of `anchors`, b of `targets`.

    With J the Jacobian of r, each step is the Gauss-Newton one (Nocedal and Wright, 2006):

        u ← u + α (I + Jᵀ J)⁻¹ [Jᵀ (b − r(u)) + a − u]

    α starts at 1. A step that raises the cost is undone, and tried again with α / 4, while one that
    lowers it doubles α, up to 1. So each of the `steps` takes one call of `residuals`, for all the
    columns. No step is longer than `max_length`. The search ends early when no step predicts a fall
    in cost of over `tolerance`.
    """
    points, jets, costs, decrements = _minimize(
        residuals, anchors, targets, steps, tolerance, max_length or math.inf
    )
    return Solutions(points, jets[:, 0], jets[:, 1:].transpose(2, 0, 1), costs, decrements)


def posterior_mode(measurement: Measurement, prior: Gaussian, steps: int = 20) -> Array:
    """The posterior's mode that lies downhill from the prior's mean, in whitened coordinates."""
    anchor, target = np.zeros((prior.rank, 1)), np.zeros((len(measurement.value), 1))
    residuals = sensor_residuals(measurement, prior)
    return _minimize(residuals, anchor, target, steps, MODE_TOLERANCE, math.inf)[0].ravel()


def sensor_residuals(measurement: Measurement, over: Gaussian) -> ResidualFunction:
    """The function r(u) = √R⁻¹ (y − h(m + L u) − w̄), for `over` = N(m, L Lᵀ) and noise N(w̄, R)."""
    noise = measurement.noise.gaussian
    sensor = measurement.function.jets, measurement.value, measurement.periods
    whitener = noise.whitener if noise.long_scales is None else 1 / noise.long_scales[:, None]
    return partial(_sensor_residuals, *sensor, noise.mean, whitener, over.mean, over.factor)


def matvec_columns(matrices: Array, columns: Array) -> Array:
    """Matrix s of (S, a, b) times column s of (b, S) for every s, as (a, S)."""
    return np.einsum("sij,js->is", matrices, columns)


def emit_minimize(
    residuals: Callable[..., Buffer],
    anchors: Buffer,
    targets: Buffer,
    steps: Any,
    tolerance: Any,
    max_length: Any,
) -> Any:
    (size, count), rows = anchors.shape, targets.shape[0]
    points, trials = empty(size, count), empty(size, count)
    jets = empty(rows, 1 + size, count).fill(0.0)
    costs, decrements = empty(count).fill(math.inf), empty(count).fill(0.0)
    step_sizes, goes_on = scratch(count).fill(1.0), Variable(True)
    copy_into(points, anchors)
    copy_into(trials, anchors)
    for i in span(rows):
        add_multiple(jets[i, 0], 1.0, targets[i])
    for _ in span(steps + 1):
        with when(goes_on):
            evaluated = residuals(trials, gives=(rows * (1 + size) + 1, count))
            goes_on.set(False)
            for block in blocks(count):
                anchor, target = anchors[..., block], targets[..., block]
                point, packed = trials[..., block], evaluated[..., block]
                jet, cost = packed.reshape(rows, 1 + size), Variable(packed[rows * (1 + size)])
                for i in span(rows):
                    cost += (jet[i, 0] - target[i]) * (jet[i, 0] - target[i])
                for k in span(size):
                    cost += (point[k] - anchor[k]) * (point[k] - anchor[k])

                is_better = (cost <= costs[block]) & is_finite(cost + 0 * _total(packed))
                _keep_the_better(is_better, point, points, block)
                _keep_the_better(is_better, jet, jets, block)
                costs[block] = where(is_better, cost, costs[block])
                step_size = minimum(step_sizes[block] * where(is_better, 2.0, 0.25), 1.0)
                step_sizes[block] = step_size

                step, decrements[block] = _gauss_newton_step(jet, target, anchor, point)
                share = step_size / maximum(dot(step, step).sqrt() / max_length, 1.0)
                for k in span(size):
                    trials[k, block] = point[k] + share * step[k]
                can_improve = (decrements[block] > tolerance) & (step_size > MIN_STEP_SIZE)
                goes_on.set(goes_on | (block.exists & can_improve).any())
    return points, jets, costs, decrements


_minimize = kernel(Callback, "d S", "m S", int, float, float)(emit_minimize)


def _keep_the_better(is_better: Any, tried: Buffer, best: Buffer, block: Block) -> None:
    """Set both `tried` and this block of `best` to the better of the two."""
    items, rows = tried.flat, best.reshape(tried.flat.shape[0], best.shape[-1])
    for i in span(items.shape[0]):
        items[i] = rows[i, block] = where(is_better, items[i], rows[i, block])


def _gauss_newton_step(
    jet: Buffer, target: Buffer, anchor: Buffer, point: Buffer
) -> tuple[Buffer, Any]:
    """The step, and the fall in cost that it predicts.

    The linear problem [J; I] δ ≈ [b − r; a − u] is solved by orthogonalisation. `system` is its
    transpose: a row for each unknown, and last the right-hand side.
    """
    (rows,), (size,) = target.shape, point.shape
    system = scratch(size + 1, rows + size, wide=True).fill(0.0)
    for i in span(rows):
        system[size, i] = target[i] - jet[i, 0]
        for k in span(size):
            system[k, i] = jet[i, 1 + k]
    for k in span(size):
        system[k, rows + k], system[size, rows + k] = 1.0, anchor[k] - point[k]
    lower = triangularize(system)
    step = lower[size].before(size)
    decrement = dot(step, step)
    back_substitute(lower, step)
    return step, decrement


def _total(items: Buffer) -> Any:
    total = Variable(0.0, wide=True)
    for i in span(items.shape[0]):
        total += items[i]
    return total


def emit_sensor_residuals(
    jets: Callable[..., Buffer],
    y: Buffer,
    periods: Buffer,
    noise_mean: Buffer,
    whitener: Buffer,
    mean: Buffer,
    factor: Buffer,
    u: Buffer,
) -> Any:
    """The `whitener` is a matrix, or else its diagonal as one column."""
    (measured,), (size, rank), count = y.shape, factor.shape, u.shape[1]
    evaluated = jets(emit_affine(factor, u, mean), gives=(measured * (1 + size), count))
    packed = empty(measured * (1 + rank) + 1, count)
    errors = scratch(measured, 1 + rank, wide=True)
    whitened = scratch(measured * (1 + rank) + 1, wide=True)
    for block in blocks(count):
        jet = evaluated[..., block].reshape(measured, 1 + size)
        for i in span(measured):
            error = emit_error(jet[i], y[i], noise_mean[i], periods[i], factor, errors[i].after(1))
            errors[i, 0] = error - noise_mean[i]
        rows, is_diagonal = whitened.fill(0.0).reshape(measured, 1 + rank), whitener.shape[1] == 1
        for i in span(measured):
            for k in span(whitener.shape[1]):
                add_multiple(rows[i], whitener[i, k], errors[where(is_diagonal, i, k)])
        packed[..., block] = whitened
    return packed


_sensor_residuals = kernel(Callback, "m", "m", "m", "m k", "n", "n r", "r S")(emit_sensor_residuals)
