"""Finds where a function jumps, which its Jacobians cannot show."""

import numpy as np

from spf.base.arrays import Array
from spf.geometry import charts
from spf.geometry.space import FLAT, Space
from spf.numerics.functions import Function

SEGMENTS = 256
HALVINGS = 24
MIN_JUMP = 1e-3  # relative to the function's typical change along a whole segment
STEEP_HALVINGS, STEEP_CHANGE = 12, 0.05  # so large a change over so short a way counts as a jump,
MIN_STEEP_SHARE = 0.02  # if this share of the segments meet it. Fewer meet a pole


def has_jump(function: Function, points: Array, space: Space) -> bool:
    """Whether the function jumps on a segment between two of the `points`, found by bisection.

    The trapezoidal rule on the Jacobians predicts the change along each half of a segment, and the
    half with the larger error is kept. That error vanishes unless the segment holds a jump.
    """
    count = min(SEGMENTS, points.shape[1] // 2)
    ends = points[:, np.random.default_rng(0).permutation(points.shape[1])[: 2 * count]]
    ends = np.stack(np.split(ends, 2, axis=1))
    if not count:
        return False
    scale = abs(space.minus(function(ends[1]), function(ends[0])))
    scale = np.quantile(np.nan_to_num(scale), 0.75, axis=1, keepdims=True)
    scale += 1e-9 * np.nan_to_num(abs(function(ends[0]))).max(axis=1, keepdims=True) + 1e-300
    for halvings in range(1, HALVINGS + 1):
        nodes = np.stack([ends[0], ends.mean(axis=0), ends[1]])
        values, jacobians = zip(*map(function.linearize, nodes), strict=True)
        jacobians = tuple(
            charts.in_body_frames(jacobian, FLAT, node, space, value)
            for node, value, jacobian in zip(nodes, values, jacobians, strict=True)
        )
        unexplained = []
        for half in 0, 1:
            change = space.minus(values[half + 1], values[half])
            width = nodes[half + 1] - nodes[half]
            change -= np.einsum("pmn,np->mp", jacobians[half] + jacobians[half + 1], width) / 2
            unexplained.append(np.nan_to_num(abs(change) / scale).max(axis=0))
        if np.max(unexplained) < MIN_JUMP:
            return False
        is_steep = np.max(unexplained, axis=0) > STEEP_CHANGE
        if halvings == STEEP_HALVINGS and is_steep.mean() > MIN_STEEP_SHARE:
            break
        ends = np.where(unexplained[0] > unexplained[1], nodes[:2], nodes[1:])
    return True
