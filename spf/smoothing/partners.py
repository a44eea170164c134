"""The kernel that finds each later draw a partner among the pairs, and closes the gap to it."""

from math import inf
from typing import Any

from spf.jit import LANES, Buffer, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import larger, smaller
from spf.jit.loops import Block
from spf.jit.matrices import add_multiple, cholesky, dot, multiply, substitute, substitute_back
from spf.jit.subroutines import subroutine
from spf.jit.values import WHOLE
from spf.smoothing.whitening import centre


@kernel("n N", "n N", "n K", "n M", "n", "r n", "candidates")
def shifted_partners(
    states: Buffer, centres: Buffer, kicks: Buffer, later: Buffer,
    mean: Buffer, whitener: Buffer, levels: Buffer,
) -> Any:  # fmt: skip
    """The shifted states (n, M), the kick that each took, and the doubt about the shifts.

    There is a uniform number in `levels` for each candidate, and one more. Distances are whitened
    by the successors' spread. The gain is the regression over all pairs, changed for that over the
    chosen ones as far as the two differ by more than chance. The doubt is what that change makes,
    in standard deviations of the result.
    """
    (size, count), rank, draws = states.shape, whitener.shape[0], later.shape[1]
    results, chosen = empty(size, draws).fill(0.0), empty(draws, kind=WHOLE).fill(0)
    doubt = Variable(0.0)
    with when((count > 0) & (kicks.shape[1] > 0)):
        places, targets = _whitened(centres, mean, whitener), _whitened(later, mean, whitener)
        pushes = _whitened(kicks, scratch(size).fill(0.0), whitener)
        gain, row = scratch(size, rank), scratch(count)
        for i in span(size):
            centre(states[i], row)
            for k in span(rank):
                gain[i, k] = dot(row, places[k]) / count

        parents, gaps, reached = (
            scratch(draws, kind=WHOLE),
            scratch(rank, draws),
            scratch(rank, draws),
        )
        _choose(places, pushes, targets, levels, parents, chosen)
        for k in span(rank):
            for m in span(draws):
                reached[k, m] = places[k, parents[m]] + pushes[k, chosen[m]]
                gaps[k, m] = targets[k, m] - reached[k, m]
        for i in span(size):
            for m in span(draws):
                results[i, m] = states[i, parents[m]]

        change = _local_change(results, reached, gain, _effective_number(parents, count))
        extra, own = scratch(size, draws).fill(0.0), scratch(draws)
        multiply(results, gain, gaps)
        multiply(extra, change, gaps)
        add_multiple(results.flat, 1.0, extra.flat)
        for i in span(size):
            rounding = 1e-12 * centre(results[i], own)
            spread = dot(own, own) + draws * rounding * rounding + 1e-300
            doubt.set(larger((dot(extra[i], extra[i]) / spread).sqrt(), doubt))
    return results, chosen, doubt


def _whitened(points: Buffer, mean: Buffer, whitener: Buffer) -> Buffer:
    """With the first columns again at the end, so that a block may start at any."""
    (size, count), rank = points.shape, whitener.shape[0]
    result, deviations = scratch(rank, count + LANES), scratch(size, wide=True)
    _whiten(points, mean, whitener, deviations, result)
    return result


@subroutine
def _whiten(points: Buffer, mean: Buffer, whitener: Buffer, own: Buffer, result: Buffer) -> None:
    (size, count), rank = points.shape, whitener.shape[0]
    for block in blocks(count):
        for j in span(size):
            own[j] = points[j, block] - mean[j]
        for k in span(rank):
            result[k, block] = dot(own, whitener[k])
    for k in span(rank):
        for lane in span(LANES):
            result[k, count + lane] = result[k, lane]


def _choose(
    places: Buffer, pushes: Buffer, targets: Buffer, levels: Buffer, parents: Buffer, kicks: Buffer
) -> None:
    """The candidates lie at even strides among the places, and at random ones among the pushes."""
    counts, candidates = [own.shape[1] - LANES for own in (places, pushes)], levels.shape[0] - 1
    strides = scratch(larger(candidates, 0), 2, kind=WHOLE)
    for c in span(candidates):
        for column, level in enumerate([(c + levels[candidates]) / candidates, levels[c]]):
            count = counts[column]
            strides[c, column] = smaller(larger((level * count).truncated(), 0), count - 1)
    for block in blocks(parents.shape[0]):
        firsts = [_remainder(block.start, count) for count in counts]
        best, least = [Variable(first, wide=True) for first in firsts], Variable(inf, wide=True)
        for c in span(candidates):
            starts = [first + strides[c, column] for column, first in enumerate(firsts)]
            starts = [where(s < n, s, s - n) for s, n in zip(starts, counts, strict=True)]
            place, push = (Block.at(start, start + LANES) for start in starts)
            square = Variable(0.0, wide=True)
            for k in span(places.shape[0]):
                gap = targets[k, block] - places[k, place] - pushes[k, push]
                square += gap * gap
            for variable, start in zip(best, starts, strict=True):
                variable.set(where(square < least, start, variable))
            least.set(smaller(square, least))
        parents[block], kicks[block] = best
    for m in span(parents.shape[0]):
        for found, count in zip((parents, kicks), counts, strict=True):
            found[m] = found[m] + (m & (LANES - 1))
            with when(found[m] >= count):
                found[m] = _remainder(found[m], count)


def _remainder(number: Any, divisor: Any) -> Any:
    return number - number // divisor * divisor


def _effective_number(parents: Buffer, count: Any) -> Any:
    uses = scratch(count).fill(0.0)
    for m in span(draws := parents.shape[0]):
        uses[parents[m]] = uses[parents[m]] + 1
    return draws * draws / dot(uses, uses)


def _local_change(states: Buffer, reached: Buffer, gain: Buffer, effective: Any) -> Buffer:
    """Of the gain, shrunk as James and Stein would. `reached` is centred on the way."""
    (size, draws), rank, evidence = states.shape, reached.shape[0], Variable(0.0)
    change, cov, rest = scratch(size, rank), scratch(rank, rank), scratch(draws)
    for k in span(rank):
        centre(reached[k], reached[k])
        for j in span(k + 1):
            cov[k, j] = dot(reached[k], reached[j]) + (j == k) * (1e-9 * draws)
    lower = cholesky(cov)
    for i in span(size):
        centre(states[i], rest)
        floor = 1e-12 * dot(rest, rest) + 1e-300
        for k in span(rank):
            add_multiple(rest, -gain[i, k], reached[k])
        for k in span(rank):
            change[i, k] = dot(rest, reached[k])
        substitute(lower, change[i])
        evidence += effective * dot(change[i], change[i]) / (dot(rest, rest) + floor)
        substitute_back(lower, change[i])
    share = larger(1 - 2 * size * rank / evidence, 0.0)
    for i in span(size * rank):
        change.flat[i] = change.flat[i] * share
    return change
