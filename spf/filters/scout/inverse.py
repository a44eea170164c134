"""The sensor's inverse Taylor map, made square where need be, and the scouts sent through it."""

from dataclasses import dataclass

import numpy as np

from spf.angles import wrap_rows
from spf.arrays import Array, squared_norms
from spf.densities.gaussian import Gaussian
from spf.errors import Breakdown
from spf.measurement import Measurement
from spf.taylor.polynomial import TaylorMap

INDEPENDENT = 1e-6  # the least sine of the angle between a row and those chosen before it


@dataclass(frozen=True)
class SensorInverse:
    """Maps real and fictitious measurements back to the `states` that the sensor reads."""

    around: Array
    states: list[int]
    sensor: TaylorMap  # every real measurement
    rows: list[int]  # the real measurements that are inverted
    completion: Array  # the Jacobian of the fictitious ones
    inverse: TaylorMap

    @classmethod
    def build(
        cls, measurement: Measurement, prior: Gaussian, around: Array, order: int
    ) -> "SensorInverse":
        programs = [measurement.function]
        if measurement.fictitious is not None:
            programs.append(measurement.fictitious())
        states = sorted({i for program in programs for i in program.reads if prior.std[i] > 0})
        if not states:
            raise Breakdown("the sensor reads no uncertain state")
        sensor, *fictitious = (program.expand(around, order, states) for program in programs)
        identity = np.eye(len(states), sensor.basis.count, 1)

        # Real rows first, the sharpest ahead; then the user's fictitious ones; then plain states.
        groups = [sensor.coefficients, *(f.coefficients for f in fictitious), identity]
        slopes = [group[:, 1 : 1 + len(states)] * prior.std[states] for group in groups]
        slopes[0] /= measurement.noise.gaussian.std[:, None]
        slopes[-1] = np.eye(len(states))
        chosen = _independent_rows(slopes)
        if not chosen[0]:
            raise Breakdown("the sensor is flat at the prediction")
        coefficients = np.vstack([group[rows] for group, rows in zip(groups, chosen, strict=True)])
        square = TaylorMap(sensor.basis, sensor.centre, coefficients)
        completion = square.jacobian[len(chosen[0]) :]
        return cls(around, states, sensor, chosen[0], completion, square.inverse())

    @property
    def jacobian(self) -> Array:
        """H, of the inverted real measurements in all the states."""
        jacobian = np.zeros((len(self.rows), len(self.around)))
        jacobian[:, self.states] = self.sensor.jacobian[self.rows]
        return jacobian

    def scout(
        self,
        measurement: Measurement,
        noise: Array,
        prior: Gaussian,
        conditional: bool,
        rng: np.random.Generator,
    ) -> Array:
        """A scout for each column of `noise`: a state that the sensor reads as y − noise."""
        innovation = wrap_rows(measurement.value - self.sensor.value, measurement.angles)
        real = (innovation[:, None] - noise)[self.rows]
        draws = prior.sample(noise.shape[1], rng) - self.around[:, None]
        if not conditional or len(self.rows) == len(self.around):
            return self.around[:, None] + self._deviations(real, draws)
        # Move each draw to where the measurement puts it, by the prior's own correlations:
        # first as the linearised sensor says, then as the inverse map does.
        jacobian = self.jacobian
        gain = prior.factor @ _right_inverse(jacobian @ prior.factor)
        first = self._deviations(real, draws + gain @ (real - jacobian @ draws))
        second = self._deviations(real, draws + gain @ (jacobian @ (first - draws)))
        return self.around[:, None] + second

    def _deviations(self, real: Array, guesses: Array) -> Array:
        """The states with these real measurements, and the fictitious ones of `guesses`."""
        readings = np.concatenate([real, self.completion @ guesses[self.states]])
        found = self.inverse(readings + self.inverse.centre[:, None])
        guesses[self.states] = found - self.sensor.centre[:, None]
        return guesses


def _right_inverse(matrix: Array) -> Array:
    norms = np.sqrt(squared_norms(matrix.T))
    outputs, gains, inputs = np.linalg.svd(matrix / norms[:, None], full_matrices=False)
    return (inputs.T * np.where(gains > 1e-12, 1 / gains, 0.0)) @ outputs.T / norms


def _independent_rows(groups: list[Array]) -> list[list[int]]:
    """Pivoted Gram-Schmidt, which exhausts each group of rows before it turns to the next."""
    rest = np.vstack(groups)
    floors = INDEPENDENT**2 * squared_norms(rest.T)
    chosen: list[list[int]] = [[] for _ in groups]
    first, missing = 0, rest.shape[1]
    for rows, group in zip(chosen, groups, strict=True):
        span = slice(first, first + len(group))
        while missing:
            sizes = squared_norms(rest[span].T)
            best = int((sizes * (sizes > floors[span])).argmax())
            if not sizes[best] > floors[first + best]:
                break
            rows.append(best)
            missing -= 1
            pivot = rest[first + best]
            rest = rest - (rest @ pivot)[:, None] * (pivot / sizes[best])
        first = span.stop
    return chosen
