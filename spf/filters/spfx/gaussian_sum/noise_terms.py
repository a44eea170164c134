"""Pairs the components of the belief with the Gaussian terms of a noise that is a mixture.

A noise is a list of independent blocks, each a Gaussian mixture. Block by block, every component is
paired with every term. If that makes too many, they are resampled without bias and without copies
(Fearnhead and Clifford, 2003). If even that cannot cover the likely choices of terms, each block is
replaced by one Gaussian instead.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.resampling import without_copies
from spf.filters.spfx.gaussian_sum.update import condition_on_first
from spf.jit import LANES, Buffer, blocks, empty, kernel, scratch, span
from spf.jit.elementary import wrap_periodic
from spf.jit.matrices import copy_into, kalman_update_from_factor, triangularize
from spf.models.measurement import Measurement
from spf.numerics import elementary
from spf.numerics.angles import wrap
from spf.numerics.linalg import product


class Pairs(NamedTuple):
    """Components of the belief, each with a Gaussian noise. A parent may come several times."""

    parents: Array
    noises: Gaussians
    log_weights: Array


def pair_with_terms(
    log_weights: Array,
    noise: Sequence[GaussianMixture],
    limit: int,
    rng: np.random.Generator,
    measurement: Measurement | None = None,
    predicted: Gaussians | None = None,
) -> Pairs:
    """At most `limit` pairs of a component and a Gaussian noise, unless there are more components.

    For a sensor's noise, the pairs that explain the `measurement` are favoured. `predicted` is each
    component's prediction of it, without noise. Each block is judged given those before it, so that
    an outlier in one channel is exposed by the others.
    """
    count = len(log_weights)
    parents, first = np.arange(count), 0
    if all(block.count == 1 for block in noise):
        parts = [block.components.take(np.zeros(count, int)) for block in noise]
        return Pairs(parents, reduce(Gaussians.augmented, parts), log_weights)
    limit = max(limit, count, LANES)
    chosen: list[Gaussians] = []
    is_covered, log_fits = can_cover(noise, limit), np.zeros(count)
    remaining = predicted and predicted.triangular()
    for block in noise:
        size, fits = len(block.means), np.zeros((block.count, len(parents)))
        if measurement and remaining:
            y, period = (a[first : first + size] for a in (measurement.value, measurement.periods))
            own = Gaussians(remaining.means[:size], remaining.factors[:size, :size])
            fits = _log_likelihoods(
                *own, y - block.means.T, block.factors.transpose(2, 0, 1), period
            )
        kept = np.arange(len(parents))
        if is_covered or block.count == 1 or (remaining and size > 1):
            logs = block.centres.normalised_log_weights[:, None] + log_weights
            pairs, log_ratios = _select((logs + log_fits + fits).ravel(), limit, rng)
            index, kept = np.divmod(pairs, len(parents))
            terms, log_weights = block.components.take(index), logs[index, kept] + log_ratios
            log_fits = log_fits[kept] + fits[index, kept]
        elif remaining:
            terms, log_ratios = _merged(block, fits, own, y, period)
            log_weights = log_weights + log_ratios
        else:
            terms = Gaussians.copies(block.gaussian, len(parents))
        parents, first = parents[kept], first + size
        chosen = [*(earlier.take(kept) for earlier in chosen), terms]
        if remaining and len(remaining.means) > size:
            targets = Gaussians(y[:, None] - terms.means, terms.factors)
            remaining = condition_on_first(remaining.take(kept), targets, period)
    return Pairs(parents, reduce(Gaussians.augmented, chosen), log_weights)


def _select(log_weights: Array, limit: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Keep at most `limit`, by chances p that grow as √w, and give the log of each 1 / p."""
    roots = elementary.exp(np.fmax(log_weights - np.fmax.reduce(log_weights), -np.inf) / 2)
    chosen, chances = without_copies(roots, limit, rng)
    return chosen, -elementary.log(chances)


def can_cover(noise: Sequence[GaussianMixture], count: int) -> bool:
    """Whether so many pairs can try the likely terms. As those overlap, √(their number) will do."""
    entropy = -sum(float(product(block.weights, elementary.log(block.weights))) for block in noise)
    return entropy / 2 <= math.log(max(count, LANES) / 2)


def _merged(
    block: GaussianMixture, log_fits: Array, predicted: Gaussians, y: Array, period: Array
) -> tuple[Gaussians, Array]:
    """For a scalar y: the one Gaussian noise whose update has the moments of the mixture's.

    Those moments depend only on the score g = −∂ log p(y) / ∂y and its slope G (Masreliez, 1975).
    So the innovation is given the value g / G and the variance 1 / G. G is kept positive, as a
    Gaussian noise cannot widen a component. The log weights restore the mixture's own p(y).
    """
    logs = log_fits + elementary.log(block.weights)[:, None]
    log_evidence = elementary.log_sum_exp(logs)
    shares, predicted_variance = elementary.exp(logs - log_evidence), predicted.factors[0, 0] ** 2
    innovations = y - block.means.T - predicted.means
    variances = predicted_variance + block.factors[0].T ** 2
    scores = (wrap(innovations) if period[0] else innovations) / variances
    score, precision = (shares * scores).sum(axis=0), (shares / variances).sum(axis=0)
    slope = np.maximum(precision - (shares * (scores - score) ** 2).sum(axis=0), precision / 100)
    variance = np.maximum(1 / slope - predicted_variance, block.factors.min() ** 2)
    noise = Gaussians(y - predicted.means - score / slope, np.sqrt(variance)[None, None])
    return noise, log_evidence + (score**2 / slope + elementary.log(2 * np.pi / slope)) / 2


@kernel("m K", "m m K", "C m", "C m r", "m")
def _log_likelihoods(
    means: Buffer, factors: Buffer, targets: Buffer, noises: Buffer, periods: Buffer
) -> Any:
    """The log density (C, K) of the measurement, for each of C terms and K components."""
    (size, count), (terms, _, rank) = means.shape, noises.shape
    logs = empty(terms, count)
    rows = scratch(size, size + rank, wide=True)
    innovation = scratch(size, wide=True)
    for block in blocks(count):
        mean, factor = means[..., block], factors[..., block]
        for term in span(terms):
            copy_into(rows, factor)
            copy_into(rows, noises[term], 0, size)
            for i in span(size):
                innovation[i] = wrap_periodic(targets[term, i] - mean[i], periods[i])
            logs[term, block] = kalman_update_from_factor(
                triangularize(rows), innovation, scratch(0, wide=True)
            )
    return logs
