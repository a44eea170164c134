"""Scores many runs at once, with elementwise arithmetic only, so that batching changes no bit."""

from itertools import pairwise

import numpy as np

import spf
from spf.base.errors import Breakdown
from spf.estimation.linearization import tangent_prediction

_EPSILON = np.finfo(float).eps


@np.errstate(all="ignore")
def rank_of(model: spf.Model, times: np.ndarray) -> int:
    """The most directions in which the model's linearisation lets the state vary at any step."""
    state, most = model.prior.gaussian, 0
    for start, end in pairwise([model.start, *times.tolist()]):
        try:
            if transition := model.transition(start, end, state.mean):
                state = tangent_prediction(state, transition)
        except (Breakdown, spf.NotApplicable):
            return model.size
        if (most := max(most, state.rank)) == model.size:
            break
    return most or model.size


def nees(
    model: spf.Model, truth: np.ndarray, estimate: np.ndarray, covariance: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """eᵀP⁻¹e over the states whose truth is known, and its degrees of freedom.

    The arrays end in the axes (steps, n), and the NEES is NaN where no truth is known. The states
    are conditioned on one another in turn, the widest first, up to the model's `rank` or that of P.

    The rank is short where a constraint ties the states, such as a length of 1. The error off that
    surface is of second order, so it is scored against the largest variance, and adds no degree of
    freedom. But a state whose own variance is gone for good claims to be known: an error in it that
    is more than rounding gets an enormous score.
    """
    truth = np.broadcast_to(truth, estimate.shape)
    known = np.isfinite(truth)
    with np.errstate(all="ignore"):
        error = np.where(known, model.difference(estimate.T, truth.T).T, 0.0)
        matrix = np.where(known[..., None] & known[..., None, :], covariance, 0.0)
        variances = np.einsum("...ii->...i", matrix).copy()
        rounding = np.where(known, 1e-13 * truth, 0.0) ** 2 + 1e-300
        least = np.maximum(16 * model.size * _EPSILON * variances, rounding)
        to_come = np.fmax.accumulate(variances[..., ::-1, :], axis=-2)[..., ::-1, :]
        widest = np.maximum(variances.max(axis=-1, keepdims=True), rounding)
        total, freedom = np.zeros(estimate.shape[:-1]), np.zeros(estimate.shape[:-1], "i2")
        for _ in range(rank):
            left = np.einsum("...ii->...i", matrix)
            is_free = left > least
            k = np.where(is_free, left, 0.0).argmax(axis=-1, keepdims=True)
            pivot = np.where(is_free.any(axis=-1, keepdims=True), _at(left, k), np.inf)
            column, own = np.take_along_axis(matrix, k[..., None], -1)[..., 0], _at(error, k)
            total += (own * own / pivot)[..., 0]
            freedom += is_free.any(axis=-1)
            error -= column / pivot * own
            matrix -= (column / pivot)[..., None] * column[..., None, :]
        for off in (error * error / np.where(to_come > rounding, widest, rounding)).T:
            total += off.T
    return np.where(known.any(axis=-1), total, np.nan), freedom


def _at(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, index, axis=-1)


def thin(weights: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights of at most `limit` particles that stand for them all."""
    if len(weights) <= limit:
        return np.arange(len(weights)), weights
    cumulative = np.cumsum(weights)
    places = np.random.default_rng(0).random(limit)  # even strides would resonate with Sobol points
    picks = np.searchsorted(cumulative, (np.arange(limit) + places) / limit * cumulative[-1])
    chosen, repeats = np.unique(picks, return_counts=True)
    return chosen, repeats / limit
