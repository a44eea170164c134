"""Distributions of one variable, behind the methods of a frozen `scipy.stats` one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.base.timing import one_off
from spf.numerics.elementary import arcsinh, log, log_sum_exp, sinh
from spf.numerics.linalg import product

ONE_SIGMA = 0.8413447460685429  # Φ(1)
TABLE_CELLS = 8000
TABLE_REACH = 20.0  # the arcsinh of its greatest distance from the median, in spreads
FEW_VALUES = 4  # are not worth making a table for

Univariate: TypeAlias = Any  # a frozen `scipy.stats` distribution, or one of the classes here


class RandomVariable:
    """Adapts a SciPy random variable such as `Uniform(a=0, b=1)`, or one `item` of an array."""

    def __init__(self, variable: Any, item: int | None = None) -> None:
        self.variable, self.item = variable, item

    def logpdf(self, x: Array) -> Array:
        return self._at("logpdf", x)

    def cdf(self, x: Array) -> Array:
        return self._at("cdf", x)

    def sf(self, x: Array) -> Array:
        return self._at("ccdf", x)

    def ppf(self, level: Array) -> Array:
        return self._at("icdf", level)

    def isf(self, level: Array) -> Array:
        return self._at("iccdf", level)

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return self._own(self.variable.sample(size, rng=random_state))

    def stats(self, _: str) -> tuple[Array, Array]:
        return self._own(self.variable.mean()), self._own(self.variable.variance())

    def _at(self, method: str, x: Array) -> Array:
        x = np.asarray(x) if self.item is None else np.asarray(x)[..., None]
        return self._own(getattr(self.variable, method)(x))

    def _own(self, values: Array) -> Array:
        return values if self.item is None else values[..., self.item]


class QuantileTable(NamedTuple):
    """Points x and their normal scores Φ⁻¹(F(x)), with linear interpolation between them."""

    points: Array
    scores: Array

    @classmethod
    def of(cls, points: Array, below: Array, above: Array) -> "QuantileTable":
        """Make the table from the probabilities `below` and `above` each point."""
        tails = scipy.special.ndtri(np.clip(np.minimum(below, above), 1e-300, 0.5))
        return cls(points, np.maximum.accumulate(np.where(below < above, tails, -tails)))

    def at(self, scores: Array) -> Array:
        return np.interp(scores, self.scores, self.points)

    def score(self, points: Array) -> Array:
        return np.interp(points, self.points, self.scores, -np.inf, np.inf)


class Tabulated:
    """A distribution whose every quantile SciPy would find by a search, such as von Mises'.

    What SciPy has no formula for comes from a table of the density, made when it is first needed.
    """

    def __init__(self, frozen: Univariate) -> None:
        self.frozen, self.logpdf = frozen, frozen.logpdf

    def ppf(self, level: Array) -> Array:
        table = self._table_for(level)
        return table.at(scipy.special.ndtri(level)) if table else self.frozen.ppf(level)

    def isf(self, level: Array) -> Array:
        table = self._table_for(level)
        return table.at(-scipy.special.ndtri(level)) if table else self.frozen.isf(level)

    def cdf(self, x: Array) -> Array:
        table = self._table_for(x)
        return scipy.special.ndtr(table.score(x)) if table else self.frozen.cdf(x)

    def sf(self, x: Array) -> Array:
        table = self._table_for(x)
        return scipy.special.ndtr(-table.score(x)) if table else self.frozen.sf(x)

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        if has_formula(self.frozen, "_rvs") or not self._table:
            return self.frozen.rvs(size=size, random_state=random_state)
        return self._table.at(random_state.standard_normal(size))

    def stats(self, moments: str) -> tuple[float, float]:
        if has_formula(self.frozen, "_stats") or not self._table:
            return self.frozen.stats(moments)
        edges, scores = self._table
        middles, tails = (edges[1:] + edges[:-1]) / 2, scipy.special.ndtr(-abs(scores))
        is_in_one_tail = scores[1:] * scores[:-1] > 0
        masses = np.where(is_in_one_tail, abs(np.diff(tails)), 1 - tails[1:] - tails[:-1])
        mean = product(middles, masses)
        squares = masses * (middles - mean) ** 2
        # If the far tail still adds to the variance, the integral does not converge.
        is_far = abs(middles - mean) > 1e4 * np.ptp(self._table.at(np.array([0, 1])))
        return mean, squares.sum() if squares[is_far].sum() < squares.sum() / 100 else np.inf

    def _table_for(self, values: Array) -> QuantileTable | None:
        return self._table if np.size(values) > FEW_VALUES else None

    @cached_property
    @one_off()
    @np.errstate(all="ignore")
    def _table(self) -> QuantileTable | None:
        """A table by the midpoint rule, or None if it would not hold all the probability."""
        frozen = self.frozen
        median, support = frozen.median(), np.array(frozen.support())
        spread = float(frozen.ppf(ONE_SIGMA) - frozen.ppf(1 - ONE_SIGMA)) / 2
        if frozen.dist.name == "vonmises":  # its density repeats for ever
            support = median + np.array([-np.pi, np.pi])
        reach = np.clip(arcsinh((support - median) / spread), -TABLE_REACH, TABLE_REACH)
        places = np.linspace(reach[0], reach[1], 2 * TABLE_CELLS + 1)
        edges, middles = (median + spread * sinh(places[first::2]) for first in (0, 1))
        try:
            masses = frozen.pdf(middles) * np.diff(edges)
        except (ArithmeticError, ValueError):
            return None
        if not abs(masses.sum() - 1) < 1e-5:
            return None
        masses /= masses.sum()
        below, above = np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)
        return QuantileTable.of(edges, below, above)


def with_fast_quantiles(frozen: Univariate) -> Univariate:
    return frozen if has_formula(frozen, "_ppf") else Tabulated(frozen)


def has_formula(frozen: Univariate, hook: str) -> bool:
    """Whether it overrides one of the methods that SciPy documents for subclasses."""
    return getattr(type(frozen.dist), hook) is not getattr(scipy.stats.rv_continuous, hook)


class UnivariateMixture:
    """A `Mixture` of one variable as an item of a list, where it needs quantiles of its own."""

    def __init__(self, weights: Array, parts: Sequence[Univariate]) -> None:
        self.weights, self.parts = weights, parts

    @cached_property
    @one_off()
    def quantiles(self) -> QuantileTable:
        tails = scipy.special.ndtr(np.linspace(-9, 0, 1000))
        points = np.unique([(part.ppf(tails), part.isf(tails)) for part in self.parts])
        points = points[np.isfinite(points)]
        return QuantileTable.of(points, self.cdf(points), self.sf(points))

    def ppf(self, level: Array) -> Array:
        return self.quantiles.at(scipy.special.ndtri(level))

    def isf(self, level: Array) -> Array:
        return self.quantiles.at(-scipy.special.ndtri(level))

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return self.quantiles.at(random_state.standard_normal(size))

    def logpdf(self, x: Array) -> Array:
        pairs = zip(log(self.weights), self.parts, strict=True)
        return log_sum_exp(np.array([log_weight + part.logpdf(x) for log_weight, part in pairs]))

    def cdf(self, x: Array) -> Array:
        return product(self.weights, [part.cdf(x) for part in self.parts])

    def sf(self, x: Array) -> Array:
        return product(self.weights, [part.sf(x) for part in self.parts])

    def stats(self, _: str) -> tuple[float, float]:
        means, variances = np.array([part.stats("mv") for part in self.parts], dtype=float).T
        mean = product(self.weights, means)
        return mean, product(self.weights, variances + (means - mean) ** 2)


def is_normal(scalar: Univariate) -> bool:
    return getattr(getattr(scalar, "dist", None), "name", "") == "norm"
