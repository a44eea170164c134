"""Jacobians by central differences, with a step that is tried before it is trusted."""

from collections.abc import Callable

import numpy as np

from spf.base.arrays import ROUNDING, Array
from spf.numerics.elementary import log

STEP = 1e-5  # of an input's spread
LEAST_STEP = 1e-9  # of its size
# Multiples to try. With powers of 8, rounded values would agree by chance.
LADDER = np.float_power(7.3, np.arange(5, -9, -1))
AGREEMENT = 1e-5

Batched = Callable[[Array], Array]


@np.errstate(all="ignore")
def differentiate(function: Batched, points: Array, spreads: Array) -> tuple[Array, Array]:
    """The values (m, N) and Jacobians (N, m, n). `spreads` (n,) is about how far inputs vary."""
    size, count = points.shape
    values, steps = function(points), LEAST_STEP * abs(points) + STEP * spreads[:, None]
    steps = np.where(steps > 1e-100, steps, STEP)
    trial = int(np.isfinite(values).all(axis=0).argmax())
    steps *= _multiples(function, points[:, [trial]], values[:, [trial]], steps[:, trial])[:, None]
    inputs = np.arange(size).repeat(count)
    slopes = _slopes(function, np.tile(points, size), np.tile(values, size), inputs, steps.ravel())
    return values, slopes.reshape(-1, size, count).transpose(2, 0, 1)


def _slopes(function: Batched, points: Array, values: Array, inputs: Array, steps: Array) -> Array:
    """Column k's slope along `inputs[k]`; from one side at the edge of the function's domain."""
    along = inputs, np.arange(len(inputs))
    ahead, behind = points.copy(), points.copy()
    ahead[along] += steps
    behind[along] -= steps
    high, low = np.split(function(np.hstack([ahead, behind])), 2, axis=1)
    forward = (high - values) / (ahead[along] - points[along])
    backward = (values - low) / (points[along] - behind[along])
    one_sided = np.where(np.isfinite(forward), forward, backward)
    return np.where(np.isfinite(forward + backward), (forward + backward) / 2, one_sided)


def _multiples(function: Batched, point: Array, value: Array, steps: Array) -> Array:
    """For each input, the multiple of its step at which the slope does not depend on the step.

    Wide steps can agree across a ripple, and narrow ones through rounding. So the nearest to 1 is
    taken, but the widest beside zero, where a 0 ÷ 0 loses most.
    """

    def doubts(inputs: Array, multiples: Array) -> Array:
        trials, many = np.outer(steps[inputs], multiples), len(inputs) * len(multiples)
        at = point.repeat(many, axis=1), value.repeat(many, axis=1)
        slopes = _slopes(function, *at, inputs.repeat(len(multiples)), trials.ravel())
        slopes = slopes.reshape(-1, *trials.shape)
        errors = abs(np.diff(slopes)) + ROUNDING * abs(value[..., None]) / trials[:, 1:]
        relative = np.nan_to_num(errors / abs(slopes[..., 1:]), nan=np.inf)
        return np.where(np.nan_to_num(slopes).any(axis=2, keepdims=True), relative, 0).max(axis=0)

    multiples = np.ones(len(steps))
    doubted = np.flatnonzero(doubts(np.arange(len(steps)), LADDER[[3, 5]])[:, 0] > AGREEMENT)
    if doubted.size:
        ladder = np.maximum(doubts(doubted, LADDER), AGREEMENT)
        detours = np.where(abs(point[doubted]) < 1e-4, -log(LADDER[1:]), abs(log(3 * LADDER[1:])))
        is_best = ladder == ladder.min(axis=1, keepdims=True)
        agrees = ladder.min(axis=1) == AGREEMENT  # if not, the wider of the pair is the less noisy
        best = LADDER[agrees + np.where(is_best, detours, np.inf).argmin(axis=1)]
        multiples[doubted] = np.where(ladder.min(axis=1) < 0.5, best, 1.0)
    return multiples
