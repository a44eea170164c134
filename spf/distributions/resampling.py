"""Resampling: ways to choose M = `count` parents from particles with the weights wᵢ.

Each gives particle i an average of M wᵢ children, takes linear time, and returns the parents in
order. F is the cumulative sum of the weights. Douc, Cappé and Moulines (2005) compare the four.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, when
from spf.jit.elementary import clip, maximum, minimum
from spf.jit.values import INT64, from_lanes, intrinsic

Scheme = Literal["systematic", "stratified", "multinomial", "residual"]


def systematic(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Child j has the parent F⁻¹((j + U) / M), with one uniform U for all."""
    return _one_to_a_stratum(weights, np.array([rng.random()]), count)


def stratified(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Child j has the parent F⁻¹((j + Uⱼ) / M), with a uniform Uⱼ of its own."""
    return _one_to_a_stratum(weights, rng.random(count), count)


def multinomial(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Each child chooses its parent independently."""
    alive = np.flatnonzero(weights)  # NumPy gives any rounding remainder to the last category
    return alive.repeat(rng.multinomial(count, weights[alive] / weights.sum()))


def residual(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Particle i gets ⌊M wᵢ⌋ children, and the rest are multinomial in what remains."""
    remainders, whole = np.modf(weights * count)
    children = whole.astype(np.intp)
    if left := count - children.sum():
        children += np.bincount(multinomial(remainders, left, rng), minlength=len(weights))
    return np.arange(len(weights)).repeat(children)


def without_copies(
    priorities: Array, count: int, rng: np.random.Generator, keys: Array | None = None
) -> tuple[Array, Array]:
    """Keep at most `count` particles, none twice (Fearnhead and Clifford, 2003).

    Particle i is kept with the chance pᵢ = min(1, qᵢ / c), for its priority qᵢ, where c makes those
    sum to `count`. The choice is stratified along any `keys`. It returns the particles that are
    kept and their pᵢ, by which their weights are to be divided.
    """
    if np.count_nonzero(priorities) <= count:
        chosen = np.flatnonzero(priorities)
        return chosen, np.ones(len(chosen))
    order = np.argsort(-priorities, kind="stable")
    # Entry k is the value of c if exactly k particles are certain to be kept.
    thresholds = priorities[order[::-1]].cumsum()[::-1][:count] / np.arange(count, 0, -1)
    certain = int((priorities[order[:count]] <= thresholds).argmax())
    rest = order[certain:]
    rest = np.sort(rest) if keys is None else rest[np.argsort(keys[rest], kind="stable")]
    chosen = np.append(order[:certain], rest[systematic(priorities[rest], count - certain, rng)])
    return chosen, np.minimum(priorities[chosen] / thresholds[certain], 1)


SCHEMES: dict[str, Callable[[Array, int, np.random.Generator], Array]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)
}


def emit_one_to_a_stratum(weights: Buffer, places: Buffer, count: Any) -> Any:
    """Child j falls `places[j]` of the way through its stratum. The last place serves the rest.

    Each parent marks its first child, and a running maximum fills in the rest. That avoids an inner
    loop, whose length the processor could not predict.
    """
    (size,), last_place = weights.shape, places.shape[0] - 1
    before, first_children = scratch(size), scratch(size, kind=INT64)
    marks, total, latest = scratch(count + 1, kind=INT64).fill(0), Variable(0.0), Variable(0)
    for i in span(size):
        before[i] = total
        total += weights[i]
    with when(last_place >= 0):
        for block in blocks(size):
            edge = clip(before[block] / total * count, 0.0, 1.0 * count)
            stratum, place = intrinsic("floor", edge), Variable(places[0], wide=True)
            with when(last_place > 0):
                own = [minimum(each.truncated(), last_place) for each in stratum.lanes()]
                place.set(from_lanes([places[each] for each in own]))
            first_child = minimum(stratum + (place < edge - stratum), 1.0 * count)
            first_children[block] = (first_child + 2.0**52).bits() & (2**52 - 1)
        for i in span(size):
            marks[first_children[i]] = i
    parents = empty(count, kind=INT64)
    for child in span(count):
        latest.set(maximum(marks[child], latest))
        parents[child] = latest
    return parents


_one_to_a_stratum = kernel("N", "strata", int)(emit_one_to_a_stratum)


@kernel("n N", "int M", "M")
def shuffled_columns(points: Buffer, chosen: Buffer, levels: Buffer) -> Any:
    """The chosen columns in random order, by a Fisher-Yates shuffle with the uniform `levels`."""
    (size, count), (draws,) = points.shape, chosen.shape
    order, result = scratch(draws, kind=INT64).fill(0), empty(size, draws)
    for m in span(draws):
        other = minimum(maximum((levels[m] * (m + 1)).truncated(), 0), m)
        order[m] = order[other]
        order[other] = minimum(maximum(chosen[m], 0), count - 1)
    for i in span(size * (count > 0)):
        for m in span(draws):
            result[i, m] = points[i, order[m]]
    return result
