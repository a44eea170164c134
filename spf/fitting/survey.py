"""A first look around a point near a peak: the parameters' scales, and the edges close by."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.fitting.search import Height, last_working, spread_along

NEARBY = 3.0  # spreads, within which an edge matters


class Survey(NamedTuple):
    """What the lines through a point show, one along each parameter."""

    spreads: Array  # with the others fixed; infinite for one that has no effect
    bounds: Array  # narrowed to the edges nearby that no other parameter moves
    is_by_an_edge: bool  # a slanted one, which others do move


def surveyed(function: Height, values: Array, top: float, bounds: Array, drop: float) -> Survey:
    """`top` is the height at `values`. The spreads are measured where it has changed by `drop`."""
    units, (low, high) = np.eye(len(values)), bounds.T

    def along(i: int, step: float) -> float:
        is_within = low[i] <= values[i] + step <= high[i]
        return function(values + step * units[i]) if is_within else math.nan

    def works(i: int, step: float) -> bool:
        return along(i, step) > -math.inf

    def others_can_mend(i: int, step: float) -> bool:
        others = np.delete(nudges, i, axis=0)
        moved = np.clip(values + step * units[i] + np.r_[others, -others], low, high)
        return any(function(each) > -math.inf for each in moved)

    firsts = np.fmin(np.where(values, abs(values) / 10, 0.1), (high - low) / 4)
    lines = [spread_along(partial(along, i), top, first, drop) for i, first in enumerate(firsts)]
    spreads, narrowed, is_slanted = np.array([line.step for line in lines]), bounds.copy(), False
    nudges = np.diag(np.where(np.isfinite(spreads), spreads, firsts) / 10)
    for i, (spread, failures) in enumerate(lines):
        for failing in failures:
            if abs(edge := last_working(partial(works, i), failing)) > NEARBY * spread:
                continue
            if not others_can_mend(i, edge + 1e-6 * failing):
                narrowed[i, int(failing > 0)] = values[i] + edge
            elif along(i, 0.9 * edge) > top - 6 * drop:  # or else the likelihood is its own barrier
                is_slanted = True
    return Survey(spreads, np.where(np.diff(narrowed) > 0, narrowed, bounds), is_slanted)
