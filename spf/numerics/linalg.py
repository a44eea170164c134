"""Products, moments and factors of small matrices.

At these sizes they are quicker than BLAS, and they have the same bits on every processor. Past
`LARGE` rows BLAS is the quicker, and takes over. The functions named `emit_...` are for use inside
a kernel, and the others take NumPy's arrays.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, routine, scratch, span, when, where
from spf.jit.elementary import log, minimum
from spf.jit.matrices import add_multiple, add_product, cholesky, copy_into, dot

LARGE = 48


def product(left: Any, *rights: Any) -> Any:
    """Return left @ right @ ..., where each is a vector, a matrix or a stack of matrices."""
    for right in map(np.asarray, rights):
        if left.ndim == right.ndim == 2:
            left = _product(left, right) if min(left.shape) <= LARGE else left @ right
        elif right.ndim == 1:
            rows = left.reshape(math.prod(left.shape[:-1]), left.shape[-1])
            left = _matrix_vector(rows, right).reshape(left.shape[:-1])[()]
        elif left.ndim == 1:
            left = product(left[None], right)[..., 0, :]
        else:
            left = _product_of_stacks(left, right)
    return left


def _product_of_stacks(left: Array, right: Array) -> Array:
    if min(left.shape[-2:]) > LARGE:
        return left @ right
    stacks = left.shape[:-2], right.shape[:-2]
    if stacks[0] == stacks[1] or () in stacks:
        stacked = stacks[0] or stacks[1]
    else:
        stacked = np.broadcast_shapes(*stacks)
        left = np.broadcast_to(left, (*stacked, *left.shape[-2:]))
        right = np.broadcast_to(right, (*stacked, *right.shape[-2:]))
    results = _stacked_product(as_stack(left), as_stack(right), math.prod(stacked))
    return results.reshape(*stacked, left.shape[-2], right.shape[-1])


def as_stack(matrices: Array) -> Array:
    """Reshape to exactly one axis before the two of the matrices."""
    if matrices.ndim == 3:
        return matrices
    return matrices.reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:])


def apply_affine(matrix: Array, columns: Array, offset: Array) -> Array:
    """Return matrix @ column + offset, for each column."""
    if min(matrix.shape) > LARGE:
        return matrix @ columns + offset[:, None]
    return _mapped(matrix, columns, offset)


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean m = Σ wᵢ xᵢ and the covariance Σ wᵢ (xᵢ − m)(xᵢ − m)ᵀ, where Σ wᵢ = 1."""
    if len(points) <= LARGE:
        return _moments(points, weights)
    mean = points @ weights
    deviations = points - mean[:, None]
    deviations *= np.sqrt(weights)
    return mean, deviations @ deviations.T


@routine
def emit_gram(rows: Buffer) -> Buffer:
    """Return rows @ rows.T, inside a kernel."""
    size = rows.shape[0]
    result = empty(size, size)
    for i in span(size):
        for j in span(i + 1):
            result[i, j] = result[j, i] = dot(rows[i], rows[j])
    return result


def emit_std_from_cov(cov: Buffer) -> Buffer:
    """Return the square roots of the diagonal."""
    roots = empty(cov.shape[0])
    for i in span(cov.shape[0]):
        roots[i] = cov[i, i].sqrt()
    return roots


std_from_cov = kernel("n n")(emit_std_from_cov)


@routine
def emit_safe_cholesky(cov: Buffer, mean: Buffer) -> tuple[Buffer, Variable]:
    """Return the lower Cholesky factor, and whether it can be trusted, inside a kernel.

    It can if each diagonal entry, which is a state's standard deviation given the earlier states,
    stands well clear of the rounding errors in that state's variance and mean.
    """
    size = mean.shape[0]
    factor, is_safe = empty(size, size), Variable(True)
    copy_into(factor, cholesky(cov))
    for i in span(size):
        is_safe.set(is_safe & (factor[i, i] > 1e-4 * cov[i, i].sqrt() + 2.0**-47 * abs(mean[i])))
    return factor, is_safe


@kernel("n k", "n")
def safe_cholesky_of_gram(deviations: Buffer, mean: Buffer) -> tuple[Buffer, Variable]:
    """Return the Cholesky factor of deviations @ deviations.T, and whether it can be trusted."""
    return emit_safe_cholesky(emit_gram(deviations), mean)


gram = kernel("n k")(emit_gram)
safe_cholesky = kernel("n n", "n")(emit_safe_cholesky)


@routine
def emit_inverse(matrix: Buffer) -> tuple[Buffer, Variable]:
    """Return the inverse and log |determinant|, inside a kernel.

    The method is Gauss-Jordan elimination with partial pivoting, on rows scaled to unit length.
    """
    size = matrix.shape[0]
    rows, inverse, total = scratch(size, 2 * size).fill(0.0), empty(size, size), Variable(0.0)
    for i in span(size):
        length = dot(matrix[i], matrix[i]).sqrt()
        add_multiple(rows[i], 1 / length, matrix[i])
        rows[i, size + i] = 1 / length
        total += log(length)
    for j in span(size):
        pivot = Variable(j)
        for i in span(j + 1, size):
            pivot.set(where(abs(rows[i, j]) > abs(rows[pivot, j]), i, pivot))
        largest = rows[pivot, j]
        total += log(abs(largest))
        for block in blocks(2 * size):
            chosen, rows[pivot, block] = rows[pivot, block], rows[j, block]
            rows[j, block] = chosen / largest
        for i in span(size):
            with when(i != j):
                add_multiple(rows[i], -rows[i, j], rows[j])
    for i in span(size):
        for block in blocks(size):
            inverse[i, block] = rows[i].after(size)[block]
    return inverse, total


inverse_and_log_det = kernel("n n")(emit_inverse)
identity = lru_cache(np.eye)


@kernel("m n", "n")
def _matrix_vector(rows: Buffer, vector: Buffer) -> Buffer:
    results = empty(rows.shape[0])
    for i in span(rows.shape[0]):
        results[i] = dot(vector, rows[i])
    return results


@kernel("A m n", "B n N", int)
def _stacked_product(left: Buffer, right: Buffer, count: Any) -> Buffer:
    """Multiply two stacks of `count` matrices. A stack of one matrix is broadcast."""
    results = empty(count, left.shape[1], right.shape[2]).fill(0.0)
    with when((left.shape[0] > 0) & (right.shape[0] > 0)):
        for s in span(count):
            add_product(
                results[s], *(part[minimum(s, part.shape[0] - 1)] for part in (left, right))
            )
    return results


@routine
def emit_affine(matrix: Buffer, columns: Buffer, offset: Buffer | None = None) -> Buffer:
    """Return matrix @ column + offset for each column, inside a kernel."""
    (size, inner), count = matrix.shape, columns.shape[1]
    result = empty(size, count)
    for block in blocks(count):
        part = columns[..., block]
        for i in span(size):
            total = Variable(0.0, wide=True)
            for k in span(inner):
                total += matrix[i, k] * part[k]
            result[i, block] = total if offset is None else total + offset[i]
    return result


_product = kernel("m n", "n N")(emit_affine)
_mapped = kernel("m n", "n N", "m")(emit_affine)


@routine
def emit_moments(points: Buffer, weights: Buffer) -> tuple[Buffer, Buffer]:
    size, count = points.shape
    mean, cov = empty(size), empty(size, size)
    for i in span(size):
        mean[i] = dot(weights, points[i])
    sums, deviations = scratch(size, size, wide=True).fill(0.0), scratch(size, wide=True)
    for block in blocks(count):
        weight = weights[block]
        for i in span(size):
            deviations[i] = deviation = points[i, block] - mean[i]
            add_multiple(sums[i], weight * deviation, deviations, i + 1)
    for i in span(size):
        for j in span(i + 1):
            cov[i, j] = cov[j, i] = sums[i, j].sum()
    return mean, cov


_moments = kernel("n N", "N")(emit_moments)
