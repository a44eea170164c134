"""A prior or a noise whose components are independent `scipy.stats` distributions."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.errors import NotApplicable
from spf.base.lazy import cached_property
from spf.base.timing import one_off
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.distributions.univariate import ONE_SIGMA, Univariate, UnivariateMixture, is_normal
from spf.jit import Buffer, empty, kernel, span, when
from spf.jit.elementary import maximum, minimum
from spf.jit.matrices import LOG_2PI
from spf.numerics.elementary import arcsinh, exp, sinh

MAX_ALTERNATIVES = 16
_SCORES = 4 * sinh(np.linspace(-2.9, 2.9, 10_001))  # of the quantile table, to where Φ underflows
_PLACES = np.linspace(-20, 20, 2000)  # of the residual table: the arcsinh of each distance


class Independent(Noise):
    """Independent components, each with the methods of a frozen `scipy.stats` distribution."""

    def __init__(self, parts: Sequence[Univariate], any_size: bool = False) -> None:
        self.parts = tuple(parts)
        self.any_size = any_size
        self._marginals: dict[tuple[int, ...], Independent] = {}

    @property
    def size(self) -> int:
        return len(self.parts)

    @property
    def rank(self) -> int:
        return len(self.parts)

    @cached_property
    @one_off()
    def gaussian(self) -> Gaussian:
        """The Gaussian with the same moments or, failing those, median and central 68 %."""
        means, variances = np.array([part.stats("mv") for part in self.parts], dtype=float).T
        median, scale = self._median_and_scale
        exists = np.isfinite(variances)
        return Gaussian(np.where(exists, means, median), np.where(exists, variances, scale**2))

    @cached_property
    @one_off()
    def alternatives(self) -> Sequence[tuple[float, Noise]]:
        """Every choice of one part from each mixed component, unless there are too many."""
        choices = [
            list(zip(p.weights, p.parts, strict=True)) if type(p) is UnivariateMixture else [(1, p)]
            for p in self.parts
        ]
        if not 1 < math.prod(map(len, choices)) <= MAX_ALTERNATIVES:
            return [(1.0, self)]
        found: list[tuple[float, Noise]] = []
        for chosen in itertools.product(*choices):
            weights, parts = zip(*chosen, strict=True)
            noise = Independent(parts)
            is_gaussian = all(map(is_normal, parts))
            found.append((math.prod(weights), noise.gaussian if is_gaussian else noise))
        return found

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([part.rvs(size=count, random_state=rng) for part in self.parts])

    def log_density(self, points: Array) -> Array:
        return self._each("logpdf", points).sum(axis=0)

    def from_normal(self, normals: Array) -> Array:
        """The transform F⁻¹(Φ(z)), to about 1e-6 from a table, as SciPy's quantiles are slow."""
        pairs = zip(normals, self._quantiles, strict=True)
        return np.array([np.interp(row, _SCORES, table) for row, table in pairs])

    def jacobian(self, normals: Array) -> Array:
        """The Jacobians (N, n, n) of `from_normal`, which have φ(z) / p(x) on the diagonal."""
        log_densities = self._each("logpdf", self.from_normal(normals))
        return _diagonals(exp(-0.5 * (normals**2 + LOG_2PI) - log_densities))

    def residuals(self, errors: Array) -> tuple[Array, Array]:
        """The errors in standard normal units, and the Jacobians (N, m, m) of that transform."""
        median, scale = (column[:, None] for column in self._median_and_scale)
        distances = (errors - median) / scale
        places = (arcsinh(distances) - _PLACES[0]) / (_PLACES[1] - _PLACES[0])
        ratios, slopes = (_interpolate(table, places) for table in self._residual_tables)
        return ratios * distances, _diagonals(slopes / scale)

    def marginal(self, rows: Sequence[int]) -> "Independent":
        key = tuple(rows)
        if key not in self._marginals:
            self._marginals[key] = Independent([self.parts[row] for row in rows])
        return self._marginals[key]

    def repeated(self, size: int) -> "Independent":
        return self.marginal([0] * size) if self.any_size else self

    @cached_property
    def equally_informative(self) -> Gaussian:
        """The Gaussian with the same Fisher information about a shift, E[(d log p / dx)²]."""
        normals = np.tile(np.linspace(-6, 6, 2401), (self.size, 1))
        points = self.from_normal(normals)
        log_densities = self._each("logpdf", points)
        scores = np.diff(log_densities) / np.diff(points)
        terms = scores**2 * np.diff(scipy.special.ndtr(normals))
        information = terms.sum(axis=1)
        vanishes = log_densities[:, [0, -1]].max(axis=1) < log_densities.max(axis=1) - 5
        converges = terms[:, :200].sum(axis=1) + terms[:, -200:].sum(axis=1) < information / 50
        if not (vanishes & converges).all():
            raise NotApplicable(
                "a noise density with a sharp edge has no finite Fisher information"
            )
        return Gaussian(self.mean, 1 / information)

    @cached_property
    @one_off()
    def _quantiles(self) -> list[Array]:
        tables = {part: _quantiles(part) for part in dict.fromkeys(self.parts)}
        return [tables[part] for part in self.parts]

    @cached_property
    @one_off()
    def _median_and_scale(self) -> tuple[Array, Array]:
        levels = np.tile([1 - ONE_SIGMA, 0.5, ONE_SIGMA], (self.size, 1))
        low, median, high = self._each("ppf", levels).T
        return median, (high - low) / 2

    @cached_property
    @one_off()
    @np.errstate(all="ignore")
    def _residual_tables(self) -> tuple[Array, Array]:
        """Tables of residual ÷ distance from the median, and of the residual's slope.

        The normal score Φ⁻¹(F(e)) tames heavy tails. Where tails are light or cut off it would
        blow up, so the plain distance takes over. A table is accurate enough to guide a search.
        """
        median, scale = (column[:, None] for column in self._median_and_scale)
        distances = sinh(_PLACES)
        errors = median + scale * distances
        tail = np.where(distances < 0, self._each("cdf", errors), self._each("sf", errors))
        ratios = np.fmin(1, -scipy.special.ndtri(np.where(tail > 0, tail, np.nan)) / abs(distances))
        return ratios, np.gradient(ratios * distances, distances, axis=1)

    def _each(self, method: str, rows: Array) -> Array:
        return np.array([getattr(p, method)(row) for p, row in zip(self.parts, rows, strict=True)])


@np.errstate(all="ignore")
def _quantiles(part: Univariate) -> Array:
    """The quantiles at the `_SCORES`, each from its nearer tail, so that none rounds to 1."""
    tails = scipy.special.ndtr(-abs(_SCORES))
    return np.append(part.ppf(tails[_SCORES < 0]), part.isf(tails[_SCORES >= 0]))


def _diagonals(rows: Array) -> Array:
    """A diagonal matrix (N, n, n) for each column."""
    matrices = np.zeros((len(rows) ** 2, rows.shape[1]))
    matrices[:: len(rows) + 1] = rows
    return matrices.reshape(len(rows), *rows.shape).transpose(2, 0, 1)


@kernel("n entries", "n N")
def _interpolate(tables: Buffer, places: Buffer) -> Any:
    """Interpolate each row's table at fractional positions, held at its ends. NaN stays NaN."""
    (size, count), last = places.shape, tables.shape[1] - 1
    values = empty(size, count)
    with when(last > 0):
        for row in span(size):
            for i in span(count):
                place = minimum(last, maximum(0.0, places[row, i]))
                entry = minimum(place.truncated(), last - 1)
                low, high = tables[row, entry], tables[row, entry + 1]
                values[row, i] = low + (place - entry) * (high - low)
    return values
