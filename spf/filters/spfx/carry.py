"""How one step's posterior becomes the next step's prior."""

from typing import NamedTuple

import numpy as np

from spf.arrays import Array, log_sum_exp, squared_norms
from spf.densities.cloud import Cloud, typical_points
from spf.densities.gaussian import LOG_TURN, Gaussian
from spf.errors import Breakdown
from spf.filters.parts.witness import Witness
from spf.filters.spfx import constants
from spf.filters.spfx.window import Window
from spf.measurement import Measurement
from spf.transition import Transition


class Memory(NamedTuple):
    """Kept while the belief is too far from a Gaussian to be replaced by one."""

    window: Window | None  # to extend, if it has room and its sample could be trusted
    divergence: float = 0.0  # what a Gaussian would lose, in nats
    witness: Witness | None = None  # if the window calls the user's code

    @property
    def is_prior(self) -> bool:
        return self.window is not None and not self.window.legs

    def checked(self) -> "Memory":
        """Without the window, if the user's code no longer does what it did."""
        if self.window is None or self.witness is None or self.witness.agrees(self.window.evaluate):
            return self
        return Memory(None, self.divergence)

    def affording(self, transition: Transition | None, measurement: Measurement | None) -> "Memory":
        """Without the window, if one more leg would put its patches over the budget."""
        if self.window is None or self.is_prior:
            return self
        is_dear = self.window.extended(transition, measurement).patch_cost > constants.BUDGET
        return Memory(None, self.divergence) if is_dear else self


def open_window(
    cloud: Cloud,
    memory: Memory | None,
    transition: Transition | None,
    measurement: Measurement | None,
    rng: np.random.Generator,
) -> Window:
    """Over a mixture of the particles where that serves, else the old window, else a Gaussian."""
    window = memory.window if memory else None
    if memory and transition and not memory.is_prior:
        mixture = _mixture(cloud, transition, rng)
        if mixture and not (
            window and _is_undersampled(mixture, cloud, transition, measurement, rng)
        ):
            return mixture.extended(None, measurement)
    return (window or Window(cloud.gaussian)).extended(transition, measurement)


def lost_shape(memory: Memory | None, window: Window) -> bool:
    """Whether `window` had to start from a Gaussian that the belief was far from."""
    if memory is None or memory.window is not None or window.kernels is not None:
        return False
    return memory.divergence > constants.FLAGGED_DIVERGENCE


def remember(window: Window, cloud: Cloud, u: Array, divergence: float) -> Memory | None:
    """`divergence` is that of the posterior of u from a Gaussian; the dynamics may add to it."""
    if not window.is_linear:
        divergence += _bent_share(window, cloud, u)
    if divergence < min(constants.MOST_DIVERGENCE, constants.DIVERGENCE_BUDGET / cloud.count):
        return None
    if cloud.psi < constants.TRUSTED_PSI:
        return Memory(None, divergence)
    return keep(window, cloud.moved(u), divergence)


def keep(window: Window, causes: Cloud | Gaussian, divergence: float) -> Memory:
    """The window for later steps, if it has room. `causes` is the density of its u."""
    moves = sum(constants.SIMULATED_MOVES if t.is_simulated else 1 for t in window.transitions)
    if moves >= constants.MOST_MOVES or len(window.legs) >= constants.MOST_LEGS:
        return Memory(None, divergence)
    window = window.frozen()
    witness = None if window.is_recorded else Witness.of(window.evaluate, causes)
    return Memory(window, divergence, witness)


def divergence_from_gaussian(cloud: Cloud, u: Array, log_target: Array) -> float:
    """Kullback-Leibler: the entropy of the fitted Gaussian less that of the posterior."""
    fit = cloud.moved(u).gaussian
    entropy = cloud.log_evidence - np.where(cloud.weights > 0, log_target, 0.0) @ cloud.weights
    return abs(0.5 * len(u) * (LOG_TURN + 1) + fit.log_volume - entropy)


def predictive_nis(
    before: Cloud, transition: Transition | None, measurement: Measurement, rng: np.random.Generator
) -> float:
    if not measurement.has_function:
        return np.nan
    if transition is not None:
        before = before.moved(transition.sample(before.points, rng))
    return measurement.weigh(before)[1]


def _bent_share(window: Window, cloud: Cloud, u: Array) -> float:
    """The state's whitened variance that no linear function of u explains."""
    if window.transitions:
        cloud = cloud.wrapped(window.transitions[0].angles)
    roots = np.sqrt(cloud.weights)
    states = cloud.gaussian.whiten(cloud.points) * roots
    causes = cloud.moved(u).gaussian.whiten(u) * roots
    return float(np.square(states - (states @ causes.T) @ causes).sum())


def _mixture(cloud: Cloud, transition: Transition, rng: np.random.Generator) -> Window | None:
    """The particles' transition densities, if the process noise fills the gaps between them."""
    noise = transition.noise
    if not (transition.has_density and isinstance(noise, Gaussian)):
        return None
    centres = cloud.moved(transition.function(cloud.points)).wrapped(transition.angles)
    window = Window.over_mixture(centres, noise, rng)
    effective = cloud.count * cloud.psi / 100
    return window if effective >= constants.KERNEL_COVER * _cells(window) else None


def _is_undersampled(
    mixture: Window,
    cloud: Cloud,
    transition: Transition,
    measurement: Measurement | None,
    rng: np.random.Generator,
) -> bool:
    """Whether the mixture is lumpy where it matters: all over, or out in its tail."""
    if _cells(mixture) > constants.FEW_CELLS and cloud.psi >= constants.FAIR_PSI:
        return True
    if measurement is not None and not measurement.is_additive:
        return _leads_into_the_tail(cloud.moved(transition.sample(cloud.points, rng)), measurement)
    return measurement is not None and (
        predictive_nis(cloud, transition, measurement, rng)
        > len(measurement.value) + constants.SURPRISE
    )


def _leads_into_the_tail(prediction: Cloud, measurement: Measurement) -> bool:
    """Whether few predicted particles lie beyond the posterior's mean."""
    try:
        posterior = prediction.reweighted(measurement.log_likelihood(prediction.points))
    except Breakdown:
        return True
    frame = prediction.gaussian
    shift = frame.whiten(posterior.mean[:, None])[:, 0]
    beyond = shift @ frame.whiten(prediction.points) >= shift @ shift
    return bool(prediction.weights @ beyond < 5 * constants.TAIL)


def rests_on_few_kernels(window: Window, causes: Cloud) -> bool:
    """Whether the posterior of u, `causes`, comes from a few outlying particles of the prior."""
    if window.kernels is None:
        return False
    centres, points = window.kernels.centres, typical_points(causes, 16)[: window.origin.rank]
    logs = (
        centres.log_shares[:, None] - squared_norms(centres.points[..., None] - points[:, None]) / 2
    )
    shares = np.exp(logs - log_sum_exp(logs)).mean(axis=1)
    return bool(1 / (shares @ shares) < min(constants.FEWEST_KERNELS, centres.count / 50))


def _cells(mixture: Window) -> float:
    """How many kernels it takes to tile the mixture."""
    return float(np.exp(mixture.prior.log_volume))
