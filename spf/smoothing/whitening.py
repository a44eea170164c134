"""The whitening of equally weighted points, whose covariance may be singular."""

from typing import Any

from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, when
from spf.jit.matrices import add_multiple, back_substitute, copy_into, dot, triangularize
from spf.jit.subroutines import subroutine
from spf.smoothing.rauch_tung_striebel import MIN_RELATIVE_STD


@subroutine
def centre(values: Buffer, deviations: Buffer) -> Any:
    """Return the mean of the `values`, and write their `deviations` from it."""
    total = Variable(0.0, wide=True)
    for block in blocks(values.shape[0]):
        total += values[block]
    mean = total.sum() / values.shape[0]
    for block in blocks(values.shape[0]):
        deviations[block] = values[block] - mean
    return mean


@kernel("n N", "n q")
def whitening(points: Buffer, noise: Buffer) -> Any:
    """The points' mean, and a whitener W (rank, n) of their covariance.

    With N the factor of an added `noise`, W (Cov(points) + N Nᵀ) Wᵀ = I.
    """
    (size, count), rank = points.shape, Variable(0)
    mean, floors, rows = empty(size), scratch(size), scratch(size, count + noise.shape[1])
    copy_into(rows, noise, 0, count)
    for i in span(size):
        mean[i], own = centre(points[i], rows[i]), rows[i].before(count)
        for block in blocks(count):
            own[block] = own[block] * (1 / (1.0 * count).sqrt())
        floors[i] = MIN_RELATIVE_STD * (abs(mean[i]) + dot(rows[i], rows[i]).sqrt())
    lower, kept = triangularize(rows, floors), scratch(size, size).fill(0.0)
    for i in span(size):
        is_flat = lower[i, i] == 0
        with when(is_flat):
            lower[i, i] = 1.0
        with when(~is_flat):
            kept[rank, i] = 1.0
            back_substitute(lower, kept[rank].before(i + 1))
            rank += 1
    whitener = empty(rank, size).fill(0.0)
    add_multiple(whitener.flat, 1.0, kept.flat, rank * size)
    return mean, whitener
