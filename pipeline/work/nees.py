"""The NEES of stored estimates, and its degrees of freedom."""

from itertools import pairwise
from typing import Any

import numpy as np

import spf
from spf.base.errors import Breakdown
from spf.estimation.kalman import predict_linearized
from spf.jit import Buffer, Variable, empty, kernel, scratch, span, when, where
from spf.jit.elementary import maximum
from spf.jit.matrices import dot
from spf.jit.values import INT64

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
        variances = np.where(known, np.diagonal(covariance, axis1=-2, axis2=-1), 0.0)
        rounding = np.where(known, 1e-13 * truth, 0.0) ** 2 + 1e-300
        largest_from_now = np.fmax.accumulate(variances[..., ::-1, :], axis=-2)[..., ::-1, :]
    size, shape = model.size, estimate.shape[:-1]
    rows = (each.reshape(-1, size) for each in (known, error, rounding, largest_from_now))
    total, freedom = _nees(covariance.reshape(-1, size, size), *rows, rank)
    return total.reshape(shape), freedom.reshape(shape).astype("i2")


@kernel("R n n", "R n", "R n", "R n", "R n", int)
def _nees(
    covariances: Buffer, known: Buffer, errors: Buffer, roundings: Buffer, later: Buffer, rank: Any
) -> Any:
    count, size = errors.shape
    totals, freedoms = empty(count), empty(count, kind=INT64)
    matrix, error, negligible, column = scratch(size, size), *(scratch(size) for _ in range(3))
    for row in span(count):
        total, freedom, largest = Variable(0.0), Variable(0), Variable(0.0)
        is_known, rounding = known[row], roundings[row]
        for i in span(size):
            for j in span(size):
                matrix[i, j] = where(is_known[i] * is_known[j] != 0, covariances[row, i, j], 0.0)
            error[i] = errors[row, i]
            negligible[i] = maximum(rounding[i], 16 * _EPSILON * size * matrix[i, i])
            largest.set(where(largest != largest, largest, maximum(largest, matrix[i, i])))
        for _ in span(rank):
            k, pivot = Variable(0), Variable(0.0)
            for i in span(size):
                is_larger = (matrix[i, i] > negligible[i]) & (matrix[i, i] > pivot)
                k.set(where(is_larger, i, k))
                pivot.set(where(is_larger, matrix[i, i], pivot))
            with when(pivot > 0):
                pivot_error = error[k]
                total += pivot_error * pivot_error / pivot
                freedom += 1
                column.assign(matrix[k])
                for i in span(size):
                    gain = column[i] / pivot
                    error[i] = error[i] - gain * pivot_error
                    for j in span(size):
                        matrix[i, j] = matrix[i, j] - gain * column[j]
        for i in span(size):
            scale = where(later[row, i] > rounding[i], maximum(rounding[i], largest), rounding[i])
            total += error[i] * error[i] / scale
        totals[row], freedoms[row] = where(dot(is_known, is_known) > 0, total, np.nan), freedom
    return totals, freedoms
