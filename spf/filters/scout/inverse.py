"""The sensor's inverse Taylor map, made square where need be, and the scouts sent through it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import independent_normals
from spf.jit import Buffer, Callback, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import smaller
from spf.jit.matrices import add_multiple, dot, multiply, place, substitute_back, triangularize
from spf.jit.values import WHOLE
from spf.models.measurement import Measurement
from spf.numerics import linalg
from spf.numerics.taylor_map import TaylorMap

INDEPENDENT = 1e-6  # the least sine of the angle between a row and those chosen before it


@dataclass
class SensorInverse:
    """Maps real and fictitious measurements back to the states that the sensor reads."""

    around: Array
    rows: Array  # the real measurements that are inverted
    readings: Array  # of every real measurement, at `around`
    selection: Array  # the matrix that picks the states that the sensor reads
    slopes: Array  # in all the states: of the inverted real measurements, then the fictitious ones
    inverse: TaylorMap  # between deviations, from the readings and from `around`

    @classmethod
    def build(
        cls, measurement: Measurement, prior: Gaussian, around: Array, order: int
    ) -> "SensorInverse":
        function, extra = measurement.function, measurement.fictitious and measurement.fictitious()
        reads = sorted({*function.reads, *extra.reads}) if extra else function.reads
        if prior.rank < prior.size:
            reads = [i for i in reads if prior.std[i] > 0]
        if not reads:
            raise Breakdown("the sensor reads no uncertain state")
        sensor = function.expand(around, order, reads)
        real, selection = sensor.coefficients, _selection(len(around), *reads)
        fictitious = extra.expand(around, order, reads).coefficients if extra else real[:0]
        chosen, seen, readings, square, slopes = _completed(
            real, fictitious, measurement.noise.gaussian.std, prior.cov, selection
        )
        if not seen:
            raise Breakdown("the sensor is flat at the prediction")
        inverse = TaylorMap(sensor.basis, square[:, 0], square).inverse()
        return cls(around, chosen[:seen], readings, selection, slopes, inverse)

    @property
    def jacobian(self) -> Array:
        """H, of the inverted real measurements in all the states."""
        return self.slopes[: len(self.rows)]

    def scout(
        self,
        measurement: Measurement,
        noise: Array,
        prior: Gaussian,
        conditional: bool,
        rng: np.random.Generator,
    ) -> Array:
        """A scout for each column of `noise`: a state that the sensor reads as y − noise."""
        real = _less_noise(measurement.errors(self.readings), noise, self.rows)
        normals = independent_normals(prior.rank, noise.shape[1], rng)
        own = self.inverse.values, self.around, self.selection, self.slopes
        is_completed = conditional and len(self.rows) < len(self.around)
        return _scouts(*own, real, prior.mean, prior.factor, normals, is_completed)


@kernel("m 1", "m S", "int k")
def _less_noise(errors: Buffer, noise: Buffer, rows: Buffer) -> Any:
    differences = empty(rows.shape[0], noise.shape[1]).fill(0.0)
    for k in span(rows.shape[0]):
        with when((rows[k] >= 0) & (rows[k] < noise.shape[0])):
            for block in blocks(noise.shape[1]):
                differences[k, block] = errors[rows[k], 0] - noise[rows[k], block]
    return differences


@kernel(Callback, "n", "k n", "k n", "m S", "n", "n r", "r S", int)
def _scouts(
    inverse: Callback,
    around: Buffer,
    selection: Buffer,
    slopes: Buffer,
    real: Buffer,
    mean: Buffer,
    factor: Buffer,
    normals: Buffer,
    is_conditional: Any,
) -> Any:
    """The states with these `real` measurements, and the fictitious ones of draws from the prior.

    If conditional, each draw first moves to where the measurement puts it, by the prior's own
    correlations: once as the linearised sensor says, and then as the inverse map does.
    """
    (read, size), count = slopes.shape, real.shape[1]
    seen, offset = smaller(real.shape[0], read), scratch(size)
    for i in span(size):
        offset[i] = mean[i] - around[i]
    draws, jacobian = (
        linalg.combinations(factor, normals, offset),
        slopes.reshape(seen, size),
    )
    gain, gaps, scouts = _gain(factor, jacobian), scratch(seen, count), empty(size, count)
    readings = empty(read, count)
    place(gaps, real.reshape(seen, count))
    for _ in span(where(is_conditional != 0, 2, 1)):
        place(scouts, draws)
        with when(is_conditional != 0):
            add_multiple(gaps.flat, -1.0, linalg.combinations(jacobian, draws).flat)
            multiply(scouts, gain, gaps)
        multiply(readings.fill(0.0), slopes, scouts)
        place(readings, real.reshape(seen, count))
        found = inverse(readings, gives=(read, count))
        for k in span(read):
            for i in span(size):
                with when(selection[k, i] != 0):
                    add_multiple(scouts[i].fill(0.0), 1.0, found[k])
        multiply(gaps.fill(0.0), jacobian, scouts)
    for i in span(size):
        for block in blocks(count):
            scouts[i, block] = scouts[i, block] + around[i]
    return scouts


@lru_cache
def _selection(size: int, *states: int) -> Array:
    return np.eye(size)[list(states)]


def _gain(factor: Buffer, jacobian: Buffer) -> Any:
    """The Kalman gain of a sensor without noise."""
    (size, rank), seen = factor.shape, jacobian.shape[0]
    gain, rows, floors = scratch(size, seen), scratch(seen, rank).fill(0.0), scratch(seen)
    multiply(rows, jacobian, factor)
    for j in span(seen):
        floors[j] = 1e-12 * dot(rows[j], rows[j]).sqrt()
    lower = triangularize(rows, floors)
    for j in span(seen):
        lower[j, j] = where(lower[j, j] == 0, 1.0, lower[j, j])
    for i in span(size):
        for j in span(seen):
            gain[i, j] = dot(factor[i], rows[j])
        substitute_back(lower, gain[i])
    return gain


@kernel("m terms", "f terms", "m", "n n", "k n")
def _completed(
    real: Buffer, fictitious: Buffer, noises: Buffer, cov: Buffer, selection: Buffer
) -> Any:
    """A square map of the states that are read, from polynomials in them.

    Gives the rows chosen, how many of them are real, the readings (m, 1), the map without its
    constants, and its slopes in all the states.
    """
    (seen, terms), (read, size) = real.shape, selection.shape
    first_state, linear_terms = seen + fictitious.shape[0], smaller(read, terms - 1)
    candidates, spreads = scratch(first_state + read, terms).fill(0.0), scratch(read).fill(0.0)
    place(candidates, real)
    place(candidates, fictitious, seen)
    for k in span(linear_terms):
        candidates[first_state + k, 1 + k] = 1.0
        for i in span(size):
            spreads[k] = where(selection[k, i] != 0, cov[i, i].sqrt(), spreads[k])
    chosen, count = _independent_rows(candidates, noises, spreads), Variable(0)
    readings, square = empty(seen, 1), empty(read, terms).fill(0.0)
    slopes = empty(read, size).fill(0.0)
    for i in span(seen):
        add_multiple(readings[i].fill(0.0), 1.0, real[i], smaller(terms, 1))
    for k in span(read):
        count += chosen[k] < seen
        add_multiple(square[k].after(1), 1.0, candidates[chosen[k]].after(1))
        for j in span(linear_terms):
            add_multiple(slopes[k], square[k, 1 + j], selection[j])
    return chosen, count, readings, square, slopes


def _independent_rows(candidates: Buffer, noises: Buffer, spreads: Buffer) -> Buffer:
    """n of the polynomials, by pivoted Gram-Schmidt on their slopes.

    The real measurements come first, the sharpest ahead; then the user's fictitious ones; and then
    the last n, which are the plain states.
    """
    (count, terms), (real,), (size,) = candidates.shape, noises.shape, spreads.shape
    chosen, found = empty(size, kind=WHOLE).fill(0), Variable(0)
    rest, floors, pivot = scratch(count, size).fill(0.0), scratch(count), scratch(size)
    for i in span(count):
        for k in span(smaller(size, terms - 1)):
            rest[i, k] = candidates[i, 1 + k] * where(i < count - size, spreads[k], 1.0)
            with when(i < real):
                rest[i, k] = rest[i, k] / noises[i]
        floors[i] = INDEPENDENT**2 * dot(rest[i], rest[i])
    for group in span(3):
        stop = smaller(where(group == 0, real, where(group == 1, count - size, count)), count)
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
