"""Scouts: each starts far out in the prior, and descends toward a perturbed measurement."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import sobol_normals
from spf.distributions.resampling import systematic
from spf.estimation.gauss_newton import descend
from spf.estimation.linearization import Conditioned, Linear, condition
from spf.filters.spfx import constants
from spf.filters.spfx.window import Window
from spf.jit import Buffer, Variable, empty, kernel, scratch, span
from spf.jit.elementary import is_finite, larger
from spf.jit.matrices import dot


class Scouts(NamedTuple):
    points: Array
    residuals: Array
    jacobians: Array
    centres: Array  # of the prior, as each scout knows it


def laplace(window: Window, rng: np.random.Generator) -> Conditioned | None:
    """The Gaussian at the mode, if a few scouts find the residuals linear wherever they land."""
    anchors, targets = _few_scouts(window.size, window.rows, int(rng.random() * constants.PATTERNS))
    found = descend(window.fit, anchors, targets, constants.FEW_STEPS, constants.SETTLED)
    value, is_linear = _tangent(
        found.points, found.residuals, found.jacobians[0], found.costs, found.gains
    )
    if not is_linear:
        return None
    return condition(window.prior, Linear(value, found.jacobians[0]), Gaussian.standard(len(value)))


@lru_cache(maxsize=1024)
def _few_scouts(size: int, rows: int, pattern: int) -> tuple[Array, Array]:
    """Their anchors and targets. The first goes for the mode."""
    normals = sobol_normals(size + rows, constants.FEW_SCOUTS, np.random.default_rng(pattern))
    normals = normals[:, np.argsort(squared_norms(normals[:size]), kind="stable")].copy()
    normals[:, 0] = 0
    return constants.ANCHOR_SPREAD * normals[:size], constants.TARGET_SPREAD * normals[size:]


@kernel("d S", "m S", "m d", "S", "S")
def _tangent(points: Buffer, residuals: Buffer, slope: Buffer, costs: Buffer, gains: Buffer) -> Any:
    """The value at u = 0 of the first scout's linear model, and whether it predicts the others."""
    (size, count), rows = points.shape, residuals.shape[0]
    value, offset = empty(rows), scratch(size)
    is_linear, stragglers = Variable(gains[0] <= constants.SETTLED), Variable(0)
    for scout in span(count):
        for k in span(size):
            offset[k] = points[k, scout] - points[k, 0]
        # Mild curvature shows as the square of the distance, and matters only within the bulk.
        allowed = constants.LINEAR_WITHIN * larger(dot(offset, offset) / constants.BULK**2, 1.0)
        agrees = Variable(True)
        for i in span(rows):
            surprise = residuals[i, scout] - residuals[i, 0] - dot(offset, slope[i])
            agrees.set(agrees & (abs(surprise) <= allowed))
        is_linear.set(
            is_linear & is_finite(costs[scout]) & (agrees | (gains[scout] > constants.SETTLED))
        )
        stragglers += ~agrees
    for k in span(size):
        offset[k] = points[k, 0]
    for i in span(rows):
        value[i] = residuals[i, 0] - dot(offset, slope[i])
    return value, is_linear & (stragglers <= constants.MOST_STRAGGLERS)


def send_scouts(window: Window, count: int, rng: np.random.Generator) -> Scouts:
    """Those that found the model finite."""
    anchors, targets = _anchors_and_targets(window, count, rng)
    steps, reach = (constants.SCOUT_STEPS, None) if window.is_additive else constants.NEWTON_LIMITS
    found = descend(window.fit, anchors, targets, steps, constants.SETTLED, reach)
    residuals = np.where(np.isfinite(found.costs), found.residuals, np.nan)
    return _finite(Scouts(found.points, residuals, found.jacobians, 0 * anchors))


def post_scouts(window: Window, pilot: Cloud, count: int, rng: np.random.Generator) -> Scouts:
    """Scouts at the pilot's heavy draws, where the proposal was thin.

    Each goes twice: once answering to the prior, and once to its own place, so that its patch
    stays there even where the local model is poor.
    """
    chosen = np.unique(systematic(pilot.weights**2, count // 2, rng))
    points = pilot.points[:, chosen[np.argsort(-pilot.weights[chosen], kind="stable")]]
    centres = np.hstack([0 * points, points])
    fit = window.linearize(points := np.tile(points, 2))
    return _finite(Scouts(points, fit.residuals, fit.jacobians, centres))


def _finite(scouts: Scouts) -> Scouts:
    points, residuals, jacobians, centres = scouts
    valid = np.isfinite(residuals.sum(axis=0) + jacobians.sum(axis=(1, 2)))
    if not valid.any():
        raise Breakdown("no scout found the model finite")
    return Scouts(points[:, valid], residuals[:, valid], jacobians[valid], centres[:, valid])


def _anchors_and_targets(
    window: Window, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Where each scout starts, and the residual that it aims for."""
    size = window.size
    normals = sobol_normals(size + window.rows, count, rng)
    targets = constants.TARGET_SPREAD * normals[size:]
    if not window.is_additive:  # a likelihood has no measurement to perturb
        targets = np.vstack([targets, np.zeros((size, count))])
    return constants.ANCHOR_SPREAD * normals[:size], targets
