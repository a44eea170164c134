"""A measure of the dynamics' nonlinearity, and Newton steps that correct a regression for it."""

import math
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import maximum
from spf.jit.matrices import add_product, back_substitute, copy_into, dot, triangularize
from spf.models.transition import Transition
from spf.numerics.angles import wrap_rows
from spf.numerics.linalg import emit_affine, product
from spf.smoothing.rauch_tung_striebel import MIN_RELATIVE_STD
from spf.smoothing.whitening import centre, whitening

MIDPOINTS = 16
MAX_ITERATIONS = 5
SHIFT_TOLERANCE = 0.1  # standard deviations of the result, below which a shift is negligible


def midpoint_nonlinearity(
    transition: Transition, states: Array, centres: Array, later: Array
) -> float:
    """The RMS of f((a + b) / 2) − (f(a) + f(b)) / 2 over some pairs a, b of the `states`.

    `centres` are the states' f(x). The result is in standard deviations of the `later` states.
    """
    errors = transition.function(_midpoints(states)) - _midpoints(centres)
    whitener = whitening(later, later[:, :0])[1]
    normals = product(whitener, wrap_rows(errors, transition.angles))
    return math.sqrt(np.square(normals).sum() / max(normals.size, 1))


def newton_correction(
    filtered: Array, states: Array, noises: Array, later: Array, transition: Transition
) -> tuple[Array, float]:
    """Shift the `states` x and the `noises` v until f(x) + v reaches the `later` states x′.

    Each iteration takes the most probable shift that closes the gap to first order:

        δx = P Fᵀ S⁻¹ e        δv = Q S⁻¹ e        e = x′ − f(x) − v        S = F P Fᵀ + Q

    P is the covariance of the `filtered` draws, and F the Jacobian at the mean of the states. It
    overwrites `states` and `noises`.

    It returns the best states found, and the shift that remains, in their standard deviations.
    """
    mean, _, factor = whitening(filtered, filtered[:, :0])
    smoothed_mean = states.sum(1, keepdims=True) / states.shape[1]
    reached, jacobians = transition.function.linearize(smoothed_mean)
    noise_factor = transition.noise.gaussian.factor
    gain, noise_gain, std = _gains(reached[:, 0], jacobians[0], factor, noise_factor)
    best, remaining, least = states.copy(), np.zeros(states.shape), np.full(states.shape[1], np.inf)
    for _ in range(MAX_ITERATIONS):
        gaps = wrap_rows(later - transition(states, noises), transition.angles)
        error = _newton_step(states, gaps, gain, mean, std, best, remaining, least)
        if error < SHIFT_TOLERANCE:
            break
        noises += product(noise_gain, gaps)
    return best, error


def _midpoints(points: Array) -> Array:
    count = min(points.shape[1] // 2, MIDPOINTS)
    return (points[:, :count] + points[:, count : 2 * count]) / 2


@kernel("n", "n n", "n n", "n q")
def _gains(reached: Buffer, jacobian: Buffer, factor: Buffer, noise: Buffer) -> Any:
    """The gains P Fᵀ S⁻¹ and Q S⁻¹, and the standard deviations in P."""
    (size, noises), std = noise.shape, empty(noise.shape[0])
    rows, floors = scratch(size, size + noises).fill(0.0), scratch(size)
    add_product(rows, jacobian, factor)
    copy_into(rows, noise, 0, size)
    for i in span(size):
        floors[i] = MIN_RELATIVE_STD * (abs(reached[i]) + dot(rows[i], rows[i]).sqrt())
        std[i] = dot(factor[i], factor[i]).sqrt()
    lower, solved = triangularize(rows, floors), scratch(size + noises, size)
    for i in span(size):
        lower[i, i] = where(lower[i, i] == 0, 1.0, lower[i, i])
    for k in span(size + noises):
        for i in span(size):
            solved[k, i] = rows[i, k]
        back_substitute(lower, solved[k])
    by_noise = solved.flat.after(size * size).reshape(noises, size)
    return emit_affine(factor, solved), emit_affine(noise, by_noise), std


@kernel("n N", "n N", "n n", "n", "n", "n N", "n N", "N")
def _newton_step(
    states: Buffer, gaps: Buffer, gain: Buffer, mean: Buffer, std: Buffer,
    best: Buffer, remaining: Buffer, least: Buffer,
) -> Any:  # fmt: skip
    """Shift the `states` by gain × gaps, and update the `best` state of each draw.

    The best is that whose shift, kept in `remaining`, had the `least` length. Returns the RMS of
    those shifts, in standard deviations of the best states.
    """
    (size, count), shifts, misses = states.shape, emit_affine(gain, gaps), Variable(0.0)
    floors, deviations = scratch(size), scratch(count)
    for i in span(size):
        floors[i] = MIN_RELATIVE_STD * abs(mean[i]) + 1e-150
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
            remaining[i, block] = where(is_better, shift, remaining[i, block])
            best[i, block] = where(is_better, state + where(is_trusted, shift, 0.0), best[i, block])
    for i in span(size):
        centre(best[i], deviations)
        spread = maximum(dot(deviations, deviations), count * floors[i] * floors[i])
        misses += dot(remaining[i], remaining[i]) / spread
    return (misses / size).sqrt()
