"""Arithmetic on the circle."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, span, when
from spf.jit.elementary import arctan2, quartered, sin_and_cos, wrapped

TURN = 2 * np.pi

WIDEST_ANGLE = 0.7  # radians of spread, past which moments depend on where the circle is cut


def wrap(angle: Array) -> Array:
    """The same direction within ±π. An angle already there keeps every bit."""
    return angle - TURN * np.rint(angle * (1 / TURN))


def wrap_rows(values: Array, rows: Sequence[int]) -> Array:
    """Wrap the given rows of `values`, in place."""
    for row in rows:
        values[row] = wrap(values[row])
    return values


@lru_cache
def periods(size: int, rows: tuple[int, ...]) -> Array:
    """A turn for each of these rows, and 0 for the others."""
    return TURN * np.isin(np.arange(size), rows)


@kernel("m", "m N", "m", "m")
def differences(value: Buffer, others: Buffer, centre: Buffer, period: Buffer) -> Any:
    """value − each of the others, brought within half a period of `centre`."""
    size, count = others.shape
    result = empty(size, count)
    for row in span(size):
        for block in blocks(count):
            result[row, block] = wrapped(value[row] - others[row, block], period[row], centre[row])
    return result


def gather_rows(points: Array, rows: Sequence[int], weights: Array) -> Array:
    """Move the angles in `rows` to within π of their circular mean, so that plain moments hold."""
    if not rows:
        return points
    return _gathered(points, periods(len(points), tuple(rows)), weights)


@kernel("n N", "n", "N")
def _gathered(points: Buffer, period: Buffer, weights: Buffer) -> Any:
    size, count = points.shape
    result = empty(size, count)
    for row in span(size):
        across, along = Variable(0.0, wide=True), Variable(0.0, wide=True)
        with when(period[row] > 0):
            for block in blocks(count):
                sine, cosine = sin_and_cos(*quartered(points[row, block]))
                across += weights[block] * sine
                along += weights[block] * cosine
        centre = arctan2(across.sum(), along.sum())
        for block in blocks(count):
            result[row, block] = wrapped(points[row, block], period[row], centre)
    return result


def unbroken(points: Array, rows: Sequence[int]) -> Array:
    """Move the angles in `rows` to within π of the first column's."""
    for row in rows:
        if points[row].max() - points[row].min() > np.pi:
            points = points.copy()
            points[row] = points[row, 0] + wrap(points[row] - points[row, 0])
    return points
