"""Unit quaternions (w, x, y, z), by Hamilton's convention (Solà, 2017).

Each component may be a number, an array or a symbol of a trace. Near the identity, a series takes
the place of each quotient that tends to 0 / 0, so the derivatives hold there as well as the values.
"""

from math import comb, factorial
from typing import Any

import numpy as np

Components = tuple[Any, ...]

# The series of cos(θ/2) and sin(θ/2) / θ in θ², and of 2 arcsin(s) / s in s². Below the limits,
# the terms that they leave out are under the rounding error.
_COSINE = [(-0.25) ** k / factorial(2 * k) for k in range(6)]
_SINE = [(-0.25) ** k / factorial(2 * k + 1) / 2 for k in range(6)]
_ARCSINE = [2 * comb(2 * k, k) / 4**k / (2 * k + 1) for k in range(7)]
_SMALL_ANGLE, _SMALL_SINE = 0.1, 0.05


def from_rotation_vector(vector: Any) -> Components:
    """q = (cos(θ/2), sin(θ/2) r / θ) for the rotation vector r, whose length is θ."""
    x, y, z = vector
    square = x * x + y * y + z * z
    is_small = square < _SMALL_ANGLE**2
    angle = np.sqrt(np.where(is_small, 1.0, square))
    scale = np.where(is_small, _polynomial(_SINE, square), np.sin(angle / 2) / angle)
    w = np.where(is_small, _polynomial(_COSINE, square), np.cos(angle / 2))
    return w, scale * x, scale * y, scale * z


def to_rotation_vector(quaternion: Any) -> Components:
    """r = 2 atan2(s, w) v / s for q = ±(w, v) with w ≥ 0 and s = ‖v‖. Its length is at most π."""
    w, x, y, z = quaternion
    square = x * x + y * y + z * z
    is_small = square < _SMALL_SINE**2
    sine = np.sqrt(np.where(is_small, 1.0, square))
    scale = np.where(is_small, _polynomial(_ARCSINE, square), 2 * np.arctan2(sine, abs(w)) / sine)
    scale = np.where(w < 0, -scale, scale)
    return scale * x, scale * y, scale * z


def multiply(a: Any, b: Any) -> Components:
    """The product a b, whose matrix is the product of theirs."""
    return (
        a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3],
        a[0] * b[1] + a[1] * b[0] + a[2] * b[3] - a[3] * b[2],
        a[0] * b[2] - a[1] * b[3] + a[2] * b[0] + a[3] * b[1],
        a[0] * b[3] + a[1] * b[2] - a[2] * b[1] + a[3] * b[0],
    )


def normalised(quaternion: Any) -> Components:
    length = np.sqrt(sum(each * each for each in quaternion))
    return tuple(each / length for each in quaternion)


def _polynomial(coefficients: list[float], at: Any) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * at + coefficient
    return total
