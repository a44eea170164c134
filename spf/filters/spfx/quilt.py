"""The proposal: a well-spaced choice of patches, weighted to match the posterior."""

from dataclasses import dataclass

import numpy as np

from spf.arrays import Array, in_blocks, log_sum_exp, squared_norms
from spf.errors import Breakdown
from spf.filters.spfx import constants, student
from spf.filters.spfx.patches import Patches


@dataclass(frozen=True)
class Quilt:
    patches: Patches
    shares: Array

    @classmethod
    def fit(cls, patches: Patches, most: int) -> "Quilt":
        size, count = patches.window.size, len(patches)
        centres = patches.place(np.arange(count), np.zeros((size, count)))
        log_targets = np.fmax(patches.window.evaluate(centres)[1], -np.inf)
        log_masses = log_targets + patches.log_volumes
        best = np.argsort(-log_targets, kind="stable")
        best = best[log_masses[best] > log_masses.max() - constants.NEGLIGIBLE_LOG_MASS]
        if not best.size:
            raise Breakdown("no patch lies where the posterior is")

        squared_distances = patches[best].squared_distances(centres[:, best])
        spaced = _spaced(squared_distances < constants.SPACING**2)[:most]
        kept = patches[best[spaced]]
        log_densities = kept.log_densities(squared_distances[np.ix_(spaced, spaced)])
        masses = _masses(log_densities, log_targets[best[spaced]])
        shares = masses**constants.SHARE_POWER
        return cls(kept, shares / shares.sum())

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
        log_shares = np.log(np.append(counts, defensive) / count)[:, None]

        def log_density(points: Array) -> Array:
            wide = student.log_density(squared_norms(prior.whiten(points)), prior.size)
            narrow = patches.log_densities(patches.squared_distances(points))
            return log_sum_exp(np.vstack([narrow, wide - prior.log_volume]) + log_shares)

        return points, in_blocks(log_density, points, max(64, 2**17 // patches.means.size))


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
    return np.exp(log_masses - log_masses.max())
