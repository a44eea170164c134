"""Many small nonlinear least-squares problems, solved side by side."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.estimation.linearization import error_line
from spf.jit import Buffer, Callback, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import is_finite, larger, smaller
from spf.jit.loops import Block
from spf.jit.matrices import add_multiple, dot, multiply, place, substitute_back, triangularize
from spf.models.measurement import Measurement
from spf.numerics.linalg import combinations

SHORTEST_STRIDE = 1e-3


class Fit(NamedTuple):
    """r (m, S) and J (S, m, d) at u (d, S). Where they only model the cost, it is |r|² + excess."""

    residuals: Array
    jacobians: Array
    excess: Array | float = 0.0

    def packed(self) -> Array:
        """Each residual and then its gradient, a row each, and last the excess."""
        jets = np.concatenate([self.residuals[:, None], self.jacobians.transpose(1, 2, 0)], axis=1)
        count = jets.shape[2]
        return np.concatenate([jets.reshape(-1, count), np.full((1, count), self.excess)])


Residuals = Callable[[Array], Array]  # from u to a packed `Fit`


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
    targets: Array,
    steps: int,
    tolerance: float,
    reach: float | None = None,
) -> Descent:
    """Minimise |u − anchor|² + |r(u) − target|² from u = anchor, for each column.

    A step that raises its cost is retried shorter in the next round, so that every round takes
    one call of `residuals`. The search ends when no step promises more than `tolerance`.
    No step is longer than `reach`.
    """

    points, jets, costs, gains = _descend(
        residuals, anchors, targets, steps, tolerance, reach or math.inf
    )
    return Descent(points, jets[:, 0], jets[:, 1:].transpose(2, 0, 1), costs, gains)


@kernel(Callback, "d S", "m S", int, float, float)
def _descend(
    residuals: Callback, anchors: Buffer, targets: Buffer, steps: Any, tolerance: Any, reach: Any
) -> Any:
    (size, count), rows, goes_on = anchors.shape, targets.shape[0], Variable(True)
    points = empty(size, count)
    trials = empty(size, count)
    jets = empty(rows, 1 + size, count).fill(0.0)
    costs = empty(count).fill(math.inf)
    gains = empty(count).fill(0.0)
    strides = scratch(count).fill(1.0)
    place(points, anchors)
    place(trials, anchors)
    for i in span(rows):
        add_multiple(jets[i, 0], 1.0, targets[i])
    for _ in span(steps + 1):
        with when(goes_on):
            found = residuals(trials, gives=(rows * (1 + size) + 1, count))
            goes_on.set(False)
            for block in blocks(count):
                anchor, target, point, tried = (
                    a[..., block] for a in (anchors, targets, trials, found)
                )
                jet, cost = tried.reshape(rows, 1 + size), Variable(tried[rows * (1 + size)])
                for i in span(rows):
                    cost += (jet[i, 0] - target[i]) * (jet[i, 0] - target[i])
                for k in span(size):
                    cost += (point[k] - anchor[k]) * (point[k] - anchor[k])
                is_better = (cost <= costs[block]) & is_finite(cost + 0 * _total(tried))
                _keep_the_better(is_better, point, points, block)
                _keep_the_better(is_better, jet, jets, block)
                costs[block] = where(is_better, cost, costs[block])
                strides[block] = stride = smaller(strides[block] * where(is_better, 2.0, 0.25), 1.0)
                move, gains[block] = _step(jet, target, anchor, point)
                length = stride / larger(dot(move, move).sqrt() / reach, 1.0)
                for k in span(size):
                    trials[k, block] = point[k] + length * move[k]
                is_due = block.exists & (gains[block] > tolerance) & (stride > SHORTEST_STRIDE)
                goes_on.set(goes_on | is_due.any())
    return points, jets, costs, gains


def _keep_the_better(is_better: Any, tried: Buffer, best: Buffer, block: Block) -> None:
    """Both become the better of the two."""
    items, rows = tried.flat, best.reshape(tried.flat.shape[0], best.shape[-1])
    for i in span(items.shape[0]):
        items[i] = rows[i, block] = where(is_better, items[i], rows[i, block])


def _step(jet: Buffer, target: Buffer, anchor: Buffer, point: Buffer) -> tuple[Buffer, Any]:
    """Gauss and Newton's, and the fall in cost that it promises.

    The least-squares system has a row for each unknown, and last what they should add up to.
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
    move = lower[size].before(size)
    gain = dot(move, move)
    substitute_back(lower, move)
    return move, gain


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
    own = (
        measurement.value,
        noise.mean,
        measurement.periods,
        noise.whitener,
        chart.mean,
        chart.factor,
    )
    return partial(_whitened, measurement.function.jets, *own)


@kernel(Callback, "m", "m", "m", "m m", "n", "n r", "r S")
def _whitened(
    jets: Callback,
    readings: Buffer,
    centres: Buffer,
    periods: Buffer,
    whitener: Buffer,
    mean: Buffer,
    factor: Buffer,
    normals: Buffer,
) -> Any:
    (seen,), (size, rank), count = readings.shape, factor.shape, normals.shape[1]
    found = jets(combinations(factor, normals, mean), gives=(seen * (1 + size), count))
    packed = empty(seen * (1 + rank) + 1, count)
    plain, whitened = scratch(seen, 1 + rank, wide=True), scratch(seen * (1 + rank) + 1, wide=True)
    for block in blocks(count):
        own = found[..., block].reshape(seen, 1 + size)
        for i in span(seen):
            error = error_line(
                own[i], readings[i], centres[i], periods[i], factor, plain[i].after(1)
            )
            plain[i, 0] = error - centres[i]
        multiply(whitened.fill(0.0).reshape(seen, 1 + rank), whitener, plain)
        packed[..., block] = whitened
    return packed


def posterior_mode(measurement: Measurement, prior: Gaussian, steps: int = 20) -> Array:
    """The one downhill from the prior's mean, in the prior's whitened coordinates."""
    start, exactly = _zeros(prior.rank), _zeros(len(measurement.value))
    residuals = sensor_residuals(measurement, prior)
    return _descend(residuals, start, exactly, steps, 1e-4, math.inf)[0].ravel()


@lru_cache
def _zeros(rows: int) -> Array:
    return np.zeros((rows, 1))
