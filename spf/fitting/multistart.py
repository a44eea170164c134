"""The search for other peaks, by climbs from dispersed starts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.fitting.objective import Objective
from spf.fitting.peak import Peak, climbed

Quantiles = Callable[[Array], Array]  # from shares in (0, 1), a column a parameter, to values

STARTS, MOST_STARTS = 6, 1000
DEEPEST = 12.0  # below the highest peak, of one that is worth telling from the others
COARSE, FINE = 12, 512  # points in a scan along one parameter, at least and where it is rugged
SCANNED = 96  # points in the first scans along all the parameters, at least
NEARBY = 10.0  # standard errors, the scale of a scan around a peak
BETWEEN = 0.47, 0.21, 0.83  # of the way to another peak; uneven, as peaks may be periodic
TRIES = 32  # dispersed points for each start, as the model may fail at most of them


class Point(NamedTuple):
    height: float
    values: Array


def cauchy(centre: Array, scale: Array, bounds: Array) -> Quantiles:
    """Cauchy distributions, cut off at the bounds and at eight times their scales."""
    low, high = np.arctan(np.clip((bounds.T - centre) / scale, -8, 8))
    return lambda shares: np.clip(centre + scale * np.tan(low + shares * (high - low)), *bounds.T)


@dataclass
class Multistart:
    """`tops` holds the highest point of each hill that is known. `wide` disperses the starts."""

    objective: Objective
    bounds: Array
    wide: Quantiles
    rng: np.random.Generator
    tops: list[Point] = field(default_factory=list)
    noise: float = 0.0

    def around(self, found: Peak, climbs: int) -> list[Point]:
        """The tops of the new hills that so many climbs reach.

        Up to half of them start from the highest relatives of `found` that are on no known hill.
        The others start from a Sobol sequence.
        """
        self.noise = found.summit.noise
        self.tops.append(Point(found.height, found.values))
        if not climbs:
            return []
        relatives = sorted(self._relatives(found), key=lambda point: -point.height)
        unknown = (each for each in relatives[: 4 * climbs] if self._is_new(each))
        known, taken = len(self.tops), 0
        for start in islice(unknown, (climbs + 1) // 2):
            self._climb(start)
            taken += 1
        for start in islice(self._dispersed(climbs), climbs - taken):
            self._climb(start)
        return self.tops[known:]

    @property
    def margin(self) -> float:
        """The least difference of two heights that counts."""
        return 0.02 + 4 * self.noise

    def _point(self, values: Array) -> Point:
        return Point(self.objective.height(values), values)

    def _relatives(self, found: Peak) -> Iterator[Point]:
        """The peak with one parameter moved, with two exchanged, or with all signs changed."""
        values, (low, high) = found.values, self.bounds.T
        spreads = np.fmax(np.linalg.norm(found.factor, axis=1), np.spacing(abs(values)))
        lower, upper = self.wide(np.array([[0.25], [0.75]]) + 0 * values)
        near = cauchy(values, np.fmin(NEARBY * spreads, (upper - lower) / 2), self.bounds)
        for i in np.flatnonzero(found.atlas.free).tolist():
            crests = self._crests(found, i, near, max(COARSE, SCANNED // len(values)))
            yield from self._crests(found, i, near, FINE) if len(crests) > 1 else crests
        images = [np.where((low <= -values) & (-values <= high), -values, values)]
        for i, j in combinations(range(len(values)), 2):
            images.append(image := values.copy())
            image[[i, j]] = values[[j, i]]
        yield from (self._point(each) for each in images if ((low <= each) & (each <= high)).all())

    def _crests(self, found: Peak, i: int, near: Quantiles, count: int) -> list[Point]:
        """The local maxima along parameter i through the peak, other than the peak itself."""
        values = found.values
        wide_shares, near_shares = ((np.arange(n)[:, None] + 0.5) / n for n in (count, COARSE))
        places = np.r_[self.wide(wide_shares + 0 * values)[:, i], near(near_shares)[:, i]]
        places = np.union1d(places, values[i])
        line = [self._point(np.where(np.arange(len(values)) == i, p, values)) for p in places]
        heights = [-math.inf, *(point.height for point in line), -math.inf]
        crests, _ = scipy.signal.find_peaks(heights, prominence=2 * self.margin)
        return [line[k] for k in crests - 1 if places[k] != values[i]]

    def _dispersed(self, climbs: int) -> Iterator[Point]:
        sequence = scipy.stats.qmc.Sobol(len(self.bounds), rng=self.rng)
        shares = sequence.random_base2(math.ceil(math.log2(TRIES * climbs)))
        return (point for point in map(self._point, self.wide(shares)) if point.height > -math.inf)

    def _climb(self, point: Point) -> None:
        """Roughly at first, and then closely if it has come near the top of a new hill."""
        lowest = max(top.height for top in self.tops) - DEEPEST
        for tolerance in 0.1, 1e-3:
            tolerance = max(tolerance, 2 * self.noise)
            point = self._point(
                climbed(self.objective.height, point.values, self.bounds, tolerance)
            )
            if not (point.height > lowest and self._is_new(point)):
                return
        self.tops.append(point)

    def _is_new(self, point: Point) -> bool:
        """Whether each known top is lower, or else lies beyond a valley."""

        def is_apart(top: Point) -> bool:
            ways = (top.values + share * (point.values - top.values) for share in BETWEEN)
            return point.height > top.height + self.margin or any(
                self.objective.height(values) < min(point.height, top.height) - self.margin
                for values in ways
            )

        return point.height > -math.inf and all(map(is_apart, self.tops))
