"""Splits components where the model is nonlinear, by a fictitious measurement of each.

A Gaussian is the average of its updates by any linear measurement z that is drawn from its own
prediction:

    p(u) = ∫ p(u | z) p(z) dz,        z = A u + N(0, I)

So each copy of a component may be replaced by one such update, which is narrower along the rows of
A, and the mixture stays the same on average. To put the copies where they will matter, z is drawn
from a q(z) near the posterior, and the weight is multiplied by p(z) / q(z).
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import Gaussians
from spf.distributions.normal_draws import sobol_normals
from spf.filters.spfx import constants
from spf.filters.spfx.mixture.iteration import Iteration
from spf.jit import Buffer, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import exp, log, maximum, minimum
from spf.jit.matrices import (
    add_multiple,
    add_product,
    back_substitute,
    copy_corner,
    copy_into,
    dot,
    forward_substitute,
    kalman_update_from_factor,
    triangularize,
)


def split_components(
    last: Iteration, chosen: Array, excess: Array, max_shrinkage: float, rng: np.random.Generator
) -> tuple[Gaussians, Gaussians, Array]:
    """The new inputs of the `chosen` components, the posteriors of their new u, and log(p / q).

    A component's error falls as the fourth power of its width, and is `excess` times too large.
    The split aims for a quarter of what is allowed, but lowers no log volume by much more than
    `max_shrinkage`. A defensive share of the z come from p(z) itself, which bounds the weights.
    """
    updates, rank = last.updates, len(last.region.means)
    directions = _nonlinear_directions(updates.quadratics, last.fit.pairs, rank)
    precisions = np.fmax(2 * np.sqrt(excess) - 1, 0)
    centres, roots = updates.posteriors_of_u
    roots = roots * (1 + np.fmin(1, 4 * np.sqrt(updates.corrections)))  # wider where in doubt
    arrays = *last.priors.inputs, last.region.factors, centres, roots, directions, precisions
    normals = sobol_normals(rank + 1, len(chosen), rng)
    is_defensive = normals[-1] < NormalDist().inv_cdf(constants.DEFENSIVE_SPLITS)
    means, factors, centres, roots, log_ratios = _split(
        *(array.take(chosen, axis=-1) for array in arrays),
        max_shrinkage,
        normals[:-1],
        is_defensive,
    )
    return Gaussians(means, factors), Gaussians(centres, roots), log_ratios


@kernel("pairs f K", "int pairs 2", int)
def _nonlinear_directions(quadratics: Buffer, pairs: Buffer, rank: Any) -> Any:
    """A factor (d, d, K) of C = Σ H², summed over the Hessians H of the whitened outputs."""
    terms, outputs, count = quadratics.shape
    factors, hessians = empty(rank, rank, count), scratch(rank, rank, outputs, wide=True)
    for block in blocks(count):
        own = quadratics[..., block]
        hessians.fill(0.0)
        for p in span(terms):
            add_multiple(hessians[pairs[p, 0], pairs[p, 1]], 1.0, own[p])
            add_multiple(hessians[pairs[p, 1], pairs[p, 0]], 1.0, own[p])
        for k in span(rank):  # a little of every direction, for a cubic or an edge with no Hessian
            hessians[k, k, 0] = hessians[k, k, 0] + 1e-6
        factors[..., block] = triangularize(hessians.reshape(rank, rank * outputs))
    return factors


@kernel("n K", "n d K", "d d K", "d K", "d d K", "d d K", "K", float, "d K", "K")
def _split(
    means: Buffer,
    factors: Buffer,
    regions: Buffer,
    centres: Buffer,
    roots: Buffer,
    directions: Buffer,
    precisions: Buffer,
    max_shrinkage: Any,
    normals: Buffer,
    is_defensive: Buffer,
) -> Any:
    """Draw z, and update by it both the prior of u and its posterior N(centre, root rootᵀ)."""
    size, rank, count = factors.shape
    new_means, new_factors = empty(size, count), empty(size, rank, count)
    new_centres, new_roots, log_ratios = empty(rank, count), empty(rank, rank, count), empty(count)
    identity = scratch(rank, rank, wide=True).fill(0.0)
    for k in span(rank):
        identity[k, k] = 1.0
    z, innovation, shift, column = (scratch(rank, wide=True) for _ in range(4))
    for block in blocks(count):
        sensor = _fictitious_sensor(
            directions[..., block], regions[..., block], precisions[block], max_shrinkage
        )
        centre, normal, factor = centres[..., block], normals[..., block], factors[..., block]
        prior, posterior = _joint_factor(sensor, identity), _joint_factor(sensor, roots[..., block])
        for k in span(rank):
            expected = dot(sensor[k], centre)
            by_prior, by_posterior = dot(normal, prior[k]), expected + dot(normal, posterior[k])
            z[k] = where(is_defensive[block] > 0, by_prior, by_posterior)
            innovation[k] = z[k] - expected

        # With β the defensive share, p / q = 1 / (β + (1 − β) × posterior(z) / prior(z)).
        gap = kalman_update_from_factor(posterior, innovation, centre) - kalman_update_from_factor(
            prior, z, shift.fill(0.0)
        )
        beta, peak = constants.DEFENSIVE_SPLITS, maximum(gap, 0.0)
        log_ratios[block] = -peak - log(beta * exp(-peak) + (1 - beta) * exp(gap - peak))

        # Given z, the old u is shift + narrow × the new u, which is standard normal again.
        narrow = copy_corner(scratch(rank, rank, wide=True), prior, rank)
        new_factor = scratch(size, rank, wide=True).fill(0.0)
        add_product(new_factor, factor, narrow)
        new_factors[..., block] = new_factor
        for i in span(size):
            new_means[i, block] = means[i, block] + dot(shift, factor[i])

        # Express the posterior in the new u.
        for k in span(rank):
            centre[k] = centre[k] - shift[k]
        forward_substitute(narrow, centre)
        new_centres[..., block] = centre
        for j in span(rank):
            for k in span(rank):
                column[k] = posterior[rank + k, rank + j]
            forward_substitute(narrow, column)
            for k in span(rank):
                new_roots[k, j, block] = column[k]
    return new_means, new_factors, new_centres, new_roots, log_ratios


def _fictitious_sensor(
    directions: Buffer, region: Buffer, precision: Any, max_shrinkage: Any
) -> Buffer:
    """The matrix A. In the region's whitened ξ, AᵀA is `precision` × C (C + δ I)⁻¹.

    With δ a tenth of the trace of C, that is near 1 in the most nonlinear directions and near 0 in
    the linear ones. Its trace counts the directions that share the `max_shrinkage`.
    """
    rank = region.shape[0]
    rows, sensor = scratch(rank, 2 * rank, wide=True).fill(0.0), scratch(rank, rank, wide=True)
    ridge = (0.1 * dot(directions.flat, directions.flat)).sqrt()
    for i in span(rank):
        for k in span(rank):
            rows[i, k] = directions[k, i]
        rows[i, rank + i] = ridge
    triangularize(rows)
    copy_corner(sensor, rows, 0)
    dimensions = dot(sensor.flat, sensor.flat)
    scale = minimum(precision, exp(2 * max_shrinkage / dimensions) - 1).sqrt()
    for i in span(rank):
        for k in span(rank):
            sensor[i, k] = sensor[i, k] * scale
        back_substitute(region, sensor[i])
    return sensor


def _joint_factor(sensor: Buffer, root: Buffer) -> Buffer:
    """The lower factor of the covariance of (z, u), where u has the covariance root rootᵀ."""
    rank = root.shape[0]
    rows = scratch(2 * rank, 2 * rank, wide=True).fill(0.0)
    add_product(rows, sensor, root)
    copy_into(rows, root, rank)
    for k in span(rank):
        rows[k, rank + k] = 1.0
    return triangularize(rows)
