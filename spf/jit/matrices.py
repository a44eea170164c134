"""Dense algebra inside kernels, on one matrix or, if it is wide, on one in each lane."""

from typing import Any

from spf.jit.buffers import Buffer, along, scratch
from spf.jit.elementary import log
from spf.jit.loops import span
from spf.jit.subroutines import subroutine
from spf.jit.values import Variable, where

LOG_TURN = 1.8378770664093453  # log 2π


def dot(a: Buffer, b: Buffer) -> Any:
    """Over the length of `a`."""
    return _lane_sums(a, b) if a.wide else _dot(a, b)  # a call would slow the loops over lanes


def add_multiple(target: Buffer, factor: Any, source: Buffer, length: Any = None) -> None:
    """target += factor × source, over the first `length` items or all those of `source`."""
    own = target.before(source.shape[0] if length is None else length)
    (_add_multiple if target.wide else subroutine(_add_multiple))(own, factor, source)


def triangularize(rows: Buffer, floors: Buffer | None = None) -> Buffer:
    """The lower L of rows = L Q, by modified Gram-Schmidt. `rows` becomes Q.

    What is left of a row counts as nothing if it is no longer than its floor.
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
        is_nothing = length <= floors[i]
        lower[i, i], scale = where(is_nothing, 0.0, length), where(is_nothing, 0.0, 1 / length)
        for j in along(row):
            row[j] = row[j] * scale
        for later in span(i + 1, rows.shape[0]):
            lower[later, i] = share = dot(rows[later], row)
            add_multiple(rows[later], -share, row)


def cholesky(matrix: Buffer) -> Buffer:
    """The lower factor, from the lower triangle. It holds NaN unless the matrix is positive."""
    lower = scratch(*matrix.shape, wide=matrix.wide).fill(0.0)
    _cholesky(matrix, lower)
    return lower


@subroutine
def _cholesky(matrix: Buffer, lower: Buffer) -> None:
    for j in span(size := matrix.shape[0]):
        root = (matrix[j, j] - dot(lower[j], lower[j])).sqrt()
        for i in span(j + 1, size):
            lower[i, j] = (matrix[i, j] - dot(lower[i], lower[j])) / root
        lower[j, j] = root


@subroutine
def substitute(lower: Buffer, vector: Buffer) -> None:
    """vector ← L⁻¹ vector, with as much of L as it is long, and 0 where L's diagonal is."""
    for i in span(vector.shape[0]):
        rest = Variable(vector[i])
        for j in span(i):
            rest -= lower[i, j] * vector[j]
        vector[i] = where(lower[i, i] == 0, 0.0, rest / lower[i, i])


@subroutine
def substitute_back(lower: Buffer, vector: Buffer) -> None:
    """vector ← vector L⁻¹, with as much of L as it is long."""
    for back in span(vector.shape[0]):
        k = vector.shape[0] - 1 - back
        vector[k] = share = vector[k] / lower[k, k]
        add_multiple(vector, -share, lower[k], k)


@subroutine
def log_volume(lower: Buffer, size: Any) -> Any:
    """Of the first `size` rows, less those that have nothing of their own."""
    total = Variable(0.0, wide=lower.wide)
    for i in span(size):
        total += log(where(lower[i, i] == 0, 1.0, lower[i, i]))
    return total.now()


@subroutine
def observe(lower: Buffer, surprise: Buffer, mean: Buffer) -> Any:
    """The Kalman update, from the lower factor of a measurement and a state together.

    `surprise`, the measurement less its mean, is whitened, and `mean` is moved. The state's new
    factor is the corner of `lower` that is its own. Returns the measurement's log density.
    """
    seen = surprise.shape[0]
    substitute(lower, surprise)
    for i in span(mean.shape[0]):
        mean[i] = mean[i] + dot(surprise, lower[seen + i])
    return -0.5 * (dot(surprise, surprise) + seen * LOG_TURN) - log_volume(lower, seen)


@subroutine
def place(target: Buffer, source: Buffer, row: Any = 0, column: Any = 0) -> None:
    """Copy a matrix into a larger one, at this row and column."""
    for i in span(source.shape[0]):
        for j in span(source.shape[1]):
            target[row + i, column + j] = source[i, j]


def corner(target: Buffer, source: Buffer, first: Any) -> Buffer:
    """`target`, filled from this row and column of `source` on."""
    for i in span(target.shape[0]):
        for j in span(target.shape[1]):
            target[i, j] = source[first + i, first + j]
    return target


@subroutine
def multiply(target: Buffer, left: Buffer, right: Buffer, row: Any = 0, column: Any = 0) -> None:
    """Add a product to a matrix, at this row and column."""
    for i in span(left.shape[0]):
        own = target[row + i].after(column)
        for k in span(left.shape[1]):
            add_multiple(own, left[i, k], right[k])


@subroutine
def _dot(a: Buffer, b: Buffer) -> Any:
    return _lane_sums(a, b).sum()


def _lane_sums(a: Buffer, b: Buffer) -> Any:
    total = Variable(0.0, wide=True)
    for i in along(a):
        total += a[i] * b[i]
    return total.now()


def _add_multiple(target: Buffer, factor: Any, source: Buffer) -> None:
    for i in along(target):
        target[i] = target[i] + factor * source[i]
