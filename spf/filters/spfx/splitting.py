"""Makes kernels narrow where the model bends, by a fictitious measurement of each.

A Gaussian is the average of its updates by any linear measurement z that is drawn from its own
prediction. So a kernel may be replaced by one such update, and the bank is the same on average.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import Gaussians
from spf.distributions.normal_draws import sobol_normals
from spf.filters.spfx import constants
from spf.filters.spfx.trial import Trial
from spf.jit import Buffer, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import exp, larger, log, smaller
from spf.jit.matrices import (
    add_multiple,
    corner,
    dot,
    multiply,
    observe,
    place,
    substitute,
    substitute_back,
    triangularize,
)


def narrowed(
    trial: Trial, chosen: Array, excess: Array, room: float, rng: np.random.Generator
) -> tuple[Gaussians, Gaussians, Array]:
    """The `chosen` kernels' new frames, the posteriors of their new u, and their log weights.

    A loss falls as the fourth power of the width. z aims for a quarter of what is allowed, but
    takes no more than `room` nats. It is drawn from the posterior, widened where that is in doubt,
    or for a few kernels from the prior, and is weighed back.
    """
    update, rank = trial.update, len(trial.guess.means)
    directions = _bent_directions(update.bends, trial.fitted.pairs, rank)
    strengths = np.fmax(2 * np.sqrt(excess) - 1, 0)
    centres, roots = update.posteriors
    roots = roots * (1 + np.fmin(1, 4 * np.sqrt(update.corrections)))
    own = *trial.causes.frame, trial.guess.factors, centres, roots, directions, strengths
    normals = sobol_normals(rank + 1, len(chosen), rng)
    is_blind = normals[-1] < NormalDist().inv_cdf(constants.BLIND_SHARE)
    means, factors, centres, roots, log_ratios = _narrow(
        *(part.take(chosen, axis=-1) for part in own), room, normals[:-1], is_blind
    )
    return Gaussians(means, factors), Gaussians(centres, roots), log_ratios


@kernel("pairs f K", "int pairs 2", int)
def _bent_directions(bends: Buffer, pairs: Buffer, rank: Any) -> Any:
    """(d, d, K): a factor of the sum of the outputs' squared Hessians."""
    terms, outputs, count = bends.shape
    factors, hessians = empty(rank, rank, count), scratch(rank, rank, outputs, wide=True)
    for block in blocks(count):
        own = bends[..., block]
        hessians.fill(0.0)
        for p in span(terms):
            add_multiple(hessians[pairs[p, 0], pairs[p, 1]], 1.0, own[p])
            add_multiple(hessians[pairs[p, 1], pairs[p, 0]], 1.0, own[p])
        for k in span(rank):  # a little of each, for a cube or an edge that they do not show
            hessians[k, k, 0] = hessians[k, k, 0] + 1e-6
        factors[..., block] = triangularize(hessians.reshape(rank, rank * outputs))
    return factors


@kernel("n K", "n d K", "d d K", "d K", "d d K", "d d K", "K", float, "d K", "K")
def _narrow(
    means: Buffer,
    factors: Buffer,
    guesses: Buffer,
    centres: Buffer,
    roots: Buffer,
    directions: Buffer,
    strengths: Buffer,
    room: Any,
    normals: Buffer,
    is_blind: Buffer,
) -> Any:
    size, rank, count = factors.shape
    new_means, new_factors = empty(size, count), empty(size, rank, count)
    new_centres, new_roots, log_ratios = empty(rank, count), empty(rank, rank, count), empty(count)
    identity = scratch(rank, rank, wide=True).fill(0.0)
    for k in span(rank):
        identity[k, k] = 1.0
    by_prior, by_posterior, shift, column = (scratch(rank, wide=True) for _ in range(4))
    for block in blocks(count):
        sensor = _sensor(directions[..., block], guesses[..., block], strengths[block], room)
        centre, normal, factor = centres[..., block], normals[..., block], factors[..., block]
        prior, posterior = _joint(sensor, identity), _joint(sensor, roots[..., block])
        for k in span(rank):
            expected = dot(sensor[k], centre)
            z = where(
                is_blind[block] > 0, dot(normal, prior[k]), expected + dot(normal, posterior[k])
            )
            by_prior[k], by_posterior[k] = z, z - expected
        gap = observe(posterior, by_posterior, centre) - observe(prior, by_prior, shift.fill(0.0))
        blind, peak = constants.BLIND_SHARE, larger(gap, 0.0)
        log_ratios[block] = -peak - log(blind * exp(-peak) + (1 - blind) * exp(gap - peak))

        narrow = corner(scratch(rank, rank, wide=True), prior, rank)
        product = scratch(size, rank, wide=True).fill(0.0)
        multiply(product, factor, narrow)
        new_factors[..., block] = product
        for i in span(size):
            new_means[i, block] = means[i, block] + dot(shift, factor[i])
        for k in span(rank):
            centre[k] = centre[k] - shift[k]
        substitute(narrow, centre)
        new_centres[..., block] = centre
        for j in span(rank):
            for k in span(rank):
                column[k] = posterior[rank + k, rank + j]
            substitute(narrow, column)
            for k in span(rank):
                new_roots[k, j, block] = column[k]
    return new_means, new_factors, new_centres, new_roots, log_ratios


def _sensor(directions: Buffer, guess: Buffer, strength: Any, room: Any) -> Buffer:
    """The rows by which z measures u, with noise N(0, I).

    With C the directions' square, its precision goes as C (C + δ)⁻¹, which is near enough to √C.
    """
    rank = guess.shape[0]
    rows, sensor = scratch(rank, 2 * rank, wide=True).fill(0.0), scratch(rank, rank, wide=True)
    ridge = (0.1 * dot(directions.flat, directions.flat)).sqrt()
    for i in span(rank):
        for k in span(rank):
            rows[i, k] = directions[k, i]
        rows[i, rank + i] = ridge
    triangularize(rows)
    corner(sensor, rows, 0)
    dimensions = dot(sensor.flat, sensor.flat)
    scale = smaller(strength, exp(2 * room / dimensions) - 1).sqrt()
    for i in span(rank):
        for k in span(rank):
            sensor[i, k] = sensor[i, k] * scale
        substitute_back(guess, sensor[i])
    return sensor


def _joint(sensor: Buffer, root: Buffer) -> Buffer:
    """The lower factor of z and u together, where u has this `root`."""
    rank = root.shape[0]
    rows = scratch(2 * rank, 2 * rank, wide=True).fill(0.0)
    multiply(rows, sensor, root)
    place(rows, root, rank)
    for k in span(rank):
        rows[k, rank + k] = 1.0
    return triangularize(rows)
