"""The proposal: a well-spaced choice of patches, weighted to match the posterior."""

from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array, in_blocks, squared_norms
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.filters.spfx import constants, student
from spf.filters.spfx.local_proposals import Patches
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product


@dataclass(frozen=True)
class PatchMixture:
    patches: Patches
    shares: Array

    @classmethod
    def fit(cls, patches: Patches, most: int) -> "PatchMixture":
        centres = patches.centres()
        log_targets = np.fmax(patches.window.evaluate(centres)[1], -np.inf)
        log_masses = log_targets + patches.log_volumes
        best = np.argsort(-log_targets, kind="stable")
        best = best[log_masses[best] > log_masses.max() - constants.FAINT_NATS]
        if not best.size:
            raise Breakdown("no patch lies where the posterior is")

        squared_distances = patches[best].squared_distances(centres[:, best])
        spaced = _spaced(squared_distances < 1)[:most]
        kept = patches[best[spaced]]
        log_densities = kept.log_densities(squared_distances[np.ix_(spaced, spaced)])
        masses = _masses(log_densities, log_targets[best[spaced]])
        shares = np.float_power(masses, constants.SHARE_POWER)
        return cls(kept, shares / shares.sum())

    def mended(self, extra: Patches, pilot: Cloud, most: int) -> "PatchMixture":
        """Add patches, and share out anew by expectation maximisation on a weighted sample."""
        extra = extra[_spaced(extra.squared_distances(extra.centres()) < 1)]
        patches = self.patches + extra
        weighty = np.flatnonzero(pilot.weights)[:: 1 + pilot.count // constants.MOST_PILOT]
        weights = pilot.weights[weighty] / pilot.weights[weighty].sum()
        logs = _log_densities(patches, pilot.points[:, weighty])
        densities = exp(logs - logs.max(axis=0))
        masses = np.concatenate([self.shares, np.full(len(extra), 1 / len(extra))])
        for _ in range(constants.EM_ROUNDS):
            masses *= product(densities, weights / (product(masses, densities)))
        # The old shares keep a say, as the pilot may have been unlucky.
        masses[: len(self.shares)] += constants.INERTIA * self.shares
        kept = np.sort(np.argsort(-masses, kind="stable")[:most])
        shares = np.float_power(masses[kept], constants.SHARE_POWER)
        return PatchMixture(patches[kept], shares / shares.sum())

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points, and the exact log density of the mixture that they came from.

        Each patch takes a run of consecutive Sobol points. The last run comes from a Student-t
        over the whole prior, which covers what the scouts missed.
        """
        patches, prior = self.patches, self.patches.window.prior
        defensive = min(max(1, round(constants.DEFENSIVE_SHARE * count)), count - len(patches))
        spare = count - defensive - len(patches)
        counts = 1 + np.diff(np.rint(self.shares.cumsum() * spare), prepend=0).astype(int)
        own, rest = np.split(student.sample(prior.size, count, rng), [count - defensive], axis=1)
        owners = np.arange(len(patches)).repeat(counts)
        points = np.hstack([patches.place(owners, own), prior.from_normal(rest)])
        log_shares = log(np.append(counts, defensive) / count)[:, None]
        wide = (
            student.log_density(squared_norms(prior.whiten(points)), prior.size) - prior.log_volume
        )

        def log_mixture(block: Array) -> Array:
            return log_sum_exp(_log_densities(patches, block) + log_shares[:-1])

        return points, np.logaddexp(
            in_blocks(log_mixture, points, constants.MOST_PILOT), wide + log_shares[-1]
        )


def _log_densities(patches: Patches, points: Array) -> Array:
    width = max(32, 2**16 // patches.means.size)
    return patches.log_densities(in_blocks(patches.squared_distances, points, width))


def _spaced(crowds: Array) -> list[int]:
    """Keep each patch in turn, unless an earlier kept one crowds it."""
    kept, crowded = [], np.zeros(len(crowds), dtype=bool)
    for patch, neighbours in enumerate(crowds):
        if not crowded[patch]:
            kept.append(patch)
            crowded |= neighbours
    return kept


def _masses(log_densities: Array, log_targets: Array) -> Array:
    """Rescale the patches until their sum matches the posterior at each one's centre."""
    log_masses = log_targets - log_densities.diagonal()
    for _ in range(constants.FIT_ROUNDS):
        log_masses += log_targets - log_sum_exp(log_densities + log_masses[:, None])
    return exp(log_masses - log_masses.max())
