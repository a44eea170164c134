"""Taylor maps as plain coefficient arrays: evaluation and inversion."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy

from spf.arrays import Array, in_blocks
from spf.clock import one_off
from spf.errors import Breakdown, ModelError
from spf.lazy import cached_property

MOST_TERMS = 2000
WORST_CONDITION = 1e10


def count_terms(variables: int, order: int) -> int:
    return comb(variables + order, order)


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
        # Each monomial is one of the degree below, its parent, times a variable.
        self.levels = []
        for degree in range(2, order + 1):
            rows = slice(count_terms(variables, degree - 1), count_terms(variables, degree))
            parents = np.array([position[word[:-1]] for word in words[rows]])
            self.levels.append((rows, parents, np.array([word[-1] for word in words[rows]])))

    def at(self, points: Array) -> Array:
        values = np.empty((self.count, points.shape[1]))
        values[0] = 1.0
        values[1 : 1 + self.variables] = points
        for rows, parents, factors in self.levels:
            np.multiply(values.take(parents, 0), points.take(factors, 0), out=values[rows])
        return values

    def of(self, polynomials: Array) -> Array:
        """The coefficients of each monomial of `polynomials`, which have no constant terms."""
        padded = np.hstack([polynomials, np.zeros((self.variables, 1))])
        multipliers = padded[:, self._quotients]
        powers = np.eye(self.count)
        powers[1 : 1 + self.variables] = polynomials
        for rows, parents, factors in self.levels:
            products = powers[parents[0] : rows.start] @ multipliers
            powers[rows] = products[factors, parents - parents[0]]
        return powers

    @cached_property
    @one_off()
    def _quotients(self) -> Array:
        """[i, j] is the index of monomial j ÷ monomial i, or `count` if there is none."""
        position = {tuple(row): i for i, row in enumerate(self.exponents.tolist())}
        quotients = np.full((self.count, self.count), self.count)
        for i, divisor in enumerate(self.exponents):
            for j in np.flatnonzero((self.exponents >= divisor).all(axis=1)):
                quotients[i, j] = position[tuple((self.exponents[j] - divisor).tolist())]
        return quotients


monomials = lru_cache(maxsize=32)(Monomials)


@dataclass(frozen=True)
class TaylorMap:
    """x ↦ coefficients · monomials(transform · (x − centre))."""

    basis: Monomials
    centre: Array
    coefficients: Array
    transform: Array | None = None

    def __call__(self, points: Array) -> Array:
        deviations = points - self.centre[:, None]
        if self.transform is not None:
            deviations = self.transform @ deviations
        width = max(256, 2**17 // self.basis.count)
        return in_blocks(lambda block: self.coefficients @ self.basis.at(block), deviations, width)

    @property
    def value(self) -> Array:
        return self.coefficients[:, 0]

    @property
    def jacobian(self) -> Array:
        linear = self.coefficients[:, 1 : 1 + self.basis.variables]
        return linear if self.transform is None else linear @ self.transform

    def inverse(self) -> "TaylorMap":
        """The map that undoes this square one, to the same order.

        With its linear part divided out, the map's monomials are a unit triangular matrix times
        those of x. Inverting that matrix gives x in the map's monomials.
        """
        size = self.basis.variables
        linear = slice(1, 1 + size)
        undo_linear = _invert(self.coefficients[:, linear])
        near_identity = undo_linear @ self.coefficients
        near_identity[:, 0] = 0.0
        powers = self.basis.of(near_identity)
        coefficients = scipy.linalg.lapack.dtrtri(powers, unitdiag=1)[0][linear]
        if self.transform is not None:
            coefficients = np.linalg.solve(self.transform, coefficients)
        coefficients[:, 0] = self.centre
        return TaylorMap(self.basis, self.value, coefficients, undo_linear)


def _invert(matrix: Array) -> Array:
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        raise Breakdown("the Taylor map is singular") from None
    # The trace of |A⁻¹||A| measures the condition whatever the units of rows and columns.
    if not np.vdot(abs(inverse), abs(matrix.T)) < WORST_CONDITION:
        raise Breakdown("the Taylor map is nearly singular")
    return inverse
