"""How one step's posterior becomes the next step's prior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spf.arrays import Array, squared_norms
from spf.densities.cloud import Cloud
from spf.densities.gaussian import LOG_TURN, Gaussian
from spf.dynamics import Transition
from spf.filters.spfx import constants
from spf.filters.spfx.window import Window
from spf.sensor import Measurement


class Memory(NamedTuple):
    """Kept when the posterior is too far from a Gaussian to be replaced by one."""

    window: Window | None  # to extend, if there is room and its sample could be trusted


def open_window(
    cloud: Cloud,
    memory: Memory | None,
    transition: Transition | None,
    measurement: Measurement | None,
    rng: np.random.Generator,
) -> Window:
    """A mixture over the particles if they can bear one, else the old window, else a Gaussian."""
    if memory and memory.window and not memory.window.legs:  # the model's own prior
        return memory.window.extended(transition, measurement)
    if memory and transition and (mixture := _mixture(cloud, transition, rng)):
        return mixture.extended(None, measurement)
    return (memory and memory.window or Window(cloud.gaussian)).extended(transition, measurement)


def remember(window: Window, cloud: Cloud, u: Array, divergence: float) -> Memory | None:
    """`divergence` is that of the posterior of u from a Gaussian; the dynamics may add to it."""
    if not window.is_linear:
        divergence += _bent_share(window, cloud, u)
    if divergence * cloud.count < constants.DIVERGENCE_BUDGET:
        return None
    has_room = (
        len(window.transitions) < constants.MOST_MOVES and len(window.legs) < constants.MOST_LEGS
    )
    return Memory(window if has_room and cloud.psi >= constants.TRUSTED_PSI else None)


def divergence_from_gaussian(cloud: Cloud, u: Array, log_target: Array) -> float:
    """Kullback-Leibler: the entropy of the fitted Gaussian less that of the posterior."""
    fit = cloud.moved(u).gaussian
    entropy = cloud.log_evidence - np.where(cloud.weights > 0, log_target, 0.0) @ cloud.weights
    return abs(0.5 * len(u) * (LOG_TURN + 1) + fit.log_volume - entropy)


def _bent_share(window: Window, cloud: Cloud, u: Array) -> float:
    """The state's whitened variance that no linear function of u explains."""
    if window.transitions:
        cloud = cloud.wrapped(window.transitions[0].angles)
    roots = np.sqrt(cloud.weights)
    states = cloud.gaussian.whiten(cloud.points) * roots
    causes = cloud.moved(u).gaussian.whiten(u) * roots
    return float(squared_norms(states - (states @ causes.T) @ causes).sum())


def _mixture(cloud: Cloud, transition: Transition, rng: np.random.Generator) -> Window | None:
    """The particles' transition densities, if the process noise fills the gaps between them."""
    noise = transition.noise
    if not (transition.has_density and isinstance(noise, Gaussian)):
        return None
    centres = cloud.moved(transition.function(cloud.points)).wrapped(transition.angles)
    window = Window.over_mixture(centres, noise)
    assert window.kernels is not None
    cells = np.exp(window.kernels.gaussian.log_volume)
    if centres.count * centres.psi / 100 < constants.KERNEL_COVER * cells:
        return None
    return replace(window, kernels=window.kernels.thinned(rng))
