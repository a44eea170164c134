"""Finds where a function jumps, which its Jacobians cannot show."""

from collections.abc import Sequence

import numpy as np

from spf.base.arrays import Array
from spf.numerics.angles import wrap_rows
from spf.numerics.functions import Function

SEGMENTS = 256
HALVINGS = 24
SMALLEST = 1e-3  # jump, beside the changes along whole segments
NARROW, CLIFF = 12, 0.05  # a change this large within so many halvings is as good as a jump
CROSSED = 0.02  # of the segments: a cliff is met by many, and a pole by few


def has_jump(function: Function, points: Array, angles: Sequence[int]) -> bool:
    """Between pairs of `points`: keep the half of each segment that its slopes explain less."""
    count = min(SEGMENTS, points.shape[1] // 2)
    ends = points[:, np.random.default_rng(0).permutation(points.shape[1])[: 2 * count]]
    ends = np.stack(np.split(ends, 2, axis=1))
    if not count:
        return False
    scale = abs(wrap_rows(function(ends[1]) - function(ends[0]), angles))
    scale = np.quantile(np.nan_to_num(scale), 0.75, axis=1, keepdims=True)
    scale += 1e-9 * np.nan_to_num(abs(function(ends[0]))).max(axis=1, keepdims=True) + 1e-300
    for halvings in range(1, HALVINGS + 1):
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
        if halvings == NARROW and np.mean(np.max(unexplained, axis=0) > CLIFF) > CROSSED:
            break
        ends = np.where(unexplained[0] > unexplained[1], nodes[:2], nodes[1:])
    return True
