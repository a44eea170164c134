"""The compiled core of `regression_step`: the search for the nearest pair, and its adjustment."""

from math import inf
from typing import Any

from spf.jit import LANES, Buffer, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import maximum, minimum
from spf.jit.loops import Block
from spf.jit.matrices import (
    add_multiple,
    add_product,
    back_substitute,
    cholesky,
    dot,
    forward_substitute,
)
from spf.jit.subroutines import subroutine
from spf.jit.values import INT64
from spf.smoothing.whitening import centre


@kernel("n N", "n N", "n K", "n M", "n", "r n", "candidates")
def adjust_nearest_pairs(
    states: Buffer, centres: Buffer, noises: Buffer, later: Buffer,
    mean: Buffer, whitener: Buffer, uniforms: Buffer,
) -> Any:  # fmt: skip
    """For each `later` state x′, the adjusted state xᵢ + (G + ΔG) (x′ − xᵢ′) of a nearby pair.

    A successor xᵢ′ is one of the `centres` f(xᵢ) plus one of the `noises`. `mean` and `whitener`
    standardise the successors, and distances are measured after that. `uniforms` has a random
    number for each candidate, and one more. G is the regression over all pairs, and ΔG is how far
    the regression over the chosen pairs differs from it by more than chance.

    It returns the states (n, M), and an estimate of their error. That is the effect of ΔG, in
    standard deviations of the result.
    """
    (size, count), rank, draws = states.shape, whitener.shape[0], later.shape[1]
    results, error = empty(size, draws).fill(0.0), Variable(0.0)
    with when((count > 0) & (noises.shape[1] > 0)):
        sources, targets = _whitened(centres, mean, whitener), _whitened(later, mean, whitener)
        white_noises = _whitened(noises, scratch(size).fill(0.0), whitener)
        gain, row = scratch(size, rank), scratch(count)
        for i in span(size):
            centre(states[i], row)
            for k in span(rank):
                gain[i, k] = dot(row, sources[k]) / count

        parents, chosen = scratch(draws, kind=INT64), scratch(draws, kind=INT64)
        gaps, successors = scratch(rank, draws), scratch(rank, draws)
        _choose_nearest(sources, white_noises, targets, uniforms, parents, chosen)
        for k in span(rank):
            for m in span(draws):
                successors[k, m] = sources[k, parents[m]] + white_noises[k, chosen[m]]
                gaps[k, m] = targets[k, m] - successors[k, m]
        for i in span(size):
            for m in span(draws):
                results[i, m] = states[i, parents[m]]

        effective = _effective_sample_size(parents, count)
        change = _local_gain_change(results, successors, gain, effective)
        correction, deviations = scratch(size, draws).fill(0.0), scratch(draws)
        add_product(results, gain, gaps)
        add_product(correction, change, gaps)
        add_multiple(results.flat, 1.0, correction.flat)
        for i in span(size):
            rounding = 1e-12 * centre(results[i], deviations)
            spread = dot(deviations, deviations) + draws * rounding * rounding + 1e-300
            error.set(maximum((dot(correction[i], correction[i]) / spread).sqrt(), error))
    return results, error


def _whitened(points: Buffer, mean: Buffer, whitener: Buffer) -> Buffer:
    """The whitened points, with the first few repeated at the end so that a block can wrap."""
    (size, count), rank = points.shape, whitener.shape[0]
    result = scratch(rank, count + LANES)
    deviations = scratch(size, wide=True)
    _whiten(points, mean, whitener, deviations, result)
    return result


@subroutine
def _whiten(
    points: Buffer, mean: Buffer, whitener: Buffer, deviations: Buffer, result: Buffer
) -> None:
    (size, count), rank = points.shape, whitener.shape[0]
    for block in blocks(count):
        for j in span(size):
            deviations[j] = points[j, block] - mean[j]
        for k in span(rank):
            result[k, block] = dot(deviations, whitener[k])
    for k in span(rank):
        for lane in span(LANES):
            result[k, count + lane] = result[k, lane]


def _choose_nearest(
    sources: Buffer,
    white_noises: Buffer,
    targets: Buffer,
    uniforms: Buffer,
    parents: Buffer,
    noises: Buffer,
) -> None:
    """Fill `parents` and `noises` with the indices of each target's nearest candidate.

    The candidates lie at even offsets among the sources, and at random ones among the noises.
    """
    counts = [each.shape[1] - LANES for each in (sources, white_noises)]
    candidates = uniforms.shape[0] - 1
    offsets = scratch(maximum(candidates, 0), 2, kind=INT64)
    for c in span(candidates):
        for column, uniform in enumerate([(c + uniforms[candidates]) / candidates, uniforms[c]]):
            count = counts[column]
            offsets[c, column] = minimum(maximum((uniform * count).truncated(), 0), count - 1)
    for block in blocks(parents.shape[0]):
        firsts = [_remainder(block.start, count) for count in counts]
        best, least = [Variable(first, wide=True) for first in firsts], Variable(inf, wide=True)
        for c in span(candidates):
            starts = [first + offsets[c, column] for column, first in enumerate(firsts)]
            starts = [where(s < n, s, s - n) for s, n in zip(starts, counts, strict=True)]
            source, noise = (Block.at(start, start + LANES) for start in starts)
            square = Variable(0.0, wide=True)
            for k in span(sources.shape[0]):
                gap = targets[k, block] - sources[k, source] - white_noises[k, noise]
                square += gap * gap
            for variable, start in zip(best, starts, strict=True):
                variable.set(where(square < least, start, variable))
            least.set(minimum(square, least))
        parents[block], noises[block] = best
    for m in span(parents.shape[0]):
        for found, count in zip((parents, noises), counts, strict=True):
            found[m] = found[m] + (m & (LANES - 1))
            with when(found[m] >= count):
                found[m] = _remainder(found[m], count)


def _remainder(number: Any, divisor: Any) -> Any:
    return number - number // divisor * divisor


def _effective_sample_size(parents: Buffer, count: Any) -> Any:
    uses = scratch(count).fill(0.0)
    for m in span(draws := parents.shape[0]):
        uses[parents[m]] = uses[parents[m]] + 1
    return draws * draws / dot(uses, uses)


def _local_gain_change(states: Buffer, successors: Buffer, gain: Buffer, effective: Any) -> Buffer:
    """ΔG: the regression of the residuals on the chosen successors, with James-Stein shrinkage.

    It centres `successors` in place.
    """
    (size, draws), rank, evidence = states.shape, successors.shape[0], Variable(0.0)
    change, cov, residuals = scratch(size, rank), scratch(rank, rank), scratch(draws)
    for k in span(rank):
        centre(successors[k], successors[k])
        for j in span(k + 1):
            cov[k, j] = dot(successors[k], successors[j]) + (j == k) * (1e-9 * draws)
    lower = cholesky(cov)
    for i in span(size):
        centre(states[i], residuals)
        floor = 1e-12 * dot(residuals, residuals) + 1e-300
        for k in span(rank):
            add_multiple(residuals, -gain[i, k], successors[k])
        for k in span(rank):
            change[i, k] = dot(residuals, successors[k])
        forward_substitute(lower, change[i])
        evidence += effective * dot(change[i], change[i]) / (dot(residuals, residuals) + floor)
        back_substitute(lower, change[i])
    share = maximum(1 - 2 * size * rank / evidence, 0.0)
    for i in span(size * rank):
        change.flat[i] = change.flat[i] * share
    return change
