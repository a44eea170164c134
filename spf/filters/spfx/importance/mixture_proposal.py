"""The proposal: a well-spaced choice of local proposals, weighted to match the posterior."""

from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array, in_blocks, squared_norms
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.filters.spfx import constants
from spf.filters.spfx.importance import student
from spf.filters.spfx.importance.local_proposals import LocalProposals, well_spaced
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product

ROUNDS = 3  # of either way to fit the weights. More would fit noise


@dataclass(frozen=True)
class MixtureProposal:
    """q(u) = Σ αₖ qₖ(u), for the `local` proposals qₖ and the `weights` αₖ."""

    local: LocalProposals
    weights: Array

    @classmethod
    def fit(cls, local: LocalProposals, limit: int) -> "MixtureProposal":
        """Drop negligible and crowded proposals, and match the others' sum to the posterior."""
        centres = local.centres()
        log_targets = np.fmax(local.window.evaluate(centres)[1], -np.inf)
        log_masses = log_targets + local.log_volumes
        best = np.argsort(-log_targets, kind="stable")
        best = best[log_masses[best] > log_masses.max() - constants.NEGLIGIBLE_NATS]
        if not best.size:
            raise Breakdown("no local proposal lies where the posterior is")

        squared_distances = local[best].squared_distances(centres[:, best])
        spaced = well_spaced(squared_distances)[:limit]
        kept = local[best[spaced]]
        log_densities = kept.log_densities(squared_distances[np.ix_(spaced, spaced)])
        return cls(kept, _matched_weights(log_densities, log_targets[best[spaced]]))

    def adapted(self, added: list[LocalProposals], sample: Cloud, limit: int) -> "MixtureProposal":
        """Add proposals, and fit all the weights to a weighted sample by expectation maximisation.

        This is the update of mixture population Monte Carlo (Cappé et al., 2008):

            αₖ ← Σᵢ wᵢ αₖ qₖ(uᵢ) / q(uᵢ)
        """
        local = sum(added, self.local)
        used = np.flatnonzero(sample.weights)[:: 1 + sample.count // constants.MAX_FITTED_DRAWS]
        weights = sample.weights[used] / sample.weights[used].sum()
        logs = _log_densities(local, sample.points[:, used])
        densities = exp(logs - logs.max(axis=0))
        masses = np.concatenate([self.weights, *(np.full(len(a), 1 / len(a)) for a in added)])
        for _ in range(ROUNDS):
            masses *= product(densities, weights / product(masses, densities))
        kept = np.sort(np.argsort(-masses, kind="stable")[:limit])
        return MixtureProposal(local[kept], masses[kept] / masses[kept].sum())

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws of u, and the exact log density Σ (nₖ / N) qₖ of the mixture that they came from.

        Each proposal takes a run of nₖ ≥ 1 consecutive Sobol points. The last run comes from a
        Student-t over the whole prior, a defensive term (Hesterberg, 1995) for what scouts missed.
        """
        local, size = self.local, self.local.window.size
        defensive = min(max(1, round(constants.DEFENSIVE_SHARE * count)), count - len(local))
        spare = count - defensive - len(local)
        shares = np.float_power(self.weights, constants.ALLOCATION_POWER)
        counts = 1 + np.diff(np.rint(shares.cumsum() / shares.sum() * spare), prepend=0).astype(int)
        draws, wide = np.split(student.sample(size, count, rng), [count - defensive], axis=1)
        points = np.hstack([local.from_standard(np.arange(len(local)).repeat(counts), draws), wide])
        log_weights = log(np.append(counts, defensive) / count)[:, None]

        def log_local_sum(block: Array) -> Array:
            return log_sum_exp(_log_densities(local, block) + log_weights[:-1])

        log_local = in_blocks(log_local_sum, points, constants.MAX_FITTED_DRAWS)
        log_defensive = student.log_density(squared_norms(points), size) + log_weights[-1]
        return points, np.logaddexp(log_local, log_defensive)


def _log_densities(local: LocalProposals, points: Array) -> Array:
    width = max(32, 2**16 // local.means.size)
    return local.log_densities(in_blocks(local.squared_distances, points, width))


def _matched_weights(log_densities: Array, log_targets: Array) -> Array:
    """Iterate αₖ ← αₖ π(cₖ) / q(cₖ), so that the mixture matches π at each centre cₖ."""
    log_masses = log_targets - log_densities.diagonal()
    for _ in range(ROUNDS):
        log_masses += log_targets - log_sum_exp(log_densities + log_masses[:, None])
    return exp(log_masses - log_sum_exp(log_masses))
