"""Draws of the prediction from any form of the belief, driven by Sobol points."""

import math

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians, bandwidth
from spf.distributions.hilbert import hilbert_order
from spf.distributions.mixture_reduction import merge_neighbours
from spf.distributions.normal_draws import moment_matched, sobol_normals
from spf.distributions.resampling import systematic
from spf.filters.spfx import constants
from spf.filters.spfx.step import Posterior, Step
from spf.models.diffusion_paths import DiffusionPaths
from spf.models.transition import Transition


def predict(density: Posterior, count: int, step: Step) -> Cloud:
    """At least `count` draws of the state after the step's move.

    Particles are resampled along a Hilbert curve (Gerber and Chopin, 2015) if the process noise
    will tell their copies apart. If not, they are kept while their weights are even enough, and
    then regularised (Musso, Oudjane and Le Gland, 2001).
    """
    transition, rng = step.transition, step.rng
    noise_rank = _noise_rank(transition)
    if isinstance(density, Cloud):
        starts = None
        if transition and _noise_fills_gaps(density, transition, step):
            order = hilbert_order(density.points, step.particles)
            starts = Cloud(density.points[:, order[systematic(density.weights[order], count, rng)]])
        elif density.count >= count and density.psi >= constants.FAIR_PSI:
            starts = density
        if starts:
            moved = _move(starts.points, sobol_normals(noise_rank, starts.count, rng), step)
            return step.space.centred(starts.moved(moved))
    size = len(density.mean)
    normals = sobol_normals(noise_rank + size, count, rng)
    points = _smooth_draws(density, normals[:size], rng)
    return step.space.centred(Cloud(_move(points, normals[size:], step)))


def _smooth_draws(density: Posterior, normals: Array, rng: np.random.Generator) -> Array:
    """A draw for each column of `normals`."""
    if isinstance(density, Cloud):
        return _regularised(density, normals, rng)
    if isinstance(density, GaussianMixture):
        chosen = density.components.take(systematic(density.weights, normals.shape[1], rng))
        return chosen.from_normal(normals[: chosen.factors.shape[1]])
    return density.from_normal(normals[: density.rank])


def _regularised(cloud: Cloud, normals: Array, rng: np.random.Generator) -> Array:
    """Resample from a kernel density estimate, and give the draws the cloud's moments again.

    Each particle's kernel has the shape of its own cluster, toward whose mean it is drawn in to
    make up for that (Liu and West, 2001). So thin shapes and separate modes stay so. A state that
    holds whole numbers is not smoothed.
    """
    labels, clusters = merge_neighbours(cloud, constants.DRAWS_PER_DIMENSION, rng)
    order, whole = labels.argsort(kind="stable"), cloud.gaussian
    parents = order[systematic(cloud.weights[order], normals.shape[1], rng)]
    width = bandwidth(whole.rank, cloud.effective / clusters.count)
    own, copies = clusters.components.take(labels[parents]), cloud.points[:, parents]
    centres = own.means + math.sqrt(1 - width**2) * (copies - own.means)
    points = Gaussians(centres, width * own.factors).from_normal(normals)
    points = whole.from_normal(moment_matched(whole.whiten(points)))
    return np.where(cloud.is_integer_valued[:, None], copies, points)


def _noise_fills_gaps(cloud: Cloud, transition: Transition, step: Step) -> bool:
    """Whether the process noise Q, measured by moving some particles twice, joins their images.

    With P the prediction's covariance, about N √(|Q| / |P|) of their densities overlap at a point.
    """
    points = cloud.sample(16 + 4 * len(cloud.points), step.rng)
    first, second = np.split(transition.sample(np.tile(points, 2), step.rng), 2, axis=1)
    gaps = np.nan_to_num(step.space.minus(first, second), posinf=0, neginf=0)
    moved = step.space.centred(Cloud(first)).gaussian
    noise = Gaussian.from_deviations(moved.mean, gaps / math.sqrt(2 * gaps.shape[1]))
    overlap = math.log(step.particles) + noise.log_volume - moved.log_volume
    return noise.rank >= moved.rank and overlap > math.log(8)


def _noise_rank(transition: Transition | None) -> int:
    if isinstance(transition, DiffusionPaths):
        return transition.splitting.white.rank
    return transition.noise.rank if transition and transition.has_equations else 0


def _move(points: Array, normals: Array, step: Step) -> Array:
    transition = step.transition
    if transition is None:
        return points
    if isinstance(transition, DiffusionPaths):
        return transition.bridge(points, normals, step.rng)
    if transition.has_equations:
        return transition(points, transition.noise.from_normal(normals))
    return transition.sample(points, step.rng)
