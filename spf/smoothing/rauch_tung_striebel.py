"""The step back from a Gaussian belief: that of Rauch, Tung and Striebel, in square-root form."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import independent_normals
from spf.estimation.linearization import sigma_points, tangent_move
from spf.jit import Buffer, Variable, empty, kernel, scratch, span, where
from spf.jit.elementary import smaller, wrapped
from spf.jit.matrices import (
    add_multiple,
    corner,
    dot,
    multiply,
    place,
    substitute_back,
    triangularize,
)
from spf.models.transition import Transition
from spf.numerics.angles import differences, periods, wrap_rows
from spf.numerics.linalg import checked_cholesky, mapped, product, products

TANGENTS = 3
STRAIGHT = 0.1  # the bend, in standard deviations, that may be left out
NEARLY_SINGULAR = 1e-6
THINNEST = 2.0**-42  # a spread, as a share of the value, that is more than its rounding


class Link(NamedTuple):
    """Given the next state x′, this one is `mean` + `gain` (x′ − `expected`) + `root` N(0, I)."""

    mean: Array
    gain: Array
    root: Array
    expected: Array
    period: Array

    @classmethod
    def of(cls, state: Gaussian, expected: Array, slope: Array, angles: tuple[int, ...]) -> "Link":
        """x′ is `expected` + `slope` × standard normal numbers, the state's own first."""
        gain, root, thinnest = _gain_and_root(state.factor, expected, slope)
        if thinnest < NEARLY_SINGULAR:  # let the widest components speak for those tied to them
            order = scipy.linalg.qr(slope.T, mode="r", pivoting=True, check_finite=False)[1]
            gain, root, _ = _gain_and_root(state.factor, expected[order], slope[order])
            gain = gain.take(order.argsort(), axis=1)
        return cls(state.mean, gain, root, expected, periods(len(expected), angles))

    def gaussian(self, later: Gaussian) -> Gaussian:
        mean, deviations, factor, is_safe = _carried_back(*self, later.mean, later.factor)
        if is_safe:
            return Gaussian.from_factor(mean, factor)
        return Gaussian.from_deviations(mean, deviations)

    def back(self, later: Any, rng: np.random.Generator) -> Gaussian | Cloud:
        """The state, given a Gaussian of the next one. Given particles, a draw for each."""
        if type(later) is Gaussian:
            return self.gaussian(later)
        shortfalls = differences(self.expected, later.points, 0 * self.period, self.period)
        normals = independent_normals(self.root.shape[1], later.count, rng)
        return Cloud(mapped(self.root, normals, self.mean) - product(self.gain, shortfalls))


def tangent_link(state: Gaussian, transition: Transition, at: Array) -> Link:
    predicted, slope = tangent_move(state, transition, at)
    return Link.of(state, predicted.mean, slope, transition.angles)


def straight_link(state: Gaussian, transition: Transition, later: Gaussian) -> Link | None:
    """By a tangent that is true wherever the state may have been, if there is one."""
    if transition.is_simulated or not (transition.additive and type(transition.noise) is Gaussian):
        return None
    at = state.mean
    for _ in range(TANGENTS):
        predicted, slope = tangent_move(state, transition, at)
        link = Link.of(state, predicted.mean, slope, transition.angles)
        if transition.is_linear:
            return link
        smoothed = link.gaussian(later)
        points = smoothed.from_normal(sigma_points(smoothed.rank).points)
        line = mapped(slope[:, : state.rank], state.whiten(points), predicted.mean)
        bends = wrap_rows(transition.with_mean_noise(points) - line, transition.angles)
        allowed = STRAIGHT * smoothed.std + THINNEST * abs(smoothed.mean)
        is_near = (abs(product(link.gain, bends)) <= allowed[:, None]).all()
        if is_near and (abs(product(predicted.whitener, bends)) <= STRAIGHT).all():
            return link
        at = smoothed.mean
    return None


@kernel("n r", "n", "n k")
def _gain_and_root(factor: Buffer, expected: Buffer, slope: Buffer) -> Any:
    """A direction in which x′ does not vary says nothing, so singular noise needs no inverse.

    It also gives the least share of a component's spread that those before it leave unexplained.
    """
    (size, rank), columns = factor.shape, slope.shape[1]
    rows, floors = scratch(size + rank, columns + rank).fill(0.0), scratch(size + rank).fill(0.0)
    place(rows, slope)
    for i in span(size):
        floors[i] = THINNEST * (abs(expected[i]) + dot(slope[i], slope[i]).sqrt())
    for k in span(rank):
        rows[size + k, k] = 1.0
    lower, pulls = triangularize(rows, floors), scratch(rank, size)
    thinnest = Variable(1.0)
    for i in span(size):
        spread = dot(slope[i], slope[i]).sqrt()
        thinnest.set(smaller(where(spread > 0, abs(lower[i, i]) / spread, 1.0), thinnest))
        lower[i, i] = where(lower[i, i] == 0, 1.0, lower[i, i])
    for k in span(rank):
        add_multiple(pulls[k].fill(0.0), 1.0, lower[size + k], size)
        substitute_back(lower, pulls[k])
    gain, root = empty(size, size).fill(0.0), empty(size, rank).fill(0.0)
    multiply(gain, factor, pulls)
    multiply(root, factor, corner(scratch(rank, rank), lower, size))
    return gain, root, thinnest


@kernel("n", "n n", "n r", "n", "n", "n", "n k")
def _carried_back(
    mean: Buffer, gain: Buffer, root: Buffer, expected: Buffer, period: Buffer,
    later_mean: Buffer, later_factor: Buffer,
) -> Any:  # fmt: skip
    size, rank = root.shape
    smoothed, surprise = empty(size), scratch(size)
    deviations = empty(size, rank + later_factor.shape[1]).fill(0.0)
    for i in span(size):
        surprise[i] = wrapped(later_mean[i] - expected[i], period[i])
    for i in span(size):
        smoothed[i] = mean[i] + dot(surprise, gain[i])
    place(deviations, root)
    multiply(deviations, gain, later_factor, 0, rank)
    return smoothed, deviations, *checked_cholesky(products(deviations), smoothed)
