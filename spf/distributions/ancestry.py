"""The family tree of resampled particles, and the test of sample impoverishment."""

from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.jit import LANES, Buffer, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import clip, minimum
from spf.jit.matrices import dot
from spf.jit.subroutines import subroutine
from spf.jit.values import INT64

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
        families, moves_apart = earlier[1:] if earlier else (np.arange(parents.max() + 1), 0)
        return cls(parents, *_descend(families, moves_apart, parents, points, weights))

    def take(self, chosen: Array) -> "Ancestry":
        """The ancestry of the chosen particles."""
        return Ancestry(self.parents[chosen], self.families[chosen], self.moves_apart)

    @property
    def is_impoverished(self) -> bool:
        return self.moves_apart > MOVES_TO_MIX


def emit_descend(
    earlier: Buffer, moves_apart: Any, parents: Buffer, points: Buffer, weights: Buffer
) -> Any:
    """Inside a kernel: the `families` and the `moves_apart` after one more move."""
    (count,), apart = weights.shape, Variable(0)
    families, shares = empty(count, kind=INT64), scratch(count)
    for i in span(count):
        families[i] = earlier[parents[i]]
    _sum_by_family(shares, families, weights)
    with when(~(1 / dot(shares, shares) >= FEW_FAMILIES)):
        apart.set(where(_are_apart(families, shares, points, weights), moves_apart + 1, 0))
        for i in span(where(apart == 0, count, 0)):
            families[i] = i  # each particle founds a new family
    return families, apart


@kernel("int M", int, "int N", "n N", "N")
def _descend(earlier: Buffer, moves_apart: Any, parents: Buffer, *cloud: Buffer) -> Any:
    """A kernel does not check its indices, so this keeps them within their arrays."""
    earlier, parents = _clipped(earlier, parents.shape[0]), _clipped(parents, earlier.shape[0])
    return emit_descend(earlier, moves_apart, parents, *cloud)


def _clipped(indices: Buffer, stop: Any) -> Buffer:
    result = scratch(indices.shape[0], kind=INT64)
    for block in blocks(indices.shape[0]):
        result[block] = clip(indices[block], 0, stop - 1)
    return result


def _are_apart(families: Buffer, shares: Buffer, points: Buffer, weights: Buffer) -> Any:
    """Whether nearly all of some state's variance lies between the families."""
    (size, count), heaviest, are_apart = points.shape, Variable(0), Variable(False)
    for i in span(count):
        heaviest.set(where(weights[i] > weights[heaviest], i, heaviest))
    offsets, sums = scratch(count), scratch(count)
    for row in span(size):
        for block in blocks(count):  # so that a constant has no variance at all
            offsets[block] = points[row, block] - points[row, heaviest]
        mean = dot(weights, offsets)
        total, between = Variable(0.0, wide=True), Variable(0.0, wide=True)
        for block in blocks(count):
            deviation = offsets[block] - mean
            offsets[block] = weights[block] * deviation
            total += weights[block] * deviation * deviation
        _sum_by_family(sums, families, offsets)
        for block in blocks(count):
            with when((is_alive := shares[block] > 0).any()):
                between += where(is_alive, sums[block] * sums[block] / shares[block], 0.0)
        are_apart.set(are_apart | (between.sum() > BETWEEN_SHARE * total.sum()))
    return are_apart


@subroutine
def _sum_by_family(sums: Buffer, families: Buffer, values: Buffer) -> None:
    """Relatives are mostly side by side, so their sum is kept out of memory until the last."""
    family, total = Variable(0), Variable(0.0)
    sums.fill(0.0)
    for block in blocks(count := values.shape[0]):
        with when(~(is_mixed := (block.exists & (families[block] != family)).any())):
            total += values[block].sum()
        for i in span(block.start, where(is_mixed, minimum(block.start + LANES, count), 0)):
            with when(families[i] != family):
                sums[family] = total
                family.set(families[i])
                total.set(sums[family])
            total += values[i]
    sums[family] = total
