"""The limit of a function where its formula gives 0 ÷ 0, or loses its digits on the way there."""

from collections.abc import Callable

import numpy as np

from spf.arrays import Array

REACHES = 4.0 ** -np.arange(-1, 13)
AGREEMENT = 1e-6

Evaluate = Callable[[Array], Array]  # points (n, N) ↦ (m, c, N), c numbers for each output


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
