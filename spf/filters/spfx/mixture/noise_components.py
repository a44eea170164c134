"""Gives each component of the belief one Gaussian term of a noise that is a Gaussian mixture.

A noise is a list of independent blocks, each a mixture with weights wⱼ. Trying every term with
every component would multiply their number, so each component draws one term of each block. It
draws term j with a chance cⱼ, and its weight is multiplied by wⱼ / cⱼ, which leaves the belief
unbiased. Where the components are too few to cover the choices, the terms are merged instead.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.filters.spfx import constants
from spf.filters.spfx.mixture.update import condition_on_first
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import exp, log, maximum, wrap_periodic
from spf.jit.matrices import copy_into, kalman_update_from_factor, triangularize
from spf.numerics import elementary
from spf.numerics.angles import wrap
from spf.numerics.linalg import product

NoiseBlocks = Sequence[GaussianMixture]


def is_mixed(noise: NoiseBlocks) -> bool:
    return any(block.count > 1 for block in noise)


def coverage(noise: NoiseBlocks, count: int) -> float:
    """The share, up to 1, of the entropy of the choice of terms that `count` components cover."""
    if not is_mixed(noise):
        return 1.0
    entropy = -sum(float(product(block.weights, elementary.log(block.weights))) for block in noise)
    needed = entropy / 2  # neighbouring terms overlap, so not all need be drawn
    available = max(0.0, math.log(count / constants.MIN_OVERLAP))
    return min(1.0, available / needed) if needed > 0 else 1.0


def choose_by_weight(noise: NoiseBlocks, uniforms: Array) -> tuple[Gaussians, Array]:
    """Each component's Gaussian noise and log(w / c), from `uniforms` (blocks, K)."""
    count = uniforms.shape[1]
    chosen, log_ratios, covered = [], np.zeros(count), coverage(noise, count)
    for block, uniform in zip(noise, uniforms, strict=True):
        log_tilts = np.zeros(block.count)
        if covered < 1:  # undo the flattening, so that c = w and the components' weights stay even
            log_tilts = elementary.log(block.weights) * (1 / constants.ALLOCATION_POWER - 1)
        terms, logs = _choose(block, log_tilts[:, None].repeat(count, axis=1), uniform)
        if covered < 1 and block.count > 1:
            terms = _shrunk(terms, block, covered)
        chosen.append(terms)
        log_ratios += logs
    return reduce(Gaussians.augmented, chosen), log_ratios


def choose_by_likelihood(
    noise: NoiseBlocks, measured: Array, periods: Array, predicted: Gaussians, uniforms: Array
) -> tuple[Gaussians, Array]:
    """Each component's Gaussian sensor noise and log(w / c), favouring terms that explain y.

    `predicted` is each component's prediction of the `measured` y, without noise. Each block is
    chosen given those before it, so that an outlier in one channel is exposed by the others.
    """
    if not is_mixed(noise):
        return choose_by_weight(noise, uniforms)
    chosen, log_ratios = [], np.zeros(predicted.count)
    remaining, is_covered = predicted.triangular(), coverage(noise, predicted.count) == 1
    for block, uniform in zip(noise, uniforms, strict=True):
        size = len(block.means)
        y, period, measured, periods = (
            measured[:size],
            periods[:size],
            measured[size:],
            periods[size:],
        )
        own = Gaussians(remaining.means[:size], remaining.factors[:size, :size])
        fits = _log_likelihoods(*own, y - block.means.T, block.factors.transpose(2, 0, 1), period)
        if is_covered or size > 1 or block.count == 1:
            terms, logs = _choose(block, fits, uniform)
        else:
            terms, logs = _merged(block, fits, own, y, period)
        chosen.append(terms)
        log_ratios += logs
        if len(measured):
            targets = Gaussians(y[:, None] - terms.means, terms.factors)
            remaining = condition_on_first(remaining, targets, period)
    return reduce(Gaussians.augmented, chosen), log_ratios


def _choose(block: GaussianMixture, log_tilts: Array, uniforms: Array) -> tuple[Gaussians, Array]:
    count = len(uniforms)
    if block.count == 1:
        return block.components.take(np.zeros(count, int)), np.zeros(count)
    chosen, log_ratios = _draw(block.weights, log_tilts, uniforms)
    return block.components.take(chosen.astype(int)), log_ratios


def _shrunk(terms: Gaussians, block: GaussianMixture, kept: float) -> Gaussians:
    """Shrink the chosen terms toward the moments m and P of the block's likely terms.

    The moments stay as they are. With κ = `kept`,

        mⱼ ← m + √κ (mⱼ − m)        Pⱼ ← κ Pⱼ + (1 − κ) P
    """
    is_likely = block.weights > block.weights.max() / 1000
    log_weights = np.where(is_likely, elementary.log(block.weights), -np.inf)
    moments = GaussianMixture.from_log_weights(log_weights, block.components).gaussian
    centre = Gaussians.copies(moments, terms.count)
    means = centre.means + math.sqrt(kept) * (terms.means - centre.means)
    factors = np.hstack([math.sqrt(kept) * terms.factors, math.sqrt(1 - kept) * centre.factors])
    return Gaussians(means, factors).triangular()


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


@kernel("C", "C K", "K")
def _draw(weights: Buffer, log_tilts: Buffer, uniforms: Buffer) -> Any:
    """A term for each component, with chances c ∝ (w × tilt)^ALLOCATION_POWER, and log(w / c)."""
    terms, count = log_tilts.shape
    chosen, log_ratios = empty(count), empty(count)
    log_weights, chances = scratch(terms), scratch(terms, wide=True)
    for term in span(terms):
        log_weights[term] = log(weights[term])
    for block in blocks(count):
        peak, total = Variable(-1e300, wide=True), Variable(0.0, wide=True)
        for term in span(terms):
            chances[term] = maximum(log_tilts[term, block] + log_weights[term], -1e300)
            peak.set(maximum(chances[term], peak))
        for term in span(terms):
            chances[term] = exp(
                maximum(constants.ALLOCATION_POWER * (chances[term] - peak), -300.0)
            )
            total += chances[term]
        left = Variable(uniforms[block] * total)
        pick, ratio = Variable(0.0, wide=True), Variable(1.0, wide=True)
        for term in span(terms):
            pick.set(where(left >= 0, term, pick))
            ratio.set(where(left >= 0, weights[term] * total / chances[term], ratio))
            left -= chances[term]
        chosen[block], log_ratios[block] = pick, log(ratio)
    return chosen, log_ratios
