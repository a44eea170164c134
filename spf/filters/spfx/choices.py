"""Each kernel takes one Gaussian piece of each block of a noise, and is weighed for the choice.

Where the kernels are too few to try the choices out, the pieces are merged instead.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.filters.spfx import constants
from spf.filters.spfx.updates import given
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import exp, larger, log, wrapped
from spf.jit.matrices import observe, place, triangularize
from spf.numerics import elementary
from spf.numerics.angles import wrap
from spf.numerics.elementary import log_sum_exp
from spf.numerics.linalg import product


def is_mixed(noise: Sequence[GaussianMixture]) -> bool:
    return any(len(block.weights) > 1 for block in noise)


def afforded(noise: Sequence[GaussianMixture], count: int) -> float:
    """The share, up to 1, of the choice among its pieces that so many kernels can cover."""
    nats = (
        -sum(float(product(block.weights, elementary.log(block.weights))) for block in noise) / 2
    )  # they overlap
    return min(1.0, max(0.0, math.log(count / constants.COVER)) / nats) if nats > 0 else 1.0


def blindly(noise: Sequence[GaussianMixture], levels: Array) -> tuple[Gaussians, Array]:
    """Each kernel's noise and log weight. `levels` (blocks, K) are uniform from 0 to 1."""
    found, log_weights = [], np.zeros(count := levels.shape[1])
    kept = afforded(noise, count) if is_mixed(noise) else 1.0
    for block, level in zip(noise, levels, strict=True):
        # Blended pieces are drawn by their very weights, which leaves the kernels' weights even.
        evening = elementary.log(block.weights) * (1 / constants.SHARE_POWER - 1) * (kept < 1)
        own, logs = _choose(block, evening[:, None].repeat(count, axis=1), level)
        if kept < 1 and len(block.weights) > 1:
            own = _blended(own, block, kept)
        found.append(own)
        log_weights += logs
    return reduce(Gaussians.augmented, found), log_weights


def by_the_reading(
    noise: Sequence[GaussianMixture],
    value: Array,
    periods: Array,
    readings: Gaussians,
    levels: Array,
) -> tuple[Gaussians, Array]:
    """The same for a sensor's noise, chosen by how well it explains the measured `value`.

    Each block is chosen given those before it, so an outlier in one channel shows by the others.
    """
    if not is_mixed(noise):
        return blindly(noise, levels)
    found, log_weights, first = [], np.zeros(readings.count), 0
    ahead, is_afforded = readings.triangular(), afforded(noise, readings.count) == 1
    for block, level in zip(noise, levels, strict=True):
        size = len(block.means)
        rows, first = slice(first, first + size), first + size
        own = Gaussians(ahead.means[:size], ahead.factors[:size, :size])
        fits = _log_likelihoods(
            *own, value[rows] - block.means.T, block.factors.transpose(2, 0, 1), periods[rows]
        )
        if is_afforded or size > 1 or len(block.weights) == 1:
            chosen, logs = _choose(block, fits, level)
        else:
            chosen, logs = _merged(block, fits, own, value[rows], periods[rows])
        found.append(chosen)
        log_weights += logs
        if first < len(value):
            ahead = given(
                ahead, Gaussians(value[rows, None] - chosen.means, chosen.factors), periods[rows]
            )
    return reduce(Gaussians.augmented, found), log_weights


def _choose(block: GaussianMixture, fits: Array, levels: Array) -> tuple[Gaussians, Array]:
    count = fits.shape[1]
    whole = block.components
    if len(block.weights) == 1:
        return Gaussians(*(part.repeat(count, axis=-1) for part in whole)), np.zeros(count)
    chosen, log_weights = _draw(block.weights, fits, levels)
    return whole.take(chosen.astype(int)), log_weights


def _blended(chosen: Gaussians, block: GaussianMixture, kept: float) -> Gaussians:
    """Drawn toward the one Gaussian of all the likely pieces, so that the moments stay."""
    likely = np.where(
        block.weights > block.weights.max() / 1000, elementary.log(block.weights), -np.inf
    )
    centre = Gaussians.copies(
        GaussianMixture.from_log_weights(likely, block.components).gaussian, chosen.count
    )
    factors = np.hstack([math.sqrt(kept) * chosen.factors, math.sqrt(1 - kept) * centre.factors])
    return Gaussians(
        centre.means + math.sqrt(kept) * (chosen.means - centre.means), factors
    ).triangular()


def _merged(
    block: GaussianMixture, fits: Array, readings: Gaussians, value: Array, period: Array
) -> tuple[Gaussians, Array]:
    """For one component: the Gaussian noise that gives the same two moments as all the pieces.

    Where they would widen the kernel, it is only left about as wide.
    """
    logs = fits + elementary.log(block.weights)[:, None]
    shares, spreads = (
        elementary.exp(logs - (total := log_sum_exp(logs))),
        readings.factors[0, 0] ** 2,
    )
    gaps, variances = value - block.means.T - readings.means, spreads + block.factors[0].T ** 2
    pulls = (wrap(gaps) if period[0] else gaps) / variances
    pull, precision = (shares * pulls).sum(axis=0), (shares / variances).sum(axis=0)
    precision = np.maximum(precision - (shares * (pulls - pull) ** 2).sum(axis=0), precision / 100)
    noise = Gaussians(
        value - readings.means - pull / precision,
        np.sqrt(np.maximum(1 / precision - spreads, block.factors.min() ** 2))[None, None],
    )
    return noise, total + (pull**2 / precision + elementary.log(2 * np.pi / precision)) / 2


@kernel("m K", "m m K", "C m", "C m r", "m")
def _log_likelihoods(
    means: Buffer, factors: Buffer, wanted: Buffer, noises: Buffer, periods: Buffer
) -> Any:
    (size, count), (parts, _, rank) = means.shape, noises.shape
    logs = empty(parts, count)
    rows = scratch(size, size + rank, wide=True)
    surprise = scratch(size, wide=True)
    for block in blocks(count):
        mean, factor = means[..., block], factors[..., block]
        for part in span(parts):
            place(rows, factor)
            place(rows, noises[part], 0, size)
            for i in span(size):
                surprise[i] = wrapped(wanted[part, i] - mean[i], periods[i])
            logs[part, block] = observe(triangularize(rows), surprise, scratch(0, wide=True))
    return logs


@kernel("C", "C K", "K")
def _draw(weights: Buffer, fits: Buffer, levels: Buffer) -> Any:
    """A piece for each kernel, by a flattened power of weight × fit, and log weight ÷ chance."""
    parts, count = fits.shape
    chosen, log_ratios = empty(count), empty(count)
    log_weights, chances = scratch(parts), scratch(parts, wide=True)
    for part in span(parts):
        log_weights[part] = log(weights[part])
    for block in blocks(count):
        peak, total = Variable(-1e300, wide=True), Variable(0.0, wide=True)
        for part in span(parts):
            chances[part] = larger(fits[part, block] + log_weights[part], -1e300)
            peak.set(larger(chances[part], peak))
        for part in span(parts):
            chances[part] = exp(larger(constants.SHARE_POWER * (chances[part] - peak), -300.0))
            total += chances[part]
        left = Variable(levels[block] * total)
        pick = Variable(0.0, wide=True)
        ratio = Variable(1.0, wide=True)
        for part in span(parts):
            pick.set(where(left >= 0, part, pick))
            ratio.set(where(left >= 0, weights[part] * total / chances[part], ratio))
            left -= chances[part]
        chosen[block], log_ratios[block] = pick, log(ratio)
    return chosen, log_ratios
