"""Factorisations of one matrix or a stack of them, as in `np.linalg`.

Unlike LAPACK's, their bits are the same on every processor. LAPACK takes over only the SVD of a
matrix with more than `LARGE` rows and columns.
"""

from typing import Any

import numpy as np

from spf.base.arrays import EPSILON, Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, matrices, scratch, span, when, where
from spf.jit.elementary import is_finite, maximum
from spf.jit.matrices import add_multiple, add_product, copy_into, dot, triangularize
from spf.numerics.linalg import LARGE, as_stack, emit_inverse, product

MAX_SWEEPS = 40


def cholesky(square: Array) -> Array:
    """Return the lower Cholesky factor, or raise LinAlgError if there is none."""
    lower = _cholesky(as_stack(square)).reshape(square.shape)
    if not np.isfinite(lower).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return lower


def inverse(square: Array) -> Array:
    """Invert by Gauss-Jordan elimination. A singular matrix gives numbers that are not finite."""
    return _inverse(as_stack(square)).reshape(square.shape)


def qr(tall: Array) -> tuple[Array, Array]:
    """Return the reduced QR factorisation: Q with the shape of `tall`, and a square R."""
    rows, lower = _lq(as_stack(tall.mT))
    return rows.mT.reshape(tall.shape), lower.mT.reshape(*tall.shape[:-2], *lower.shape[1:])


def svd(matrix: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """Return U, the singular values in falling order, and Vᵀ, which is square if `full_matrices`.

    Where a singular value is lost in rounding, its vector on the matrix's longer side may be zero.
    """
    *stacked, rows, columns = matrix.shape
    if rows < columns and not full_matrices:
        inputs, values, outputs = svd(matrix.mT)
        return outputs.mT, values, inputs.mT
    if columns > LARGE and rows >= columns:
        return tuple(np.linalg.svd(matrix, full_matrices=False))  # type: ignore[return-value]
    rotations, values, directions, all_finite = _one_sided_jacobi(as_stack(matrix.mT))
    if not all_finite:
        raise np.linalg.LinAlgError("the matrix is not finite")
    return (
        directions.mT.reshape(matrix.shape),
        values.reshape(*stacked, columns),
        rotations.reshape(*stacked, columns, columns),
    )


def eigh(symmetric: Array) -> tuple[Array, Array]:
    """Return the eigenvalues in rising order, and the eigenvectors as columns.

    With c = ‖A‖∞, the matrix c I − A is positive semidefinite, so its singular vectors are the
    eigenvectors of A. The eigenvalues are their Rayleigh quotients.
    """
    size = symmetric.shape[-1]
    bound = abs(symmetric).sum(axis=-1, keepdims=True).max(axis=-2, keepdims=True, initial=0)
    rows = svd(bound * np.eye(size) - (symmetric + symmetric.mT) / 2)[2]
    return (product(rows, symmetric) * rows).sum(axis=-1), rows.mT


@kernel("S n n")
def _cholesky(stack: Buffer) -> Buffer:
    results = empty(*stack.shape)
    for s in span(stack.shape[0]):
        copy_into(results[s], matrices.cholesky(stack[s]))
    return results


@kernel("S n n")
def _inverse(stack: Buffer) -> Buffer:
    results = empty(*stack.shape)
    for s in span(stack.shape[0]):
        copy_into(results[s], emit_inverse(stack[s])[0])
    return results


@kernel("S m n")
def _lq(stack: Buffer) -> tuple[Buffer, Buffer]:
    """Return Q and L of rows = L Q. A second pass of Gram-Schmidt restores orthogonality."""
    count, size, _ = stack.shape
    rows, lowers = empty(*stack.shape), empty(count, size, size).fill(0.0)
    for s in span(count):
        copy_into(rows[s], stack[s])
        add_product(lowers[s], triangularize(rows[s]), triangularize(rows[s]))
    return rows, lowers


@kernel("S m n")
def _one_sided_jacobi(stack: Buffer) -> tuple[Buffer, Buffer, Buffer, Variable]:
    """Find the SVD by rotating pairs of rows until all are orthogonal (Hestenes, 1958).

    It returns the product of the rotations, the rows' lengths in falling order, their directions,
    and whether every entry was finite.
    """
    count, size, length = stack.shape
    all_finite = Variable(True)
    rotations, directions = empty(count, size, size), empty(*stack.shape)
    values = empty(count, size)
    rows, squares = scratch(size, length + size), scratch(size)
    for s in span(count):
        scale = Variable(1e-300)
        for i in span(size * length):
            scale.set(maximum(abs(stack[s].flat[i]), scale))
            all_finite.set(all_finite & is_finite(stack[s].flat[i]))
        for i in span(size):
            add_multiple(rows[i].fill(0.0), 1 / scale, stack[s, i])
            rows[i, length + i] = 1.0
        _orthogonalize(rows, length)
        for i in span(size):
            squares[i] = dot(rows[i].before(length), rows[i])
        for i in span(size):
            rank = Variable(0)  # the row's place by falling length, with ties in their own order
            for j in span(size):
                rank += (squares[j] > squares[i]) | (~(squares[j] < squares[i]) & (j < i))
            rank.set(where(all_finite, rank, i))
            norm = where(squares[i] > EPSILON**2, squares[i].sqrt(), 0.0)
            values[s, rank] = norm * scale
            add_multiple(rotations[s, rank].fill(0.0), 1.0, rows[i].after(length))
            reciprocal = where(norm > 0, 1 / norm, 0.0)
            add_multiple(directions[s, rank].fill(0.0), reciprocal, rows[i], length)
    return rotations, values, directions, all_finite


def _orthogonalize(rows: Buffer, length: Any) -> None:
    """Rotate pairs of rows until their first `length` items are orthogonal.

    The items after those begin as the identity, and so accumulate the rotations.
    """
    size, has_rotated = rows.shape[0], Variable(True)
    for _ in span(MAX_SWEEPS):
        with when(has_rotated):
            has_rotated.set(False)
            for i in span(size):
                for j in span(i + 1, size):
                    first, second = rows[i].before(length), rows[j].before(length)
                    a, b, inner = dot(first, first), dot(second, second), dot(first, second)
                    is_oblique = inner * inner > (4 * EPSILON) ** 2 * a * b
                    with when(is_oblique & (a > EPSILON**2) & (b > EPSILON**2)):
                        has_rotated.set(True)
                        _rotate(rows[i], rows[j], (b - a) / (2 * inner))


def _rotate(first: Buffer, second: Buffer, zeta: Any) -> None:
    """Rotate two rows by the least angle θ for which cot 2θ = ζ."""
    tangent = where(zeta < 0, -1.0, 1.0) / (abs(zeta) + (1 + zeta * zeta).sqrt())
    cosine = 1 / (1 + tangent * tangent).sqrt()
    for block in blocks(first.shape[0]):
        x, y = first[block], second[block]
        first[block], second[block] = cosine * (x - tangent * y), cosine * (y + tangent * x)
