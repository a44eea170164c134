"""Reduces a Gaussian mixture to fewer components, by merging those that are alike."""

from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import log, maximum, minimum
from spf.jit.loops import Block
from spf.jit.matrices import add_product, dot, forward_substitute, triangular_log_det, triangularize
from spf.jit.values import LANES, from_lanes

MAX_CLUSTERS = 32  # of particles
THINNEST = 1e-6  # a component's width in any direction, as a share of the mixture's, at the least


def cluster(
    mixture: GaussianMixture, priorities: Array, limit: int, threshold: float = 0.0
) -> Array:
    """A label for each component, by farthest-first traversal (Gonzalez, 1985).

    Each component belongs to the centre from which its Kullback-Leibler divergence D is least
    (Goldberger and Roweis, 2004). The first centre is the component of the highest priority, and
    the next is always the one that would cost most to merge:

        cost = priority × log(1 + D²)

    That grows as the true loss does: as D² between neighbours, and as log D between strangers. It
    stops at `limit` centres, or when no cost is over the `threshold` times their number. So a few
    components are kept readily, and many only if they differ much.
    """
    whole = mixture.gaussian
    arrays = *mixture.components, whole.mean, whole.whitener, priorities
    return _cluster(*arrays, limit, threshold).astype(np.intp)


def merge(mixture: GaussianMixture, labels: Array) -> GaussianMixture:
    """Replace the components of each label by one Gaussian with their weight and their moments."""
    order = labels.argsort(kind="stable")
    order = order[mixture.weights[order] > 0]
    sizes = np.bincount(labels[order])
    arrays = *mixture.components, mixture.weights, order, sizes[sizes > 0].cumsum()
    weights, means, factors = _merge(*arrays, sizes.max())
    return GaussianMixture.from_weights(weights, Gaussians(means, factors))


def merge_neighbours(
    cloud: Cloud, per_dimension: int, rng: np.random.Generator
) -> tuple[Array, GaussianMixture]:
    """Each particle's cluster, and a Gaussian with the moments of each cluster.

    A cluster has at least about `per_dimension` effective particles for each dimension. Dividing
    the weights by exponential draws picks the centres at random, as in k-means++ (Arthur and
    Vassilvitskii, 2007).
    """
    whole, effective = cloud.gaussian, cloud.effective
    count = np.clip(effective // (per_dimension * max(whole.rank, 1)), 1, MAX_CLUSTERS)
    priorities = cloud.weights / rng.exponential(size=cloud.count)
    labels = cluster(GaussianMixture(cloud, whole.factor[..., None]), priorities, int(count))
    labels = np.unique(labels[cloud.weights > 0]).searchsorted(labels)  # skips any without weight
    return labels, merge(GaussianMixture(cloud, whole.factor[:, :0, None]), labels)


@kernel("n K", "n r K", "n", "d n", "K", int, float)
def _cluster(
    means: Buffer, factors: Buffer, centre: Buffer, whitener: Buffer, priorities: Buffer,
    limit: Any, threshold: Any,
) -> Any:  # fmt: skip
    whitened = _Whitened(means, factors, centre, whitener)
    count = priorities.shape[0]
    labels, nearest = empty(count).fill(0.0), scratch(count).fill(1e100)
    costs = scratch(count).fill(0.0)
    chosen, goes_on = Variable(0), Variable(count > 0)
    for k in span(count):
        chosen.set(where(priorities[k] > priorities[chosen], k, chosen))
    for label in span(limit):
        with when(goes_on):
            precision = whitened.precision(chosen)
            highest, best = Variable(-1.0, wide=True), Variable(0, wide=True)
            for block in blocks(count):
                divergence = whitened.divergence(block, chosen, precision)
                with when((is_nearer := block.exists & (divergence < nearest[block])).any()):
                    labels[block] = where(is_nearer, label, labels[block])
                    nearest[block] = least = minimum(divergence, nearest[block])
                    costs[block] = priorities[block] * log(1 + least * least)
                cost = costs[block]
                best.set(where(cost > highest, _indices(block), best))
                highest.set(maximum(cost, highest))
            peak = highest.across(maximum)
            chosen.set(minimum(where(highest == peak, best, count).across(minimum), count - 1))
            goes_on.set(peak > threshold * (label + 1))
    return labels


class _Whitened:
    """Inside a compiled kernel: the components, in units where the whole mixture is N(0, I)."""

    def __init__(self, means: Buffer, factors: Buffer, centre: Buffer, whitener: Buffer) -> None:
        (size, rank, count), self.size = factors.shape, whitener.shape[0]
        self.means, self.log_volumes = scratch(self.size, count), scratch(count)
        self.lowers, self.covs = (scratch(self.size, self.size, count) for _ in range(2))
        rows, offset = scratch(self.size, rank + self.size, wide=True), scratch(size, wide=True)
        for block in blocks(count):
            add_product(rows.fill(0.0), whitener, factors[..., block])
            for i in span(size):
                offset[i] = means[i, block] - centre[i]
            for i in span(self.size):
                self.means[i, block], rows[i, rank + i] = dot(offset, whitener[i]), THINNEST
                for j in span(i + 1):
                    self.covs[i, j, block] = dot(rows[i], rows[j])
            self.lowers[..., block] = lower = triangularize(rows)
            self.log_volumes[block] = triangular_log_det(lower, self.size)

    def precision(self, k: Any) -> Buffer:
        """The lower triangle of the inverse of component k's covariance."""
        lower, inverse, precision = (scratch(self.size, self.size).fill(0.0) for _ in range(3))
        for i in span(self.size):
            for j in span(i + 1):
                lower[i, j] = self.lowers[i, j, k]
        for i in span(self.size):
            inverse[i, i] = 1.0
            forward_substitute(lower, inverse[i])
            for j in span(i + 1):
                precision[i, j] = dot(inverse[i], inverse[j])
        return precision

    def divergence(self, block: Block, k: Any, precision: Buffer) -> Any:
        """The divergence ½ tr Pₖ⁻¹ (P + δ δᵀ) − n / 2 + ½ log |Pₖ| / |P| of a block from k."""
        gap, trace = scratch(self.size, wide=True), Variable(0.0, wide=True)
        for i in span(self.size):
            gap[i] = self.means[i, block] - self.means[i, k]
            for j in span(i):
                trace += precision[i, j] * (self.covs[i, j, block] + gap[i] * gap[j])
            trace += 0.5 * precision[i, i] * (self.covs[i, i, block] + gap[i] * gap[i])
        divergence = trace - 0.5 * self.size + (self.log_volumes[k] - self.log_volumes[block])
        return where(_indices(block) == k, -1e-200, divergence)  # rounding must not unseat a centre


def _indices(block: Block) -> Any:
    return block.start + from_lanes([*range(LANES)])


@kernel("n K", "n r K", "K", "int members", "int M", int)
def _merge(
    means: Buffer, factors: Buffer, weights: Buffer, order: Buffer, ends: Buffer, largest: Any
) -> Any:
    """Each cluster's factor triangularises the columns √w [L, m − m̄] of all its members."""
    (size, rank, _), (count,) = factors.shape, ends.shape
    totals, centres, lowers = empty(count), empty(size, count), empty(size, size, count)
    space, floors, start = scratch(size * largest * (rank + 1)), scratch(size), Variable(0)
    for c in span(count):
        members, total = order.before(ends[c]).after(start.now()), Variable(0.0)
        rows = space.reshape(size, members.shape[0] * (rank + 1))
        for m in span(members.shape[0]):
            total += weights[members[m]]
        for i in span(size):
            first, shift = means[i, members[0]], Variable(0.0)
            for m in span(members.shape[0]):
                shift += weights[members[m]] / total * (means[i, members[m]] - first)
            for m in span(members.shape[0]):
                k, own = members[m], rows[i].after(m * (rank + 1))
                scale = (weights[k] / total).sqrt()
                for j in span(rank):
                    own[j] = scale * factors[i, j, k]
                own[rank] = scale * (means[i, k] - first - shift)
            centres[i, c] = first + shift
            floors[i] = 2.0**-48 * (abs(first) + dot(rows[i], rows[i]).sqrt())
        lower = triangularize(rows, floors)
        for i in span(size):
            for j in span(size):
                lowers[i, j, c] = lower[i, j]
        totals[c] = total
        start.set(ends[c])
    return totals, centres, lowers
