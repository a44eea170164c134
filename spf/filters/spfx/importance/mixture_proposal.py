"""The proposal: a well-spaced choice of local proposals, weighted to match the posterior."""

from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array, in_blocks, squared_norms
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.filters.spfx import constants
from spf.filters.spfx.importance import student
from spf.filters.spfx.importance.local_proposals import LocalProposals
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product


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
        spaced = _well_spaced(squared_distances)[:limit]
        kept = local[best[spaced]]
        log_densities = kept.log_densities(squared_distances[np.ix_(spaced, spaced)])
        return cls(kept, _allocation(_matched_masses(log_densities, log_targets[best[spaced]])))

    def adapted(self, added: LocalProposals, sample: Cloud, limit: int) -> "MixtureProposal":
        """Add proposals, and fit all the weights to a weighted sample by expectation maximisation.

        This is the update of mixture population Monte Carlo (Cappé et al., 2008):

            αₖ ← Σᵢ wᵢ αₖ qₖ(uᵢ) / q(uᵢ)
        """
        added = added[_well_spaced(added.squared_distances(added.centres()))]
        local = self.local + added
        used = np.flatnonzero(sample.weights)[:: 1 + sample.count // constants.MAX_FITTED_DRAWS]
        weights = sample.weights[used] / sample.weights[used].sum()
        logs = _log_densities(local, sample.points[:, used])
        densities = exp(logs - logs.max(axis=0))
        masses = np.concatenate([self.weights, np.full(len(added), 1 / len(added))])
        for _ in range(constants.EM_ROUNDS):
            masses *= product(densities, weights / product(masses, densities))
        # The sample may have been unlucky, so the old weights are not forgotten.
        masses[: len(self.weights)] += constants.INERTIA * self.weights
        kept = np.sort(np.argsort(-masses, kind="stable")[:limit])
        return MixtureProposal(local[kept], _allocation(masses[kept]))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws of u, and the exact log density Σ (nₖ / N) qₖ of the mixture that they came from.

        Each proposal takes a run of nₖ ≥ 1 consecutive Sobol points. The last run comes from a
        Student-t over the whole prior, a defensive term (Hesterberg, 1995) for what scouts missed.
        """
        local, size = self.local, self.local.window.size
        defensive = min(max(1, round(constants.DEFENSIVE_SHARE * count)), count - len(local))
        spare = count - defensive - len(local)
        counts = 1 + np.diff(np.rint(self.weights.cumsum() * spare), prepend=0).astype(int)
        draws, wide = np.split(student.sample(size, count, rng), [count - defensive], axis=1)
        points = np.hstack([local.from_standard(np.arange(len(local)).repeat(counts), draws), wide])
        log_weights = log(np.append(counts, defensive) / count)[:, None]

        def log_local_sum(block: Array) -> Array:
            return log_sum_exp(_log_densities(local, block) + log_weights[:-1])

        log_local = in_blocks(log_local_sum, points, constants.MAX_FITTED_DRAWS)
        log_defensive = student.log_density(squared_norms(points), size) + log_weights[-1]
        return points, np.logaddexp(log_local, log_defensive)


def _allocation(masses: Array) -> Array:
    shares = np.float_power(masses, constants.ALLOCATION_POWER)
    return shares / shares.sum()


def _log_densities(local: LocalProposals, points: Array) -> Array:
    width = max(32, 2**16 // local.means.size)
    return local.log_densities(in_blocks(local.squared_distances, points, width))


def _well_spaced(squared_distances: Array) -> list[int]:
    """Keep each proposal in turn, unless its centre is within one width of an earlier kept one."""
    kept, crowded = [], np.zeros(len(squared_distances), dtype=bool)
    for k, neighbours in enumerate(squared_distances < 1):
        if not crowded[k]:
            kept.append(k)
            crowded |= neighbours
    return kept


def _matched_masses(log_densities: Array, log_targets: Array) -> Array:
    """Iterate αₖ ← αₖ π(cₖ) / q(cₖ), so that the mixture matches π at each centre cₖ."""
    log_masses = log_targets - log_densities.diagonal()
    for _ in range(constants.MATCHING_ROUNDS):
        log_masses += log_targets - log_sum_exp(log_densities + log_masses[:, None])
    return exp(log_masses - log_masses.max())
