"""Factorisations of one matrix or a stack of them, as in `np.linalg`.

Unlike LAPACK's, their bits are the same on every processor. Past `LARGE` rows it takes over.
"""

from typing import Any

import numpy as np

from spf.base.arrays import ROUNDING, Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, matrices, scratch, span, when, where
from spf.jit.elementary import is_finite, larger
from spf.jit.matrices import add_multiple, dot, multiply, place, triangularize
from spf.numerics.linalg import LARGE, as_a_stack, invert, product

MOST_SWEEPS = 40


def cholesky(square: Array) -> Array:
    lower = _cholesky(as_a_stack(square)).reshape(square.shape)
    if not np.isfinite(lower).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return lower


def inverse(square: Array) -> Array:
    return _inverse(as_a_stack(square)).reshape(square.shape)


def qr(tall: Array) -> tuple[Array, Array]:
    """Q with the shape of `tall`, and a square R."""
    rows, lower = _orthonormal(as_a_stack(tall.mT))
    return rows.mT.reshape(tall.shape), lower.mT.reshape(*tall.shape[:-2], *lower.shape[1:])


def svd(matrix: Array, whole: bool = False) -> tuple[Array, Array, Array]:
    """U, the falling singular values, and Vᵀ, which is square if `whole`.

    Of the longer side, the vector of a singular value that is lost in rounding may be zero.
    """
    *stacked, rows, columns = matrix.shape
    if rows < columns and not whole:
        inputs, values, outputs = svd(matrix.mT)
        return outputs.mT, values, inputs.mT
    if columns > LARGE and rows >= columns:
        return tuple(np.linalg.svd(matrix, full_matrices=False))  # type: ignore[return-value]
    turns, values, rest, is_sound = _rotated(as_a_stack(matrix.mT))
    if not is_sound:
        raise np.linalg.LinAlgError("the matrix is not finite")
    return (
        rest.mT.reshape(matrix.shape),
        values.reshape(*stacked, columns),
        turns.reshape(*stacked, columns, columns),
    )


def eigh(symmetric: Array) -> tuple[Array, Array]:
    """The rising eigenvalues, and their vectors as columns."""
    size = symmetric.shape[-1]
    reach = abs(symmetric).sum(axis=-1, keepdims=True).max(axis=-2, keepdims=True, initial=0)
    rows = svd(reach * np.eye(size) - (symmetric + symmetric.mT) / 2)[2]  # which is positive
    return (product(rows, symmetric) * rows).sum(axis=-1), rows.mT


@kernel("S n n")
def _cholesky(stack: Buffer) -> Any:
    results = empty(*stack.shape)
    for s in span(stack.shape[0]):
        place(results[s], matrices.cholesky(stack[s]))
    return results


@kernel("S n n")
def _inverse(stack: Buffer) -> Any:
    results = empty(*stack.shape)
    for s in span(stack.shape[0]):
        place(results[s], invert(stack[s])[0])
    return results


@kernel("S m n")
def _orthonormal(stack: Buffer) -> Any:
    """Q and L of rows = L Q. A second pass takes out what the first has left."""
    count, size, _ = stack.shape
    rows, lowers = empty(*stack.shape), empty(count, size, size).fill(0.0)
    for s in span(count):
        place(rows[s], stack[s])
        multiply(lowers[s], triangularize(rows[s]), triangularize(rows[s]))
    return rows, lowers


@kernel("S m n")
def _rotated(stack: Buffer) -> Any:
    """Turns pairs of rows until all are at right angles (Hestenes, 1958).

    Gives the rotation, the rows' lengths, their directions, and whether all were finite.
    """
    (count, size, length), is_sound = stack.shape, Variable(True)
    turns, values, rest = empty(count, size, size), empty(count, size), empty(*stack.shape)
    rows, squares = scratch(size, length + size), scratch(size)
    for s in span(count):
        scale = Variable(1e-300)
        for i in span(size * length):
            scale.set(larger(abs(stack[s].flat[i]), scale))
            is_sound.set(is_sound & is_finite(stack[s].flat[i]))
        for i in span(size):
            add_multiple(rows[i].fill(0.0), 1 / scale, stack[s, i])
            rows[i, length + i] = 1.0
        _sweep(rows, length)
        for i in span(size):
            squares[i] = dot(rows[i].before(length), rows[i])
        for i in span(size):
            rank = Variable(0)
            for j in span(size):
                rank += (squares[j] > squares[i]) | (~(squares[j] < squares[i]) & (j < i))
            rank.set(where(is_sound, rank, i))
            norm = where(squares[i] > ROUNDING**2, squares[i].sqrt(), 0.0)
            values[s, rank] = norm * scale
            add_multiple(turns[s, rank].fill(0.0), 1.0, rows[i].after(length))
            add_multiple(rest[s, rank].fill(0.0), where(norm > 0, 1 / norm, 0.0), rows[i], length)
    return turns, values, rest, is_sound


def _sweep(rows: Buffer, length: Any) -> None:
    """The first `length` items of the rows decide, and the others turn with them."""
    (size, width), has_turned = rows.shape, Variable(True)
    for _ in span(MOST_SWEEPS):
        with when(has_turned):
            has_turned.set(False)
            for i in span(size):
                for j in span(i + 1, size):
                    first, second = rows[i].before(length), rows[j].before(length)
                    a, b, across = dot(first, first), dot(second, second), dot(first, second)
                    is_skew = across * across > (4 * ROUNDING) ** 2 * a * b
                    with when(is_skew & (a > ROUNDING**2) & (b > ROUNDING**2)):
                        has_turned.set(True)
                        slant = (b - a) / (2 * across)
                        tangent = where(slant < 0, -1.0, 1.0) / (
                            abs(slant) + (1 + slant * slant).sqrt()
                        )
                        cosine = 1 / (1 + tangent * tangent).sqrt()
                        for block in blocks(width):
                            x, y = rows[i, block], rows[j, block]
                            rows[i, block] = cosine * (x - tangent * y)
                            rows[j, block] = cosine * (y + tangent * x)
