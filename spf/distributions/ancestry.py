"""The family tree of resampled particles, and the test of sample impoverishment."""

from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, kernel, scratch, span
from spf.jit.elementary import maximum, minimum
from spf.jit.matrices import dot
from spf.numerics.linalg import product

FEW_FAMILIES = 5
BETWEEN_SHARE = 0.9
MOVES_TO_MIX = 3


class Ancestry(NamedTuple):
    """Each particle's parent, as a column of the cloud before the last move, and its family.

    A family descends from one particle of an earlier generation (Chan and Lai, 2013). Every family
    tree thins out in time, which is harmless if the process noise mixes the families. The cloud is
    impoverished if it does not: if for over three moves the effective number of families, 1 / Σ Wⱼ²
    for their weights W, is under five, and nine tenths of some state's variance lies between them.
    """

    parents: Array
    families: Array
    moves_apart: int = 0

    @classmethod
    def after(
        cls, earlier: "Ancestry | None", parents: Array, points: Array, weights: Array
    ) -> "Ancestry":
        """The ancestry of the weighted `points`, which are moves of these `parents`."""
        families = parents if earlier is None else earlier.families.take(parents)
        if _effective_families(families, weights) >= FEW_FAMILIES:
            return cls(parents, families)
        if _are_apart(families, points, weights):
            return cls(parents, families, 1 + (earlier.moves_apart if earlier else 0))
        return cls(parents, np.arange(len(parents)))  # each particle founds a new family

    def take(self, chosen: Array) -> "Ancestry":
        """The ancestry of the chosen particles."""
        return Ancestry(self.parents[chosen], self.families[chosen], self.moves_apart)

    @property
    def is_impoverished(self) -> bool:
        return self.moves_apart > MOVES_TO_MIX


@kernel("int N", "N")
def _effective_families(families: Buffer, weights: Buffer) -> Any:
    (count,) = weights.shape
    shares = scratch(count).fill(0.0)
    for i in span(count):
        family = minimum(maximum(families[i], 0), count - 1)  # a kernel does not check its indices
        shares[family] = shares[family] + weights[i]
    return 1 / dot(shares, shares)


def _are_apart(families: Array, points: Array, weights: Array) -> bool:
    """Whether nearly all of some state's variance lies between the families."""
    shares = np.bincount(families, weights)
    for row in points - points[:, [weights.argmax()]]:  # so that a constant has no variance at all
        deviations = row - product(row, weights)
        sums = np.bincount(families, weights * deviations)[shares > 0]
        if (sums**2 / shares[shares > 0]).sum() > BETWEEN_SHARE * product(deviations**2, weights):
            return True
    return False
