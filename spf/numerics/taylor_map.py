"""Multivariate Taylor polynomials as plain arrays of coefficients: evaluation and inversion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import combinations_with_replacement

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, ModelError
from spf.base.lazy import cached_property
from spf.base.timing import one_off
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, when
from spf.jit.elementary import minimum
from spf.jit.matrices import add_multiple, add_product, dot
from spf.numerics.linalg import emit_inverse, identity, inverse_and_log_det, product

MAX_TERMS = 2000
MAX_CONDITION = 1e10


def count_terms(variables: int, order: int) -> int:
    """Return the number of monomials up to this order, the constant included."""
    return math.comb(variables + order, order)


def check_size(variables: int, order: int) -> None:
    """Refuse a Taylor map with more terms than is practical."""
    if (terms := count_terms(variables, order)) > MAX_TERMS:
        raise ModelError(
            f"a Taylor map of order {order} in {variables} variables has {terms:,} terms, and the "
            f"limit is {MAX_TERMS:,}: lower `order` or `prediction_order`"
        )


def multi_indices(variables: Sequence[int], order: int) -> list[tuple[int, ...]]:
    """List the monomials up to an order, each as its variables: (0, 0, 1) stands for x₀²x₁."""
    return [
        term
        for degree in range(order + 1)
        for term in combinations_with_replacement(variables, degree)
    ]


class Monomials:
    """All monomials up to an order, by rising degree: 1, x₀, x₁, x₀², x₀x₁, ...

    Each has a row of `exponents`, and the product of their factorials in `factorials`. Its row
    (i, v) of `factors` says that it is monomial i times variable v.
    """

    def __init__(self, variables: int, order: int) -> None:
        check_size(variables, order)
        terms = multi_indices(range(variables), order)
        self._position = {term: i for i, term in enumerate(terms)}
        self.variables, self.order, self.count = variables, order, len(terms)
        self.exponents = np.array([[term.count(v) for v in range(variables)] for term in terms])
        self.factorials = np.array(
            [math.prod(map(math.factorial, row)) for row in self.exponents.tolist()], float
        )
        factors = [(self._position[term[:-1]], term[-1]) for term in terms[1:]]
        self.factors = np.array([(0, 0), *factors], np.longlong)

    @cached_property
    @one_off()
    def products(self) -> Array:
        """The multiplication table: a row (i, j, k) wherever monomial i times j is k, i, j > 0."""
        terms, rows = list(self._position), []
        for i, term in enumerate(terms[1:], start=1):
            for j in range(1, count_terms(self.variables, self.order - len(term))):
                rows.append((i, j, self._position[tuple(sorted(term + terms[j]))]))
        return np.array(rows, np.longlong).reshape(-1, 3)


monomials = lru_cache(maxsize=32)(Monomials)


@dataclass
class TaylorMap:
    """A vector of polynomials in the deviation from `centre`.

        x ↦ C m(T (x − centre))

    Here m is the vector of the monomials in `basis`, C the `coefficients`, with a row for each
    output, and T the `transform`, which is by default the identity.
    """

    basis: Monomials
    centre: Array
    coefficients: Array
    transform: Array | None = None

    def __call__(self, points: Array) -> Array:
        return self.values(points)

    @property
    def values(self) -> Callable[[Array], Array]:
        """The map itself, in the form that a kernel calls most quickly."""
        transform = identity(len(self.centre)) if self.transform is None else self.transform
        return partial(_evaluate, self.basis.factors, self.coefficients, self.centre, transform)

    @property
    def value(self) -> Array:
        """The value at the centre."""
        return self.coefficients[:, 0]

    def inverse(self) -> "TaylorMap":
        """Return the inverse of a square map, to the same order.

        Let A be the linear part, and δ = T (x − centre). Then z = A⁻¹ (y − y₀) is δ plus terms of
        higher degree. So m(z) = U m(δ) up to the order, where U is triangular with a unit diagonal,
        and the rows of U⁻¹ for the monomials of degree 1 give δ as polynomials in z.
        """
        if len(self.coefficients) != self.basis.variables:
            raise Breakdown("the Taylor map is not square")
        coefficients, linear_inverse, condition = _invert(
            self.basis.factors, self.basis.products, self.coefficients
        )
        if not condition < MAX_CONDITION:
            raise Breakdown("the Taylor map is singular, or nearly so")
        if self.transform is not None:
            coefficients = product(inverse_and_log_det(self.transform)[0], coefficients)
        coefficients[:, 0] = self.centre
        return TaylorMap(self.basis, self.value, coefficients, linear_inverse)


def emit_evaluate(
    factors: Buffer, coefficients: Buffer, centre: Buffer, transform: Buffer, points: Buffer
) -> Buffer:
    (size, terms), (variables, count) = coefficients.shape, points.shape
    values, powers = empty(size, count), scratch(terms, wide=True).fill(1.0)
    for block in blocks(count):
        deviations, transformed = points[..., block], scratch(variables, wide=True)
        for i in span(variables):
            deviations[i] = deviations[i] - centre[i]
        for i in span(variables):
            transformed[i] = dot(deviations, transform[i])
        for k in span(1, terms):
            powers[k] = powers[factors[k, 0]] * transformed[minimum(factors[k, 1], variables - 1)]
        for i in span(size):
            values[i, block] = dot(powers, coefficients[i])
    return values


_evaluate = kernel("int terms 2", "m terms", "n", "n n", "n N")(emit_evaluate)


def emit_invert(
    factors: Buffer, products: Buffer, coefficients: Buffer
) -> tuple[Buffer, Buffer, Variable]:
    """Return the inverse map's coefficients but for the constants, A⁻¹, and a condition number.

    `powers` is the matrix U of `TaylorMap.inverse`. The condition number is the trace of |A⁻¹||A|,
    which does not depend on the units.
    """
    size, terms = coefficients.shape
    condition = Variable(0.0)
    inverse, powers = empty(size, terms).fill(0.0), scratch(terms, terms).fill(0.0)
    linear, near_identity = scratch(size, size).fill(0.0), scratch(size, terms).fill(0.0)
    for i in span(size):
        add_multiple(linear[i], 1.0, coefficients[i].after(1), minimum(size, terms - 1))
    linear_inverse, _ = emit_inverse(linear)
    add_product(near_identity, linear_inverse, coefficients)
    for i in span(size):
        for j in span(size):
            condition += abs(linear_inverse[i, j] * linear[j, i])
    with when(size < terms):
        for k in span(1, terms):
            earlier, factor = powers[factors[k, 0]], near_identity[factors[k, 1]]
            with when(k <= size):
                add_multiple(powers[k], 1.0, factor)
                inverse[k - 1, k] = 1.0
            with when(k > size):
                for p in span(products.shape[0]):
                    i, j, into = (products[p, column] for column in range(3))
                    powers[k, into] = powers[k, into] + earlier[i] * factor[j]
            for i in span(size):
                add_multiple(inverse[i].after(k + 1), -inverse[i, k], powers[k].after(k + 1))
    return inverse, linear_inverse, condition


_invert = kernel("int terms 2", "int products 3", "n terms")(emit_invert)
