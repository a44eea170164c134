"""The continuous ranked probability score, E|X − y| − ½ E|X − X′|, and the share of X below y.

Each function takes X − y, so that y is 0, and returns both. The share is NaN for a certainty that
is right, which no calibration can be asked of.
"""

from typing import Any

import numpy as np
from scipy import special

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
        score = (_mean_distance(means, stds) - apart @ weights / 2) @ weights
        return score, special.ndtr(-means / stds) @ weights


def of_points(points: np.ndarray, weights: np.ndarray) -> Scored:
    """For points (n, N), with weights (N,) that sum to 1."""
    order = points.argsort(axis=1)
    masses = weights[order]
    order += np.arange(0, points.size, len(weights))[:, None]
    ranked = points.take(order)
    below = masses.cumsum(axis=1) - masses / 2
    score = 2 * np.einsum("ij,ij,ij->i", masses, ranked, (ranked > 0) - below)
    share = (1 - np.sign(points) @ weights) / 2
    return score, np.where(score == 0, np.nan, share.clip(0, 1))


def _mean_distance(mean: Any, std: Any) -> Any:
    """E|N(mean, std²)|."""
    z = mean / std
    spread = mean * special.erf(z / np.sqrt(2)) + std * np.sqrt(2 / np.pi) * np.exp(-z * z / 2)
    return np.where(std == 0, abs(mean), spread)
