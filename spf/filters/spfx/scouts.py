"""Scouts: each starts far out in the prior, and descends toward a perturbed measurement."""

from typing import NamedTuple

import numpy as np

from spf.arrays import Array, squared_norms
from spf.densities.cloud import Cloud
from spf.densities.draws import sobol_normals
from spf.densities.gaussian import Gaussian
from spf.densities.resampling import systematic
from spf.errors import Breakdown
from spf.filters.parts.gauss_newton import descend
from spf.filters.parts.linearization import Conditioned, Linear, condition
from spf.filters.spfx import constants
from spf.filters.spfx.window import Window


class Scouts(NamedTuple):
    points: Array
    residuals: Array
    jacobians: Array
    centres: Array  # of the prior, as each scout knows it


def laplace(window: Window, rng: np.random.Generator) -> Conditioned | None:
    """The Gaussian at the mode, if a few scouts find the residuals linear wherever they land."""
    anchors, targets = _anchors_and_targets(window, constants.FEW_SCOUTS, rng)
    seeker = squared_norms(anchors).argmin()  # the least adventurous scout goes for the mode
    anchors[:, seeker], targets[:, seeker] = 0.0, 0.0
    found = descend(window.linearize, anchors, targets, constants.FEW_STEPS, constants.SETTLED)
    slope = found.jacobians[seeker]
    tangent = Linear(found.residuals[:, seeker] - slope @ found.points[:, seeker], slope)
    surprises = found.residuals - tangent.value[:, None] - slope @ found.points
    # Mild curvature shows as the square of the distance, and matters only within the bulk.
    beyond = squared_norms(found.points - found.points[:, [seeker]]) / constants.BULK**2
    agrees = abs(surprises).max(axis=0) <= constants.LINEAR_WITHIN * np.maximum(1, beyond)
    settled = found.gains <= constants.SETTLED
    if (
        np.isfinite(found.costs.sum())
        and settled[seeker]
        and agrees[settled].all()
        and np.count_nonzero(~agrees) <= constants.MOST_STRAGGLERS
    ):
        return condition(Gaussian.standard(window.size), tangent, Gaussian.standard(len(slope)))
    return None


def send_scouts(window: Window, count: int, rng: np.random.Generator) -> Scouts:
    """Those that found the model finite."""
    centres = window.centres(count, rng)
    offsets, targets = _anchors_and_targets(window, count, rng)
    anchors = centres + offsets
    steps, reach = (constants.SCOUT_STEPS, None) if window.is_additive else constants.NEWTON_LIMITS
    found = descend(window.linearize, anchors, targets, steps, constants.SETTLED, reach)
    residuals = np.where(np.isfinite(found.costs), found.residuals, np.nan)
    return _finite(Scouts(found.points, residuals, found.jacobians, centres))


def post_scouts(window: Window, pilot: Cloud, count: int, rng: np.random.Generator) -> Scouts:
    """Scouts at the pilot's heavy draws, where the proposal was thin.

    Each goes twice: once answering to the prior, and once to its own place, so that its patch
    stays there even where the local model is poor.
    """
    chosen = np.unique(systematic(pilot.weights**2, count // 2, rng))
    points = pilot.points[:, chosen[np.argsort(-pilot.weights[chosen], kind="stable")]]
    centres = np.hstack([np.broadcast_to(window.prior.mean[:, None], points.shape), points])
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
