"""The limit of a function where its formula gives 0 ÷ 0, or loses its digits on the way there."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.tracing.operations import Operation, is_smooth

REACHES = 4.0 ** -np.arange(-1, 13)
AGREEMENT = 1e-6
WOBBLES = (1.0, 2.4)  # two patterns, lest one happen to cancel

Evaluate = Callable[[Array], Array]  # points (n, N) ↦ (m, c, N), c numbers for each output


def wobbling(apply: Callable[..., Any], pattern: float) -> Callable[..., Any]:
    """`apply`, with each smooth step's value off by a few units in the last place.

    What that does to a result shows how far its own rounding can be trusted.
    """
    if not pattern:
        return apply
    steps = itertools.count(1)

    def wobbled(operation: Operation, arguments: list[Any]) -> Any:
        result, factor = apply(operation, arguments), 1 + 1e-15 * math.sin(pattern * next(steps))
        if not is_smooth(operation):
            return result
        return (result[0] * factor, result[1]) if isinstance(result, tuple) else result * factor

    return wobbled


@np.errstate(all="ignore")
def bridge(evaluate: Evaluate, points: Array, inputs: list[int], plain: Array) -> Array:
    """`plain`, the results at `points`, with the limits from both sides wherever they exist.

    A pole or a jump has none. One point is tried first, as most suspects are innocent.
    """
    direction = np.zeros((len(points), 1, 1))
    direction[inputs, 0, 0] = np.linspace(1, 0.6, len(inputs))  # unequal, so that a − b moves too
    if np.isnan(_limits(evaluate, points[:, :1], direction)).any():
        return plain
    limits = _limits(evaluate, points, direction)
    return np.where(np.isnan(limits), plain, limits)


def _limits(evaluate: Evaluate, points: Array, direction: Array) -> Array:
    """Extrapolated from the widest reach that has settled, since rounding grows as it narrows."""
    ahead, behind = (
        evaluate((points[..., None] + side * direction * REACHES).reshape(len(points), -1))
        for side in (1, -1)
    )
    shape = (*ahead.shape[:2], -1, len(REACHES))
    middles, gaps = (ahead + behind).reshape(shape) / 2, abs(ahead - behind).reshape(shape)
    estimates = (16 * middles[..., 1:] - middles[..., :-1]) / 15
    scales = np.fmax.accumulate(abs(middles) + gaps, axis=-1)[..., 2:]
    allowed = AGREEMENT * (scales + AGREEMENT * scales.max(axis=1, keepdims=True))
    closing = gaps[..., 2:] <= gaps[..., 1:-1] / 2 + allowed
    settled = (closing & (abs(np.diff(estimates)) <= allowed)).all(axis=(0, 1))
    chosen = estimates[:, :, np.arange(len(settled)), 1 + settled.argmax(axis=1)]
    return np.where(settled.any(axis=1), chosen, np.nan)
