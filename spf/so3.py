"""Rotations in three dimensions, for use in a model's functions.

A rotation vector is the axis of a rotation times its angle in radians, as in SciPy's
`Rotation.from_rotvec`. Its matrix takes a vector from the body's frame to the world's. Both
functions are traced, and they and their derivatives are accurate at every angle, 0 and π included.
"""

from typing import Any

import numpy as np

from spf.base.errors import InputError
from spf.numerics import quaternions

__all__ = ["exp", "log"]


def exp(vector: Any) -> Any:
    """The 3 × 3 matrix R of a rotation vector r, whose length is θ. By Rodrigues' formula,

        R = I + (sin θ / θ) [r]× + ((1 − cos θ) / θ²) [r]×²

    An array (3, N) of vectors gives matrices (3, 3, N).
    """
    if np.shape(vector)[:1] != (3,):
        raise InputError(f"so3.exp takes a vector of 3 items, not shape {np.shape(vector)}")
    w, x, y, z = quaternions.from_rotation_vector(vector)
    rows = (
        (1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        (2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        (2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    )
    return np.stack([np.stack(row) for row in rows])


def log(matrix: Any) -> Any:
    """The rotation vector, of length at most π, of a 3 × 3 rotation matrix. It undoes `exp`.

    The entries of the matrix give those of 4 q qᵀ for its quaternion q. The row with the largest
    diagonal entry is the most accurate multiple of q (Shepperd, 1978).

    An array (3, 3, N) of matrices gives vectors (3, N).
    """
    if np.shape(matrix)[:2] != (3, 3):
        raise InputError(f"so3.log takes a 3 × 3 matrix, not shape {np.shape(matrix)}")
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = matrix
    rows = (
        (1 + xx + yy + zz, zy - yz, xz - zx, yx - xy),
        (zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx),
        (xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy),
        (yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz),
    )
    best, largest = list(rows[0]), rows[0][0]
    for i, row in enumerate(rows[1:], 1):
        is_larger = row[i] > largest
        best = [np.where(is_larger, new, old) for new, old in zip(row, best, strict=True)]
        largest = np.where(is_larger, row[i], largest)
    return np.stack(quaternions.to_rotation_vector(quaternions.normalised(best)))
