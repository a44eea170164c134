"""Decides whether a Gaussian can replace a window's posterior, or the window must be kept."""

from typing import NamedTuple

import numpy as np

from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.estimation.spot_check import SpotCheck
from spf.filters.spfx import constants
from spf.filters.spfx.importance.sampling import WindowSample
from spf.filters.spfx.window import Window
from spf.numerics.linalg import gram, moments


class WindowMemory(NamedTuple):
    """What a hypothesis hands to the next step while a Gaussian cannot replace it."""

    window: Window | None  # None if it is full, or if its sample could not be trusted
    divergence: float = 0.0  # what a Gaussian would cost, in nats
    spot_check: SpotCheck | None = None  # if the window calls the user's code

    def valid_window(self) -> Window | None:
        """The window, unless the user's code no longer returns what it did."""
        if self.window and self.spot_check and not self.spot_check.agrees(self.window.evaluate):
            return None
        return self.window


def memory_if_needed(window: Window, sample: WindowSample, particles: int) -> WindowMemory | None:
    """The memory of a sampled window, or None if a Gaussian is good enough."""
    cloud, divergence = sample.cloud, window_divergence(window, sample)
    if divergence < constants.tolerance(particles) / 2:
        return None
    if cloud.psi * cloud.count < constants.TRUSTED_PSI * particles:
        return WindowMemory(None, divergence)
    return keep_window(window, cloud.moved(sample.u), divergence)


def keep_window(window: Window, density_of_u: Cloud | Gaussian, divergence: float) -> WindowMemory:
    """A memory that holds the window, if that has room for another step."""
    moves = sum(4 if move.is_simulated else 1 for move in window.transitions)  # a path costs more
    if moves >= constants.MAX_WINDOW_MOVES or len(window.steps) >= constants.MAX_WINDOW_STEPS:
        return WindowMemory(None, divergence)
    window = window.frozen()
    spot_check = None if window.is_recorded else SpotCheck.of(window.evaluate, density_of_u)
    return WindowMemory(window, divergence, spot_check)


def window_divergence(window: Window, sample: WindowSample) -> float:
    """The nats that it would cost to replace the state's posterior by a Gaussian.

    To the divergence in u it adds half of the state's whitened variance that a linear regression
    on u leaves unexplained. That is n − |C|², for the whitened cross-covariance C.
    """
    if window.is_linear:
        return sample.divergence
    cloud = sample.cloud
    if window.transitions:
        cloud = cloud.wrapped(window.transitions[0].angles)
    states = cloud.gaussian.whiten(cloud.points)
    u = cloud.moved(sample.u).gaussian.whiten(sample.u)
    size = len(states)
    cross = moments(np.concatenate([states, u]), cloud.weights)[1][:size, size:]
    return sample.divergence + (size - gram(cross.reshape(1, -1))[0, 0]) / 2
