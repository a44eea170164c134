"""Increments of the noise alone, dx = B(x, t) dW, over a short time, to weak order 2."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.integrators.flow import SpectralDensity
from spf.integrators.timed import TimedFunction
from spf.numerics.elementary import log
from spf.numerics.finite_differences import differentiate
from spf.numerics.functions import ModelFunction
from spf.numerics.linalg import product

BISECTIONS = 12
SAMPLE_TIMES = 53


def densities_over_time(
    white: "WhiteNoise", points: Array, start: float, end: float
) -> list[Array]:
    """Sample the spectral density (times, n, n, N) over each piece between the noise's knots.

    One time is enough for a noise that ignores the time.
    """
    if not white.knots:
        return [white.densities(points, start)[None]]
    pieces = []
    for low, high in pairwise(white.knots):
        count = math.ceil(SAMPLE_TIMES * ((high - low) / (end - start)))
        times = low + (high - low) * (np.arange(count) + 0.5) / count
        pieces.append(np.array([white.densities(points, time) for time in times.tolist()]))
    return pieces


class WhiteNoise(Protocol):
    """The term B(x, t) dW of an Itô equation. Its spectral density is B Bᵀ."""

    @property
    def rank(self) -> int:
        """The number of normal draws that an increment takes."""

    @property
    def spectral_density(self) -> SpectralDensity: ...

    @property
    def is_recorded(self) -> bool:
        return True

    @property
    def knots(self) -> tuple[float, ...]:
        """The interval's ends and the switches between them, or none if it ignores the time."""
        return ()

    def densities(self, points: Array, time: float) -> Array:
        """Return B Bᵀ at each point, as (n, n, N) or, if all are alike, as (n, n, 1)."""

    def apply_increment(
        self, points: Array, time: float, duration: float, normals: Array, odd: bool
    ) -> Array:
        """Return the points after `duration` of the noise alone, given `normals` (rank, N).

        Successive increments should alternate in being `odd`.
        """

    def linearize_increment(
        self, points: Array, time: float, duration: float, normals: Array, odd: bool
    ) -> tuple[Array, Array]:
        """Return those points, with their Jacobians (N, n, n + rank) in the points and normals."""
        size, spreads = len(points), np.append(points.std(axis=1), np.ones(self.rank))

        def increment(z: Array) -> Array:
            return self.apply_increment(z[:size], time, duration, z[size:], odd)

        return differentiate(increment, np.vstack([points, normals]), spreads)

    def frozen(self) -> "WhiteNoise":
        return self


@dataclass(frozen=True)
class ConstantNoise(WhiteNoise):
    """Noise with a constant `factor` B, whose increment B √h ξ is exact for a normal ξ."""

    factor: Array

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def spectral_density(self) -> Array:
        return product(self.factor, self.factor.T)

    def densities(self, points: Array, time: float) -> Array:
        return self.spectral_density[..., None]

    def apply_increment(
        self, points: Array, time: float, duration: float, normals: Array, odd: bool
    ) -> Array:
        return points + product(np.sqrt(duration) * self.factor, normals)

    def linearize_increment(
        self, points: Array, time: float, duration: float, normals: Array, odd: bool
    ) -> tuple[Array, Array]:
        jacobian = np.hstack([np.eye(len(points)), np.sqrt(duration) * self.factor])
        return self.apply_increment(points, time, duration, normals, odd), jacobian[None]


@dataclass(frozen=True)
class VaryingNoise(WhiteNoise):
    """Noise whose spectral density is a function that gives 1, n or n² values.

    Those are one variance, a variance for each state, or a matrix. The function's domain is where
    no variance is negative. There is no noise outside it, and no increment leaves it.
    """

    density_at: TimedFunction
    size: int

    @property
    def rank(self) -> int:
        return self.size

    @property
    def spectral_density(self) -> SpectralDensity:
        return lambda point, time: self.densities(point, time)[..., 0]

    @property
    def is_recorded(self) -> bool:
        return self.density_at.program is not None

    @property
    def knots(self) -> tuple[float, ...]:
        return self.density_at.knots

    def densities(self, points: Array, time: float) -> Array:
        values = self.density_at(time)(points)
        columns = np.array([self._column(values, j) for j in range(self.size)])
        return np.einsum("jan,jbn->abn", columns, columns)

    def apply_increment(
        self, points: Array, time: float, duration: float, normals: Array, odd: bool
    ) -> Array:
        """Take a step of weak order 2 for each column b of B in turn (Kloeden and Platen, 1992).

        With a normal ξ, the duration h, and b± = b(x ± b √h):

            x⁺ = x + ¼ √h [(b₊ + b₋ + 2b) ξ + (b₊ − b₋)(ξ² − 1)]

        An `odd` increment takes the columns backwards, so that the error from their order cancels.
        """
        density = self.density_at(time)
        root, values = np.sqrt(duration), density(points)
        for j in reversed(range(self.size)) if odd else range(self.size):
            here = root * self._column(values, j)
            if not here.any():
                continue
            sides = [density(points + side * here) for side in (1, -1)]
            ahead, behind = (root * self._column(side, j) for side in sides)
            xi = normals[j]
            shift = ((ahead + behind + 2 * here) * xi + (ahead - behind) * (xi**2 - 1)) / 4
            inward = 1.0 * self._is_inside(sides[0]) - self._is_inside(sides[1])
            near = np.flatnonzero(inward * here[j])  # the points within one step of the boundary
            if near.size:
                inner = np.where(inward > 0, ahead[j], behind[j])[near] / here[j, near]
                sign = inward[near]
                step = _increment_near_boundary(sign * xi[near], inner**2)
                shift[:, near] = sign * here[:, near] * step
            points, values = self._shift_within_domain(density, points, values, shift)
        return points

    def frozen(self) -> "VaryingNoise":
        return replace(self, density_at=self.density_at.frozen())

    def _shift_within_domain(
        self, density: ModelFunction, points: Array, before: Array, shift: Array
    ) -> tuple[Array, Array]:
        """Return the shifted points and the density there. None goes past the domain's boundary."""
        moved = points + shift
        values = density(moved)
        left = self._is_inside(before) & ~self._is_inside(values)
        if left.any():
            inner, stride = points[:, left], shift[:, left]
            for _ in range(BISECTIONS):
                stride = stride / 2
                inner = inner + stride * self._is_inside(density(inner + stride))
            moved[:, left], values[:, left] = inner, density(inner)
        return moved, values

    def _is_inside(self, values: Array) -> Array:
        variances = values[:: self.size + 1] if len(values) > self.size else values
        return variances.min(axis=0) >= 0

    def _column(self, values: Array, j: int) -> Array:
        """Return column j of each point's Cholesky factor of the density, as (n, N)."""
        column = np.zeros((self.size, values.shape[1]))
        if len(values) <= self.size:
            column[j] = np.sqrt(np.fmax(values[j % len(values)], 0))
            return column
        matrix = values.reshape(self.size, self.size, -1)
        rest = matrix
        for k in range(j + 1):
            has_pivot = rest[k, k] > 1e-12 * abs(matrix[k, k])
            pivot = np.sqrt(np.where(has_pivot, rest[k, k], 1))
            column = np.where(has_pivot, rest[:, k] / pivot, 0)
            rest = rest - column[:, None] * column
        return column


def _increment_near_boundary(normals: Array, growth: Array) -> Array:
    """Return a step of mean 0 and variance 1 that does not cross the boundary (Andersen, 2008).

    The variance is `growth` times as large one step inward, which tells how far away its zero is.
    The step ends on that boundary, or an exponential draw inside it.
    """
    distance = (1 - 1e-9) / np.maximum(growth - 1, 1)
    chance = 2 * distance**2 / (1 + distance**2)  # of not ending on the boundary
    beyond = np.maximum(log(chance) - scipy.special.log_ndtr(-normals), 0) * distance / chance
    return np.where(distance > 1e-6, beyond - distance, 0.0)
