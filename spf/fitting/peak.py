"""The highest point of a function of bounded parameters, whatever their sizes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.fitting.objective import Objective, Restriction
from spf.fitting.region import Region
from spf.fitting.search import Height, roughly_highest
from spf.fitting.surface import Summit, is_noisy, summit
from spf.fitting.survey import Survey, surveyed
from spf.fitting.transforms import Chart, point_of, values_at

RESTARTS = 4
NEAR = 2.0  # the most that the last part of a climb may gain, or its scales were not the top's
STRAIGHT = 1e4  # spreads, as the unit of a chart that should not bend near the peak
AVERAGED = 8  # runs, for the height of a noisy peak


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
    """`bounds` and `spreads` are its survey's. A parameter that is not free has no effect.

    `region` is there if a slanted edge is near.
    """

    atlas: Atlas
    summit: Summit
    bounds: Array
    spreads: Array
    region: Region | None = None
    height: float = math.nan

    @cached_property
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

    @cached_property
    def is_at_edge(self) -> Array:
        """For each parameter, whether a small change in it alone crosses an edge."""
        crosses = np.zeros(len(self.bounds), bool)
        if self.region:
            crosses[self.atlas.free] = self.region.is_at_edge(self.values[self.atlas.free])
        return crosses


def peak(
    objective: Objective,
    start: Array,
    bounds: Array,
    rng: np.random.Generator,
    precision: float = 0.03,
) -> Peak:
    """The top of the hill that `start` is on."""
    function = objective.height
    values, best, highest, noise = start, start, -math.inf, 0.0
    for _ in range(RESTARTS):
        values = climbed(function, values, bounds, max(0.05, 2 * noise))
        noise = noise if math.isinf(measured := objective.noise(values)) else measured
        before = _if_it_works(function, values)
        if before > highest:
            best, highest = values, before
        survey = surveyed(function, values, before, bounds, max(0.5, 8 * noise))
        values = np.where(np.isfinite(survey.spreads), values, start)
        if survey.is_by_an_edge:
            found = _by_the_edge(objective, values, survey, noise, precision, rng)
        else:
            found = _refined(function, values, survey, precision, rng)
        values = found.values
        after, margin = _if_it_works(function, values), NEAR + 3 * noise
        if not after > highest - 2 * margin:
            found, values = _stranded(function, best, bounds), best
        elif found.summit.is_reached and after < before + margin:
            break
    logs = [function(values) for _ in range(AVERAGED if found.summit.noise > 1e-4 else 1)]
    return replace(found, height=float(scipy.special.logsumexp(logs) - math.log(len(logs))))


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
    spreads = np.array([chart.unit for chart in charts])
    return Peak(Atlas(function, values, free, charts), unreached, bounds, spreads)


def climbed(function: Height, values: Array, bounds: Array, tolerance: float) -> Array:
    """Values near the top, found in charts that know only the sizes of the values themselves."""
    charts = []
    for value, (low, high) in zip(values, bounds, strict=True):
        room = min(value - low, high - value)
        size = (abs(value) if math.isinf(room) else room) or min(high - low, 1.0)
        charts.append(Chart.of(0.0 if math.isinf(room) else value, low, high, size / 4))
    atlas = Atlas(function, values, np.ones(len(values), bool), charts)
    point = roughly_highest(atlas, point_of(charts, values), 0.4, tolerance)
    return np.clip(atlas.values_at(point), *bounds.T)


def _by_the_edge(
    objective: Objective,
    values: Array,
    survey: Survey,
    noise: float,
    precision: float,
    rng: np.random.Generator,
) -> Peak:
    """The peak near a slanted edge. One that lies on it has the axes of its region."""
    free = np.isfinite(survey.spreads)
    function = Restriction(objective, values, free, survey.bounds[free])
    top, axes = values[free], np.diag(survey.spreads[free])
    for _ in range(2):  # the second time, the axes are those of the top
        region = Region.around(function, top, axes, noise, rng)
        top, axes = region.highest(top), region.axes
    values = function.whole(top)
    if not (is_noisy(noise) or region.is_at_edge(top).any()):
        return replace(_refined(objective.height, values, survey, precision, rng), region=region)
    units = STRAIGHT * np.linalg.norm(axes, axis=1)
    atlas = Atlas(objective.height, values, free, [*map(Chart, top, units)])
    found = Summit(0 * top, axes / units[:, None], np.zeros(len(top), bool), noise, True)
    return Peak(atlas, found, survey.bounds, survey.spreads, region)


def _refined(
    function: Height, values: Array, survey: Survey, precision: float, rng: np.random.Generator
) -> Peak:
    """In charts that are fitted to the spreads. One without bounds is then nearly straight."""
    spreads, bounds, free = survey.spreads, survey.bounds, np.isfinite(survey.spreads)
    charts, steps = [], []
    for value, (low, high), spread in zip(values[free], bounds[free], spreads[free], strict=True):
        is_open = math.isinf(min(value - low, high - value))
        charts.append(chart := Chart.of(value, low, high, spread * (STRAIGHT if is_open else 1)))
        inwards = math.copysign(min(spread, (high - low) / 2), chart.width)
        steps.append(abs(chart.coordinate(value + inwards) - chart.coordinate(value)) or 1.0)
    atlas = Atlas(function, values, free, charts)
    if not charts:
        return Peak(atlas, Summit(np.empty(0), np.eye(0), free[:0], 0.0, True), bounds, spreads)
    found = summit(atlas, point_of(charts, values[free]), np.array(steps), precision, rng)
    point = point_of(charts, values_at(charts, found.point))  # on the near side of every fold
    slopes = [c.slope(a) * c.slope(b) for c, a, b in zip(charts, found.point, point, strict=True)]
    axes = np.copysign(1.0, slopes)[:, None] * found.axes
    return Peak(atlas, found._replace(point=point, axes=axes), bounds, spreads)
