"""The step back from particles, for any move that can be drawn from.

Particles are moved, which makes pairs of a state and its successor. Each later draw takes the
nearest successor among a few, and the pair's state is shifted by the regression of one on the
other to close the gap (Beaumont, Zhang and Balding, 2002). For Gaussians that is exact however
wide the gap, and for other shapes the error is of second order in it.
"""

from functools import partial

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.noise import no_noise
from spf.models.transition import Transition
from spf.numerics.angles import gather_rows, wrap
from spf.numerics.linalg import gram, product
from spf.smoothing.backward_simulation import weighed_parents
from spf.smoothing.bends import SETTLED, bend, polished
from spf.smoothing.partners import shifted_partners
from spf.smoothing.whitening import whitening

CANDIDATES = 16
MOST_CANDIDATES = 128  # in one dimension. In more, they gain less and cost more
FAINT_NOISE = 0.01  # a share of the successors' variance, too small to hide a bend of the move
FOLDED = 0.3  # a bend that no linear shift can follow
DOUBTFUL = 0.5  # a shift, in standard deviations of the result


def step_back(
    states: Array, transition: Transition, later: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """A draw of the state for each of the draws `later`, and whether to doubt them.

    `states` are equally weighted draws of the filter's belief, in no order.
    """
    is_added = transition.additive and not transition.is_simulated
    noise = transition.noise.gaussian if is_added else no_noise(len(states))
    moved = transition.function(states) if is_added else transition.sample(states, rng)
    states, centres = _usable(states, moved, transition.angles)
    mean, whitener, _ = whitening(centres, noise.factor)
    later = _about(later, mean := mean + noise.mean, transition.angles)
    is_taut = is_added and not transition.is_linear and _is_faint(noise, whitener)
    bent = bend(transition, states, centres, later) if is_taut else 0
    if bent > FOLDED and transition.has_density:
        parents, are_near = weighed_parents(centres, transition.noise, later, rng)
        return states[:, parents], not are_near
    kicks = transition.noise.sample(later.shape[1], rng) if is_added else noise.mean[:, None]
    pair = partial(shifted_partners, states, centres, kicks, later, mean, whitener)
    earlier, chosen, doubt = pair(rng.random(1 + CANDIDATES))
    if doubt > SETTLED and (more := MOST_CANDIDATES // max(len(whitener), 1) ** 2) > 2 * CANDIDATES:
        earlier, chosen, doubt = pair(rng.random(1 + more))  # as for a faint mode
    if bent > SETTLED / 2:
        earlier, doubt = polished(states, earlier, kicks.take(chosen, 1), later, transition)
    if transition.is_simulated and (is_whole := Cloud(states).is_whole).any():
        earlier[is_whole] = np.rint(earlier[is_whole])
    return earlier, not doubt < DOUBTFUL


def _usable(states: Array, centres: Array, angles: tuple[int, ...]) -> tuple[Array, Array]:
    """Less those that left the move's domain, and with an angle's seam at one place in both."""
    if (moved := Cloud(centres)).log_weights is not None:
        kept = np.resize(np.flatnonzero(moved.weights), moved.count)
        states, moved = states[:, kept], Cloud(centres[:, kept])
    if angles:
        return states, states + gather_rows(moved.points - states, angles, moved.weights)
    return states, moved.points


def _about(points: Array, centre: Array, angles: tuple[int, ...]) -> Array:
    points = points.copy() if angles else points
    for row in angles:
        points[row] = centre[row] + wrap(points[row] - centre[row])
    return points


def _is_faint(noise: Gaussian, whitener: Array) -> bool:
    """Whether in some direction there is next to no noise."""
    return min(gram(product(whitener, noise.factor)).diagonal().tolist(), default=1) < FAINT_NOISE
