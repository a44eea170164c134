"""The continuous ranked probability score of weighted samples, eight of them at a time."""

from typing import Any

import numpy as np

from spf.jit import LANES, Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import maximum, minimum
from spf.jit.sorting import sort_lanes
from spf.jit.values import as_value, from_lanes


def sample_crps(
    points: np.ndarray, weights: np.ndarray, truth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's CRPS and PIT, for points (…, n, N), weights (…, N) and truth (…, n).

    The weights sum to 1. With the errors eᵢ = xᵢ − y in ascending order, and Wᵢ the weight of the
    points before i:

        CRPS = 2 Σ wᵢ eᵢ (1[eᵢ > 0] − Wᵢ − wᵢ / 2)        PIT = (1 − Σ wᵢ sign(eᵢ)) / 2

    The PIT is NaN where the CRPS is 0.
    """
    size, count = points.shape[-2:]
    stacks = points.reshape(-1, size, count), weights.reshape(-1, count), truth.reshape(-1, size)
    scores, pits = _scores(*stacks, (count - 1).bit_length())
    return scores.reshape(truth.shape), pits.reshape(truth.shape)


@kernel("S n N", "S N", "S n", int)
def _scores(points: Buffer, weights: Buffer, truth: Buffer, bits: Any) -> Any:
    """A row is sorted by its errors, each with its index in the last `bits`."""
    (samples, size, count), mask = points.shape, (as_value(1) << bits) - 1
    rows, keys = samples * size, scratch(mask + 1, wide=True)
    points, scores, pits = points.reshape(rows, count), empty(rows), empty(rows)
    for block in blocks(rows):
        own = [minimum(block.start + lane, rows - 1) for lane in range(LANES)]
        values, masses = [points[row] for row in own], [weights[row // size] for row in own]
        y = truth.flat[block]
        for i in span(count):
            errors = from_lanes([row[i] for row in values]) - y
            keys[i] = ((errors.bits() & (-1 - mask)) | i).bits()
        keys.after(count).fill(np.inf)
        sort_lanes(keys, bits)
        below, score, signs = (Variable(0.0, wide=True) for _ in range(3))
        for rank in span(count):
            indices = minimum(keys[rank].bits() & mask, count - 1).lanes()
            error = from_lanes([row[i] for row, i in zip(values, indices, strict=True)]) - y
            weight = from_lanes([row[i] for row, i in zip(masses, indices, strict=True)])
            score += weight * error * ((error > 0) - (below + 0.5 * weight))
            signs += where(error > 0, 1.0, where(error < 0, -1.0, error)) * weight
            below += weight
        scores[block] = 2 * score
        pits[block] = where(score == 0, np.nan, minimum(1.0, maximum(0.0, (1 - signs) / 2)))
    return scores, pits
