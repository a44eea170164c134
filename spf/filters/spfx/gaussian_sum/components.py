"""The components within one step, and the error that linearising each of them leaves."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.filters.spfx import constants
from spf.filters.spfx.gaussian_sum.update import Updates
from spf.filters.spfx.step import Step
from spf.numerics.elementary import log
from spf.numerics.linalg import product


class Priors(NamedTuple):
    """K components before the measurement. Each has an unknown u ~ N(0, I) of its own."""

    inputs: Gaussians  # the joint map's input is mean + factor · u
    targets: Array  # (m, K), the measurement less the mean of its noise
    noises: Array  # (m + n, q, K), the factors of the noise that is added to the outputs
    log_weights: Array


class Components(NamedTuple):
    """K components, each updated with the model fitted over one `region` of its u."""

    priors: Priors
    region: Gaussians
    updates: Updates
    inside: Array  # the share of each region that lies in the model's domain
    residual_variances: Array  # (t, K), the diagonal of each Ω


def take(batch: Any, chosen: Array) -> Any:
    """The chosen components of `Priors`, `Components` or any other nest of arrays (…, K)."""
    return _map(lambda array: array.take(chosen, axis=-1), batch)


def concatenate(*batches: Any) -> Any:
    return _map(lambda *arrays: np.concatenate(arrays, axis=-1), *batches)


def _map(function: Callable[..., Array], *nests: Any) -> Any:
    if isinstance(nests[0], tuple):
        return type(nests[0])(*(_map(function, *each) for each in zip(*nests, strict=True)))
    return function(*nests)


class Approximation:
    """The `posterior` that some components add up to, with its `log_likelihood` and its `error`."""

    def __init__(self, components: Components, step: Step) -> None:
        self.components, self.step = components, step
        priors, _, updates, inside, variances = components
        self.log_priors = priors.log_weights + log(inside)
        log_weights = self.log_priors + updates.log_likelihoods
        posterior = GaussianMixture.from_log_weights(log_weights, updates.states)
        self.log_likelihood = posterior.centres.log_evidence + math.log(posterior.count)
        is_light = posterior.weights < constants.tolerance(step.particles) * posterior.weights.max()
        is_doubtful = is_light & (updates.nonlinearity > constants.SERIOUS_ERROR)
        if len(variances) > len(priors.targets):  # the move is nonlinear
            is_doubtful |= is_negligible(posterior)
        self.posterior = _without_failures(step.space.centred(posterior), is_doubtful)

    @cached_property
    def errors(self) -> Array:
        """Each component's error in nats, times its share of the attention. They sum to `error`.

        A residual matters only if it is large beside the component's own spread S, and also beside
        the sensor's noise R or the whole posterior's variances P. So the thin directions that
        chaotic dynamics leave, and that no sensor resolves, are not split for ever:

            error = L² min(½ tr S⁻¹ Ω,  Σ Ωᵢᵢ / Rᵢᵢ + Σ Ωᵢᵢ / Pᵢᵢ)

        A residual is much the same function of the state at each step, so L steps of `memory` add
        up to L times as much. To that come the second-order correction, and what left the domain.
        """
        _, _, updates, inside, variances = self.components
        visible, measured = self.sensor_errors, len(self.components.priors.targets)
        if len(variances) > measured:
            whole = self.posterior.cov.diagonal()
            scales = 1 / np.where(whole > 0, whole, np.inf)
            visible = visible + product(scales, variances[measured:])
        errors = self.step.memory**2 * np.fmin(updates.nonlinearity, visible)
        errors += np.fmin(updates.corrections, 1) + (1 - inside)
        return np.where(self.shares > 0, self.shares * errors, 0.0)

    @cached_property
    def error(self) -> float:
        return float(self.errors.sum())

    @cached_property
    def sensor_errors(self) -> Array:
        """Each component's Σ Ωᵢᵢ / Rᵢᵢ over the measurement's rows."""
        priors, *_, variances = self.components
        noises = priors.noises[: len(priors.targets)]
        return (variances[: len(noises)] / squared_norms(noises.swapaxes(0, 1))).sum(axis=0)

    @cached_property
    def shares(self) -> Array:
        """Each component's share of the attention: the root of the weight that it could have.

        The root lets light modes last. A poor fit's own weight says little, as a part of the
        component may explain the measurement well. So the likelihood is taken as exp(−NIS / 2),
        with the exponential tail that a quadratic residual has.
        """
        updates = self.components.updates
        nis = updates.nis / (1 + np.sqrt(2 * updates.sensor_nonlinearity * updates.nis))
        return Cloud(nis[None], (self.log_priors - nis / 2) / 2).weights

    @cached_property
    def has_converged(self) -> Array:
        """Whether each region matches its posterior of u, so that refitting would change little."""
        region, posterior = self.components.region, self.components.updates.posteriors_of_u
        widths = region.factors.diagonal()
        shrinkage = (widths / posterior.factors.diagonal()).prod(axis=1)
        shifts = np.sqrt(squared_norms((posterior.means - region.means) / widths.T))
        return np.maximum(shrinkage, shifts) < constants.CONVERGED

    def mean_of(self, values: Array) -> float:
        """The posterior mean of a number that each component has."""
        weights = self.posterior.weights
        return float(product(weights, np.where(weights > 0, values, 0.0)))


def is_negligible(mixture: GaussianMixture) -> Array:
    return mixture.weights < math.exp(-constants.NEGLIGIBLE_NATS)


def without(mixture: GaussianMixture, is_dropped: Array) -> GaussianMixture:
    if not is_dropped.any():
        return mixture
    kept = np.flatnonzero(~is_dropped)
    weights = mixture.weights[kept]
    return GaussianMixture.from_weights(weights / weights.sum(), mixture.components.take(kept))


def _without_failures(mixture: GaussianMixture, is_doubtful: Array) -> GaussianMixture:
    """Drop the doubtful components that are so wide as to make up much of a state's variance.

    A fit that meets a singularity, or a place where the dynamics blow up, can have a variance that
    no weight offsets. Each round drops those that are wider than what is left of the mixture.
    """
    while is_doubtful.any():
        variances, whole = squared_norms(mixture.factors.swapaxes(0, 1)), mixture.cov.diagonal()
        is_wide = is_doubtful & (variances > whole[:, None]).any(axis=0)
        if not (
            product(variances, mixture.weights * is_wide) > constants.FAINT_SHARE * whole
        ).any():
            break
        log_weights = np.where(is_wide, -np.inf, mixture.centres.normalised_log_weights)
        mixture = GaussianMixture.from_log_weights(log_weights, mixture.components)
        is_doubtful = is_doubtful & ~is_wide
    return mixture
