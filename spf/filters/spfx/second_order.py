"""A function to second order within each kernel, from its values alone."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import Gaussians
from spf.filters.spfx import constants
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import is_finite, wrapped
from spf.jit.matrices import add_multiple, dot, substitute_back, triangularize

ARM = math.sqrt(3)  # Gauss and Hermite's


class Quadrics(NamedTuple):
    """f(u) ≈ values + slopes · u + Σ bends × (ξᵢ ξⱼ − δᵢⱼ), where ξ is u whitened by a guess.

    `scatter` is a factor of the covariance of that sum, and of what it misses, over the guess. The
    readings come first, and then the state. Rows past those of `bends` are linear.
    """

    values: Array  # (f, K)
    slopes: Array  # (f, d, K)
    scatter: Array  # (t, t, K)
    bends: Array  # (pairs, t, K)
    pairs: Array  # (pairs, 2), the i ≤ j of each bend
    inside: Array  # (K,), the share of each guess that lay in the function's domain

    def then(self, linear: Gaussians) -> "Quadrics":
        return self._replace(
            values=np.concatenate([self.values, linear.means]),
            slopes=np.concatenate([self.slopes, linear.factors]),
        )

    def first(self, rows: int) -> Gaussians:
        """The prediction of the first outputs."""
        factors = np.concatenate([self.slopes[:rows], self.scatter[:rows, :rows]], axis=1)
        return Gaussians(self.values[:rows], factors)


def fit(
    function: Callable[[Array], Array], periods: Array, frame: Gaussians, guess: Gaussians
) -> Quadrics:
    """Over each `guess` at u, which its `frame` maps to the function's inputs."""
    size = len(guess.means)
    pairs, boost = _pairs(size)
    points = _stencil(*frame, *guess, pairs)
    found = function(points.reshape(len(points), -1))
    found = found.reshape(len(found), *points.shape[1:])
    values, slopes, scatter, bends, inside = _differences(found, periods, pairs, boost, *guess)
    return Quadrics(values, slopes, scatter, bends, pairs, inside)


@cache
def _pairs(size: int) -> tuple[Array, float]:
    """The squares and then the products. Of too many, a sample, with its scatter's boost."""
    products = np.argwhere(~np.tri(size, dtype=bool))
    sample = np.random.default_rng(0).permutation(products)[: constants.PRODUCTS_PER_UNKNOWN * size]
    pairs = np.concatenate([np.arange(size).repeat(2).reshape(-1, 2), sample])
    return pairs.astype(np.longlong), math.sqrt(len(products) / max(len(sample), 1))


@kernel("n K", "n d K", "d K", "d d K", "int pairs 2")
def _stencil(means: Buffer, factors: Buffer, centres: Buffer, roots: Buffer, pairs: Buffer) -> Any:
    """The centre, an arm ahead and behind on each axis, and a point for each pair.

    That of a product is at both arms. That of a square is half an arm ahead, and finds a cube.
    """
    size, rank, count = factors.shape
    points, arms = empty(size, 1 + 2 * rank + pairs.shape[0], count), scratch(rank, wide=True)
    for block in blocks(count):
        factor, centre, root = factors[..., block], centres[..., block], roots[..., block]
        for i in span(size):
            points[i, 0, block] = middle = means[i, block] + dot(factor[i], centre)
            arms.fill(0.0)
            for k in span(rank):
                add_multiple(arms, ARM * factor[i, k], root[k], k + 1)
            for k in span(rank):
                points[i, 1 + k, block] = middle + arms[k]
                points[i, 1 + rank + k, block] = middle - arms[k]
            for p in span(pairs.shape[0]):
                both = arms[pairs[p, 0]] + arms[pairs[p, 1]]
                points[i, 1 + 2 * rank + p, block] = middle + where(p < rank, 0.25, 1.0) * both
    return points


@kernel("f P K", "f", "int pairs 2", float, "d K", "d d K")
def _differences(
    found: Buffer, periods: Buffer, pairs: Buffer, boost: Any, centres: Buffer, roots: Buffer
) -> Any:
    (size, stencil, count), rank, terms = found.shape, centres.shape[0], pairs.shape[0]
    values = empty(size, count)
    slopes = empty(size, rank, count)
    scatters = empty(size, size, count)
    bends, inside = empty(terms, size, count), empty(count)
    slope, floors = scratch(size, rank, wide=True), scratch(size, wide=True)
    scatter = scratch(size, terms + rank, wide=True)
    for block in blocks(count):
        own, centre, root = found[..., block], centres[..., block], roots[..., block]
        inside[block] = _fill_in(own)
        for i in span(size):
            row, mean = own[i], Variable(own[i, 0])
            for p in span(1, stencil):
                row[p] = wrapped(row[p] - row[0], periods[i])
            ahead, behind, paired = row.after(1), row.after(1 + rank), row.after(1 + 2 * rank)
            for k in span(rank):
                odd, even = (ahead[k] - behind[k]) * 0.5, (ahead[k] + behind[k]) * 0.5
                slope[i, k], bend = odd * (1 / ARM), even * (1 / 3)
                mean += bend
                bends[k, i, block], scatter[i, k] = bend, math.sqrt(2) * bend
                scatter[i, terms + k] = (paired[k] - odd * 0.5 - even * 0.25) * (math.sqrt(128) / 9)
            for p in span(rank, terms):
                bend = (paired[p] - ahead[pairs[p, 0]] - ahead[pairs[p, 1]]) * (1 / 3)
                bends[p, i, block], scatter[i, p] = bend, boost * bend
            substitute_back(root, slope[i])  # from the units of ξ to those of u
            values[i, block], floors[i] = mean - dot(slope[i], centre), 2.0**-46 * abs(mean)
        slopes[..., block], scatters[..., block] = slope, triangularize(scatter, floors)
    return values, slopes, scatters, bends, inside


def _fill_in(values: Buffer) -> Any:
    """Give points outside the domain the values of one inside. Returns the share inside."""
    (size, stencil), inside = values.shape, Variable(0.0, wide=True)
    sums, spare = scratch(stencil, wide=True).fill(0.0), scratch(size, wide=True).fill(0.0)
    for i in span(size):
        add_multiple(sums, 0.0, values[i])
    for p in span(stencil):
        inside += is_finite(sums[p])
    with when((inside < stencil).any()):
        for i in span(size):
            for back in span(stencil):
                p = stencil - 1 - back
                spare[i] = where(is_finite(sums[p]), values[i, p], spare[i])
            for p in span(stencil):
                values[i, p] = where(is_finite(sums[p]), values[i, p], spare[i])
    return inside / stencil
