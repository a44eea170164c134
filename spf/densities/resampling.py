"""Ways to choose `count` parents by weight. Each is unbiased, O(N) and sorted."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from spf.arrays import Array

Scheme = Literal["systematic", "stratified", "multinomial", "residual"]


def systematic(weights: Array, count: int, rng: np.random.Generator) -> Array:
    edges = _edges(weights, count)
    edges -= rng.random()
    return _parents(np.ceil(edges, out=edges), count)


def stratified(weights: Array, count: int, rng: np.random.Generator) -> Array:
    edges = _edges(weights, count)
    strata = np.minimum(edges.astype(np.intp), count - 1)
    return _parents(strata + (rng.random(count)[strata] < edges - strata), count)


def multinomial(weights: Array, count: int, rng: np.random.Generator) -> Array:
    alive = np.flatnonzero(weights)  # NumPy gives any rounding remainder to the last category
    return alive.repeat(rng.multinomial(count, weights[alive] / weights.sum()))


def residual(weights: Array, count: int, rng: np.random.Generator) -> Array:
    remainders, whole = np.modf(weights * count)
    children = whole.astype(np.intp)
    if left := count - children.sum():
        children += np.bincount(multinomial(remainders, left, rng), minlength=len(weights))
    return np.arange(len(weights)).repeat(children)


SCHEMES: dict[str, Callable[[Array, int, np.random.Generator], Array]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)
}


def _edges(weights: Array, count: int) -> Array:
    edges = weights.cumsum()
    edges /= edges[-1]
    edges *= count
    return edges


def _parents(children_so_far: Array, count: int) -> Array:
    """Child j's parent is the number of parents whose children all come before j."""
    last_children = np.bincount(children_so_far.astype(np.intp), minlength=count + 1)[:count]
    return last_children.cumsum(out=last_children)
