"""The highest point of a function of bounded parameters, whatever their sizes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from spf.arrays import Array
from spf.fitting.charts import Chart, point_of, values_at
from spf.fitting.search import Height, last_working, roughly_highest, spread_along
from spf.fitting.surface import Summit, summit

RESTARTS = 4
NEAR = 2.0  # the most that the last part of a climb may gain, or its scales were not the top's


@dataclass(frozen=True)
class Atlas:
    """A function, in charts of the parameters that are `free`. The others keep their `values`."""

    function: Height
    values: Array
    free: Array
    charts: list[Chart]

    def values_at(self, point: Array) -> Array:
        values = self.values.copy()
        values[self.free] = values_at(self.charts, point)
        return values

    def __call__(self, point: Array) -> float:
        return self.function(self.values_at(point))


@dataclass(frozen=True)
class Peak:
    """`bounds` (n, 2) are narrowed to where the function works. What is not free has no effect."""

    atlas: Atlas
    summit: Summit
    bounds: Array

    @property
    def values(self) -> Array:
        return np.clip(self.atlas.values_at(self.summit.point), *self.bounds.T)

    @property
    def factor(self) -> Array:
        """Of the Gaussian that fits the peak, in the parameters. It is 1 for those not free."""
        factor, free, point = np.eye(len(self.bounds)), self.atlas.free, self.summit.point
        spreads = np.linalg.norm(self.summit.axes, axis=1)
        charts = self.atlas.charts
        reaches = [
            values_at(charts, point + side * spreads) - self.values[free] for side in (1, -1)
        ]
        slopes = np.where(abs(reaches[0]) >= abs(reaches[1]), reaches[0], -reaches[1]) / spreads
        factor[np.ix_(free, free)] = slopes[:, None] * self.summit.axes
        return np.nan_to_num(factor, posinf=1, neginf=-1)


def peak(
    function: Height,
    noise_at: Callable[[Array], float],
    start: Array,
    bounds: Array,
    rng: np.random.Generator,
    precision: float = 0.03,
) -> Peak:
    values, best, highest, noise = start, start, -math.inf, 0.0
    for _ in range(RESTARTS):
        values = _climbed(function, values, bounds, noise)
        noise = noise if math.isinf(measured := noise_at(values)) else measured
        before = _if_it_works(function, values)
        if before > highest:
            best, highest = values, before
        spreads, narrowed = _surveyed(function, values, before, bounds, max(0.5, 8 * noise))
        free = np.isfinite(spreads)
        values = np.where(free, values, start)
        found = _refined(function, values, free, spreads, narrowed, precision, rng)
        values = found.values
        after, margin = _if_it_works(function, values), NEAR + 3 * noise
        if not after > highest - 2 * margin:
            found, values = _stranded(function, best, bounds), best
        elif found.summit.is_reached and after < before + margin:
            break
    return found


def _if_it_works(function: Height, values: Array) -> float:
    """It may fail by chance, so it has several tries."""
    return next((top for _ in range(5) if (top := function(values)) > -math.inf), -math.inf)


def _stranded(function: Height, values: Array, bounds: Array) -> Peak:
    """No peak, but the best values so far, for a climb that ended far below them."""
    charts = [
        Chart.of(v, low, high, abs(v) or 1.0) for v, (low, high) in zip(values, bounds, strict=True)
    ]
    free = np.ones(len(values), bool)
    unreached = Summit(point_of(charts, values), np.eye(len(values)), ~free, 0.0, False)
    return Peak(Atlas(function, values, free, charts), unreached, bounds)


def _climbed(function: Height, values: Array, bounds: Array, noise: float) -> Array:
    """In charts that know only the values' own sizes. One without bounds is centred on zero."""
    charts = []
    for value, (low, high) in zip(values, bounds, strict=True):
        room = min(value - low, high - value)
        size = (abs(value) if math.isinf(room) else room) or min(high - low, 1.0)
        charts.append(Chart.of(0.0 if math.isinf(room) else value, low, high, size / 4))
    atlas = Atlas(function, values, np.ones(len(values), bool), charts)
    point = roughly_highest(atlas, point_of(charts, values), 0.4, max(0.05, 2 * noise))
    return np.clip(atlas.values_at(point), *bounds.T)


def _surveyed(
    function: Height, values: Array, top: float, bounds: Array, drop: float
) -> tuple[Array, Array]:
    """Each parameter's spread with the others fixed, and the bounds that failures nearby set."""

    def along(i: int, step: float) -> float:
        moved = values.copy()
        moved[i] += step
        return function(moved) if bounds[i, 0] <= moved[i] <= bounds[i, 1] else math.nan

    spreads, narrowed = np.empty(len(values)), bounds.copy()
    for i, (value, (low, high)) in enumerate(zip(values, bounds, strict=True)):
        first = min(abs(value) / 10 or 0.1, (high - low) / 4)
        step, failures = spread_along(partial(along, i), top, first, drop)
        spreads[i] = step
        for failing in failures:
            if abs(failing) < 3 * step:
                narrowed[i, int(failing > 0)] = value + last_working(partial(along, i), failing)
    return spreads, np.where(np.diff(narrowed) > 0, narrowed, bounds)


def _refined(
    function: Height,
    values: Array,
    free: Array,
    spreads: Array,
    bounds: Array,
    precision: float,
    rng: np.random.Generator,
) -> Peak:
    """In charts that are fitted to the spreads. One without bounds is then nearly straight."""
    charts, steps = [], []
    for value, (low, high), spread in zip(values[free], bounds[free], spreads[free], strict=True):
        is_open = math.isinf(min(value - low, high - value))
        charts.append(chart := Chart.of(value, low, high, spread * (1e4 if is_open else 1)))
        inwards = math.copysign(min(spread, (high - low) / 2), chart.width)
        steps.append(abs(chart.coordinate(value + inwards) - chart.coordinate(value)) or 1.0)
    atlas = Atlas(function, values, free, charts)
    if not charts:
        return Peak(atlas, Summit(np.empty(0), np.eye(0), free[:0], 0.0, True), bounds)
    found = summit(atlas, point_of(charts, values[free]), np.array(steps), precision, rng)
    point = point_of(charts, values_at(charts, found.point))  # on the near side of every fold
    slopes = [c.slope(a) * c.slope(b) for c, a, b in zip(charts, found.point, point, strict=True)]
    axes = np.copysign(1.0, slopes)[:, None] * found.axes
    return Peak(atlas, found._replace(point=point, axes=axes), bounds)
