"""Splits components along the direction in which the model is most nonlinear.

A Gaussian is the average of its updates by any linear measurement z, over z's own prediction:

    p(u) = ∫ p(u | z) p(z) dz,        z = aᵀ u + N(0, 1)

Each update is narrower along a. A Gauss-Hermite rule turns the integral into a sum of a few of
them, which keeps the moments. To put them where they will matter, its nodes zⱼ are those of q(z),
the distribution of z over the region where the model was fitted. Node j of weight ωⱼ then has the
share ωⱼ p(zⱼ) / q(zⱼ), as in adaptive quadrature (Naylor and Smith, 1982).
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import Gaussians
from spf.filters.spfx import constants
from spf.jit import Buffer, blocks, empty, kernel, scratch, span
from spf.jit.elementary import log
from spf.jit.matrices import add_multiple, back_substitute, dot, triangularize
from spf.numerics import elementary

ORDERS = 1, 3, 5, 9, 17, 33, 65, 129, 257  # of the Gauss-Hermite rules


class Rules(NamedTuple):
    """The rules to split N(0, 1), from the coarsest. Each has a run of the nodes and weights."""

    sizes: Array
    widths: Array  # the standard deviation of each rule's pieces
    nodes: Array
    log_weights: Array


@lru_cache
def rules(tolerance: float) -> Rules:
    """The rules whose pieces are as narrow as the `tolerance` allows.

    Gaussians that lie κ standard deviations apart leave a ripple of 2 exp(−2π² / κ²) in their
    sum. Pieces of no weight are left out.
    """
    spacing = math.pi * math.sqrt(2 / math.log(2 / tolerance))
    sizes, widths, all_nodes, all_weights = [], [], [], []
    for order in ORDERS:
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        kept = weights > math.exp(-constants.NEGLIGIBLE_NATS)
        nodes, weights = nodes[kept].round(12), weights[kept].round(14)  # the same on any machine
        gap = np.diff(nodes).min(initial=1e20)
        sizes.append(len(nodes))
        widths.append(gap / np.hypot(gap, spacing))
        all_nodes.append(nodes)
        all_weights.append(weights / weights.sum())
    log_weights = elementary.log(np.concatenate(all_weights))
    return Rules(np.array(sizes), np.array(widths), np.concatenate(all_nodes), log_weights)


def choose_rules(table: Rules, errors: Array, can_split: Array, allowed: float, room: int) -> Array:
    """The coarsest rule for each component that leaves an error under `allowed`, or −1 for none.

    An error falls as the fourth power of the width. The largest errors are served first, until
    there are `room` pieces. Rule 0 leaves one piece, and is the finest that `can_split` withholds.
    """
    sizes, widths, *_ = table
    before = errors[:, None] * (np.append(1, widths[:-1]) ** 2) ** 2  # what the coarser rule leaves
    before[:, 1:] *= can_split[:, None]
    wanted = np.flatnonzero(before > allowed)
    components, rule = np.divmod(
        wanted[np.argsort(-before.take(wanted), kind="stable")], len(sizes)
    )
    fits = np.diff(sizes, prepend=0)[rule].cumsum() <= room
    return np.bincount(components[fits], minlength=len(errors)) - 1


def split(
    table: Rules, inputs: Gaussians, region: Gaussians, directions: Array, chosen: Array
) -> tuple[Array, Gaussians, Gaussians, Array]:
    """Each piece's parent, its input, its region in its own whitened u, and its log share.

    The `directions` are unit vectors in the whitened `region`, and `chosen` names each one's rule.
    """
    sizes, widths, nodes, log_weights = table
    counts = np.where(chosen < 0, 0, sizes[chosen])
    parents = np.arange(len(chosen)).repeat(counts)
    at = np.arange(len(parents)) + (sizes.cumsum()[chosen] - counts.cumsum())[parents]
    arrays = [array.take(parents, axis=-1) for array in (*inputs, *region, directions)]
    means, factors, centres, roots, log_ratios = _split(*arrays, widths[chosen[parents]], nodes[at])
    pieces = Gaussians(means, factors), Gaussians(centres, roots)
    return parents, *pieces, log_weights[at] + log_ratios


@kernel("n K", "n d K", "d K", "d d K", "d K", "K", "K")
def _split(
    means: Buffer, factors: Buffer, centres: Buffer, roots: Buffer, directions: Buffer,
    widths: Buffer, nodes: Buffer,
) -> Any:  # fmt: skip
    """Update the prior of u and the region by z, and give log p(z) / q(z).

    With the region N(c, B Bᵀ), the direction v and the width σ, the sensor is a = √(σ⁻² − 1) B⁻ᵀ v.
    Then q = N(aᵀ c, σ⁻²), and p = N(0, s²) with s² = 1 + aᵀ a. Given z, the old u is

        a z / s² + (I − a aᵀ / (s² + s)) u′,        for a new u′ ~ N(0, I).
    """
    size, rank, count = factors.shape
    new_means, new_factors = empty(size, count), empty(size, rank, count)
    new_centres, new_roots, log_ratios = empty(rank, count), empty(rank, rank, count), empty(count)
    sensor, along = scratch(rank, wide=True), scratch(rank, wide=True)
    for block in blocks(count):
        factor, centre, root = factors[..., block], centres[..., block], roots[..., block]
        direction, width, node = directions[..., block], widths[block], nodes[block]
        spread = (1 - width * width).sqrt()
        add_multiple(sensor.fill(0.0), spread / width, direction)
        back_substitute(root, sensor)
        z, variance = dot(sensor, centre) + node / width, 1 + dot(sensor, sensor)
        s = variance.sqrt()
        log_ratios[block] = 0.5 * (node * node - z * z / variance) - log(s * width)
        for i in span(size):
            gain = dot(factor[i], sensor)
            new_means[i, block] = means[i, block] + gain * z / variance
            add_multiple(factor[i], -gain / (variance + s), sensor)

        # Narrow the region, and express it in u′ by the inverse, I + a aᵀ / (1 + s).
        along.fill(0.0)
        for k in span(rank):
            reach = dot(root[k], direction)
            centre[k] = centre[k] + reach * spread * node - sensor[k] * z / variance
            add_multiple(root[k], (width - 1) * reach, direction)
            add_multiple(along, sensor[k] / (1 + s), root[k])
        add_multiple(centre, dot(sensor, centre) / (1 + s), sensor)
        for k in span(rank):
            add_multiple(root[k], sensor[k], along)
        new_factors[..., block], new_centres[..., block] = factor, centre
        new_roots[..., block] = triangularize(root)
    return new_means, new_factors, new_centres, new_roots, log_ratios
