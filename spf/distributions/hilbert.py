"""Orders points along a Hilbert curve, on which neighbours are near each other in space."""

from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, span, where
from spf.jit.values import INT64, as_value
from spf.numerics.linalg import moments

KEY_BITS = 62
MAX_BITS = 16  # along one axis


def hilbert_order(points: Array, cells_wanted: int = 2**KEY_BITS) -> Array:
    """The indices that sort the columns of `points` (n, N) along the curve.

    Each state is standardised and squeezed into (0, 1), which is cut into enough cells to make
    about `cells_wanted` in all.
    """
    if len(points) == 1:
        return points[0].argsort(kind="stable")
    points = points[:KEY_BITS]
    mean, cov = moments(points, np.full(points.shape[1], 1 / points.shape[1]))
    varies = cov.diagonal() > 0
    points = (points[varies] - mean[varies, None]) / np.sqrt(cov.diagonal()[varies, None])
    if len(points) <= 1:
        return np.argsort(points.sum(axis=0), kind="stable")
    size = len(points)
    bits_wanted = cells_wanted.bit_length() // size + (2 if size < 4 else 1)
    bits = min(MAX_BITS, KEY_BITS // size, bits_wanted)
    squeezed = 0.5 + 0.5 * points / np.sqrt(2 + points * points)
    cells = np.minimum(squeezed * 2**bits, 2**bits - 1).astype(np.int64)
    keys = hilbert_index(cells, bits)
    if bits * size <= 16:
        keys = keys.astype(np.uint16)  # for which NumPy has a radix sort
    return np.argsort(keys, kind="stable")


@kernel("int n N", int)
def hilbert_index(cells: Buffer, bits: Any) -> Any:
    """How far along the curve each column of whole numbers lies (Skilling, 2004)."""
    size, count = cells.shape
    indices = empty(count, kind=INT64)
    for block in blocks(count):
        own, index = cells[..., block], Variable(0, wide=True)
        for done in span(bits - 1):  # undo the turns and mirrorings of each coarser level
            level = bits - 1 - done
            finer = (as_value(1) << level) - 1
            for row in span(size):
                is_upper = (own[row] >> level & 1) != 0
                swap = where(is_upper, 0, (own[0] ^ own[row]) & finer)
                own[0] = own[0] ^ where(is_upper, finer, swap)
                own[row] = own[row] ^ swap
        for done in span(bits):
            for row in span(size):  # the digits are in Gray's code
                index.set(index << 1 | (index ^ own[row] >> (bits - 1 - done)) & 1)
        indices[block] = index
    return indices
