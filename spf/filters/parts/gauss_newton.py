"""Many small nonlinear least-squares problems, solved side by side."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spf.arrays import Array, squared_norms
from spf.densities.gaussian import Gaussian
from spf.measurement import Measurement

SHORTEST_STRIDE = 1e-3
STEEP = 1e5  # past this slope, the normal equations lose the prior to rounding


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

    def probe(points: Array) -> tuple[Array, Array, Array, Array]:
        values, jacobians, excess = residuals(points)
        costs = squared_norms(points - anchors) + squared_norms(values - targets) + excess
        if not np.isfinite(costs.sum() + jacobians.sum()):
            valid = np.isfinite(costs + jacobians.sum(axis=(1, 2)))
            values, costs = np.where(valid, values, targets), np.where(valid, costs, np.inf)
            jacobians = np.where(valid[:, None, None], jacobians, 0.0)
        return points, values, jacobians, costs

    points, values, jacobians, costs = probe(anchors)
    strides = np.ones(len(costs))
    for remaining in range(steps, -1, -1):
        misses = targets - values + times(jacobians, points - anchors)
        moves = anchors - points + ridge_solve(jacobians, misses)
        gains = squared_norms(moves) + squared_norms(times(jacobians, moves))
        if not remaining or not ((gains > tolerance) & (strides > SHORTEST_STRIDE)).any():
            break
        if reach is not None:
            moves /= np.maximum(1, np.sqrt(squared_norms(moves)) / reach)
        trial = probe(points + strides * moves)
        better = trial[3] <= costs
        if better.all():
            points, values, jacobians, costs = trial
        else:
            points, values = np.where(better, trial[0], points), np.where(better, trial[1], values)
            jacobians = np.where(better[:, None, None], trial[2], jacobians)
            costs = np.where(better, trial[3], costs)
        strides = np.minimum(1.0, strides * np.where(better, 2.0, 0.25))
    return Descent(points, values, jacobians, costs, gains)


def times(matrices: Array, columns: Array) -> Array:
    """Matrix s of (S, a, b) times column s of (b, S), for every s."""
    return np.einsum("sij,js->is", matrices, columns)


def ridge_solve(jacobians: Array, misses: Array) -> Array:
    """The u that minimises |u|² + |J u − miss|², for each Jacobian."""
    _, rows, columns = jacobians.shape
    transposed = jacobians.transpose(0, 2, 1)
    if rows <= 2 * columns and abs(jacobians).max(initial=0) < STEEP:
        gram = jacobians @ transposed + np.eye(rows)
        return (transposed @ np.linalg.solve(gram, misses.T[:, :, None]))[:, :, 0].T
    outputs, gains, inputs = np.linalg.svd(jacobians, full_matrices=False)
    along = times(outputs.transpose(0, 2, 1), misses) * (gains / (1 + gains**2)).T
    return times(inputs.transpose(0, 2, 1), along)


def sensor_residuals(measurement: Measurement, chart: Gaussian) -> Residuals:
    """The whitened error, over the whitened coordinates of `chart`."""
    noise = measurement.noise.gaussian

    def residuals(normals: Array) -> Fit:
        predicted, jacobians = measurement.linearize(chart.from_normal(normals))
        errors = noise.whiten(measurement.errors(predicted))
        return Fit(errors, -noise.whitener @ jacobians @ chart.factor)

    return residuals


def posterior_mode(measurement: Measurement, prior: Gaussian, steps: int = 20) -> Array:
    """The one downhill from the prior's mean, in the prior's whitened coordinates."""
    mean = np.zeros((prior.rank, 1))
    return descend(sensor_residuals(measurement, prior), mean, 0.0, steps, 1e-4).points[:, 0]
