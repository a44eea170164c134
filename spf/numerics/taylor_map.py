"""Taylor maps as plain coefficient arrays: evaluation and inversion."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, ModelError
from spf.base.lazy import cached_property
from spf.base.timing import one_off
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, when
from spf.jit.elementary import smaller
from spf.jit.matrices import add_multiple, dot, multiply
from spf.numerics.linalg import identity, invert, inverted, product

MOST_TERMS = 2000
WORST_CONDITION = 1e10


def count_terms(variables: int, order: int) -> int:
    return math.comb(variables + order, order)


def check_size(variables: int, order: int) -> None:
    if (terms := count_terms(variables, order)) > MOST_TERMS:
        raise ModelError(
            f"a Taylor map of order {order} in {variables} variables has {terms:,} terms, and the "
            f"limit is {MOST_TERMS:,}: lower `order` or `prediction_order`"
        )


class Monomials:
    """All monomials up to an order, by rising degree: 1, x₀, x₁, x₀², x₀x₁, ..."""

    def __init__(self, variables: int, order: int) -> None:
        check_size(variables, order)
        words = [
            word
            for degree in range(order + 1)
            for word in combinations_with_replacement(range(variables), degree)
        ]
        position = {word: i for i, word in enumerate(words)}
        self.variables, self.order, self.count = variables, order, len(words)
        self.exponents = np.array([[word.count(v) for v in range(variables)] for word in words])
        self.factorials = np.array(
            [math.prod(map(math.factorial, row)) for row in self.exponents.tolist()], float
        )
        # Each monomial is an earlier one times a variable.
        self.recipes = np.array(
            [(position[word[:-1]], sum(word[-1:])) for word in words], np.longlong
        )
        self._words, self._position = words, position

    @cached_property
    @one_off()
    def products(self) -> Array:
        """Rows (i, j, k), for all monomials but the constant such that i times j is k."""
        found = [
            (i, j, self._position[tuple(sorted(a + self._words[j]))])
            for i, a in enumerate(self._words)
            for j in range(1, count_terms(self.variables, self.order - len(a)) if a else 0)
        ]
        return np.array(found, np.longlong).reshape(-1, 3)


monomials = lru_cache(maxsize=32)(Monomials)


@dataclass
class TaylorMap:
    """x ↦ coefficients · monomials(transform · (x − centre))."""

    basis: Monomials
    centre: Array
    coefficients: Array
    transform: Array | None = None

    def __call__(self, points: Array) -> Array:
        return self.values(points)

    @property
    def values(self) -> Callable[[Array], Array]:
        """The map as a kernel."""
        transform = identity(len(self.centre)) if self.transform is None else self.transform
        return partial(_evaluate, self.basis.recipes, self.coefficients, self.centre, transform)

    @property
    def value(self) -> Array:
        return self.coefficients[:, 0]

    @property
    def jacobian(self) -> Array:
        linear = self.coefficients[:, 1 : 1 + self.basis.variables]
        return linear if self.transform is None else product(linear, self.transform)

    def inverse(self) -> "TaylorMap":
        """The map that undoes this square one, to the same order.

        With its linear part divided out, the map's monomials are a unit triangular matrix times
        those of x. Inverting that matrix gives x in the map's monomials.
        """
        if len(self.coefficients) != self.basis.variables:
            raise Breakdown("the Taylor map is not square")
        coefficients, undo_linear, condition = _undo(
            self.basis.recipes, self.basis.products, self.coefficients
        )
        if not condition < WORST_CONDITION:
            raise Breakdown("the Taylor map is singular, or nearly so")
        if self.transform is not None:
            coefficients = product(inverted(self.transform)[0], coefficients)
        coefficients[:, 0] = self.centre
        return TaylorMap(self.basis, self.value, coefficients, undo_linear)


@kernel("int terms 2", "m terms", "n", "n n", "n N")
def _evaluate(
    recipes: Buffer, coefficients: Buffer, centre: Buffer, transform: Buffer, points: Buffer
) -> Any:
    (size, terms), (variables, count) = coefficients.shape, points.shape
    values, powers = empty(size, count), scratch(terms, wide=True).fill(1.0)
    for block in blocks(count):
        deviations, own = points[..., block], scratch(variables, wide=True)
        for i in span(variables):
            deviations[i] = deviations[i] - centre[i]
        for i in span(variables):
            own[i] = dot(deviations, transform[i])
        for k in span(1, terms):
            powers[k] = powers[recipes[k, 0]] * own[smaller(recipes[k, 1], variables - 1)]
        for i in span(size):
            values[i, block] = dot(powers, coefficients[i])
    return values


@kernel("int terms 2", "int products 3", "n terms")
def _undo(recipes: Buffer, products: Buffer, coefficients: Buffer) -> Any:
    """The inverse but for its constants, in the map's monomials with its linear part A divided out.

    Also gives A⁻¹, and the trace of |A⁻¹||A|, which measures the condition whatever the units.
    """
    (size, terms), condition = coefficients.shape, Variable(0.0)
    inverse, powers = empty(size, terms).fill(0.0), scratch(terms, terms).fill(0.0)
    linear, near_identity = scratch(size, size).fill(0.0), scratch(size, terms).fill(0.0)
    for i in span(size):
        add_multiple(linear[i], 1.0, coefficients[i].after(1), smaller(size, terms - 1))
    undo_linear, _ = invert(linear)
    multiply(near_identity, undo_linear, coefficients)
    for i in span(size):
        for j in span(size):
            condition += abs(undo_linear[i, j] * linear[j, i])
    with when(size < terms):
        for k in span(1, terms):
            earlier, factor = powers[recipes[k, 0]], near_identity[recipes[k, 1]]
            with when(k <= size):
                add_multiple(powers[k], 1.0, factor)
                inverse[k - 1, k] = 1.0
            with when(k > size):
                for p in span(products.shape[0]):
                    into = products[p, 2]
                    powers[k, into] = (
                        powers[k, into] + earlier[products[p, 0]] * factor[products[p, 1]]
                    )
            for i in span(size):
                add_multiple(inverse[i].after(k + 1), -inverse[i, k], powers[k].after(k + 1))
    return inverse, undo_linear, condition
