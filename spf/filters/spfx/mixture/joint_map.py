"""One move and one measurement as a single function, through which the components pass."""

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import Gaussians
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.distributions.protocols import Noise
from spf.filters.spfx import constants
from spf.filters.spfx.mixture.noise_components import is_mixed
from spf.filters.spfx.mixture.quadratic_fit import QuadraticFit, fit_quadratic
from spf.jit import LANES
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.angles import periods
from spf.numerics.linalg import product


def suits_mixture(transition: Transition | None, measurement: Measurement | None) -> bool:
    """Whether the step has equations, and noises that Gaussian mixtures can stand for."""
    if transition and (transition.is_simulated or not _is_mixable(transition.noise)):
        return False
    return measurement is None or (measurement.is_additive and _is_mixable(measurement.noise))


def _is_mixable(noise: Noise) -> bool:
    return type(noise) is Gaussian or bool(gaussian_mixtures(noise))  # the first test is quicker


class JointMap:
    """The map (x, v) ↦ (h(x′), x′) with x′ = f(x, v), for a state x and a process noise v.

    A linear move is applied exactly beforehand, and the map is then x′ ↦ (h(x′), x′).
    """

    def __init__(
        self,
        transition: Transition | None,
        measurement: Measurement | None,
        size: int,
        angles: tuple[int, ...],
    ) -> None:
        self.transition, self.measurement = transition, measurement
        self.size, self.angles = size, angles
        self.nonlinear_move = transition if transition and not transition.is_linear else None
        self.unknowns = size + (self.nonlinear_move.noise.rank if self.nonlinear_move else 0)
        self.periods = measurement.periods if measurement else np.zeros(0)
        self.measured = len(self.periods)
        self.process_noise = gaussian_mixtures(transition.noise) if transition else []
        self.sensor_noise = gaussian_mixtures(measurement.noise) if measurement else []
        self.has_mixed_noise = is_mixed(self.process_noise) or is_mixed(self.sensor_noise)

    def max_components(self, particles: int) -> int:
        events = [event for event in (self.transition, self.measurement) if event]
        is_costly = any(event.function.is_costly or not event.is_recorded for event in events)
        count = constants.max_components(particles, self.unknowns, self.measured, is_costly)
        if self.has_mixed_noise:
            count = max(count, LANES)
        # Rows whose length is a power of two would all share one set of the processor's cache.
        return count if count % 64 else count - LANES

    def inputs(self, states: Gaussians, noises: Gaussians) -> Gaussians:
        """The distribution of the map's input, from each component and its process noise."""
        joint, move = states.augmented(noises), self.transition
        if move is None or self.nonlinear_move:
            return joint
        _, df_dx, df_dv = move.linearize(states.means[:, :1])
        matrix = np.hstack([df_dx[0], df_dv[0]])
        factors = product(matrix, joint.factors.reshape(len(joint.means), -1))
        means = move(states.means, noises.means)
        return Gaussians(means, factors.reshape(self.size, -1, joint.count)).triangular()

    def states(self, inputs: Array) -> Array:
        """The new states x′ at these inputs."""
        if self.nonlinear_move is None:
            return inputs
        return self.nonlinear_move(inputs[: self.size], inputs[self.size :])

    def fit(self, inputs: Gaussians, region: Gaussians) -> QuadraticFit:
        """Fit the map over a `region` of each component's whitened input u."""
        if self.nonlinear_move is None:
            return fit_quadratic(self._measure, self.periods, inputs, region).with_linear(inputs)
        all_periods = np.concatenate([self.periods, periods(self.size, self.angles)])
        return fit_quadratic(self._move_and_measure, all_periods, inputs, region)

    def _measure(self, states: Array) -> Array:
        return self.measurement.function(states) if self.measurement else states[:0]

    def _move_and_measure(self, inputs: Array) -> Array:
        states = self.states(inputs)
        return np.concatenate([self._measure(states), states])
