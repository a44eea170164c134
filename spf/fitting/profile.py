"""Intervals from the profile likelihood, which hold where it is far from a parabola."""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.fitting.objective import Objective, Restriction
from spf.fitting.peak import Peak
from spf.fitting.region import QUANTILE, Limit, Region


class Profile(NamedTuple):
    """What the greatest height over all the other parameters says of one."""

    interval: tuple[float, float]  # 95 %
    is_level: bool  # others can offset it
    is_reached: bool = True  # the search came to both limits


def region_of(objective: Objective, found: Peak, rng: np.random.Generator) -> Region | None:
    """The region to search for the limits, or None if the summit's quadratic has to give them."""
    free, summit = found.atlas.free, found.summit
    if found.region or not free.any():
        return found.region
    rim = summit.point + QUANTILE * np.r_[summit.axes.T, -summit.axes.T]
    if summit.is_noisy and all(objective.builds(found.atlas.values_at(point)) for point in rim):
        return None
    function = Restriction(objective, found.values, free, found.bounds[free])
    axes = np.diag(found.spreads[free])
    return Region.around(function, found.values[free], axes, summit.noise, rng)


def profiles(found: Peak, region: Region | None) -> list[Profile]:
    """One for each free parameter."""
    peak = found.values[found.atlas.free]
    if region is None:
        return [_from_the_summit(found, k) for k in range(len(peak))]
    limits = [[region.limit(k, side, peak) for side in (-1, 1)] for k in range(len(peak))]
    is_level = _on_a_ridge(region, peak, limits, found.spreads[found.atlas.free])
    return [
        Profile((low.value, high.value), bool(level), low.is_reached and high.is_reached)
        for (low, high), level in zip(limits, is_level, strict=True)
    ]


def _on_a_ridge(region: Region, peak: Array, limits: list[list[Limit]], spreads: Array) -> Array:
    """For each parameter, whether it can move along with others, at no loss of height."""
    rooms = abs(
        np.array([[each.values[k] for each in pair] for k, pair in enumerate(limits)]).T - peak
    )
    least = np.fmax(rooms.min(axis=0) / 15, spreads / 10)  # of a move that counts
    is_level = np.zeros(len(peak), bool)
    for side, k in np.argwhere(rooms > spreads / 2):
        has_moved = abs(region.offsetting(k, peak, limits[k][side].values) - peak) > least
        is_level |= has_moved & (has_moved.sum() > 1)
    return is_level


def _from_the_summit(found: Peak, k: int) -> Profile:
    """Its charts allow for the skew near a bound."""
    summit, chart = found.summit, found.atlas.charts[k]
    axes = summit.axes if summit.is_level[k] else summit.axes[:, ~summit.level]
    ends = np.clip(summit.point[k] + QUANTILE * np.linalg.norm(axes[k]) * np.r_[-1, 1], *chart.ends)
    low, high = np.clip(sorted(map(chart.value, ends)), *found.bounds[found.atlas.free][k]).tolist()
    is_tied = summit.correlations[k] > np.where(summit.is_level, 0.5, 0.9)
    return Profile((low, high), bool(summit.is_level[k] and is_tied.any()))
