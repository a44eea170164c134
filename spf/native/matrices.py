"""Dense algebra inside kernels, on one matrix or, if it is wide, on one in each lane."""

from typing import Any

from spf.native.buffers import Buffer, scratch
from spf.native.elementary import log
from spf.native.listing import call_outlined
from spf.native.loops import blocks, span
from spf.native.values import FLOAT, WHOLE, Value, Variable, operand, where

LOG_TURN = 1.8378770664093453  # log 2π


def dot(a: Buffer, b: Buffer) -> Any:
    """Over the length of `a`."""
    if a.wide:
        return _lane_sums(a, b)

    def write(first: str, second: str, length: str) -> str:
        return _lane_sums(*_vectors(length, first, second)).sum().read()

    return Value(call_outlined("dot", write, FLOAT, *_arguments(a.shape[0], a, b)), FLOAT)


def add_multiple(target: Buffer, factor: Any, source: Buffer, length: Any = None) -> None:
    """target += factor × source, over the first `length` items or all those of `source`."""
    length = source.shape[0] if length is None else length
    if target.wide:
        return _add_multiple(target.before(length), factor, source)

    def write(factor: str, target: str, source: str, length: str) -> str:
        into, added = _vectors(length, target, source)
        _add_multiple(into, Value(factor, FLOAT), added)
        return ""

    call_outlined(
        "add_multiple",
        write,
        "void",
        f"{FLOAT} {operand(factor, FLOAT, False)}",
        *_arguments(length, target, source),
    )
    return None


def triangularize(rows: Buffer, floors: Buffer | None = None) -> Buffer:
    """The lower L of rows = L Q, by modified Gram-Schmidt. `rows` becomes Q.

    What is left of a row counts as nothing if it is no longer than its floor.
    """
    count = rows.shape[0]
    lower = scratch(count, count, wide=rows.wide).fill(0.0)
    for i in span(count):
        row = rows[i]
        length = dot(row, row).sqrt()
        is_nothing = length <= (0.0 if floors is None else floors[i])
        lower[i, i], scale = where(is_nothing, 0.0, length), where(is_nothing, 0.0, 1 / length)
        for j in _along(row):
            row[j] = row[j] * scale
        for later in span(i + 1, count):
            lower[later, i] = share = dot(rows[later], row)
            add_multiple(rows[later], -share, row)
    return lower


def cholesky(matrix: Buffer) -> Buffer:
    """The lower factor, from the lower triangle. It holds NaN unless the matrix is positive."""
    size = matrix.shape[0]
    lower = scratch(size, size, wide=matrix.wide).fill(0.0)
    for j in span(size):
        root = (matrix[j, j] - dot(lower[j], lower[j])).sqrt()
        for i in span(j + 1, size):
            lower[i, j] = (matrix[i, j] - dot(lower[i], lower[j])) / root
        lower[j, j] = root
    return lower


def substitute(lower: Buffer, vector: Buffer) -> None:
    """vector ← L⁻¹ vector, with as much of L as it is long, and 0 where L's diagonal is."""
    for i in span(vector.shape[0]):
        rest = Variable(vector[i])
        for j in span(i):
            rest -= lower[i, j] * vector[j]
        vector[i] = where(lower[i, i] == 0, 0.0, rest / lower[i, i])


def substitute_back(lower: Buffer, vector: Buffer) -> None:
    """vector ← vector L⁻¹, with as much of L as it is long."""
    for back in span(vector.shape[0]):
        k = vector.shape[0] - 1 - back
        vector[k] = share = vector[k] / lower[k, k]
        add_multiple(vector, -share, lower[k], k)


def log_volume(lower: Buffer, size: Any) -> Any:
    """Of the first `size` rows, less those that have nothing of their own."""
    total = Variable(0.0, wide=lower.wide)
    for i in span(size):
        total += log(where(lower[i, i] == 0, 1.0, lower[i, i]))
    return total.now()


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


def multiply(target: Buffer, left: Buffer, right: Buffer, row: Any = 0, column: Any = 0) -> None:
    """Add a product to a matrix, at this row and column."""
    for i in span(left.shape[0]):
        own = target[row + i].after(column)
        for k in span(left.shape[1]):
            add_multiple(own, left[i, k], right[k])


def _lane_sums(a: Buffer, b: Buffer) -> Value:
    total = Variable(0.0, wide=True)
    for i in _along(a):
        total += a[i] * b[i]
    return total.now()


def _add_multiple(target: Buffer, factor: Any, source: Buffer) -> None:
    for i in _along(target):
        target[i] = target[i] + factor * source[i]


def _along(vector: Buffer) -> Any:
    """A single vector is taken a block at a time."""
    return (span if vector.wide else blocks)(vector.shape[0])


def _arguments(length: Any, *vectors: Buffer) -> list[str]:
    return [
        *(f"ptr {vector.pointer}" for vector in vectors),
        f"{WHOLE} {operand(length, WHOLE, False)}",
    ]


def _vectors(length: str, *pointers: str) -> list[Buffer]:
    return [Buffer(pointer, [Value(length, WHOLE)]) for pointer in pointers]
