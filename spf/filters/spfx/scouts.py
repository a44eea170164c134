"""The scouts, which search for every mode of a window's posterior.

A `Window` is the last few steps of the filter. Its unknown u ~ N(0, I) holds the standard normal
numbers that decide its first state and each later process noise. Its residuals r(u) are the errors
y − h(x) of its measurements, in standard deviations of their noise. So, for Gaussian noise, the
modes of the posterior are the minima of |u|² + |r(u)|².

Each scout starts at its own anchor a, drawn wider than the prior, and aims for its own target e:

    minimise |u − a|² + |r(u) − e|²        by Gauss-Newton

This is randomised maximum likelihood (Oliver, He and Reynolds, 1996) with inflated perturbations.
Scouts only shape the proposal, so poor ones cost variance and do not bias the weights.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import sobol_normals
from spf.distributions.resampling import systematic
from spf.estimation.gauss_newton import solve_least_squares
from spf.estimation.kalman import KalmanUpdate, Linear, kalman_update
from spf.filters.spfx import constants
from spf.filters.spfx.window import Window
from spf.jit import Buffer, Variable, empty, kernel, scratch, span
from spf.jit.elementary import is_finite, maximum
from spf.jit.matrices import dot


class Scouts(NamedTuple):
    """Where S scouts ended, with the residuals and their Jacobians there."""

    points: Array  # (d, S)
    residuals: Array  # (m, S)
    jacobians: Array  # (S, m, d)
    prior_means: Array  # (d, S), toward which each scout's local proposal is drawn


def send_scouts(window: Window, count: int, rng: np.random.Generator) -> Scouts:
    """Send `count` scouts, and return those that found the model finite."""
    normals = sobol_normals(window.size + window.residual_count, count, rng)
    anchors, targets = _anchors_and_targets(normals, window.size)
    steps, max_length = constants.GAUSS_NEWTON_STEPS, None
    if not window.is_additive:
        # A log-likelihood adds d residuals that stand for its gradient. They hold no measured
        # value to perturb, so their targets are zero.
        targets = np.vstack([targets, np.zeros((window.size, count))])
        steps, max_length = constants.NEWTON_STEPS, constants.MAX_NEWTON_LENGTH
    found = solve_least_squares(
        window.least_squares, anchors, targets, steps, constants.SCOUT_TOLERANCE, max_length
    )
    residuals = np.where(np.isfinite(found.costs), found.residuals, np.nan)
    return _finite(Scouts(found.points, residuals, found.jacobians, np.zeros_like(anchors)))


def scouts_at_largest_weights(
    window: Window, sample: Cloud, count: int, rng: np.random.Generator
) -> Scouts:
    """Place scouts at the draws of u that have the largest importance weights.

    A large weight marks a place where the proposal's density is far below the posterior's. Each
    such draw gets two scouts. One has the true prior. The other has a prior centred on the draw, so
    that its proposal stays there even where the linearisation is poor.
    """
    chosen = np.unique(systematic(sample.weights**2, count // 2, rng))
    draws = sample.points[:, chosen[np.argsort(-sample.weights[chosen], kind="stable")]]
    points, prior_means = np.tile(draws, 2), np.hstack([np.zeros_like(draws), draws])
    residuals, jacobians, _ = window.linearize(points)
    return _finite(Scouts(points, residuals, jacobians, prior_means))


def laplace_approximation(window: Window, rng: np.random.Generator) -> KalmanUpdate | None:
    """The Gaussian at the mode, if a few scouts find the residuals linear wherever they end."""
    seed = int(rng.random() * constants.LAPLACE_START_SETS)
    anchors, targets = _laplace_starts(window.size, window.residual_count, seed)
    points, residuals, jacobians, costs, decrements = solve_least_squares(
        window.least_squares, anchors, targets, constants.LAPLACE_STEPS, constants.SCOUT_TOLERANCE
    )
    value, is_linear = _linearity_test(points, residuals, jacobians[0], costs, decrements)
    if not is_linear:
        return None
    return kalman_update(window.prior, Linear(value, jacobians[0]), Gaussian.standard(len(value)))


@lru_cache(maxsize=1024)
def _laplace_starts(size: int, rows: int, seed: int) -> tuple[Array, Array]:
    """Draw one reusable set of anchors and targets. The first scout's are 0, to find the mode."""
    normals = sobol_normals(size + rows, constants.LAPLACE_SCOUTS, np.random.default_rng(seed))
    normals = normals[:, np.argsort(squared_norms(normals[:size]), kind="stable")].copy()
    normals[:, 0] = 0
    return _anchors_and_targets(normals, size)


def _anchors_and_targets(normals: Array, size: int) -> tuple[Array, Array]:
    return constants.ANCHOR_SPREAD * normals[:size], constants.TARGET_SPREAD * normals[size:]


@kernel("d S", "m S", "m d", "S", "S")
def _linearity_test(
    points: Buffer, residuals: Buffer, jacobian: Buffer, costs: Buffer, decrements: Buffer
) -> Any:
    """The first scout's linearisation at u = 0, and whether it predicts the others' residuals."""
    (size, count), rows = points.shape, residuals.shape[0]
    value, offset = empty(rows), scratch(size)
    is_linear, disagreeing = Variable(decrements[0] <= constants.SCOUT_TOLERANCE), Variable(0)
    for scout in span(count):
        for k in span(size):
            offset[k] = points[k, scout] - points[k, 0]
        # Mild curvature grows as the square of the distance, and matters only within the bulk.
        remoteness = dot(offset, offset) / constants.BULK_RADIUS**2
        allowed = constants.LINEAR_WITHIN * maximum(remoteness, 1.0)
        agrees = Variable(True)
        for i in span(rows):
            error = residuals[i, scout] - residuals[i, 0] - dot(offset, jacobian[i])
            agrees.set(agrees & (abs(error) <= allowed))
        is_unconverged = decrements[scout] > constants.SCOUT_TOLERANCE
        is_linear.set(is_linear & is_finite(costs[scout]) & (agrees | is_unconverged))
        disagreeing += ~agrees
    for k in span(size):
        offset[k] = points[k, 0]
    for i in span(rows):
        value[i] = residuals[i, 0] - dot(offset, jacobian[i])
    return value, is_linear & (disagreeing <= constants.MAX_UNCONVERGED)


def _finite(scouts: Scouts) -> Scouts:
    points, residuals, jacobians, prior_means = scouts
    valid = np.isfinite(residuals.sum(axis=0) + jacobians.sum(axis=(1, 2)))
    if not valid.any():
        raise Breakdown("no scout found the model finite")
    return Scouts(points[:, valid], residuals[:, valid], jacobians[valid], prior_means[:, valid])
