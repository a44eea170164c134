"""The step back from particles, for any move that can be drawn from.

Particles are moved, which makes pairs of a state and its successor. Each later draw takes the
nearest successor among a few, and the pair's state is shifted by the regression of one on the
other to close the gap (Beaumont, Zhang and Balding, 2002). For Gaussians that is exact however
wide the gap, and for other shapes the error is of second order in it.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from spf.angles import gather_rows, wrap, wrap_rows
from spf.arrays import Array, squared_norms
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian
from spf.filters.parts.linearization import tangent_move
from spf.linear import gram, product, spreads
from spf.smoothing.link import THINNEST, Link
from spf.smoothing.neighbours import weighed_parents
from spf.smoothing.partners import shifted_partners
from spf.transition import Transition

CANDIDATES = 16
MOST_CANDIDATES = 256  # in one dimension. In more, they gain less and cost more
FAINT_NOISE = 0.01  # a share of the successors' variance, too small to hide a bend of the move
PROBES = 16
POLISHES = 5
FOLDED = 1.0  # a bend that no linear shift can follow
SETTLED, DOUBTFUL = 0.1, 0.5  # shifts, in standard deviations of the result


class Successors(NamedTuple):
    """Any of the `centres` plus any of the `kicks` is a successor of that centre's state."""

    states: Array
    centres: Array
    kicks: Array
    spread: Gaussian

    @classmethod
    def of(cls, states: Array, transition: Transition, rng: np.random.Generator) -> "Successors":
        if transition.is_simulated or not transition.additive:
            noise, centres = Gaussian.standard(0), transition.sample(states, rng)
        else:
            noise, centres = transition.noise.gaussian, transition.function(states)
        kicks = transition.noise.sample(states.shape[1], rng) if noise.size else 0 * states
        if (moved := Cloud(centres)).log_weights is not None:  # some have left the move's domain
            kept = np.resize(np.flatnonzero(moved.weights), moved.count)
            states, moved = states[:, kept], Cloud(centres[:, kept])
        if transition.angles:  # so that an angle's seam lies at the same place in both
            moved = Cloud(
                states + gather_rows(moved.points - states, transition.angles, moved.weights)
            )
        spread = moved.gaussian
        if noise.size:
            spread = Gaussian.from_deviations(spread.mean + noise.mean, spread.factor, noise.factor)
        return cls(states, moved.points, kicks, spread)


def step_back(
    states: Array, transition: Transition, after: Cloud, rng: np.random.Generator
) -> tuple[Array, bool]:
    """A draw of the state for each of the draws `after` the move, and whether to doubt them.

    `states` are equally weighted draws of the filter's belief, in no order.
    """
    states, centres, kicks, spread = Successors.of(states, transition, rng)
    later = _about(after.points, spread.mean, transition.angles)
    bend = _bend(transition, states, centres, after.gaussian) if _is_taut(transition, spread) else 0
    if bend > FOLDED and transition.has_density:
        parents = weighed_parents(centres, transition.noise, later, rng)
        if parents is not None:
            return states[:, parents], False
    pair = partial(shifted_partners, states, centres, kicks, later, spread.mean, spread.whitener)
    earlier, chosen, doubt = pair(rng.random(1 + CANDIDATES))
    if doubt > SETTLED and (more := MOST_CANDIDATES // max(spread.rank, 1) ** 2) > 2 * CANDIDATES:
        earlier, chosen, doubt = pair(rng.random(1 + more))  # as for a faint mode
    if bend > SETTLED / 2:
        belief = Cloud(states).gaussian
        earlier, doubt = _polished(belief, earlier, kicks[:, chosen], later, transition)
    if transition.is_simulated and (is_whole := Cloud(states).is_whole).any():
        earlier[is_whole] = np.rint(earlier[is_whole])
    return earlier, not doubt < DOUBTFUL


def _about(points: Array, centre: Array, angles: tuple[int, ...]) -> Array:
    points = points.copy() if angles else points
    for row in angles:
        points[row] = centre[row] + wrap(points[row] - centre[row])
    return points


def _is_taut(transition: Transition, spread: Gaussian) -> bool:
    """Whether the move is not linear, and in some direction has next to no noise."""
    if transition.is_simulated or not transition.additive or transition.is_linear:
        return False
    shares = gram(product(spread.whitener, transition.noise.gaussian.factor)).diagonal()
    return min(shares.tolist(), default=1) < FAINT_NOISE


def _bend(transition: Transition, states: Array, centres: Array, after: Gaussian) -> float:
    """How far midpoints of states miss the midpoints of their moves, in spreads `after` them."""
    first, second = slice(PROBES), slice(PROBES, 2 * PROBES)
    middles = transition.function((states[:, first] + states[:, second]) / 2)
    misses = wrap_rows(middles - (centres[:, first] + centres[:, second]) / 2, transition.angles)
    misses = product(after.whitener, misses).ravel()
    return math.sqrt(product(misses, misses) / max(len(misses), 1))


def _polished(
    belief: Gaussian, states: Array, kicks: Array, later: Array, transition: Transition
) -> tuple[Array, float]:
    """Shift states and noise along the tangent, until the move itself leads to `later`.

    Also gives the shift that is still wanting.
    """
    predicted, slope = tangent_move(belief, transition, Cloud(states).mean)
    gain = Link.of(belief, predicted.mean, slope, transition.angles).gain
    to_kicks = product(transition.noise.gaussian.cov, predicted.whitener.T, predicted.whitener)
    best, least = states, np.full(states.shape[1], np.inf)
    wanting, floor = 0 * states, THINNEST * abs(belief.mean) + 1e-300
    for _ in range(POLISHES):
        gaps = wrap_rows(later - transition(states, kicks), transition.angles)
        shifts = product(gain, gaps)
        is_better = (lengths := _mean_squares(shifts, belief.std + floor)) < least
        best, least = np.where(is_better, states, best), np.fmin(lengths, least)
        wanting = np.where(is_better, shifts, wanting)
        polished = best + wanting * (least < 1)  # a longer shift cannot be trusted
        misses = _mean_squares(wanting, spreads(Cloud(polished).cov) + floor)
        if (doubt := math.sqrt(misses.mean())) < SETTLED:
            break
        states, kicks = states + shifts, kicks + product(to_kicks, gaps)
    return polished, doubt


def _mean_squares(shifts: Array, units: Array) -> Array:
    return squared_norms(shifts / units[:, None]) / len(units)
