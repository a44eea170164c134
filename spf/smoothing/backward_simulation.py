"""Backward sampling by the transition's density (Godsill, Doucet and West, 2004), among neighbours.

The move may bend in any way, if its noise is added and of full rank. It can only give back the
states that it was given.
"""

import math
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.jit import LANES, Buffer, Variable, empty, kernel, scratch, span, when, where
from spf.jit.elementary import exp, larger, smaller
from spf.jit.loops import Block
from spf.jit.values import WHOLE, gathered
from spf.numerics.linalg import product

MOST_BLOCKS = 32  # of places that one draw looks at, which keeps the cost linear
CANDIDATES = 16  # that a noise which is not Gaussian chooses from
BEYOND = 2.0  # standard deviations past the noise's typical length, where it ends


def weighed_parents(
    centres: Array, noise: Noise, later: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """For each of `later`, which of the `centres` it came from, and whether most have one near.

    The centres are sorted into strips as wide as the noise's reach, and along each strip.
    """
    gaussian, (size, draws) = noise.gaussian, later.shape
    places, targets = product(gaussian.whitener, centres), gaussian.whiten(later)
    reach, axes = math.sqrt(size) + BEYOND, np.argsort(-np.ptp(places, axis=1), kind="stable")
    order, ends = _runs(places[axes[:2]] / reach, targets[axes[:2]] / reach)
    levels = rng.random((draws, 2 if noise is gaussian else 1 + CANDIDATES))
    near, gaps = _drawn_near(places := places.take(order, axis=1), targets, ends, levels)
    lone = np.flatnonzero(gaps > reach)
    everywhere = np.repeat([0, len(order)], len(lone)).reshape(2, -1, 1)
    others, own = _drawn_near(places, targets[:, lone], everywhere, levels[lone])
    near[lone] = np.where((own < gaps[lone])[:, None], others, near[lone])
    near = order.take(near, mode="clip")
    chosen = (
        near[:, 0] if noise is gaussian else _chosen(near, centres, noise, gaussian, later, rng)
    )
    return chosen, len(lone) <= draws / 2


def _runs(places: Array, targets: Array) -> tuple[Array, Array]:
    """The order of places in a plane, and where in it those within 1 of each target lie.

    That is in three runs, one to a strip. Their starts and stops are (2, targets, 3).
    """
    length = np.ptp(places[-1]) + 4
    keys, wanted = (np.floor(each[0]) * length + each[-1] for each in (places, targets))
    order, ends = np.argsort(keys, kind="stable"), wanted[:, None] + length * np.arange(-1, 2)
    return order, keys[order].searchsorted([ends - 1, ends + 1])


def _chosen(
    near: Array, centres: Array, noise: Noise, gaussian: Gaussian, later: Array,
    rng: np.random.Generator,
) -> Array:  # fmt: skip
    """One of each row of `near`, which were drawn by the Gaussian, by the noise's own density."""
    kicks = (later[..., None] - centres[:, near]).reshape(len(later), -1)
    logs = np.fmax(noise.log_density(kicks) - gaussian.log_density(kicks), -1e300)
    best = (logs.reshape(near.shape) + rng.gumbel(size=near.shape)).argmax(axis=1)
    return near[np.arange(len(near)), best]


@kernel("n N", "n M", "int 2 M runs", "M levels")
def _drawn_near(places: Buffer, targets: Buffer, ends: Buffer, levels: Buffer) -> Any:
    """Places for each target, by standard normal weights, and the gap to its nearest.

    A target looks at the runs of places between its `ends`. Its first level thins them if they are
    long, and each other level draws one.
    """
    (size, count), draws, runs = places.shape, targets.shape[1], smaller(ends.shape[2], 3)
    near = empty(draws, larger(levels.shape[1] - 1, 0), kind=WHOLE).fill(0)
    gaps = empty(draws).fill(math.inf)
    starts, weights = scratch(MOST_BLOCKS + 8, kind=WHOLE), scratch(MOST_BLOCKS + 8, wide=True)
    for m in span(draws * (near.shape[1] > 0)):
        total, looked, least = Variable(0), Variable(0), Variable(math.inf, wide=True)
        for run in span(runs):
            total += larger(ends[1, m, run] - ends[0, m, run], 0)
        stride = 1 + total // (LANES * MOST_BLOCKS)
        skipped = larger((levels[m, 0] * stride).truncated(), 0) * LANES
        for run in span(runs):
            first, stop = larger(ends[0, m, run] + skipped, 0), smaller(ends[1, m, run], count)
            for k in span((larger(stop - first, 0) + stride * LANES - 1) // (stride * LANES)):
                block, square = Block.at(first + k * stride * LANES, stop), Variable(0.0, wide=True)
                for i in span(size):
                    gap = targets[i, m] - places[i, block]
                    square += gap * gap
                starts[looked], weights[looked] = block.start, where(block.exists, square, math.inf)
                least.set(smaller(weights[looked], least))
                looked += 1
        with when(looked > 0):
            gaps[m] = (nearest := least.across(smaller)).sqrt()
            _pick(starts, weights.before(looked), nearest, levels[m].after(1), near[m])
    return near, gaps


def _pick(starts: Buffer, squares: Buffer, least: Any, levels: Buffer, picked: Buffer) -> None:
    """A lane by its total, and then one of its blocks."""
    totals = Variable(0.0, wide=True)
    for k in span(squares.shape[0]):
        totals += where(squares[k] < math.inf, exp(larger((least - squares[k]) / 2, -99.0)), 0.0)
        squares[k] = totals
    edges = list(accumulate(totals.now().lanes()))
    for pick in span(picked.shape[0]):
        wanted, passed = levels[pick] * edges[-1], Variable(0, wide=True)
        lane = sum(where(edge <= wanted, 1, 0) for edge in edges[:-1])
        below = reduce(larger, (where(edge <= wanted, edge, 0.0) for edge in edges[:-1]))
        for k in span(squares.shape[0] - 1):
            passed += where(
                (squares[k] <= wanted - below) & (gathered([*range(LANES)]) == lane), 1, 0
            )
        picked[pick] = starts[passed.sum()] + lane
