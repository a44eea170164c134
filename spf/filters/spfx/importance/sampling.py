"""A weighted sample of one window's posterior, by adaptive importance sampling."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.base.flags import NO_FLAG, Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.estimation.kalman import MAX_SHRINKAGE
from spf.estimation.proposals import fit_by_em
from spf.filters.spfx import constants
from spf.filters.spfx.importance.local_proposals import LocalProposals
from spf.filters.spfx.importance.mixture_proposal import MixtureProposal
from spf.filters.spfx.scouts import scouts_at_largest_weights, send_scouts
from spf.filters.spfx.window import Window


class WindowSample(NamedTuple):
    """Draws of u, and the `cloud` of the states that they give, with the weights π(u) / q(u)."""

    cloud: Cloud
    u: Array
    flags: Flag = NO_FLAG


def sample_window(window: Window, count: int, rng: np.random.Generator) -> WindowSample:
    """Sample from the scouts' local proposals, and while Ψ is poor, add more and sample again.

    If the scouts find nothing, it starts from the prior. If Ψ stays poor, it doubles the sample.
    """
    if not window.size:
        u = np.zeros((0, count))
        return WindowSample(Cloud(*window.evaluate(u)), u)
    scouts = int(np.clip(count // 8, constants.MAX_SCOUTS // 4, constants.MAX_SCOUTS))
    excess = max(1, window.derivative_count / constants.MAX_DERIVATIVES)
    scouts = max(int(scouts / excess), constants.MAX_SCOUTS // 32)
    limit = int(np.clip(count // 4, 1, constants.MAX_SCOUTS))
    try:
        local = LocalProposals.at_scouts(send_scouts(window, scouts, rng), window)
        proposal = MixtureProposal.fit(local, limit)
        flags = Flag.ROUNDING.when(abs(proposal.local.jacobians).max() > MAX_SHRINKAGE)
    except (Breakdown, np.linalg.LinAlgError):
        local = LocalProposals.from_gaussians([Gaussian.standard(window.size)], window)
        proposal, flags = MixtureProposal(local, np.ones(1)), Flag.BREAKDOWN
    latest = _draw(proposal, count, rng)
    best, best_proposal = latest, proposal
    needed = min(constants.DRAWS_PER_DIMENSION * window.size, count // 4)
    for _ in range(constants.MAX_PASSES):
        previous = latest.cloud.moved(latest.u)
        if previous.psi >= constants.GOOD_PSI - window.size:  # heavy tails cost some Ψ
            break
        proposal = _adapted(proposal, _tempered(previous, needed), previous.psi, scouts, limit, rng)
        latest = _draw(proposal, count, rng)
        if latest.cloud.psi > best.cloud.psi:
            best, best_proposal = latest, proposal
        if previous.psi * count >= 100 * needed and latest.cloud.psi < 1.1 * previous.psi:
            break
    if best.cloud.psi < (constants.FAIR_PSI + constants.GOOD_PSI) / 2:
        best = _draw(best_proposal, 2 * count, rng)
    return best._replace(flags=flags)


def _adapted(
    proposal: MixtureProposal,
    sample: Cloud,
    psi: float,
    scouts: int,
    limit: int,
    rng: np.random.Generator,
) -> MixtureProposal:
    """The proposal with more terms where the `sample` of u says that it is too low.

    Scouts are placed at the largest weights. At kinks, edges and plateaus their Jacobians mislead,
    so if Ψ is not even fair, Gaussians are also fitted to the sample itself.
    """
    window, added = proposal.local.window, []
    with suppress(Breakdown, np.linalg.LinAlgError):
        placed = scouts_at_largest_weights(window, sample, scouts, rng)
        added.append(LocalProposals.at_scouts(placed, window).well_spaced())
    if psi < constants.FAIR_PSI:
        points = sample.sample(min(sample.count, constants.MAX_FITTED_DRAWS), rng, "stratified")
        supported = sample.psi * sample.count / 100 // (constants.DRAWS_PER_DIMENSION * window.size)
        fitted = fit_by_em(points, int(np.clip(supported, 1, constants.MAX_FITTED_COMPONENTS)))
        if gaussians := [part for part in fitted.parts if part.rank == window.size]:
            added.append(LocalProposals.from_gaussians(gaussians, window))
    return proposal.adapted(added, sample, limit)


def _tempered(cloud: Cloud, needed: int) -> Cloud:
    """Raise the weights to ever lower powers, until there are `needed` effective draws."""
    for power in np.float_power(0.5, np.arange(0, 30, 0.5)):
        tempered = cloud.tempered(power)
        if tempered.psi * cloud.count >= 100 * needed:
            break
    return tempered


def _draw(proposal: MixtureProposal, count: int, rng: np.random.Generator) -> WindowSample:
    u, log_proposal = proposal.draw(count, rng)
    states, log_target = proposal.local.window.evaluate(u)
    return WindowSample(Cloud(states, log_target - log_proposal), u)
