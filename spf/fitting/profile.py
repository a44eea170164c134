"""Intervals from the profile likelihood, which hold where it is far from a parabola."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from spf.arrays import Array
from spf.fitting.peak import Peak

QUANTILE = 1.959964  # of the normal distribution, for 95 %
TRIES = 10


class Sighting(NamedTuple):
    """Values within the likely region, met while the free parameter `sought` was moved."""

    height: float
    values: Array
    sought: int


class Trial(NamedTuple):
    distance: float  # in standard errors
    root: float  # of twice the fall in height: on a parabola, the distance


class Profile:
    def __init__(self, found: Peak, top: float) -> None:
        self.found, self.summit, self.top, self._sought = found, found.summit, top, 0
        self.sightings = [Sighting(top, found.values, 0)]

    def height(self, point: Array) -> float:
        value = self.found.atlas(point)
        if self._root(value) < QUANTILE:
            self.sightings.append(Sighting(value, self.found.atlas.values_at(point), self._sought))
        return value

    def interval(self, k: int) -> tuple[float, float]:
        """Of the free parameter k."""
        chart, (low, high) = self.found.atlas.charts[k], self.found.bounds[self.found.atlas.free][k]
        edges, self._sought = [], k
        for end, bound in zip(
            chart.ends, (high, low) if chart.width < 0 else (low, high), strict=True
        ):
            edge = self._limit(k, end)
            edges.append(bound if edge == end else chart.value(edge))
        return min(edges), max(edges)

    def _limit(self, k: int, end: float) -> float:
        """Where, towards `end`, the best height has fallen by 1.92; or else `end`."""
        summit, centre = self.summit, self.summit.point
        axes = summit.axes if summit.is_level[k] else summit.axes[:, ~summit.level]
        std, room = float(np.linalg.norm(axes[k])), end - centre[k]
        ridge, farthest = math.copysign(1 / std, room) * axes @ axes[k], abs(room) / std
        others, bend = axes @ scipy.linalg.null_space(axes[[k]]), 0 * ridge
        distance, anchor = min(QUANTILE, farthest), centre
        inside, outside = Trial(0.0, 0.0), Trial(math.inf, math.inf)
        for _ in range(0 if summit.is_noisy or not farthest else TRIES):
            point = centre + distance * (ridge + distance * bend)
            straight = np.where(np.arange(len(point)) == k, point, anchor)
            value = self.height(point)
            if self._root(value) > 1.5 * QUANTILE and (found := self.height(straight)) > value:
                point, value = straight, found
            point, value = self._sideways(point, value, others)
            bend = (point - centre - distance * ridge) / distance**2
            if (root := self._root(value)) < QUANTILE:
                inside, anchor = Trial(distance, root), point
            else:
                outside = Trial(distance, root)
            if inside.distance == farthest:
                return end
            if abs(root - QUANTILE) < 0.03:
                distance *= QUANTILE / root
                break
            distance = min(_next_distance(inside, outside), farthest)
        else:
            if inside.distance and math.isinf(outside.distance):
                return end
        return end if distance >= farthest else centre[k] + distance * ridge[k]

    def _root(self, value: float) -> float:
        return math.sqrt(2 * max(self.top - value, 0))

    def _sideways(self, point: Array, value: float, others: Array) -> tuple[Array, float]:
        """A step of Newton's along each of the other parameters' axes."""
        for axis in others.T / 2:
            ahead, behind = self.height(point + axis), self.height(point - axis)
            tried = [(value, 0.0), (ahead, 1.0), (behind, -1.0)]
            if 0 < (curvature := 2 * value - ahead - behind) < math.inf:
                length = min(max((ahead - behind) / (2 * curvature), -8), 8)
                if abs(length) > 0.1:
                    tried.append((self.height(point + length * axis), length))
            value, length = max(tried, key=lambda pair: pair[0])
            point = point + length * axis
        return point, value


def _next_distance(inside: Trial, outside: Trial) -> float:
    if math.isinf(outside.distance):
        return inside.distance * QUANTILE / max(inside.root, QUANTILE / 4)
    share = (QUANTILE - inside.root) / (outside.root - inside.root) or 0.5
    return inside.distance + max(share, 0.1) * (outside.distance - inside.distance)
