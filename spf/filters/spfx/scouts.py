"""The scouts, which search for every mode of a window's posterior.

A `Window`'s unknown u ~ N(0, I) decides the state. Its residuals r(u) are the errors y − h(x) of
its measurements, in standard deviations of their noise. So, for Gaussian noise, the modes of the
posterior are the minima of |u|² + |r(u)|².

Each scout starts at its own anchor a ~ N(0, 9 I), and aims for its own target e ~ N(0, I):

    minimise |u − a|² + |r(u) − e|²        by Gauss-Newton

This is randomised maximum likelihood (Oliver, He and Reynolds, 1996), with anchors that are drawn
wider than the prior. Scouts only shape a proposal, so poor ones cost variance and do not bias it.
"""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.normal_draws import sobol_normals
from spf.distributions.resampling import systematic
from spf.estimation.gauss_newton import Solutions, solve_least_squares
from spf.filters.spfx import constants
from spf.filters.spfx.window import Window

STEPS = 12
NEWTON_STEPS = 50  # on a likelihood, where each is held to the anchors' spread
MIN_GAIN = 0.5  # a scout stops when a step promises a smaller fall in its cost


class Scouts(NamedTuple):
    """Where S scouts ended, with the residuals and their Jacobians there."""

    points: Array  # (d, S)
    residuals: Array  # (m, S)
    jacobians: Array  # (S, m, d)
    prior_means: Array  # (d, S), toward which each scout's local proposal is drawn


def search(window: Window, normals: Array) -> Solutions:
    """Send a scout for each column of standard normal numbers, which give its anchor and target."""
    anchors, targets = constants.SCOUT_SPREAD * normals[: window.size], normals[window.size :]
    steps, max_length = STEPS, None
    if not window.is_additive:
        # A log-likelihood adds d residuals that stand for its gradient. They hold no measured
        # value to perturb, so their targets are zero.
        targets = np.vstack([targets, np.zeros_like(anchors)])
        steps, max_length = NEWTON_STEPS, constants.SCOUT_SPREAD
    return solve_least_squares(window.least_squares, anchors, targets, steps, MIN_GAIN, max_length)


def send_scouts(window: Window, count: int, rng: np.random.Generator) -> Scouts:
    """Send `count` scouts, and return those that found the model finite."""
    found = search(window, sobol_normals(window.size + window.residual_count, count, rng))
    residuals = np.where(np.isfinite(found.costs), found.residuals, np.nan)
    return _finite(Scouts(found.points, residuals, found.jacobians, np.zeros_like(found.points)))


def scouts_at_largest_weights(
    window: Window, sample: Cloud, count: int, rng: np.random.Generator
) -> Scouts:
    """Place scouts at the draws of u that have the largest importance weights.

    A large weight marks a place where the proposal's density is far below the posterior's. Each
    scout's prior is centred there, so that its proposal stays even where the linearisation is poor.
    """
    chosen = np.unique(systematic(sample.weights**2, count, rng))
    points = sample.points[:, chosen[np.argsort(-sample.weights[chosen], kind="stable")]]
    residuals, jacobians, _ = window.linearize(points)
    return _finite(Scouts(points, residuals, jacobians, points))


def _finite(scouts: Scouts) -> Scouts:
    points, residuals, jacobians, prior_means = scouts
    valid = np.isfinite(residuals.sum(axis=0) + jacobians.sum(axis=(1, 2)))
    if not valid.any():
        raise Breakdown("no scout found the model finite")
    return Scouts(points[:, valid], residuals[:, valid], jacobians[valid], prior_means[:, valid])
