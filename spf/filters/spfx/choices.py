"""Each kernel takes one Gaussian piece of each block of a noise, and is weighed for the choice."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from spf.arrays import Array
from spf.densities.pieces import Pieces
from spf.filters.spfx import constants
from spf.filters.spfx.bank import Gaussians
from spf.filters.spfx.updates import given
from spf.native import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.native.elementary import exp, larger, log, wrapped
from spf.native.matrices import observe, place, triangularize


def is_mixed(noise: Sequence[Pieces]) -> bool:
    return any(len(block.weights) > 1 for block in noise)


def blindly(noise: Sequence[Pieces], levels: Array) -> tuple[Gaussians, Array]:
    """Each kernel's noise and log weight. `levels` (blocks, K) are uniform from 0 to 1."""
    found, log_weights = [], np.zeros(count := levels.shape[1])
    for block, level in zip(noise, levels, strict=True):
        own, logs = _choose(block, np.zeros((len(block.weights), count)), level)
        found.append(own)
        log_weights += logs
    return reduce(Gaussians.beside, found), log_weights


def by_the_reading(
    noise: Sequence[Pieces], value: Array, periods: Array, readings: Gaussians, levels: Array
) -> tuple[Gaussians, Array]:
    """The same for a sensor's noise, chosen by how well it explains the measured `value`.

    Each block is chosen given those before it, so an outlier in one channel shows by the others.
    """
    if not is_mixed(noise):
        return blindly(noise, levels)
    found, log_weights, first = [], np.zeros(readings.count), 0
    ahead = readings.triangular()
    for block, level in zip(noise, levels, strict=True):
        size = block.means.shape[1]
        rows, first = slice(first, first + size), first + size
        own = Gaussians(ahead.means[:size], ahead.factors[:size, :size])
        fits = _log_likelihoods(*own, value[rows] - block.means, block.factors, periods[rows])
        chosen, logs = _choose(block, fits, level)
        found.append(chosen)
        log_weights += logs
        if first < len(value):
            ahead = given(
                ahead, Gaussians(value[rows, None] - chosen.means, chosen.factors), periods[rows]
            )
    return reduce(Gaussians.beside, found), log_weights


def _choose(block: Pieces, fits: Array, levels: Array) -> tuple[Gaussians, Array]:
    count = fits.shape[1]
    whole = Gaussians(block.means.T, block.factors.transpose(1, 2, 0))
    if len(block.weights) == 1:
        return Gaussians(*(part.repeat(count, axis=-1) for part in whole)), np.zeros(count)
    chosen, log_weights = _draw(block.weights, fits, levels)
    return whole.take(chosen.astype(int)), log_weights


@kernel("m K", "m m K", "C m", "C m r", "m")
def _log_likelihoods(
    means: Buffer, factors: Buffer, wanted: Buffer, noises: Buffer, periods: Buffer
) -> Any:
    (size, count), (parts, _, rank) = means.shape, noises.shape
    logs, rows, surprise = (
        empty(parts, count),
        scratch(size, size + rank, wide=True),
        scratch(size, wide=True),
    )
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
        left, pick, ratio = (
            Variable(levels[block] * total),
            Variable(0.0, wide=True),
            Variable(1.0, wide=True),
        )
        for part in span(parts):
            pick.set(where(left >= 0, part, pick))
            ratio.set(where(left >= 0, weights[part] * total / chances[part], ratio))
            left -= chances[part]
        chosen[block], log_ratios[block] = pick, log(ratio)
    return chosen, log_ratios
