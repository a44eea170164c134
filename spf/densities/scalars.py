"""Distributions of one variable, behind the methods of a frozen `scipy.stats` one."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from spf.arrays import Array, log_sum_exp
from spf.clock import one_off

ONE_SIGMA = 0.8413447460685429  # Φ(1)
CELLS = 8000
FURTHEST = 20.0  # of a table, as the arcsinh of the distance from the median in spreads


class NewStyle:
    """One of SciPy's random variables, such as `Uniform(a=0, b=1)`, or one `item` of several."""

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

    def support(self) -> tuple[Array, ...]:
        return tuple(map(self._own, self.variable.support()))

    def _at(self, method: str, x: Array) -> Array:
        x = np.asarray(x) if self.item is None else np.asarray(x)[..., None]
        return self._own(getattr(self.variable, method)(x))

    def _own(self, values: Array) -> Array:
        return values if self.item is None else values[..., self.item]


class Quantiles(NamedTuple):
    """Points against their normal scores Φ⁻¹(F(x)), between which lines serve."""

    points: Array
    scores: Array

    @classmethod
    def of(cls, points: Array, below: Array, above: Array) -> "Quantiles":
        tails = scipy.special.ndtri(np.clip(np.minimum(below, above), 1e-300, 0.5))
        return cls(points, np.maximum.accumulate(np.where(below < above, tails, -tails)))

    def at(self, scores: Array) -> Array:
        return np.interp(scores, self.scores, self.points)

    def score(self, points: Array) -> Array:
        return np.interp(points, self.points, self.scores, -np.inf, np.inf)


class _FromTable:
    quantiles: Any

    def ppf(self, level: Array) -> Array:
        return self.quantiles.at(scipy.special.ndtri(level))

    def isf(self, level: Array) -> Array:
        return self.quantiles.at(-scipy.special.ndtri(level))

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return self.quantiles.at(random_state.standard_normal(size))


class Tabulated(_FromTable):
    """A distribution whose every quantile SciPy would find by a search, such as von Mises'."""

    def __init__(self, frozen: Any, edges: Array, masses: Array) -> None:
        self.logpdf, self.support = frozen.logpdf, frozen.support
        below, above = np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)
        self.quantiles = Quantiles.of(edges, below, above)
        middles = (edges[1:] + edges[:-1]) / 2
        squares = masses * (middles - middles @ masses) ** 2
        converges = squares[abs(middles - middles @ masses) > 1e4 * _spread(self)].sum() < (
            1e-2 * squares.sum()
        )
        self._moments = middles @ masses, squares.sum() if converges else np.inf

    def cdf(self, x: Array) -> Array:
        return scipy.special.ndtr(self.quantiles.score(x))

    def sf(self, x: Array) -> Array:
        return scipy.special.ndtr(-self.quantiles.score(x))

    def stats(self, _: str) -> tuple[float, float]:
        return self._moments


@one_off()
@np.errstate(all="ignore")
def quickened(frozen: Any) -> Any:
    """A `Tabulated` in place of a slow distribution, if the table holds all its probability."""
    if type(frozen.dist)._ppf is not scipy.stats.rv_continuous._ppf:  # the hook for subclasses
        return frozen
    median, spread = frozen.median(), _spread(frozen)
    support = np.array(frozen.support())
    if frozen.dist.name == "vonmises":  # its density repeats for ever
        support = median + np.array([-np.pi, np.pi])
    reach = np.clip(np.arcsinh((support - median) / spread), -FURTHEST, FURTHEST)
    places = np.linspace(reach[0], reach[1], 2 * CELLS + 1)
    edges, middles = (median + spread * np.sinh(places[first::2]) for first in (0, 1))
    try:
        masses = frozen.pdf(middles) * np.diff(edges)
    except (ArithmeticError, ValueError):
        return frozen
    return (
        Tabulated(frozen, edges, masses / masses.sum()) if abs(masses.sum() - 1) < 1e-5 else frozen
    )


def _spread(scalar: Any) -> float:
    return float(scalar.ppf(ONE_SIGMA) - scalar.ppf(1 - ONE_SIGMA)) / 2


class ScalarMixture(_FromTable):
    """A mixture that is one component among independent ones."""

    def __init__(self, weights: Array, parts: Sequence[Any]) -> None:
        self.weights, self.parts = weights, parts

    @cached_property
    @one_off()
    def quantiles(self) -> Quantiles:
        tails = scipy.special.ndtr(np.linspace(-9, 0, 1000))
        points = np.unique([(part.ppf(tails), part.isf(tails)) for part in self.parts])
        points = points[np.isfinite(points)]
        return Quantiles.of(points, self.cdf(points), self.sf(points))

    def logpdf(self, x: Array) -> Array:
        pairs = zip(np.log(self.weights), self.parts, strict=True)
        return log_sum_exp(np.array([log_weight + part.logpdf(x) for log_weight, part in pairs]))

    def cdf(self, x: Array) -> Array:
        return self.weights @ [part.cdf(x) for part in self.parts]

    def sf(self, x: Array) -> Array:
        return self.weights @ [part.sf(x) for part in self.parts]

    def stats(self, _: str) -> tuple[float, float]:
        means, variances = np.array([part.stats("mv") for part in self.parts], dtype=float).T
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean) ** 2)

    def support(self) -> tuple[float, float]:
        ends = np.array([part.support() for part in self.parts])
        return ends.min(), ends.max()


def is_normal(scalar: Any) -> bool:
    return getattr(getattr(scalar, "dist", None), "name", "") == "norm"
