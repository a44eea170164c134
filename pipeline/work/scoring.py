"""Scores many runs at once, with elementwise arithmetic only, so that batching changes no bit."""

import numpy as np

import spf

_EPSILON = np.finfo(float).eps


def nees(
    model: spf.Model, truth: np.ndarray, estimate: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """eᵀP⁻¹e over the states whose truth is known, and NaN where none is.

    A variance counts as no less than rounding error. So a state that is known exactly adds
    nothing, while a filter that is certain and wrong gets an enormous score.
    """
    truth = np.moveaxis(np.broadcast_to(truth, estimate.shape), -1, 0)
    known = np.isfinite(truth)
    with np.errstate(all="ignore"):
        error = np.where(known, model.difference(np.moveaxis(estimate, -1, 0), truth), 0.0)
        matrix = np.where(known[:, None] & known, np.moveaxis(covariance, (-2, -1), (0, 1)), 0.0)
        floor = len(truth) * _EPSILON * np.einsum("ii...->i...", matrix)
        floor = np.maximum(floor, np.where(known, 1e-13 * truth, 0.0) ** 2) + 1e-300
        total = np.zeros(estimate.shape[:-1])
        for k in range(len(truth)):  # condition the later states on state k
            variance = np.maximum(matrix[k, k], floor[k])
            total += error[k] * error[k] / variance
            gain = matrix[k + 1 :, k] / variance
            error[k + 1 :] -= gain * error[k]
            matrix[k + 1 :, k + 1 :] -= gain[:, None] * matrix[k, k + 1 :]
    return np.where(known.any(axis=0), total, np.nan)


def thin(weights: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights of at most `limit` particles that stand for them all."""
    if len(weights) <= limit:
        return np.arange(len(weights)), weights
    cumulative = np.cumsum(weights)
    places = np.random.default_rng(0).random(limit)  # even strides would resonate with Sobol points
    picks = np.searchsorted(cumulative, (np.arange(limit) + places) / limit * cumulative[-1])
    chosen, repeats = np.unique(picks, return_counts=True)
    return chosen, repeats / limit
