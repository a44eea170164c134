"""The backward step from particles, for any dynamics that can be simulated."""

import math
from functools import partial

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.noise import no_noise
from spf.geometry.space import Space
from spf.models.transition import Transition
from spf.numerics.linalg import gram, product
from spf.smoothing.backward_simulation import sample_parents
from spf.smoothing.nearest_pairs import adjust_nearest_pairs
from spf.smoothing.whitening import whitening

CANDIDATES = 16
MAX_CANDIDATES = 128  # in one dimension. In more, they gain less and cost more
SMALL_NOISE = 0.01  # a share of the successors' variance, too small to mask a nonlinearity
MAX_NONLINEARITY = 0.3  # standard deviations, past which no linear adjustment will do
MIDPOINTS = 16  # at which that is measured
SHIFT_TOLERANCE = 0.1  # standard deviations of the result, below which a shift is negligible
FLAG_THRESHOLD = 0.5  # of the adjustment's error, in standard deviations of the result


def regression_step(
    states: Array, transition: Transition, later: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Draw a state for each of the `later` states, by regression adjustment.

    The `states` xᵢ are equally weighted draws of the filtered density, in random order. Moving each
    gives a pair (xᵢ, xᵢ′). A later state x′ takes the pair whose successor is nearest among a few
    candidates, and a linear regression closes the gap (Beaumont, Zhang and Balding, 2002):

        x = xᵢ + G (x′ − xᵢ′)        G = Cov(x, x′) Cov(x′)⁻¹

    That is exact for Gaussians however wide the gap. For other shapes its error is of second order
    in the gap. It needs no transition density, and its cost is linear in the number of draws. Where
    the dynamics are strongly nonlinear, and their noise is too small to mask that but has a
    density, `sample_parents` is used instead.

    The result is not refined until f(x) meets x′ exactly. After a filter that predicts by moments,
    the later states lie off the curved image of the earlier ones, and their exact preimages are far
    from the truth.

    It returns the draws (n, M), and whether their estimated error is so large that the step is to
    be flagged.
    """
    is_additive = transition.additive and not transition.is_simulated
    noise = transition.noise.gaussian if is_additive else no_noise(len(states))
    moved = transition.function(states) if is_additive else transition.sample(states, rng)
    states, centres = _finite_pairs(states, moved, transition.space)
    mean, whitener = whitening(centres, noise.factor)
    mean = mean + noise.mean
    later = transition.space.near(later, mean[:, None])
    if (
        transition.has_density
        and not transition.is_linear
        and _is_nearly_singular(noise, whitener)
        and _nonlinearity(transition, states, centres, later) > MAX_NONLINEARITY
    ):
        parents, are_near = sample_parents(centres, transition.noise, later, rng)
        return states[:, parents], not are_near
    noises = transition.noise.sample(later.shape[1], rng) if is_additive else noise.mean[:, None]
    adjust = partial(adjust_nearest_pairs, states, centres, noises, later, mean, whitener)
    earlier, error = adjust(rng.random(1 + CANDIDATES))
    more = MAX_CANDIDATES // max(len(whitener), 1) ** 2
    if error > SHIFT_TOLERANCE and more > 2 * CANDIDATES:  # few pairs may lie in a minor mode
        earlier, error = adjust(rng.random(1 + more))
    if transition.is_simulated and (is_integer_valued := Cloud(states).is_integer_valued).any():
        earlier[is_integer_valued] = np.rint(earlier[is_integer_valued])
    return earlier, not error < FLAG_THRESHOLD


def _finite_pairs(states: Array, centres: Array, space: Space) -> tuple[Array, Array]:
    """The states and their successors, with finite pairs in place of any that are not.

    Angles are unwrapped so that a state and its successor lie on the same turn.
    """
    if (moved := Cloud(centres)).log_weights is not None:
        kept = np.resize(np.flatnonzero(moved.weights), moved.count)
        states, moved = states[:, kept], Cloud(centres[:, kept])
    if not space.is_flat:
        return states, states + space.about_mean(moved.points - states, moved.weights)
    return states, moved.points


def _is_nearly_singular(noise: Gaussian, whitener: Array) -> bool:
    """Whether the noise is a negligible part of the successors' spread in some direction."""
    return min(gram(product(whitener, noise.factor)).diagonal().tolist(), default=1) < SMALL_NOISE


def _nonlinearity(transition: Transition, states: Array, centres: Array, later: Array) -> float:
    """The RMS of f((a + b) / 2) − (f(a) + f(b)) / 2 over some pairs a, b of the `states`.

    `centres` are the states' f(x). The result is in standard deviations of the `later` states.
    """
    count = min(states.shape[1] // 2, MIDPOINTS)
    midpoints, chords = ((x[:, :count] + x[:, count : 2 * count]) / 2 for x in (states, centres))
    errors = transition.space.minus(transition.function(midpoints), chords)
    normals = product(whitening(later, later[:, :0])[1], errors)
    return math.sqrt(np.square(normals).sum() / max(normals.size, 1))
