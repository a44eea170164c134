"""Arithmetic on the circle."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, routine, span, when
from spf.jit.elementary import arctan2, reduce_angle, sin_and_cos, wrap_periodic

TWO_PI = 2 * np.pi

MAX_ANGLE_SPREAD = 0.7  # in radians. Past this spread, moments depend on where the circle is cut


def has_wide_angle(cov: Array, rows: Sequence[int]) -> bool:
    """Whether an angle is spread past `MAX_ANGLE_SPREAD`, in a covariance or a stack of them."""
    return any((cov[..., row, row] > MAX_ANGLE_SPREAD**2).any() for row in rows)


def may_straddle(mean: Any, std: Any) -> Any:
    """Whether angles with these moments may lie on both sides of ±π."""
    return abs(mean) + 5 * std > np.pi


def wrap(angle: Array) -> Array:
    """Return the same direction within ±π. An angle that is already there keeps every bit."""
    return angle - TWO_PI * np.rint(angle * (1 / TWO_PI))


def wrap_rows(values: Array, rows: Sequence[int]) -> Array:
    """Wrap the given rows of `values`, in place."""
    for row in rows:
        values[row] = wrap(values[row])
    return values


@lru_cache
def periods(size: int, rows: tuple[int, ...]) -> Array:
    """Return each component's period: 2π for those in `rows`, and 0 for the others."""
    return TWO_PI * np.isin(np.arange(size), rows)


@routine
def emit_wrapped_differences(
    value: Buffer, others: Buffer, centre: Buffer, period: Buffer
) -> Buffer:
    """Return `value` minus each column of `others`, within half a period of `centre`."""
    size, count = others.shape
    result = empty(size, count)
    for row in span(size):
        for block in blocks(count):
            result[row, block] = wrap_periodic(
                value[row] - others[row, block], period[row], centre[row]
            )
    return result


wrapped_differences = kernel("m", "m N", "m", "m")(emit_wrapped_differences)


def unwrap_about_mean(points: Array, rows: Sequence[int], weights: Array) -> Array:
    """Move the angles in `rows` to within π of their circular mean, so that plain moments hold.

    The circular mean is atan2(Σ wᵢ sin θᵢ, Σ wᵢ cos θᵢ).
    """
    if not rows:
        return points
    return _unwrap_about_mean(points, periods(len(points), tuple(rows)), weights)


@routine
def emit_unwrap_about_mean(points: Buffer, period: Buffer, weights: Buffer) -> Buffer:
    size, count = points.shape
    result = empty(size, count)
    for row in span(size):
        sines, cosines = Variable(0.0, wide=True), Variable(0.0, wide=True)
        with when(period[row] > 0):
            for block in blocks(count):
                sine, cosine = sin_and_cos(*reduce_angle(points[row, block]))
                sines += weights[block] * sine
                cosines += weights[block] * cosine
        centre = arctan2(sines.sum(), cosines.sum())
        for block in blocks(count):
            result[row, block] = wrap_periodic(points[row, block], period[row], centre)
    return result


_unwrap_about_mean = kernel("n N", "n", "N")(emit_unwrap_about_mean)


def unwrap_about_first(points: Array, rows: Sequence[int]) -> Array:
    """Move the angles in `rows` to within π of the first column's."""
    for row in rows:
        if points[row].max() - points[row].min() > np.pi:
            points = points.copy()
            points[row] = points[row, 0] + wrap(points[row] - points[row, 0])
    return points
