"""The scouts: states at which the sensor, with some draw of its noise, gives the measurement."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import independent_normals
from spf.filters.scout.inverse_map import InverseMap
from spf.jit import Buffer, Callback, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import minimum
from spf.jit.matrices import (
    add_multiple,
    add_product,
    back_substitute,
    copy_into,
    dot,
    triangularize,
)
from spf.models.measurement import Measurement
from spf.numerics.linalg import emit_affine


class ScoutGroup(NamedTuple):
    """The Gaussian fitted to some scouts, and the sensor's Jacobian there, if it was inverted."""

    gaussian: Gaussian
    jacobian: Array | None


def draw_scouts(
    inverse: InverseMap,
    measurement: Measurement,
    noise: Array,
    prior: Gaussian,
    conditional: bool,
    rng: np.random.Generator,
) -> Array:
    """The scouts (n, S): for each column w of `noise` (m, S), a state x with h(x) ≈ y − w.

    That holds to the order of the Taylor map, which is in deviations from the state x̂ =
    `inverse.around`. Its states are δx = x − x̂, and its measurements are y − h(x̂):

        δx = g⁻¹(y − h(x̂) − w, z)

    g is the square map of the real and the fictitious measurements. The fictitious values z, and
    the states that g does not read, are those of a draw x⁰ from the prior N(m, P).

    If `conditional`, that draw is first moved to agree with the real measurement, so that the
    scouts keep the prior's correlations. H is the sensor's Jacobian:

        x⁰ ← x⁰ + P Hᵀ (H P Hᵀ)⁻¹ H (x − x⁰)

    This is done twice: with x from the linearised sensor, and then with x from the inverse map.
    """
    targets = _targets(measurement.errors(inverse.predicted), noise, inverse.rows)
    normals = independent_normals(prior.rank, noise.shape[1], rng)
    conditional = conditional and len(inverse.rows) < prior.size
    the_map = inverse.polynomial.values, inverse.around, inverse.selection, inverse.square_jacobian
    return _scouts(*the_map, targets, prior.mean, prior.factor, normals, conditional)


def emit_targets(errors: Buffer, noise: Buffer, rows: Buffer) -> Any:
    """Return the chosen `rows` of y − h(x̂) − w, for each column w of `noise`."""
    targets = empty(rows.shape[0], noise.shape[1]).fill(0.0)
    for k in span(rows.shape[0]):
        with when((rows[k] >= 0) & (rows[k] < noise.shape[0])):
            for block in blocks(noise.shape[1]):
                targets[k, block] = errors[rows[k], 0] - noise[rows[k], block]
    return targets


_targets = kernel("m 1", "m S", "int k")(emit_targets)


def emit_scouts(
    inverse: Callable[..., Buffer],
    around: Buffer,
    selection: Buffer,
    square_jacobian: Buffer,
    targets: Buffer,
    mean: Buffer,
    factor: Buffer,
    normals: Buffer,
    is_conditional: Any,
) -> Any:
    """Invert the map for each target. Until the last lines, each state is a deviation δx."""
    (read_count, size), count = square_jacobian.shape, targets.shape[1]
    real_count, offset = minimum(targets.shape[0], read_count), scratch(size)
    for i in span(size):
        offset[i] = mean[i] - around[i]
    draws = emit_affine(factor, normals, offset)
    jacobian = square_jacobian.reshape(real_count, size)
    gain = _noiseless_gain(factor, jacobian)
    innovations, scouts, outputs = (
        scratch(real_count, count),
        empty(size, count),
        empty(read_count, count),
    )
    copy_into(innovations, targets.reshape(real_count, count))
    for _ in span(where(is_conditional != 0, 2, 1)):
        copy_into(scouts, draws)
        with when(is_conditional != 0):
            add_multiple(innovations.flat, -1.0, emit_affine(jacobian, draws).flat)
            add_product(scouts, gain, innovations)
        # The fictitious outputs are the draws' own, and the real ones are the targets.
        add_product(outputs.fill(0.0), square_jacobian, scouts)
        copy_into(outputs, targets.reshape(real_count, count))
        inverted = inverse(outputs, gives=(read_count, count))
        for k in span(read_count):
            for i in span(size):
                with when(selection[k, i] != 0):
                    add_multiple(scouts[i].fill(0.0), 1.0, inverted[k])
        add_product(innovations.fill(0.0), jacobian, scouts)
    for i in span(size):
        for block in blocks(count):
            scouts[i, block] = scouts[i, block] + around[i]
    return scouts


_scouts = kernel(Callback, "n", "k n", "k n", "m S", "n", "n r", "r S", int)(emit_scouts)


def _noiseless_gain(factor: Buffer, jacobian: Buffer) -> Any:
    """P Hᵀ (H P Hᵀ)⁻¹, the Kalman gain of a sensor without noise."""
    (size, rank), real_count = factor.shape, jacobian.shape[0]
    gain, rows, floors = (
        scratch(size, real_count),
        scratch(real_count, rank).fill(0.0),
        scratch(real_count),
    )
    add_product(rows, jacobian, factor)
    for j in span(real_count):
        floors[j] = 1e-12 * dot(rows[j], rows[j]).sqrt()
    lower = triangularize(rows, floors)
    for j in span(real_count):
        lower[j, j] = where(lower[j, j] == 0, 1.0, lower[j, j])
    for i in span(size):
        for j in span(real_count):
            gain[i, j] = dot(factor[i], rows[j])
        back_substitute(lower, gain[i])
    return gain
