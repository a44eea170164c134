"""The continuous ranked probability score, E|X − y| − ½ E|X − X′|, and the share of X below y.

Each function takes X − y, so that y is 0, and returns both. The share is NaN for a certainty that
is right, which no calibration can be asked of.
"""

from typing import Any

import numpy as np
from scipy import special

from spf.jit import LANES, Buffer, Variable, blocks, empty, kernel, span, where
from spf.jit.elementary import larger, smaller
from spf.jit.values import gathered
from spf.numerics.elementary import exp
from spf.numerics.linalg import product

Scored = tuple[Any, Any]


def of_gaussian(mean: Any, std: Any) -> Scored:
    """Elementwise."""
    with np.errstate(all="ignore"):
        return _mean_distance(mean, std) - std / np.sqrt(np.pi), special.ndtr(-mean / std)


def of_gaussian_sum(means: np.ndarray, stds: np.ndarray, weights: np.ndarray) -> Scored:
    """Parts lie along the last axis."""
    with np.errstate(all="ignore"):
        apart = _mean_distance(
            means[..., None] - means[..., None, :], np.hypot(stds[..., None], stds[..., None, :])
        )
        score = product(_mean_distance(means, stds) - product(apart, weights) / 2, weights)
        return score, product(special.ndtr(-means / stds), weights)


def of_points(points: np.ndarray, weights: np.ndarray, truth: np.ndarray) -> Scored:
    """For points (n, N) with weights (N,) that sum to 1. It takes X and y (n,) apart."""
    keys = _tagged(points, truth, mask := (1 << len(weights).bit_length()) - 1)
    keys.sort(axis=1)
    return _of_sorted(keys, points, truth, weights, mask)


@kernel("n N", "n", int)
def _tagged(points: Buffer, truth: Buffer, mask: Any) -> Any:
    """With each point's position in its last bits: sorting these is far quicker than argsort."""
    keys = empty(*points.shape)
    for row in span(points.shape[0]):
        for block in blocks(points.shape[1]):
            positions, errors = (
                block.start + gathered(list(range(LANES))),
                points[row, block] - truth[row],
            )
            keys[row, block] = ((errors.bits() & (-1 - mask)) | positions).bits()
    return keys


@kernel("n N", "n N", "n", "N", int)
def _of_sorted(keys: Buffer, points: Buffer, truth: Buffer, weights: Buffer, mask: Any) -> Any:
    size, count = points.shape
    scores, shares = empty(size), empty(size)
    for row in span(size):
        below, score, signs = Variable(0.0), Variable(0.0), Variable(0.0, wide=True)
        own, ranked, y = points[row], keys[row], truth[row]
        for rank in span(count):
            i = smaller(ranked[rank].bits() & mask, count - 1)
            error, mass = own[i] - y, weights[i]
            score += mass * error * ((error > 0) - (below + 0.5 * mass))
            below += mass
        for block in blocks(count):
            error = own[block] - y
            signs += where(error > 0, 1.0, where(error < 0, -1.0, error)) * weights[block]
        scores[row] = 2 * score
        shares[row] = where(score == 0, np.nan, smaller(1.0, larger(0.0, (1 - signs.sum()) / 2)))
    return scores, shares


def _mean_distance(mean: Any, std: Any) -> Any:
    """E|N(mean, std²)|."""
    z = mean / std
    spread = mean * special.erf(z / np.sqrt(2)) + std * np.sqrt(2 / np.pi) * exp(-z * z / 2)
    return np.where(std == 0, abs(mean), spread)
