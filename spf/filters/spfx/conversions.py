"""Turns a belief, or a diffusion, into the form that the next method works on."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spf.base.arrays import squared_norms
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.densities import typical_points
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.distributions.mixture_reduction import MAX_CLUSTERS, merge_neighbours
from spf.distributions.protocols import Noise
from spf.estimation.proposals import fit_by_em
from spf.filters.spfx import constants
from spf.filters.spfx.gaussian_sum.noise_terms import can_cover, pair_with_terms
from spf.filters.spfx.step import Posterior, Step
from spf.integrators.sde.increments import ConstantNoise
from spf.models.diffusion import Diffusion
from spf.models.transition import ExplicitTransition, Transition
from spf.numerics.linalg import product


def as_mixture(density: Posterior, step: Step) -> GaussianMixture | None:
    """The density as a Gaussian mixture, or None if none can stand for it, as for a count."""
    if isinstance(density, GaussianMixture):
        return density
    if isinstance(density, Cloud):
        if density.is_integer_valued.any():
            return None
        return merge_neighbours(density, constants.DRAWS_PER_DIMENSION, step.rng)[1]
    limit = constants.max_components(step.particles, density.size, 0, step.cost) // 2
    batches, log_weights = [], []
    for weight, part in density.alternatives:
        if not ((blocks := gaussian_mixtures(part)) and can_cover(blocks, limit)):
            return None
        _, terms, logs = pair_with_terms(np.array([math.log(weight)]), blocks, limit, step.rng)
        batches.append(terms.triangular())
        log_weights.append(logs)
    components = Gaussians.concatenate(batches)
    return GaussianMixture.from_log_weights(np.concatenate(log_weights), components)


def discrete_groups(cloud: Cloud) -> list[Cloud] | None:
    """The particles by the values of their states that hold whole numbers, with their weights.

    It is None if no Gaussians can be fitted to them: if no other state varies, or they are many.
    """
    is_integer = cloud.is_integer_valued
    if not is_integer.any():
        return [cloud]
    if not np.ptp(cloud.points[~is_integer], axis=1).any():
        return None
    alive = np.flatnonzero(cloud.weights)
    labels = np.unique(cloud.points[is_integer][:, alive], axis=1, return_inverse=True)[1].ravel()
    if labels.max() >= MAX_CLUSTERS:
        return None
    groups, logs = (
        (alive[labels == k] for k in range(labels.max() + 1)),
        cloud.normalised_log_weights,
    )
    return [Cloud(cloud.points[:, group], logs[group]) for group in groups]


def fit_gaussians(density: Cloud | GaussianMixture, rng: np.random.Generator) -> tuple[Noise, bool]:
    """Gaussians fitted to the density, for each value of its discrete states, and any doubt.

    A fit is in doubt if it takes several Gaussians, or if it has too few effective particles.
    """
    count = constants.MAX_FITTED_DRAWS
    cloud = density if isinstance(density, Cloud) else Cloud(density.sample(count, rng))
    groups = discrete_groups(cloud) or [cloud]
    fits = [_fit(group, rng) for group in groups]
    is_sparse = cloud.effective < constants.DRAWS_PER_DIMENSION * cloud.gaussian.rank
    is_doubtful = is_sparse or any(isinstance(fit, Mixture) for fit in fits)
    if len(fits) == 1:
        return fits[0], is_doubtful
    return Mixture([math.exp(g.log_evidence) * g.count for g in groups], fits), is_doubtful


def _fit(cloud: Cloud, rng: np.random.Generator) -> Noise:
    """One Gaussian, or a few if they gain more log-likelihood than overfitting does (Akaike)."""
    single, sample = cloud.gaussian, cloud.thinned(constants.MAX_FITTED_DRAWS, rng)
    points = sample.sample(sample.count, rng)
    mixture = fit_by_em(points, constants.MAX_FITTED_COMPONENTS)
    gain = np.mean(mixture.log_density(points) - single.log_density(points))
    overfit = mixture.count * (single.rank + 1) ** 2 / (sample.effective) / 2
    if mixture.count == 1 or gain < constants.tolerance(sample.count) + overfit:
        return single
    return Mixture(mixture.weights, list(mixture.parts))


def diffusion_over(diffusion: Diffusion, density: Posterior, step: Step) -> Transition:
    """The diffusion as its flow plus a Gaussian noise if that is faint, and otherwise as `over`.

    A noise that adds little to the variances of the belief's components has no shape that matters.
    Its covariance is then averaged over the paths from a few typical states.
    """
    mixture = isinstance(diffusion.white, ConstantNoise) and as_mixture(
        density, step._replace(transition=None)
    )
    if not mixture:
        return diffusion.over(density)
    variances = product(squared_norms(mixture.components.factors.swapaxes(0, 1)), mixture.weights)
    factors = []
    with suppress(Breakdown):
        for point in (points := typical_points(mixture, 3)).T:
            noise = replace(diffusion, around=point).noise
            if (noise.cov.diagonal() > constants.FAINT_SHARE * variances).any():
                return diffusion.over(density)
            factors.append(noise.factor / math.sqrt(points.shape[1]))
        noise = Gaussian.from_deviations(noise.mean, *factors)
        return ExplicitTransition(diffusion.flow, noise, True, diffusion.space)
    return diffusion.over(density)
