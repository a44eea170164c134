"""Finds where a function jumps, which its Jacobians cannot show."""

from collections.abc import Sequence

import numpy as np

from spf.angles import wrap_rows
from spf.arrays import Array
from spf.protocols import Function

SEGMENTS = 256
HALVINGS = 24
SMALLEST = 1e-3  # jump, beside the changes along whole segments


def has_jump(function: Function, points: Array, angles: Sequence[int]) -> bool:
    """Between pairs of `points`: keep the half of each segment that its slopes explain less."""
    count = min(SEGMENTS, points.shape[1] // 2)
    ends = np.stack([points[:, :count], points[:, count : 2 * count]])
    if not count:
        return False
    scale = abs(wrap_rows(function(ends[1]) - function(ends[0]), angles))
    scale = np.quantile(np.nan_to_num(scale), 0.75, axis=1, keepdims=True)
    scale += 1e-9 * np.nan_to_num(abs(function(ends[0]))).max(axis=1, keepdims=True) + 1e-300
    for _ in range(HALVINGS):
        nodes = np.stack([ends[0], ends.mean(axis=0), ends[1]])
        values, slopes = zip(*map(function.linearize, nodes), strict=True)
        unexplained = []
        for half in 0, 1:
            change = wrap_rows(values[half + 1] - values[half], angles)
            change -= (
                np.einsum(
                    "pmn,np->mp", slopes[half] + slopes[half + 1], nodes[half + 1] - nodes[half]
                )
                / 2
            )
            unexplained.append(np.nan_to_num(abs(change) / scale).max(axis=0))
        if np.max(unexplained) < SMALLEST:
            return False
        ends = np.where(unexplained[0] > unexplained[1], nodes[:2], nodes[1:])
    return True
