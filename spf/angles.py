"""Arithmetic on the circle."""

from collections.abc import Sequence

import numpy as np

from spf.arrays import Array

TURN = 2 * np.pi


def wrap(angle: Array) -> Array:
    """The same direction within ±π. An angle already there keeps every bit."""
    return angle - TURN * np.rint(angle * (1 / TURN))


def wrap_rows(values: Array, rows: Sequence[int]) -> Array:
    """Wrap the given rows of `values`, in place."""
    for row in rows:
        values[row] = wrap(values[row])
    return values


def gather_rows(points: Array, rows: Sequence[int], weights: Array) -> Array:
    """Move the angles in `rows` to within π of their circular mean, so that plain moments hold."""
    if not rows:
        return points
    points = points.copy()
    for row in rows:
        centre = np.arctan2(np.sin(points[row]) @ weights, np.cos(points[row]) @ weights)
        points[row] -= TURN * np.rint((points[row] - centre) / TURN)
    return points


def unbroken(points: Array, rows: Sequence[int]) -> Array:
    """Move the angles in `rows` to within π of the first column's."""
    for row in rows:
        if points[row].max() - points[row].min() > np.pi:
            points = points.copy()
            points[row] = points[row, 0] + wrap(points[row] - points[row, 0])
    return points
