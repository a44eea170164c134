"""Checks that states, and moves between them, have a positive probability under the model."""

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density
from spf.integrators.sde.increments import VaryingNoise
from spf.models.diffusion import Diffusion
from spf.models.transition import Transition
from spf.numerics import factorizations
from spf.numerics.linalg import product
from spf.smoothing.history import ForwardHistory
from spf.smoothing.rauch_tung_striebel import MIN_RELATIVE_STD

NEWTON_STEPS = 12
STATE_PENALTY = 1e3  # how much more a shift of the state costs than one of the noise
MAX_SIGMAS = 10.0  # standard deviations from the filter's estimate
TOLERANCE = 1e-7  # of the gap to the later state, in its standard deviations


def can_be_checked(transition: Transition | None) -> bool:
    """Whether one can tell, of two states, if the transition can lead from one to the other."""
    if isinstance(transition, Diffusion):  # noise that fades with the state can bound it
        white = transition.white
        return not (isinstance(white, VaryingNoise) and white.density_at.first.reads)
    return transition is None or (transition.has_equations and not transition.noise.has_atoms)


def are_allowed(history: ForwardHistory, step: int, points: Array) -> Array:
    """Whether the measurement at this step allows each state. Step −1 is the prior's."""
    if step < 0:
        return np.isfinite(history.model.prior.log_density(points))
    if (measurement := history.measurement_at(step)) is None:
        return np.ones(points.shape[1], bool)
    return np.isfinite(measurement.log_likelihood(points))


def make_consistent(
    transition: Transition,
    belief: Density,
    states: Array,
    later: Array,
    tolerance: float = TOLERANCE,
) -> tuple[Array, Array]:
    """States from which the transition can lead to `later`, and for which columns there are such.

    They are the given `states`, or else as near them as Newton's method finds. `belief` is their
    filtered density. An integrator's flow under Gaussian noise is taken to reach any state.
    """
    if isinstance(transition, Diffusion) or transition.function.is_costly:
        return states, np.ones(states.shape[1], bool)
    if transition.has_density or (transition.additive and transition.is_linear):
        noises = transition.space.minus(later, transition.function(states))
        return states, np.isfinite(transition.noise.log_density(noises))
    return _projected(transition, Gaussian(belief.mean, belief.cov), states, later, tolerance)


def _projected(
    transition: Transition, belief: Gaussian, states: Array, later: Array, tolerance: float
) -> tuple[Array, Array]:
    """Solve f(x, v) = x′ by steps of least norm, δ = Jᵀ (J Jᵀ)⁻¹ (x′ − f), in whitened x and v.

    The noise closes what it can of the gap. A state that ends far outside the filter's belief
    counts as not found.
    """
    noise = transition.noise.gaussian
    noises = noise.mean[:, None].repeat(states.shape[1], axis=1)
    state_factor, identity = belief.factor / STATE_PENALTY, np.eye(len(states))
    allowed = tolerance * later.std(axis=1, keepdims=True) + MIN_RELATIVE_STD * abs(later)
    for _ in range(NEWTON_STEPS):
        moved, state_jacobians, noise_jacobians = transition.linearize(states, noises)
        gaps = transition.space.minus(later, moved)
        is_closed = (abs(gaps) <= allowed).all(axis=0)
        if (is_closed | np.isnan(gaps).any(axis=0)).all():
            break
        jacobians = np.dstack(
            [product(state_jacobians, state_factor), product(noise_jacobians, noise.factor)]
        )
        jacobians = np.nan_to_num(jacobians)
        lengths = np.linalg.norm(jacobians, axis=2, keepdims=True) + 1e-300
        jacobians, gaps = jacobians / lengths, np.where(is_closed, 0, gaps).T[..., None] / lengths
        multipliers = product(
            factorizations.inverse(product(jacobians, jacobians.mT) + 1e-14 * identity), gaps
        )
        shifts = product(jacobians.mT, multipliers)[..., 0].T
        states = states + product(state_factor, shifts[: belief.rank])
        noises = noises + product(noise.factor, shifts[belief.rank :])
    offsets = transition.space.minus(states, belief.mean[:, None])
    is_near = (abs(offsets) <= MAX_SIGMAS * belief.std[:, None] + allowed).all(axis=0)
    return states, is_closed & is_near & np.isfinite(transition.noise.log_density(noises))
