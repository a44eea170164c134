"""One move and one measurement as a single function, through which the components pass."""

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import Gaussians
from spf.filters.spfx.gaussian_sum.quadratic_fit import QuadraticFit, fit_quadratic
from spf.filters.spfx.step import Step
from spf.geometry.space import FLAT, Space
from spf.numerics.linalg import product


class JointMap:
    """The map (x, v) ↦ (h(x′), x′) with x′ = f(x, v), for a state x and a process noise v.

    What is known to be linear is kept out of the unknowns, over which the map must be fitted. A
    linear move is made beforehand, and the map is then x′ ↦ (h(x′), x′). A noise that is added
    before a linear sensor is added to the outputs afterwards.
    """

    def __init__(self, step: Step, size: int) -> None:
        self.transition, self.measurement = transition, measurement = step[:2]
        self.size, self.readings = size, measurement.space if measurement else FLAT
        self.periods = measurement.periods if measurement else np.zeros(0)
        self.measured = len(self.periods)
        self.move = move = transition if transition and not transition.is_linear else None
        is_linear_sensor = measurement is None or measurement.function.is_linear
        self.adds_noise_later = move is not None and move.additive and is_linear_sensor
        self.unknowns = size + (move.noise.rank if move and not self.adds_noise_later else 0)

    def inputs(self, states: Gaussians, noises: Gaussians) -> Gaussians:
        """The distribution of the map's input, from each component and its process noise."""
        assert self.transition is not None
        if self.adds_noise_later:
            return states.augmented(Gaussians(noises.means, noises.factors[:, :0]))
        joint = states.augmented(noises)
        if self.move:
            return joint
        _, df_dx, df_dv = self.transition.linearize(states.means[:, :1])
        factors = _times(np.hstack([df_dx[0], df_dv[0]]), joint.factors)
        return Gaussians(self.transition(states.means, noises.means), factors).triangular()

    def later_noise(self, noises: Gaussians) -> Array:
        """The factors (outputs, q, K) of the process noise that `inputs` has left out."""
        if not (self.adds_noise_later and noises.factors.size):
            return np.zeros((self.measured + self.size, 0, noises.count))
        if self.measurement is None:
            return noises.factors
        sensor = self.measurement.linearize(noises.means[:, :1])[1][0]
        return np.concatenate([_times(sensor, noises.factors), noises.factors])

    def states(self, inputs: Array) -> Array:
        """The new states x′ at these inputs."""
        return self.move(inputs[: self.size], inputs[self.size :]) if self.move else inputs

    def fit(self, inputs: Gaussians, region: Gaussians) -> QuadraticFit:
        """Fit the map over a `region` of each component's whitened input u."""
        if self.move is None:
            return fit_quadratic(self._measure, self.readings, inputs, region).with_linear(inputs)
        both = Space.product([self.readings, self.move.space], [self.measured, self.size])
        return fit_quadratic(self._move_and_measure, both, inputs, region)

    def _measure(self, states: Array) -> Array:
        return self.measurement.function(states) if self.measurement else states[:0]

    def _move_and_measure(self, inputs: Array) -> Array:
        states = self.states(inputs)
        return np.concatenate([self._measure(states), states])


def _times(matrix: Array, factors: Array) -> Array:
    rows = product(matrix, factors.reshape(len(factors), -1))
    return rows.reshape(len(matrix), *factors.shape[1:])
