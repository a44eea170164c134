"""The inverse of the sensor's Taylor map.

Only a square map has an inverse. So only the k states that the sensor reads are expanded. Of more
than k measurements, the sharpest independent ones are inverted. Fewer are completed by fictitious
measurements: the sensor's own `fictitious` function if it has one, and then plain states.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.jit import Buffer, Variable, empty, kernel, scratch, span, when, where
from spf.jit.elementary import minimum
from spf.jit.matrices import add_multiple, copy_into, dot
from spf.jit.values import INT64
from spf.models.measurement import Measurement
from spf.numerics.taylor_map import TaylorMap

MIN_SINE = 1e-6  # of the angle between a gradient and those chosen before it


@dataclass
class InverseMap:
    """The map g⁻¹ from k real and fictitious measurements to the k states that the sensor reads."""

    around: Array  # the state about which the sensor was expanded
    rows: Array  # the components of the real measurement that are inverted
    predicted: Array  # h(around) as (m, 1), for all the components
    selection: Array  # the matrix (k, n) that picks the states that the sensor reads
    square_jacobian: Array  # (k, n), of the real measurements and then the fictitious ones
    polynomial: TaylorMap  # from deviations of the measurements to deviations from `around`

    @classmethod
    def build(
        cls, measurement: Measurement, prior: Gaussian, around: Array, order: int
    ) -> "InverseMap":
        """Expand the sensor to this `order` about a state, make the map square, and invert it."""
        function, extra = measurement.function, measurement.fictitious and measurement.fictitious()
        reads = sorted({*function.reads, *extra.reads}) if extra else function.reads
        if prior.rank < prior.size:
            reads = [i for i in reads if prior.std[i] > 0]
        if not reads:
            raise Breakdown("the sensor reads no uncertain state")
        sensor = function.expand(around, order, reads)
        real, selection = sensor.coefficients, _selection(len(around), *reads)
        fictitious = extra.expand(around, order, reads).coefficients if extra else real[:0]
        chosen, real_count, predicted, square, jacobian = _make_square(
            real, fictitious, measurement.noise.gaussian.std, prior.cov, selection
        )
        if not real_count:
            raise Breakdown("the sensor is flat at the prediction")
        polynomial = TaylorMap(sensor.basis, square[:, 0], square).inverse()
        return cls(around, chosen[:real_count], predicted, selection, jacobian, polynomial)

    @property
    def jacobian(self) -> Array:
        """The Jacobian H of the real measurements that are inverted, in all the states."""
        return self.square_jacobian[: len(self.rows)]


@lru_cache
def _selection(size: int, *states: int) -> Array:
    return np.eye(size)[list(states)]


def emit_make_square(
    real: Buffer, fictitious: Buffer, noise_stds: Buffer, cov: Buffer, selection: Buffer
) -> Any:
    """Choose k of the measurements' polynomials, each a row of coefficients, the constant first.

    Returns the rows chosen, how many of them are real, the real constants (m, 1), the square map
    without its constants, and its Jacobian in all the states.
    """
    (measured, terms), (read_count, size) = real.shape, selection.shape
    first_state, linear_terms = measured + fictitious.shape[0], minimum(read_count, terms - 1)
    candidates, state_stds = (
        scratch(first_state + read_count, terms).fill(0.0),
        scratch(read_count).fill(0.0),
    )
    copy_into(candidates, real)
    copy_into(candidates, fictitious, measured)
    for k in span(linear_terms):
        candidates[first_state + k, 1 + k] = 1.0
        for i in span(size):
            state_stds[k] = where(selection[k, i] != 0, cov[i, i].sqrt(), state_stds[k])
    chosen, count = _independent_rows(candidates, noise_stds, state_stds), Variable(0)
    predicted, square = empty(measured, 1), empty(read_count, terms).fill(0.0)
    jacobian = empty(read_count, size).fill(0.0)
    for i in span(measured):
        add_multiple(predicted[i].fill(0.0), 1.0, real[i], minimum(terms, 1))
    for k in span(read_count):
        count += chosen[k] < measured
        add_multiple(square[k].after(1), 1.0, candidates[chosen[k]].after(1))
        for j in span(linear_terms):
            add_multiple(jacobian[k], square[k, 1 + j], selection[j])
    return chosen, count, predicted, square, jacobian


_make_square = kernel("m terms", "f terms", "m", "n n", "k n")(emit_make_square)


def _independent_rows(candidates: Buffer, noise_stds: Buffer, state_stds: Buffer) -> Buffer:
    """The indices of k independent polynomials, by pivoted Gram-Schmidt on their gradients.

    They are taken from three groups in turn: the real measurements, the sharpest first; the user's
    fictitious ones; and the last k candidates, which are the plain states.
    """
    (count, terms), (real_count,), (size,) = candidates.shape, noise_stds.shape, state_stds.shape
    chosen, found = empty(size, kind=INT64).fill(0), Variable(0)
    rest, floors, pivot = scratch(count, size).fill(0.0), scratch(count), scratch(size)
    for i in span(count):
        for k in span(minimum(size, terms - 1)):
            rest[i, k] = candidates[i, 1 + k] * where(i < count - size, state_stds[k], 1.0)
            with when(i < real_count):
                rest[i, k] = rest[i, k] / noise_stds[i]
        floors[i] = MIN_SINE**2 * dot(rest[i], rest[i])
    for group in span(3):
        stop = minimum(where(group == 0, real_count, where(group == 1, count - size, count)), count)
        for _ in span(size - found):
            best, largest = Variable(0), Variable(0.0)
            for i in span(stop):
                square = dot(rest[i], rest[i])
                with when((square > floors[i]) & (square > largest)):
                    best.set(i)
                    largest.set(square)
            with when(largest > 0):
                chosen[found] = best
                found += 1
                add_multiple(pivot.fill(0.0), 1 / largest.sqrt(), rest[best])
                for i in span(count):
                    add_multiple(rest[i], -dot(rest[i], pivot), pivot)
    return chosen
