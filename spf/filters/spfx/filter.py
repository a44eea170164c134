"""The SPF-X step: open a window, find a proposal, weigh its draws, decide what to carry."""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import nan
from typing import NamedTuple

import numpy as np

from spf.arrays import Array
from spf.belief import Belief
from spf.densities.cloud import Cloud
from spf.densities.draws import matched, sobol_normals
from spf.densities.gaussian import Gaussian, standard_log_density
from spf.errors import Breakdown
from spf.filters.base import Filter, Generator
from spf.filters.spfx import constants
from spf.filters.spfx.carry import (
    Memory,
    divergence_from_gaussian,
    lost_shape,
    open_window,
    predictive_nis,
    remember,
)
from spf.filters.spfx.patch_mixture import PatchMixture
from spf.filters.spfx.patches import Patches
from spf.filters.spfx.scouts import laplace, post_scouts, send_scouts
from spf.filters.spfx.window import Window
from spf.measurement import Measurement
from spf.model import Model
from spf.transition import Transition


class Sample(NamedTuple):
    cloud: Cloud
    u: Array
    divergence: float  # of the posterior of u from a Gaussian
    flagged: bool = False
    nis: float = nan


@dataclass(frozen=True, kw_only=True)
class SPFX(Filter):
    """Scout filter with curved patches of proposal: the one to try first. It needs no tuning."""

    particles: int = 1000

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        window = Window(model.prior)
        cloud = Cloud(model.prior.from_normal(matched(window.sample(self.particles, rng))))
        return Belief(model.start, cloud, memory=Memory(window))

    def predict_and_update(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        if transition is None and measurement is None:
            return belief
        window = open_window(belief.density, belief.memory, transition, measurement, rng)
        cloud, u, divergence, flagged, nis = self._sample(window, rng)
        if measurement is not None:
            if len(window.measurements) > 1 or np.isnan(nis):
                nis = predictive_nis(belief.density, transition, measurement, rng)
            log_likelihood = cloud.log_evidence - window.log_evidence
            belief = belief.replace(log_likelihood=log_likelihood, nis=nis, scouted=True)
            window = replace(window, log_evidence=cloud.log_evidence)
        return belief.replace(
            density=cloud,
            fallback=flagged
            or cloud.psi < constants.TRUSTED_PSI
            or lost_shape(belief.memory, window),
            memory=remember(window, cloud, u, divergence),
        )

    def _sample(self, window: Window, rng: Generator) -> Sample:
        """By the cheapest proposal that serves."""
        if not (window.measurements and window.size):
            return self._from_prior(window, rng)
        with suppress(Breakdown, np.linalg.LinAlgError):
            if window.is_gaussian and (mode := laplace(window, rng)):
                sample = self._from_gaussian(window, mode.density, rng)
                if sample.cloud.psi >= constants.GOOD_PSI:
                    return sample._replace(nis=mode.nis)
            return self._from_patches(window, rng)
        return self._from_prior(window, rng)._replace(flagged=True)

    def _from_gaussian(self, window: Window, proposal: Gaussian, rng: Generator) -> Sample:
        normals = matched(sobol_normals(window.size, self.particles, rng))
        u = proposal.from_normal(normals)
        states, log_target = window.evaluate(u)
        cloud = Cloud(states, log_target - standard_log_density(normals, proposal.log_volume))
        return Sample(cloud, u, divergence=(100 / cloud.psi - 1) / 2)

    def _from_patches(self, window: Window, rng: Generator) -> Sample:
        """A sample with uneven weights shows where patches lack: mend there, and draw afresh."""
        count = int(
            np.clip(self.particles / constants.PARTICLES_PER_SCOUT, *constants.SCOUT_LIMITS)
        )
        most = int(
            np.clip(self.particles / constants.PARTICLES_PER_PATCH, 1, constants.MOST_PATCHES)
        )
        mixture = PatchMixture.fit(Patches.around(send_scouts(window, count, rng), window), most)
        too_sparse = len(mixture.patches) > count / 2  # few overlap, so there may be gaps
        sample = self._from_mixture(mixture, rng)
        for _ in range(constants.MENDING_ROUNDS):
            if sample.cloud.psi >= constants.GOOD_PSI - constants.PSI_PER_DIMENSION * window.size:
                break
            pilot = sample.cloud.moved(sample.u)
            extra = Patches.around(post_scouts(window, pilot, count, rng), window)
            mixture = mixture.mended(extra, pilot, most)
            redrawn = self._from_mixture(mixture, rng)
            if pilot.psi >= max(redrawn.cloud.psi, constants.FAIR_PSI):
                break
            sample = redrawn
        return sample._replace(flagged=too_sparse)

    def _from_mixture(self, mixture: PatchMixture, rng: Generator) -> Sample:
        u, log_proposal = mixture.draw(self.particles, rng)
        states, log_target = mixture.patches.window.evaluate(u)
        cloud = Cloud(states, log_target - log_proposal)
        return Sample(cloud, u, divergence_from_gaussian(cloud, u, log_target))

    def _from_prior(self, window: Window, rng: Generator) -> Sample:
        if window.kernels is None:
            return self._from_gaussian(window, window.prior, rng)
        u = window.sample(self.particles, rng)
        states, log_target = window.evaluate(u)
        return Sample(Cloud(states, log_target - window.log_prior(u)), u, divergence=np.inf)
