"""The continuous ranked probability score of a weighted sample, in O(N log N)."""

from typing import Any

import numpy as np

from spf.jit import LANES, Buffer, Variable, blocks, empty, kernel, span, where
from spf.jit.elementary import maximum, minimum
from spf.jit.values import from_lanes


def sample_crps(
    points: np.ndarray, weights: np.ndarray, truth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's CRPS and PIT, for points (n, N), weights (N,) that sum to 1 and truth (n,).

    With the errors eᵢ = xᵢ − y in ascending order, and Wᵢ the weight of the points before i:

        CRPS = 2 Σ wᵢ eᵢ (1[eᵢ > 0] − Wᵢ − wᵢ / 2)        PIT = (1 − Σ wᵢ sign(eᵢ)) / 2

    The PIT is NaN where the CRPS is 0.
    """
    mask = (1 << len(weights).bit_length()) - 1
    keys = _sort_keys(points, truth, mask)
    keys.sort(axis=1)
    return _score_sorted(keys, points, truth, weights, mask)


@kernel("n N", "n", int)
def _sort_keys(points: Buffer, truth: Buffer, mask: Any) -> Any:
    """The errors, each with its index in its last bits: a sort is far quicker than an argsort."""
    keys = empty(*points.shape)
    for row in span(points.shape[0]):
        for block in blocks(points.shape[1]):
            indices = block.start + from_lanes(list(range(LANES)))
            errors = points[row, block] - truth[row]
            keys[row, block] = ((errors.bits() & (-1 - mask)) | indices).bits()
    return keys


@kernel("n N", "n N", "n", "N", int)
def _score_sorted(keys: Buffer, points: Buffer, truth: Buffer, weights: Buffer, mask: Any) -> Any:
    size, count = points.shape
    scores, pits = empty(size), empty(size)
    for row in span(size):
        below, score, signs = Variable(0.0), Variable(0.0), Variable(0.0, wide=True)
        own, ranked, y = points[row], keys[row], truth[row]
        for rank in span(count):
            i = minimum(ranked[rank].bits() & mask, count - 1)
            error, weight = own[i] - y, weights[i]
            score += weight * error * ((error > 0) - (below + 0.5 * weight))
            below += weight
        for block in blocks(count):
            error = own[block] - y
            signs += where(error > 0, 1.0, where(error < 0, -1.0, error)) * weights[block]
        scores[row] = 2 * score
        pits[row] = where(score == 0, np.nan, minimum(1.0, maximum(0.0, (1 - signs.sum()) / 2)))
    return scores, pits
