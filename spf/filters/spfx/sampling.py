"""A weighted sample of one window's posterior."""

from contextlib import suppress
from math import nan
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.base.flags import NO_FLAG, Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.normal_draws import matched, sobol_normals
from spf.estimation.linearization import SHARPEST
from spf.estimation.proposals import fit_by_em
from spf.filters.spfx import constants
from spf.filters.spfx.local_proposals import Patches
from spf.filters.spfx.mixture_proposal import PatchMixture
from spf.filters.spfx.scouts import laplace, post_scouts, send_scouts
from spf.filters.spfx.window import Window
from spf.jit.matrices import LOG_TURN
from spf.models.innovation import Innovation
from spf.numerics.linalg import product


class Sample(NamedTuple):
    cloud: Cloud
    u: Array
    divergence: float  # of the posterior of u from a Gaussian
    flags: Flag = NO_FLAG
    nis: float = nan
    scouted: bool = False


def sample_window(window: Window, particles: int, rng: np.random.Generator) -> Sample:
    """By the cheapest proposal that serves."""
    if not (window.measurements and window.size):
        return _from_gaussian(window, window.prior, particles, rng)
    with suppress(Breakdown, np.linalg.LinAlgError):
        return from_the_mode(window, particles, rng) or _from_patches(window, particles, rng)
    sample = _from_gaussian(window, window.prior, particles, rng)
    return _refitted(window, None, sample, rng)._replace(flags=Flag.BREAKDOWN)


def from_the_mode(window: Window, particles: int, rng: np.random.Generator) -> Sample | None:
    """From the Gaussian at the mode, if scouts find no other mode and the weights are even."""
    with suppress(Breakdown):
        if not (window.measurements and window.size):
            return _from_gaussian(window, window.prior, particles, rng)
        if window.is_gaussian and (mode := laplace(window, rng)):
            cloud, u, divergence, *_ = _from_gaussian(window, mode.density, particles, rng)
            if cloud.psi >= constants.GOOD_PSI:
                flags = Flag.ROUNDING.when(mode.is_strained)
                nis = _in_the_sensors_units(mode.nis, window)
                return Sample(cloud, u, divergence, flags, nis, scouted=True)
    return None


def _in_the_sensors_units(nis: Innovation, window: Window) -> float:
    """With earlier measurements in the window, it is not this step's own."""
    first, *later = window.measurements
    return nan if later else nis.scaled(first.noise.gaussian.factor)


def _from_gaussian(
    window: Window, proposal: Gaussian, particles: int, rng: np.random.Generator
) -> Sample:
    normals = matched(sobol_normals(window.size, particles, rng))
    u = proposal.from_normal(normals)
    states, log_target = window.evaluate(u)
    cloud = Cloud(states, log_target - standard_log_density(normals, proposal.log_volume))
    return Sample(cloud, u, divergence=(100 / cloud.psi - 1) / 2)


def _from_patches(window: Window, particles: int, rng: np.random.Generator) -> Sample:
    """A sample with uneven weights shows where patches lack: mend there, and draw afresh."""
    count = int(np.clip(particles / constants.PARTICLES_PER_SCOUT, *constants.SCOUT_LIMITS))
    if window.bends_above > constants.STEEP:  # each leg takes many calls
        count = max(count // len(window.legs), constants.SCOUT_LIMITS[0])
    most = _most_patches(particles)
    mixture = PatchMixture.fit(Patches.around(send_scouts(window, count, rng), window), most)
    too_sparse = len(mixture.patches) > count / 2  # few overlap, so there may be gaps
    is_strained = abs(mixture.patches.jacobians).max() > SHARPEST
    sample = _from_mixture(mixture, particles, rng)
    for _ in range(constants.MENDING_ROUNDS):
        if sample.cloud.psi >= constants.GOOD_PSI - window.size:  # the patches' tails cost some
            break
        pilot = sample.cloud.moved(sample.u)
        extra = Patches.around(post_scouts(window, pilot, count, rng), window)
        mixture = mixture.mended(extra, pilot, most)
        redrawn = _from_mixture(mixture, particles, rng)
        if pilot.psi >= max(redrawn.cloud.psi, constants.FAIR_PSI):
            break
        sample = redrawn
    flags = Flag.SPARSE.when(too_sparse) | Flag.ROUNDING.when(is_strained)
    if (
        sample.cloud.psi < (constants.FAIR_PSI + constants.GOOD_PSI) / 2 and window.size > 2
    ):  # more draws make up for it
        sample = _from_mixture(mixture, 2 * particles, rng)
    return _refitted(window, mixture, sample, rng)._replace(flags=flags, scouted=True)


def _refitted(
    window: Window, mixture: PatchMixture | None, sample: Sample, rng: np.random.Generator
) -> Sample:
    """For kinks, edges and flats, where slopes mislead: fit patches to the sample itself.

    A sample with too few effective draws is tempered first, so each round closes in a little.
    """
    particles, size = sample.cloud.count, len(sample.u)
    needed = constants.DRAWS_PER_DIMENSION * size
    if sample.cloud.psi >= constants.FAIR_PSI or needed > particles / 4:
        return sample
    best = latest = sample
    for _ in range(constants.REFITTING_ROUNDS):
        pilot = _tempered(latest.cloud.moved(latest.u), needed)
        parts = int(np.clip(pilot.psi * particles / 100 / needed, 1, constants.FITTED_PARTS))
        fitted = fit_by_em(
            pilot.sample(min(particles, constants.MOST_PILOT), rng, "stratified"), parts
        ).parts
        if not (fitted := [part for part in fitted if part.rank == size]):
            break
        extra = Patches.straight(fitted, window)
        mixture = mixture or PatchMixture(extra, np.full(len(extra), 1 / len(extra)))
        mixture = mixture.mended(extra, pilot, _most_patches(particles))
        before, latest = latest.cloud.psi, _from_mixture(mixture, particles, rng)
        if latest.cloud.psi > best.cloud.psi:
            best = latest
        if before * particles >= 100 * needed and latest.cloud.psi < 1.2 * before:
            break
    return best


def _most_patches(particles: int) -> int:
    return int(np.clip(particles / constants.PARTICLES_PER_PATCH, 1, constants.SCOUT_LIMITS[1]))


def _tempered(cloud: Cloud, needed: int) -> Cloud:
    """With its weights flattened until `needed` of them count, if that many are above zero."""
    for power in np.float_power(0.5, np.arange(0, 30, 0.5)):
        tempered = cloud.tempered(power)
        if tempered.psi * cloud.count >= 100 * needed:
            break
    return tempered


def _from_mixture(mixture: PatchMixture, particles: int, rng: np.random.Generator) -> Sample:
    u, log_proposal = mixture.draw(particles, rng)
    states, log_target = mixture.patches.window.evaluate(u)
    cloud = Cloud(states, log_target - log_proposal)
    return Sample(cloud, u, _divergence_from_gaussian(cloud, u, log_target))


def _divergence_from_gaussian(cloud: Cloud, u: Array, log_target: Array) -> float:
    """Kullback-Leibler: the entropy of the fitted Gaussian less that of the posterior."""
    fit = cloud.moved(u).gaussian
    entropy = cloud.log_evidence - product(
        np.where(cloud.weights > 0, log_target, 0.0), cloud.weights
    )
    return abs(0.5 * len(u) * (LOG_TURN + 1) + fit.log_volume - entropy)
