"""What a linear shift misses where the move is bent, and Newton's steps that make up for it."""

from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import larger, smaller, wrapped
from spf.jit.matrices import dot, multiply, place, substitute_back, triangularize
from spf.models.transition import Transition
from spf.numerics.angles import periods
from spf.numerics.linalg import combinations, product
from spf.smoothing.rauch_tung_striebel import THINNEST
from spf.smoothing.whitening import centre, whitening

PROBES = 16
POLISHES = 5
SETTLED = 0.1  # a shift, in standard deviations of the result


def bend(transition: Transition, states: Array, centres: Array, later: Array) -> float:
    """How far midpoints of states miss the midpoints of their moves, in spreads of `later`."""
    middles, period = (
        transition.function(_midpoints(states)),
        periods(len(states), transition.angles),
    )
    misses = _gaps(middles, _midpoints(centres), period)
    return _length(whitening(later, later[:, :0])[1], misses)


def polished(
    before: Array, states: Array, kicks: Array, later: Array, transition: Transition
) -> tuple[Array, float]:
    """Shift states and noise along the tangent, until the move itself leads to `later`.

    Also gives the shift that is still wanting. `before` are draws of the filter's belief.
    It overwrites `states` and `kicks`.
    """
    mean, _, factor = whitening(before, before[:, :0])
    reached, slopes = transition.function.linearize(states.sum(1, keepdims=True) / states.shape[1])
    gain, to_kicks, std = _gains(reached[:, 0], slopes[0], factor, transition.noise.gaussian.factor)
    best, wanting, least = states.copy(), np.zeros(states.shape), np.full(states.shape[1], np.inf)
    for _ in range(POLISHES):
        gaps = _gaps(later, transition(states, kicks), periods(len(states), transition.angles))
        if (doubt := _shift(states, gaps, gain, mean, std, best, wanting, least)) < SETTLED:
            break
        kicks += product(to_kicks, gaps)
    return best, doubt


@kernel("n N")
def _midpoints(points: Buffer) -> Any:
    size, count = points.shape[0], smaller(points.shape[1] // 2, PROBES)
    middles = empty(size, count)
    for i in span(size):
        for block in blocks(count):
            middles[i, block] = (points[i, block] + points[i].after(count)[block]) / 2
    return middles


@kernel("r n", "n N")
def _length(whitener: Buffer, misses: Buffer) -> Any:
    """The root mean square."""
    normals = combinations(whitener, misses).flat
    return (dot(normals, normals) / larger(normals.shape[0], 1)).sqrt()


@kernel("n", "n n", "n n", "n q")
def _gains(reached: Buffer, slope: Buffer, factor: Buffer, noise: Buffer) -> Any:
    """The likeliest changes of the state and of the noise that close a gap; the state's spread."""
    (size, noises), std = noise.shape, empty(noise.shape[0])
    rows, floors = scratch(size, size + noises).fill(0.0), scratch(size)
    multiply(rows, slope, factor)
    place(rows, noise, 0, size)
    for i in span(size):
        floors[i] = THINNEST * (abs(reached[i]) + dot(rows[i], rows[i]).sqrt())
        std[i] = dot(factor[i], factor[i]).sqrt()
    lower, pulls = triangularize(rows, floors), scratch(size + noises, size)
    for i in span(size):
        lower[i, i] = where(lower[i, i] == 0, 1.0, lower[i, i])
    for k in span(size + noises):
        for i in span(size):
            pulls[k, i] = rows[i, k]
        substitute_back(lower, pulls[k])
    return (
        combinations(factor, pulls),
        combinations(noise, pulls.flat.after(size * size).reshape(noises, size)),
        std,
    )


@kernel("n N", "n N", "n")
def _gaps(wanted: Buffer, reached: Buffer, period: Buffer) -> Any:
    gaps = empty(*wanted.shape)
    for i in span(wanted.shape[0]):
        for block in blocks(wanted.shape[1]):
            gaps[i, block] = wrapped(wanted[i, block] - reached[i, block], period[i])
    return gaps


@kernel("n N", "n N", "n n", "n", "n", "n N", "n N", "N")
def _shift(
    states: Buffer, gaps: Buffer, gain: Buffer, mean: Buffer, std: Buffer,
    best: Buffer, wanting: Buffer, least: Buffer,
) -> Any:  # fmt: skip
    """Each draw keeps its `best` state: that whose shift, `wanting`, had the `least` length.

    Returns the root mean square of those shifts, in the spreads of the best states.
    """
    (size, count), shifts, misses = states.shape, combinations(gain, gaps), Variable(0.0)
    floors, deviations = scratch(size), scratch(count)
    for i in span(size):
        floors[i] = THINNEST * abs(mean[i]) + 1e-150
    for block in blocks(count):
        length = Variable(0.0, wide=True)
        for i in span(size):
            share = shifts[i, block] * (1 / (std[i] + floors[i]))
            length += share * share
        is_better, is_trusted = length < least[block], length < size
        least[block] = where(is_better, length, least[block])
        for i in span(size):
            state, shift = states[i, block], shifts[i, block]
            states[i, block] = state + shift
            wanting[i, block] = where(is_better, shift, wanting[i, block])
            best[i, block] = where(is_better, state + where(is_trusted, shift, 0.0), best[i, block])
    for i in span(size):
        centre(best[i], deviations)
        spread = larger(dot(deviations, deviations), count * floors[i] * floors[i])
        misses += dot(wanting[i], wanting[i]) / spread
    return (misses / size).sqrt()
