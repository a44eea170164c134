"""The particles of each subdomain, and the subdomains that they hand on."""

from collections.abc import Callable, Sequence

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.convolution import Convolution
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.mixture_approximation import as_gaussian_mixture
from spf.distributions.mixture_reduction import MAX_CLUSTERS
from spf.distributions.normal_draws import antithetic, antithetic_normals
from spf.estimation.proposals import Box, Prior
from spf.filters.scout.proposal import defensive
from spf.numerics.elementary import log
from spf.numerics.linalg import product


class SplitCloud(Cloud):
    """Weighted particles, and the `subdomains` from which the next step starts."""

    def __init__(self, cloud: Cloud, subdomains: GaussianMixture) -> None:
        super().__init__(cloud.points, cloud.log_weights)
        self.subdomains = subdomains

    def wrapped(self, angles: Sequence[int]) -> "SplitCloud":
        cloud = super().wrapped(angles)
        return self if cloud is self else SplitCloud(cloud, self.subdomains.wrapped(angles))


def subdomains_of(density: Cloud | Prior) -> GaussianMixture:
    """The subdomains of a density. A prior that is not Gaussian starts with several."""
    if isinstance(density, SplitCloud):
        return density.subdomains
    if isinstance(density, GaussianMixture):
        return density
    if isinstance(density, Cloud | Convolution):
        return GaussianMixture.of(density.gaussian)
    return as_gaussian_mixture(density, MAX_CLUSTERS)


def sample_subdomains(
    proposal: GaussianMixture,
    log_target: Callable[[Array], Array],
    count: int,
    rng: np.random.Generator,
    boxed: bool = False,
) -> SplitCloud:
    """Stratified importance sampling from q = Σ αₖ qₖ, with Nₖ antithetic draws of each qₖ.

        Wᵢ ∝ (αₖ / Nₖ) p(xᵢ) / q(xᵢ)        for the target p

    Each subdomain then takes the weight and the moments of its own particles. If `boxed`, they are
    uniform over ±3σ along the subdomain's own axes, and are first weighed to stand for qₖ.
    """
    counts = _allocate(proposal.weights, count)
    starts = counts.cumsum() - counts
    strata = [_draw(q.rank, n, rng, boxed) for q, n in zip(proposal.parts, counts, strict=True)]
    pairs = list(zip(proposal.parts, strata, strict=True))
    points = np.hstack([part.from_normal(stratum.points) for part, stratum in pairs])
    log_ratios = log_target(points) - proposal.log_density(points)
    within = np.concatenate([stratum.normalised_log_weights for stratum in strata])
    cloud = Cloud(points, log_ratios + within + log(count * proposal.weights).repeat(counts))
    weights, by_stratum = np.add.reduceat(cloud.weights, starts), np.split(log_ratios, starts[1:])
    kept = np.flatnonzero(weights)
    parts = [_corrected(*pairs[k], by_stratum[k]) for k in kept]
    return SplitCloud(cloud, GaussianMixture.from_parts(weights[kept], parts))


def _allocate(weights: Array, count: int) -> Array:
    """How many draws each subdomain gets: in pairs, and at least one pair."""
    pairs = np.rint(defensive(weights).cumsum() * (count // 2 - len(weights))).astype(int)
    counts = 2 + 2 * np.diff(pairs, prepend=0)
    counts[counts.argmax()] += count % 2
    return counts


def _draw(size: int, count: int, rng: np.random.Generator, boxed: bool) -> Cloud:
    """Particles that stand for N(0, I)."""
    if not boxed:
        return Cloud(antithetic_normals(size, count, rng))
    points = antithetic(Box.around(Gaussian.standard(size)).sample((count + 1) // 2, rng), count)
    return Cloud(points, standard_log_density(points))


def _corrected(proposal: Gaussian, stratum: Cloud, log_ratios: Array) -> Gaussian:
    """The proposal, moved and stretched as the weights move and stretch the draws of it.

    So the draws are their own control variate, and equal weights leave the proposal exactly as it
    is. Both covariances are padded as if by one more particle, lest a few leave them singular.
    """
    weighted = stratum.reweighted(log_ratios)
    padding = np.eye(proposal.rank) / np.sqrt(weighted.effective)
    before, after = (
        Gaussian.from_deviations(each.mean, each.gaussian.factor, padding)
        for each in (stratum, weighted)
    )
    mean = proposal.mean + product(proposal.factor, after.mean - before.mean)
    return Gaussian.from_factor(mean, product(proposal.factor, after.factor, before.whitener))
