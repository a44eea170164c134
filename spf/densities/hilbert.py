"""Orders points along a Hilbert curve, on which neighbours are near each other in space."""

import numpy as np
import scipy

from spf.arrays import Array

KEY_BITS = 62
MOST_BITS = 16  # along one axis


def hilbert_order(points: Array) -> Array:
    """The indices that sort the columns of `points` (n, N)."""
    spreads = points.std(axis=1)
    points, spreads = points[spreads > 0][:KEY_BITS], spreads[spreads > 0][:KEY_BITS, None]
    if len(points) <= 1:
        return np.argsort(points.sum(axis=0), kind="stable")
    bits = min(MOST_BITS, KEY_BITS // len(points))
    shares = scipy.special.expit((points - points.mean(axis=1, keepdims=True)) / spreads)
    cells = np.minimum(shares * 2**bits, 2**bits - 1).astype(np.int64)
    return np.argsort(hilbert_index(cells, bits), kind="stable")


def hilbert_index(cells: Array, bits: int) -> Array:
    """How far along the curve each column of whole numbers lies (Skilling, 2004)."""
    cells = cells.copy()
    for level in range(bits - 1, 0, -1):  # undo the turns and mirrorings of each coarser level
        finer = (1 << level) - 1
        for row in cells:
            is_upper = (row >> level & 1).astype(bool)
            swap = np.where(is_upper, 0, (cells[0] ^ row) & finer)
            cells[0] ^= np.where(is_upper, finer, swap)
            row ^= swap
    index = np.zeros(cells.shape[1], np.int64)
    for level in range(bits - 1, -1, -1):
        for row in cells:  # the digits are in Gray's code
            index = index << 1 | (index ^ row >> level) & 1
    return index
