"""Many small nonlinear least-squares problems, solved side by side."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spf.arrays import Array
from spf.densities.gaussian import Gaussian
from spf.filters.parts.linearization import error_line
from spf.linear import mapped
from spf.measurement import Measurement
from spf.native import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.native.elementary import is_finite, larger, smaller
from spf.native.matrices import dot, multiply, substitute_back, triangularize

SHORTEST_STRIDE = 1e-3
COST, STRIDE, GAIN = range(3)  # the rows of a search's scores


class Fit(NamedTuple):
    """r (m, S) and J (S, m, d) at u (d, S). Where they only model the cost, it is |r|² + excess."""

    residuals: Array
    jacobians: Array
    excess: Array | float = 0.0


Residuals = Callable[[Array], Fit]


class Descent(NamedTuple):
    """Where each search ended, a column each."""

    points: Array
    residuals: Array
    jacobians: Array
    costs: Array  # infinite where a search never found the function's domain
    gains: Array  # the fall in cost that one more step promises


def descend(
    residuals: Residuals,
    anchors: Array,
    targets: Array | float,
    steps: int,
    tolerance: float,
    reach: float | None = None,
) -> Descent:
    """Minimise |u − anchor|² + |r(u) − target|² from u = anchor, for each column.

    A step that raises its cost is retried shorter in the next round, so that every round takes
    one call of `residuals`. The search ends when no step promises more than `tolerance`.
    No step is longer than `reach`.
    """

    trial, best = anchors, None
    for _ in range(steps + 1):
        values, jacobians, excess = residuals(trial)
        tried = trial, values, jacobians.transpose(1, 2, 0)
        if best is None:
            zeros, firsts = _constant_rows(anchors.shape[1])
            wanted = targets if isinstance(targets, np.ndarray) else np.full(values.shape, targets)
            best = [anchors, wanted, np.zeros(tried[2].shape), firsts]
        excess = excess if isinstance(excess, np.ndarray) else zeros
        *best, trial, goes_on = _advance(
            anchors, wanted, *tried, excess, *best, tolerance, reach or math.inf
        )
        if not goes_on:
            break
    assert best is not None
    points, values, jacobians, scores = best
    return Descent(points, values, jacobians.transpose(2, 0, 1), scores[COST], scores[GAIN])


@lru_cache
def _constant_rows(count: int) -> tuple[Array, Array]:
    """Zeros, and the scores of searches that have not begun."""
    return np.zeros(count), np.array([[math.inf], [1.0], [0.0]]).repeat(count, axis=1)


@kernel("d S", "m S", "d S", "m S", "m d S", "S", "d S", "m S", "m d S", "3 S", float, float)
def _advance(anchors: Buffer, targets: Buffer, *arguments: Any) -> Any:
    """The better of the trial and the best, its scores, the next trial, and whether it is due."""
    tried, excess, best, (scores, tolerance, reach) = (
        arguments[:3],
        arguments[3],
        arguments[4:7],
        arguments[7:],
    )
    (rows, size, count), goes_on = tried[2].shape, Variable(False, wide=True)
    kept, new_scores, trials = (
        [empty(*part.shape) for part in best],
        empty(3, count),
        empty(size, count),
    )
    for block in blocks(count):
        anchor, target = anchors[..., block], targets[..., block]
        point, value, jacobian = found = [part[..., block] for part in tried]
        cost = excess[block] + _squared_gap(point, anchor) + _squared_gap(value, target)
        is_better = (cost <= scores[COST, block]) & is_finite(cost + 0 * _total(jacobian.flat))
        for new, old, result in zip(found, best, kept, strict=True):
            before = old[..., block].flat
            for i in span(before.shape[0]):
                new.flat[i] = where(is_better, new.flat[i], before[i])
            result[..., block] = new
        stride = smaller(scores[STRIDE, block] * where(is_better, 2.0, 0.25), 1.0)

        # Least squares by rows: one for each unknown, and last what they should add up to.
        system = scratch(size + 1, rows + size, wide=True).fill(0.0)
        for i in span(rows):
            system[size, i] = target[i] - value[i]
            for k in span(size):
                system[k, i] = jacobian[i, k]
        for k in span(size):
            system[k, rows + k], system[size, rows + k] = 1.0, anchor[k] - point[k]
        lower = triangularize(system)
        move = lower[size].before(size)
        gain = dot(move, move)
        substitute_back(lower, move)
        step = stride / larger(dot(move, move).sqrt() / reach, 1.0)
        for k in span(size):
            trials[k, block] = point[k] + step * move[k]
        new_scores[COST, block] = where(is_better, cost, scores[COST, block])
        new_scores[STRIDE, block], new_scores[GAIN, block] = stride, gain
        goes_on.set(goes_on | (block.exists & (gain > tolerance) & (stride > SHORTEST_STRIDE)))
    return *kept, new_scores, trials, goes_on.any()


def _squared_gap(a: Buffer, b: Buffer) -> Any:
    total = Variable(0.0, wide=True)
    for i in span(a.shape[0]):
        total += (a[i] - b[i]) * (a[i] - b[i])
    return total


def _total(items: Buffer) -> Any:
    total = Variable(0.0, wide=True)
    for i in span(items.shape[0]):
        total += items[i]
    return total


def times(matrices: Array, columns: Array) -> Array:
    """Matrix s of (S, a, b) times column s of (b, S), for every s."""
    return np.einsum("sij,js->is", matrices, columns)


def sensor_residuals(measurement: Measurement, chart: Gaussian) -> Residuals:
    """The whitened error, over the whitened coordinates of `chart`."""
    noise = measurement.noise.gaussian
    known = measurement.value, noise.mean, measurement.periods, noise.whitener, chart.factor
    jets, mean, factor = measurement.function.jets, chart.mean, chart.factor

    def residuals(normals: Array) -> Fit:
        errors, slopes = _whitened(jets(mapped(factor, normals, mean)), *known)
        return Fit(errors, slopes.transpose(2, 0, 1))

    return residuals


@kernel("m jet S", "m", "m", "m", "m m", "n r")
def _whitened(
    jets: Buffer,
    readings: Buffer,
    centres: Buffer,
    periods: Buffer,
    whitener: Buffer,
    factor: Buffer,
) -> Any:
    (size, _, count), rank = jets.shape, factor.shape[1]
    errors, slopes = empty(size, count), empty(size, rank, count)
    error, slope, whitened = (
        scratch(size, wide=True),
        scratch(size, rank, wide=True),
        scratch(size, rank, wide=True),
    )
    for block in blocks(count):
        own = jets[..., block]
        for i in span(size):
            error[i] = (
                error_line(own[i], readings[i], centres[i], periods[i], factor, slope[i])
                - centres[i]
            )
        for i in span(size):
            errors[i, block] = dot(error, whitener[i])
        multiply(whitened.fill(0.0), whitener, slope)
        slopes[..., block] = whitened
    return errors, slopes


def posterior_mode(measurement: Measurement, prior: Gaussian, steps: int = 20) -> Array:
    """The one downhill from the prior's mean, in the prior's whitened coordinates."""
    mean = np.zeros((prior.rank, 1))
    return descend(sensor_residuals(measurement, prior), mean, 0.0, steps, 1e-4).points[:, 0]
