"""The search for further local maxima, by local searches from dispersed starts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import combinations, islice

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.fitting.optimisation.local import LocalMaximum, nelder_mead
from spf.fitting.optimisation.objective import Evaluation, Objective, is_within

Quantiles = Callable[[Array], Array]  # from probabilities to values, a column for each parameter

DEFAULT_STARTS, MAX_STARTS = 6, 1000
MAX_DEPTH = 12.0  # a maximum that lies further below the highest is not kept
COARSE, FINE = 12, 512  # points in a scan along one parameter: at least, and where it is rugged
MIN_SCANNED = 96  # points in the first scans along all the parameters together
NEARBY = 10.0  # standard errors, the scale of a scan around a maximum
VALLEY_PROBES = 0.47, 0.21, 0.83  # of the way between maxima; uneven, as those may be periodic
TRIES_PER_START = 32  # as the model may fail at most of the dispersed points


def truncated_cauchy(centre: Array, scale: Array, bounds: Array) -> Quantiles:
    """The quantile functions of Cauchy distributions, cut at the bounds and at eight scales."""
    low, high = np.arctan(np.clip((bounds.T - centre) / scale, -8, 8))
    return lambda p: np.clip(centre + scale * np.tan(low + p * (high - low)), *bounds.T)


@dataclass
class Multistart:
    """Collects distinct local `maxima`. The starts are dispersed by the `quantiles`."""

    objective: Objective
    bounds: Array
    quantiles: Quantiles
    rng: np.random.Generator
    maxima: list[Evaluation] = field(default_factory=list)
    noise: float = 0.0

    def search_around(self, found: LocalMaximum, searches: int) -> list[Evaluation]:
        """Records a maximum, runs so many local searches, and returns the new maxima.

        Up to half of them start from the best variations of `found` that lie in no known basin.
        The others start from a Sobol sequence.
        """
        self.noise = found.newton.noise
        self.maxima.append(Evaluation(found.log_density, found.values))
        if not searches:
            return []
        variations = sorted(self._variations(found), key=lambda each: -each.log_density)
        known, done = len(self.maxima), 0
        for start in islice(filter(self._is_new, variations[: 4 * searches]), (searches + 1) // 2):
            self._search_from(start)
            done += 1
        for start in islice(self._sobol_starts(searches), searches - done):
            self._search_from(start)
        return self.maxima[known:]

    @property
    def margin(self) -> float:
        """The least difference of two log densities that counts."""
        return 0.02 + 4 * self.noise

    def _evaluate(self, values: Array) -> Evaluation:
        return Evaluation(self.objective.log_density(values), values)

    def _variations(self, found: LocalMaximum) -> Iterator[Evaluation]:
        """The maximum with one parameter moved, with all signs changed, or with two exchanged.

        These find the side lobes of a frequency, a free sign and a mixture's switched labels.
        """
        values, (low, high) = found.values, self.bounds.T
        stds = np.fmax(np.linalg.norm(found.factor, axis=1), np.spacing(abs(values)))
        lower, upper = self.quantiles(np.repeat([[0.25], [0.75]], len(values), axis=1))
        near = truncated_cauchy(values, np.fmin(NEARBY * stds, (upper - lower) / 2), self.bounds)
        for i in np.flatnonzero(found.free).tolist():
            maxima = self._scan(values, i, near, max(COARSE, MIN_SCANNED // len(values)))
            yield from self._scan(values, i, near, FINE) if len(maxima) > 1 else maxima
        yield self._evaluate(np.where((low <= -values) & (-values <= high), -values, values))
        for i, j in combinations(range(len(values)), 2):
            exchanged = values.copy()
            exchanged[[i, j]] = values[[j, i]]
            if is_within(exchanged, self.bounds):
                yield self._evaluate(exchanged)

    def _scan(self, values: Array, i: int, near: Quantiles, count: int) -> list[Evaluation]:
        """The other local maxima along parameter i, on a wide grid and on one `near` the values."""
        grid = values[[i]]
        for quantiles, n in (self.quantiles, count), (near, COARSE):
            probabilities = np.repeat((np.arange(n)[:, None] + 0.5) / n, len(values), axis=1)
            grid = np.union1d(grid, quantiles(probabilities)[:, i])
        line = [self._evaluate(np.where(np.arange(len(values)) == i, v, values)) for v in grid]
        padded = [-math.inf, *(each.log_density for each in line), -math.inf]
        peaks, _ = scipy.signal.find_peaks(padded, prominence=2 * self.margin)
        return [line[k] for k in peaks - 1 if grid[k] != values[i]]

    def _sobol_starts(self, searches: int) -> Iterator[Evaluation]:
        sequence = scipy.stats.qmc.Sobol(len(self.bounds), rng=self.rng)
        probabilities = sequence.random_base2(math.ceil(math.log2(TRIES_PER_START * searches)))
        starts = map(self._evaluate, self.quantiles(probabilities))
        return (start for start in starts if start.log_density > -math.inf)

    def _search_from(self, point: Evaluation) -> None:
        """Searches roughly, and then closely if that comes near a new maximum."""
        lowest = max(known.log_density for known in self.maxima) - MAX_DEPTH
        for tolerance in 0.1, 1e-3:
            tolerance = max(tolerance, 2 * self.noise)
            values = nelder_mead(self.objective.log_density, point.values, self.bounds, tolerance)
            point = self._evaluate(values)
            if not (point.log_density > lowest and self._is_new(point)):
                return
        self.maxima.append(point)

    def _is_new(self, point: Evaluation) -> bool:
        """Whether each known maximum is lower than the point, or else lies beyond a valley."""

        def is_distinct(known: Evaluation) -> bool:
            if point.log_density > known.log_density + self.margin:
                return True
            valley = min(point.log_density, known.log_density) - self.margin
            probes = (known.values + t * (point.values - known.values) for t in VALLEY_PROBES)
            return any(self.objective.log_density(values) < valley for values in probes)

        return point.log_density > -math.inf and all(map(is_distinct, self.maxima))
