"""A weighted sample of one window's posterior, by adaptive importance sampling."""

from contextlib import suppress
from math import nan
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.base.flags import NO_FLAG, Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.normal_draws import moment_matched, sobol_normals
from spf.estimation.kalman import MAX_SHRINKAGE
from spf.estimation.proposals import fit_by_em
from spf.filters.spfx import constants
from spf.filters.spfx.importance.local_proposals import LocalProposals
from spf.filters.spfx.importance.mixture_proposal import MixtureProposal
from spf.filters.spfx.scouts import laplace_approximation, scouts_at_largest_weights, send_scouts
from spf.filters.spfx.window import Window
from spf.jit.matrices import LOG_2PI
from spf.numerics.linalg import product


class WindowSample(NamedTuple):
    """Draws of u, and the `cloud` of the states that they give, with the weights π(u) / q(u)."""

    cloud: Cloud
    u: Array
    divergence: float  # of the posterior of u from a Gaussian, in nats
    flags: Flag = NO_FLAG
    nis: float = nan
    scouted: bool = False


def sample_window(window: Window, count: int, rng: np.random.Generator) -> WindowSample:
    """Sample from the Laplace approximation, or else from local proposals, or else the prior."""
    if not (window.measurements and window.size):
        return _from_gaussian(window, window.prior, count, rng)
    with suppress(Breakdown, np.linalg.LinAlgError):
        return laplace_sample(window, count, rng) or _from_scouts(window, count, rng)
    sample = _from_gaussian(window, window.prior, count, rng)
    return _refitted(window, None, sample, rng)._replace(flags=Flag.BREAKDOWN)


def laplace_sample(window: Window, count: int, rng: np.random.Generator) -> WindowSample | None:
    """Sample from the Gaussian at the mode. None if scouts find it wrong, or Ψ is not good."""
    with suppress(Breakdown):
        if not (window.measurements and window.size):
            return _from_gaussian(window, window.prior, count, rng)
        laplace = laplace_approximation(window, rng) if window.is_gaussian else None
        if laplace is None:
            return None
        cloud, u, divergence, *_ = _from_gaussian(window, laplace.density, count, rng)
        if cloud.psi >= constants.GOOD_PSI:
            first, *later = window.measurements  # the NIS of several is not this step's
            nis = nan if later else laplace.nis.scaled(first.noise.gaussian.factor)
            flags = Flag.ROUNDING.when(laplace.is_ill_conditioned)
            return WindowSample(cloud, u, divergence, flags, nis, scouted=True)
    return None


def _from_gaussian(
    window: Window, proposal: Gaussian, count: int, rng: np.random.Generator
) -> WindowSample:
    """The draws have the proposal's exact moments, which makes a linear model's result exact."""
    normals = moment_matched(sobol_normals(window.size, count, rng))
    u = proposal.from_normal(normals)
    states, log_target = window.evaluate(u)
    cloud = Cloud(states, log_target - standard_log_density(normals, proposal.log_volume))
    # A small divergence is half the relative variance of the weights.
    return WindowSample(cloud, u, divergence=(100 / cloud.psi - 1) / 2)


def _from_scouts(window: Window, count: int, rng: np.random.Generator) -> WindowSample:
    """Sample from the scouts' proposals. While Ψ is poor, add more at the largest weights."""
    scouts = count // constants.PARTICLES_PER_SCOUT
    scouts = min(max(scouts, constants.MIN_SCOUTS), constants.MAX_SCOUTS)
    if window.steep_slope > constants.STEEP:  # the model is costly
        scouts = max(scouts // len(window.steps), constants.MIN_SCOUTS)
    local = LocalProposals.at_scouts(send_scouts(window, scouts, rng), window)
    proposal = MixtureProposal.fit(local, _max_proposals(count))
    # If few of the local proposals overlap, there may be gaps between them.
    flags = Flag.SPARSE.when(len(proposal.local) > scouts / 2)
    flags |= Flag.ROUNDING.when(abs(proposal.local.jacobians).max() > MAX_SHRINKAGE)
    sample = _from_mixture(proposal, count, rng)
    for _ in range(constants.ADAPTATION_ROUNDS):
        if sample.cloud.psi >= constants.GOOD_PSI - window.size:  # heavy tails cost some Ψ
            break
        previous = sample.cloud.moved(sample.u)
        added = scouts_at_largest_weights(window, previous, scouts, rng)
        local = LocalProposals.at_scouts(added, window)
        proposal = proposal.adapted(local, previous, _max_proposals(count))
        redrawn = _from_mixture(proposal, count, rng)
        if previous.psi >= max(redrawn.cloud.psi, constants.FAIR_PSI):
            break
        sample = redrawn
    if sample.cloud.psi < (constants.FAIR_PSI + constants.GOOD_PSI) / 2 and window.size > 2:
        sample = _from_mixture(proposal, 2 * count, rng)
    return _refitted(window, proposal, sample, rng)._replace(flags=flags, scouted=True)


def _refitted(
    window: Window, proposal: MixtureProposal | None, sample: WindowSample, rng: np.random.Generator
) -> WindowSample:
    """While Ψ is poor, add proposals that are fitted to the weighted sample itself, and redraw.

    This serves at kinks, edges and plateaus, where Jacobians mislead. A sample with too few
    effective draws is tempered first, so that each round closes in a little.
    """
    count, size = sample.cloud.count, len(sample.u)
    needed = constants.DRAWS_PER_DIMENSION * size
    if sample.cloud.psi >= constants.FAIR_PSI or needed > count / 4:
        return sample
    best = latest = sample
    for _ in range(constants.REFITTING_ROUNDS):
        previous = _tempered(latest.cloud.moved(latest.u), needed)
        supported = int(previous.psi * count / 100 / needed)
        points = previous.sample(min(count, constants.MAX_FITTED_DRAWS), rng, "stratified")
        fitted = fit_by_em(points, min(max(supported, 1), constants.MAX_FITTED_COMPONENTS))
        gaussians = [part for part in fitted.parts if part.rank == size]
        if not gaussians:
            break
        local = LocalProposals.from_gaussians(gaussians, window)
        proposal = proposal or MixtureProposal(local, np.full(len(local), 1 / len(local)))
        proposal = proposal.adapted(local, previous, _max_proposals(count))
        psi_before, latest = latest.cloud.psi, _from_mixture(proposal, count, rng)
        if latest.cloud.psi > best.cloud.psi:
            best = latest
        if psi_before * count >= 100 * needed and latest.cloud.psi < 1.2 * psi_before:
            break
    return best


def _max_proposals(count: int) -> int:
    return min(max(count // constants.PARTICLES_PER_PROPOSAL, 1), constants.MAX_SCOUTS)


def _tempered(cloud: Cloud, needed: int) -> Cloud:
    """Raise the weights to ever lower powers, until there are `needed` effective draws."""
    for power in np.float_power(0.5, np.arange(0, 30, 0.5)):
        tempered = cloud.tempered(power)
        if tempered.psi * cloud.count >= 100 * needed:
            break
    return tempered


def _from_mixture(proposal: MixtureProposal, count: int, rng: np.random.Generator) -> WindowSample:
    u, log_proposal = proposal.draw(count, rng)
    states, log_target = proposal.local.window.evaluate(u)
    cloud = Cloud(states, log_target - log_proposal)
    # The divergence is the entropy of the fitted Gaussian less that of the posterior.
    gaussian_entropy = 0.5 * len(u) * (LOG_2PI + 1) + cloud.moved(u).gaussian.log_volume
    mean_log_target = product(np.where(cloud.weights > 0, log_target, 0.0), cloud.weights)
    return WindowSample(cloud, u, abs(gaussian_entropy - (cloud.log_evidence - mean_log_target)))
