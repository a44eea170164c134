"""Turns a belief into the form that the next method works on."""

import math

import numpy as np

from spf.distributions.cloud import Cloud
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.distributions.mixture_reduction import merge_neighbours
from spf.distributions.protocols import Noise
from spf.estimation.proposals import fit_by_em
from spf.filters.spfx import constants
from spf.filters.spfx.gaussian_sum.noise_terms import pair_with_terms
from spf.filters.spfx.step import Posterior, Step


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
        if not (blocks := gaussian_mixtures(part)):
            return None
        _, terms, logs = pair_with_terms(np.array([math.log(weight)]), blocks, limit, step.rng)
        batches.append(terms.triangular())
        log_weights.append(logs)
    components = Gaussians.concatenate(batches)
    return GaussianMixture.from_log_weights(np.concatenate(log_weights), components)


def fit_gaussians(density: Cloud | GaussianMixture, rng: np.random.Generator) -> Noise:
    """One Gaussian fitted to the density, or a few if they fit clearly better.

    As in Akaike's criterion, the gain in log-likelihood must pass what overfitting alone gives.
    """
    single, count = density.gaussian, constants.MAX_FITTED_DRAWS
    cloud = density if isinstance(density, Cloud) else Cloud(density.sample(count, rng))
    sample = cloud.thinned(count, rng)
    points = sample.sample(sample.count, rng)
    mixture = fit_by_em(points, constants.MAX_FITTED_COMPONENTS)
    gain = np.mean(mixture.log_density(points) - single.log_density(points))
    overfit = mixture.count * (single.rank + 1) ** 2 / (sample.count * sample.psi / 100) / 2
    if gain < constants.tolerance(sample.count) + overfit:
        return single
    return Mixture(mixture.weights, list(mixture.parts))
