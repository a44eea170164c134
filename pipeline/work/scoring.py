"""The NEES of stored estimates, their states by name, and the thinning of particle sets.

The NEES uses elementwise arithmetic only, so its bits do not depend on how runs are batched.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

import spf
from pipeline.store.schema import VARIABLES
from spf.base.errors import Breakdown
from spf.estimation.kalman import predict_linearized

_EPSILON = np.finfo(float).eps


@np.errstate(all="ignore")
def state_rank(scenario: spf.Scenario) -> int:
    """The greatest rank of the state's covariance, when the prior is predicted as by an EKF.

    It is below the number of states if some are constants or are tied by a constraint.
    """
    model, inputs = scenario.model, scenario.inputs
    state, rank = model.prior.gaussian, 0
    for step, (start, end) in enumerate(pairwise([model.start, *scenario.times.tolist()])):
        try:
            u = None if inputs is None else inputs[step]
            if transition := model.transition(start, end, state.mean, u):
                state = predict_linearized(state, transition)
        except (Breakdown, spf.NotApplicable):
            return model.size
        rank = max(rank, state.rank)
        if rank == model.size:
            break
    return rank or model.size


def nees(
    model: spf.Model, truth: np.ndarray, estimate: np.ndarray, covariance: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """The normalised estimation error squared (Bar-Shalom, Li and Kirubarajan, 2001).

    It returns the NEES and its degrees of freedom, over the states whose truth is known. The arrays
    end in the axes (steps, n), and the NEES is NaN where no truth is known. For the error e and the
    covariance P,

        NEES = eᵀ P⁻¹ e

    P may be singular, so this is found by an LDLᵀ factorisation with pivoting. Each pass takes the
    state k of the largest remaining variance, adds one degree of freedom, and conditions on it:

        NEES += eₖ² / Pₖₖ        e ← e − P[:, k] eₖ / Pₖₖ        P ← P − P[:, k] P[k, :] / Pₖₖ

    The passes end at the model's `rank`, or when only rounding is left of P. Some error may remain.
    Where a constraint ties the states, such as a length of 1, that error is of second order, so it
    is divided by the largest variance and adds no degree of freedom. But a state whose variance is
    zero from this step on is claimed to be known, and an error in it above rounding gets an
    enormous score.
    """
    truth = np.broadcast_to(truth, estimate.shape)
    known = np.isfinite(model.space.normalised(truth.T).T)  # a rotation is known only as a whole
    with np.errstate(all="ignore"):
        error = np.where(known, model.difference(estimate.T, truth.T).T, 0.0)
        matrix = np.where(known[..., None] & known[..., None, :], covariance, 0.0)
        variances = np.einsum("...ii->...i", matrix).copy()
        rounding = np.where(known, 1e-13 * truth, 0.0) ** 2 + 1e-300
        negligible = np.maximum(16 * model.size * _EPSILON * variances, rounding)
        largest_from_now = np.fmax.accumulate(variances[..., ::-1, :], axis=-2)[..., ::-1, :]
        largest = np.maximum(variances.max(axis=-1, keepdims=True), rounding)
        total, freedom = np.zeros(estimate.shape[:-1]), np.zeros(estimate.shape[:-1], "i2")
        for _ in range(rank):
            conditional = np.einsum("...ii->...i", matrix)
            is_free = conditional > negligible
            k = np.where(is_free, conditional, 0.0).argmax(axis=-1, keepdims=True)
            pivot = np.where(is_free.any(axis=-1, keepdims=True), _at(conditional, k), np.inf)
            column, pivot_error = (
                np.take_along_axis(matrix, k[..., None], -1)[..., 0],
                _at(error, k),
            )
            total += (pivot_error * pivot_error / pivot)[..., 0]
            freedom += is_free.any(axis=-1)
            error -= column / pivot * pivot_error
            matrix -= (column / pivot)[..., None] * column[..., None, :]
        for term in (error * error / np.where(largest_from_now > rounding, largest, rounding)).T:
            total += term.T
    return np.where(known.any(axis=-1), total, np.nan), freedom


def _at(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, index, axis=-1)


def select_states(
    name: str, values: np.ndarray, states: Sequence[str], wanted: Sequence[str]
) -> np.ndarray:
    """The values of a stored variable in other states, with NaN for any that it does not have."""
    rows = [states.index(state) if state in states else len(states) for state in wanted]
    for axis, dim in enumerate(reversed(VARIABLES[name].dims), 1):
        if dim in ("state", "state2"):
            padding = np.full_like(values.take([0], -axis), np.nan)
            values = np.concatenate([values, padding], -axis).take(rows, -axis)
    return values


def thin(weights: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights of at most `limit` particles, chosen by stratified resampling."""
    if len(weights) <= limit:
        return np.arange(len(weights)), weights
    cumulative = np.cumsum(weights)
    places = np.random.default_rng(0).random(limit)  # even strides would resonate with Sobol points
    picks = np.searchsorted(cumulative, (np.arange(limit) + places) / limit * cumulative[-1])
    chosen, repeats = np.unique(picks, return_counts=True)
    return chosen, repeats / limit
