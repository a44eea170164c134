"""What a window's posterior hands on: a Gaussian if that will do, else the window itself."""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.estimation.spot_check import Witness
from spf.filters.spfx import constants
from spf.filters.spfx.sampling import Sample
from spf.filters.spfx.window import Window
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.linalg import gram, moments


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
        if self.window is None or vars(self.window).get(
            "kernels"
        ):  # as in an older release's pickle
            return Memory(None, self.divergence)
        if self.witness is None or self.witness.agrees(self.window.evaluate):
            return self
        return Memory(None, self.divergence)


def remember(window: Window, sample: Sample, particles: int) -> Memory | None:
    """None if a Gaussian will do."""
    cloud, lost = sample.cloud, divergence(window, sample)
    if lost < constants.tolerance(particles) / 2:
        return None
    if cloud.psi * cloud.count < constants.TRUSTED_PSI * particles:
        return Memory(None, lost)
    return keep(window, cloud.moved(sample.u), lost)


def divergence(window: Window, sample: Sample) -> float:
    """What a Gaussian for the state would lose, in nats: in u, and then on the way from u."""
    return sample.divergence + (
        0.0 if window.is_linear else _bent_share(window, sample.cloud, sample.u) / 2
    )


def keep(window: Window, causes: Cloud | Gaussian, lost: float) -> Memory:
    """The window for later steps, if it has room. `causes` is the density of its u."""
    moves = sum(4 if move.is_simulated else 1 for move in window.transitions)  # a path is dear
    if moves >= constants.MOST_MOVES or len(window.legs) >= constants.MOST_LEGS:
        return Memory(None, lost)
    window = window.frozen()
    witness = None if window.is_recorded else Witness.of(window.evaluate, causes)
    return Memory(window, lost, witness)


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
    states = cloud.gaussian.whiten(cloud.points)
    causes = cloud.moved(u).gaussian.whiten(u)
    links = moments(np.concatenate([states, causes]), cloud.weights)[1][
        : len(states), len(states) :
    ]
    return len(states) - gram(links.reshape(1, -1))[0, 0]
