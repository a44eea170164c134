"""Dense linear algebra inside kernels, on one matrix or, if it is wide, on one in each lane."""

from functools import reduce
from operator import add
from typing import Any

from spf.jit.buffers import Buffer, items_or_blocks, scratch
from spf.jit.elementary import log
from spf.jit.loops import Block, blocks, cases, is_unrolled, span, when
from spf.jit.subroutines import subroutine
from spf.jit.values import LANES, Variable, as_value, known, where

LOG_2PI = 1.8378770664093453  # log(2π)


def dot(a: Buffer, b: Buffer) -> Any:
    """Return Σ aᵢ bᵢ over the length of `a`, which may be shorter than `b`."""
    return _lane_sums(a, b) if a.wide else _dot(a, b.before(a.shape[0]))  # a call would slow lanes


def add_multiple(target: Buffer, factor: Any, source: Buffer, length: Any = None) -> None:
    """Add factor × source to `target`, over the first `length` items or all those of `source`."""
    part = target.before(source.shape[0] if length is None else length)
    if target.wide:
        _add_multiple(part, factor, source)
    else:
        subroutine(_add_multiple)(part, factor, source)


def triangularize(rows: Buffer, floors: Buffer | None = None) -> Buffer:
    """Factorise rows = L Q by modified Gram-Schmidt, overwrite `rows` with Q, and return L.

    L is lower triangular with L Lᵀ = rows rowsᵀ, so this turns any square root of a covariance into
    its Cholesky factor. A row counts as dependent on the earlier ones, and gets a zero on the
    diagonal, if what is left of it is no longer than its entry in `floors`.
    """
    count = rows.shape[0]
    lower = scratch(count, count, wide=rows.wide).fill(0.0)
    _triangularize(rows, floors or scratch(count, wide=rows.wide).fill(0.0), lower)
    return lower


@subroutine
def _triangularize(rows: Buffer, floors: Buffer, lower: Buffer) -> None:
    for i in span(rows.shape[0]):
        row = rows[i]
        length = dot(row, row).sqrt()
        is_dependent = length <= floors[i]
        lower[i, i], scale = where(is_dependent, 0.0, length), where(is_dependent, 0.0, 1 / length)
        for j in items_or_blocks(row):
            row[j] = row[j] * scale
        for later in span(i + 1, rows.shape[0]):
            lower[later, i] = coefficient = dot(rows[later], row)
            add_multiple(rows[later], -coefficient, row)


def cholesky(matrix: Buffer) -> Buffer:
    """Return the lower Cholesky factor, which holds NaN unless the matrix is positive definite.

    Only the lower triangle is read.
    """
    lower = scratch(*matrix.shape, wide=matrix.wide).fill(0.0)
    _cholesky(matrix, lower)
    return lower


@subroutine
def _cholesky(matrix: Buffer, lower: Buffer) -> None:
    size = matrix.shape[0]
    for j in span(size):
        root = (matrix[j, j] - dot(lower[j], lower[j])).sqrt()
        for i in span(j + 1, size):
            lower[i, j] = (matrix[i, j] - dot(lower[i], lower[j])) / root
        lower[j, j] = root


@subroutine
def forward_substitute(lower: Buffer, vector: Buffer) -> None:
    """Overwrite the vector v with L⁻¹ v, putting 0 wherever L has 0 on its diagonal.

    If L is larger than v, its leading block is used.
    """
    for i in span(vector.shape[0]):
        rest = Variable(vector[i])
        for j in span(i):
            rest -= lower[i, j] * vector[j]
        vector[i] = where(lower[i, i] == 0, 0.0, rest / lower[i, i])


@subroutine
def back_substitute(lower: Buffer, vector: Buffer) -> None:
    """Overwrite the vector v with L⁻ᵀ v. If L is larger than v, its leading block is used."""
    for back in span(vector.shape[0]):
        k = vector.shape[0] - 1 - back
        vector[k] = coefficient = vector[k] / lower[k, k]
        add_multiple(vector, -coefficient, lower[k], k)


@subroutine
def triangular_log_det(lower: Buffer, size: Any) -> Any:
    """Return Σ log Lᵢᵢ over the first `size` rows, leaving out any zeros on the diagonal."""
    total = Variable(0.0, wide=lower.wide)
    for i in span(size):
        total += log(where(lower[i, i] == 0, 1.0, lower[i, i]))
    return total.now()


@subroutine
def kalman_update_from_factor(lower: Buffer, innovation: Buffer, mean: Buffer) -> Any:
    """Do the Kalman update from the Cholesky factor of the joint covariance of (y, x).

    With the innovation ν = y − ŷ of m components, and its covariance S = A Aᵀ:

        lower = ⎡ A  0 ⎤        x⁺ = x⁻ + B A⁻¹ ν        P⁺ = C Cᵀ
                ⎣ B  C ⎦        log p(y) = −(‖A⁻¹ ν‖² + m log 2π) / 2 − log det A

    `innovation` is overwritten with A⁻¹ ν, and `mean` with x⁺. The result is log p(y).
    """
    measured = innovation.shape[0]
    forward_substitute(lower, innovation)
    for i in span(mean.shape[0]):
        mean[i] = mean[i] + dot(innovation, lower[measured + i])
    return -0.5 * (dot(innovation, innovation) + measured * LOG_2PI) - triangular_log_det(
        lower, measured
    )


@subroutine
def copy_into(target: Buffer, source: Buffer, row: Any = 0, column: Any = 0) -> None:
    """Copy a matrix into a larger one, at this row and column."""
    for i in span(source.shape[0]):
        for j in span(source.shape[1]):
            target[row + i, column + j] = source[i, j]


def side_by_side(left: Buffer, right: Buffer) -> Buffer:
    """Return the matrix [left, right]."""
    both = scratch(left.shape[0], left.shape[1] + right.shape[1])
    copy_into(both, left)
    copy_into(both, right, 0, left.shape[1])
    return both


def copy_corner(target: Buffer, source: Buffer, first: Any) -> Buffer:
    """Fill `target` from `source[first:, first:]`, and return it."""
    for i in span(target.shape[0]):
        for j in span(target.shape[1]):
            target[i, j] = source[first + i, first + j]
    return target


@subroutine
def add_product(target: Buffer, left: Buffer, right: Buffer, row: Any = 0, column: Any = 0) -> None:
    """Add left @ right to the block of `target` that starts at this row and column."""
    for i in span(left.shape[0]):
        part = target[row + i].after(column)
        for k in span(left.shape[1]):
            add_multiple(part, left[i, k], right[k])


@subroutine
def _dot(a: Buffer, b: Buffer) -> Any:
    """A short vector is read by items, as a block cannot be read until its stores have landed."""
    if is_unrolled(length := a.shape[0]):
        return _dot_by_items(a, b, known(length) or 0)
    result, lanes = Variable(0.0), Variable(0.0, wide=True)
    for short in cases(length, LANES):
        result.set(_dot_by_items(a, b, short))
    with when(length >= LANES):
        for start in span(0, length & -LANES, LANES):
            lanes += a[Block.full(start)] * b[Block.full(start)]
        for block in blocks(length & -LANES, length):
            lanes += a[block] * b[block]
        result.set(lanes.sum())
    return result.now()


def _dot_by_items(a: Buffer, b: Buffer, length: int) -> Any:
    """It adds the products in the order that the lanes, and then `Value.sum`, would."""
    products = [a[i] * b[i] for i in range(length)] or [as_value(0.0)]
    terms = [reduce(add, products[lane::LANES]) for lane in range(min(len(products), LANES))]
    while len(terms) > 1:
        terms = [reduce(add, terms[i : i + 2]) for i in range(0, len(terms), 2)]
    return terms[0]


def _lane_sums(a: Buffer, b: Buffer) -> Any:
    total = Variable(0.0, wide=True)
    for i in span(a.shape[0]):
        total += a[i] * b[i]
    return total.now()


def _add_multiple(target: Buffer, factor: Any, source: Buffer) -> None:
    for i in items_or_blocks(target):
        target[i] = target[i] + factor * source[i]
