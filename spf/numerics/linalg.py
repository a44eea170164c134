"""Products, moments and factors of small matrices.

They are quicker than BLAS at these sizes, and have the same bits on every processor. Past `LARGE`
rows BLAS is the quicker, and takes over.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import log, smaller
from spf.jit.matrices import add_multiple, cholesky, dot, multiply, place

LARGE = 48


def product(left: Any, *rights: Any) -> Any:
    """left @ right @ ..., where each is a vector, a matrix or a stack of matrices."""
    for right in map(np.asarray, rights):
        if left.ndim == right.ndim == 2:
            left = _product(left, right) if min(left.shape) <= LARGE else left @ right
        elif right.ndim == 1:
            rows = left.reshape(math.prod(left.shape[:-1]), left.shape[-1])
            left = _dots(rows, right).reshape(left.shape[:-1])[()]
        elif left.ndim == 1:
            left = product(left[None], right)[..., 0, :]
        else:
            left = _of_stacks(left, right)
    return left


def _of_stacks(left: Array, right: Array) -> Array:
    if min(left.shape[-2:]) > LARGE:
        return left @ right
    stacks = left.shape[:-2], right.shape[:-2]
    if stacks[0] == stacks[1] or () in stacks:
        stacked = stacks[0] or stacks[1]
    else:
        stacked = np.broadcast_shapes(*stacks)
        left, right = (
            np.broadcast_to(each, (*stacked, *each.shape[-2:])) for each in (left, right)
        )
    results = _products(as_a_stack(left), as_a_stack(right), math.prod(stacked))
    return results.reshape(*stacked, left.shape[-2], right.shape[-1])


def as_a_stack(matrices: Array) -> Array:
    """With exactly one axis before the matrices' own."""
    if matrices.ndim == 3:
        return matrices
    return matrices.reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:])


def mapped(matrix: Array, columns: Array, offset: Array) -> Array:
    """matrix @ column + offset, for each column."""
    if min(matrix.shape) > LARGE:
        return matrix @ columns + offset[:, None]
    return _mapped(matrix, columns, offset)


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the columns, by weights that sum to 1."""
    if len(points) <= LARGE:
        return _moments(points, weights)
    deviations = points - (mean := points @ weights)[:, None]
    deviations *= np.sqrt(weights)
    return mean, deviations @ deviations.T


def products(rows: Buffer) -> Any:
    """Inside a kernel: rows @ rows.T."""
    size = rows.shape[0]
    result = empty(size, size)
    for i in span(size):
        for j in span(i + 1):
            result[i, j] = result[j, i] = dot(rows[i], rows[j])
    return result


@kernel("n n")
def spreads(cov: Buffer) -> Any:
    """The square roots of the diagonal."""
    roots = empty(cov.shape[0])
    for i in span(cov.shape[0]):
        roots[i] = cov[i, i].sqrt()
    return roots


def checked_cholesky(cov: Buffer, mean: Buffer) -> Any:
    """Inside a kernel: the lower factor, and whether every direction stands clear of rounding."""
    size = mean.shape[0]
    factor, is_safe = empty(size, size), Variable(True)
    place(factor, cholesky(cov))
    for i in span(size):
        is_safe.set(is_safe & (factor[i, i] > 1e-4 * cov[i, i].sqrt() + 2.0**-47 * abs(mean[i])))
    return factor, is_safe


@kernel("n k", "n")
def safe_root(deviations: Buffer, mean: Buffer) -> Any:
    """The same, of the covariance deviations @ deviations.T."""
    return checked_cholesky(products(deviations), mean)


gram = kernel("n k")(products)
safe_cholesky = kernel("n n", "n")(checked_cholesky)


def invert(matrix: Buffer) -> Any:
    """Inside a kernel: the inverse and log |determinant|, by Gauss and Jordan on unit rows."""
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


inverted = kernel("n n")(invert)
identity = lru_cache(np.eye)


@kernel("m n", "n")
def _dots(rows: Buffer, vector: Buffer) -> Any:
    results = empty(rows.shape[0])
    for i in span(rows.shape[0]):
        results[i] = dot(vector, rows[i])
    return results


@kernel("A m n", "B n N", int)
def _products(left: Buffer, right: Buffer, count: Any) -> Any:
    """A stack of one matrix stands for `count` of it."""
    results = empty(count, left.shape[1], right.shape[2]).fill(0.0)
    with when((left.shape[0] > 0) & (right.shape[0] > 0)):
        for s in span(count):
            multiply(results[s], *(own[smaller(s, own.shape[0] - 1)] for own in (left, right)))
    return results


def combinations(matrix: Buffer, columns: Buffer, offset: Buffer | None = None) -> Buffer:
    """Inside a kernel: `mapped`."""
    (size, inner), count = matrix.shape, columns.shape[1]
    result = empty(size, count)
    for block in blocks(count):
        own = columns[..., block]
        for i in span(size):
            total = Variable(0.0, wide=True)
            for k in span(inner):
                total += matrix[i, k] * own[k]
            result[i, block] = total if offset is None else total + offset[i]
    return result


_product = kernel("m n", "n N")(combinations)
_mapped = kernel("m n", "n N", "m")(combinations)


@kernel("n N", "N")
def _moments(points: Buffer, weights: Buffer) -> Any:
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
