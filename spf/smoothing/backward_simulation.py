"""Backward simulation: the choice of each later state's parent by the transition density."""

import math
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.protocols import Noise
from spf.jit import LANES, Buffer, Variable, empty, kernel, scratch, span, when, where
from spf.jit.elementary import exp, maximum, minimum
from spf.jit.loops import Block
from spf.jit.values import INT64, from_lanes
from spf.numerics.linalg import product

MAX_BLOCKS = 32  # SIMD blocks of particles that one draw looks at, which keeps the cost linear
CANDIDATES = 16  # proposals for each draw, if the noise is not Gaussian
MARGIN = 2.0  # standard deviations that a neighbour may lie beyond the noise's typical length


def sample_parents(
    centres: Array, noise: Noise, later: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Draw a parent for each of the `later` states (Godsill, Doucet and West, 2004).

    The `centres` are f(xᵢ) for equally weighted particles xᵢ. A later state x′ takes particle i
    with

        probability ∝ p(x′ | xᵢ) = pᵥ(x′ − f(xᵢ))

    where pᵥ is the density of the additive `noise`. f may be as nonlinear as it likes, but no new
    states arise. To keep the cost linear, only the neighbours of x′ are weighed. They are found by
    sorting the centres into strips as wide as the noise, along the two axes on which they spread
    most. A later state with no neighbour draws from all the centres, thinned.

    It returns the parents' indices, and whether at least half of the later states had a neighbour.
    """
    gaussian, (size, draws) = noise.gaussian, later.shape
    sources, targets = product(gaussian.whitener, centres), gaussian.whiten(later)
    radius, axes = math.sqrt(size) + MARGIN, np.argsort(-np.ptp(sources, axis=1), kind="stable")
    order, ends = _neighbour_ranges(sources[axes[:2]] / radius, targets[axes[:2]] / radius)
    uniforms = rng.random((draws, 2 if noise is gaussian else 1 + CANDIDATES))
    sources = sources.take(order, axis=1)
    near, gaps = _sample_neighbours(sources, targets, ends, uniforms)
    isolated = np.flatnonzero(gaps > radius)
    everywhere = np.repeat([0, len(order)], len(isolated)).reshape(2, -1, 1)
    others, own = _sample_neighbours(sources, targets[:, isolated], everywhere, uniforms[isolated])
    near[isolated] = np.where((own < gaps[isolated])[:, None], others, near[isolated])
    near = order.take(near, mode="clip")
    chosen = near[:, 0] if noise is gaussian else _reweigh(near, centres, noise, later, rng)
    return chosen, len(isolated) <= draws / 2


def _neighbour_ranges(sources: Array, targets: Array) -> tuple[Array, Array]:
    """An order of points in a plane, and the ranges in it that hold those within 1 of each target.

    Each target has three ranges, one in each strip. Their starts and stops are (2, targets, 3).
    """
    length = np.ptp(sources[-1]) + 4
    keys, wanted = (np.floor(each[0]) * length + each[-1] for each in (sources, targets))
    order, ends = np.argsort(keys, kind="stable"), wanted[:, None] + length * np.arange(-1, 2)
    return order, keys[order].searchsorted([ends - 1, ends + 1])


def _reweigh(
    near: Array, centres: Array, noise: Noise, later: Array, rng: np.random.Generator
) -> Array:
    """Choose one of each row of `near` by importance resampling, from the Gaussian to the noise."""
    noises = (later[..., None] - centres[:, near]).reshape(len(later), -1)
    logs = np.fmax(noise.log_density(noises) - noise.gaussian.log_density(noises), -1e300)
    best = (logs.reshape(near.shape) + rng.gumbel(size=near.shape)).argmax(axis=1)
    return near[np.arange(len(near)), best]


@kernel("n N", "n M", "int 2 M runs", "M levels")
def _sample_neighbours(sources: Buffer, targets: Buffer, ends: Buffer, uniforms: Buffer) -> Any:
    """Draw sources s for each target t, by the weights exp(−‖t − s‖² / 2).

    A target looks at the ranges of sources between its `ends`. Its first uniform number thins them
    if they are long, and each of the others makes one draw. The second result is each target's
    distance to its nearest source.
    """
    (size, count), draws, ranges = sources.shape, targets.shape[1], minimum(ends.shape[2], 3)
    near = empty(draws, maximum(uniforms.shape[1] - 1, 0), kind=INT64).fill(0)
    gaps = empty(draws).fill(math.inf)
    starts, weights = scratch(MAX_BLOCKS + 8, kind=INT64), scratch(MAX_BLOCKS + 8, wide=True)
    for m in span(draws * (near.shape[1] > 0)):
        total, visited, least = Variable(0), Variable(0), Variable(math.inf, wide=True)
        for part in span(ranges):
            total += maximum(ends[1, m, part] - ends[0, m, part], 0)
        stride = 1 + total // (LANES * MAX_BLOCKS)
        skipped = maximum((uniforms[m, 0] * stride).truncated(), 0) * LANES
        for part in span(ranges):
            first, stop = maximum(ends[0, m, part] + skipped, 0), minimum(ends[1, m, part], count)
            for k in span((maximum(stop - first, 0) + stride * LANES - 1) // (stride * LANES)):
                block, square = Block.at(first + k * stride * LANES, stop), Variable(0.0, wide=True)
                for i in span(size):
                    gap = targets[i, m] - sources[i, block]
                    square += gap * gap
                starts[visited] = block.start
                weights[visited] = where(block.exists, square, math.inf)
                least.set(minimum(weights[visited], least))
                visited += 1
        with when(visited > 0):
            gaps[m] = (nearest := least.across(minimum)).sqrt()
            _pick(starts, weights.before(visited), nearest, uniforms[m].after(1), near[m])
    return near, gaps


def _pick(starts: Buffer, squares: Buffer, least: Any, uniforms: Buffer, picked: Buffer) -> None:
    """Invert the cumulative weights in two stages: choose a SIMD lane, and then a block in it."""
    totals = Variable(0.0, wide=True)
    for k in span(squares.shape[0]):
        totals += where(squares[k] < math.inf, exp(maximum((least - squares[k]) / 2, -99.0)), 0.0)
        squares[k] = totals
    edges = list(accumulate(totals.now().lanes()))
    for pick in span(picked.shape[0]):
        wanted, passed = uniforms[pick] * edges[-1], Variable(0, wide=True)
        lane = sum(where(edge <= wanted, 1, 0) for edge in edges[:-1])
        below = reduce(maximum, (where(edge <= wanted, edge, 0.0) for edge in edges[:-1]))
        for k in span(squares.shape[0] - 1):
            passed += where(
                (squares[k] <= wanted - below) & (from_lanes([*range(LANES)]) == lane), 1, 0
            )
        picked[pick] = starts[passed.sum()] + lane
