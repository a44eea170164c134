"""What white noise does by itself over a short time, with an error of weak order 2."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.integrators.flow import SpectralDensity
from spf.integrators.timed import Timed
from spf.numerics.elementary import log
from spf.numerics.finite_differences import differentiate
from spf.numerics.functions import ModelFunction
from spf.numerics.linalg import product

BISECTIONS = 12
SURVEYED_TIMES = 53


def survey(white: "WhiteNoise", points: Array, start: float, end: float) -> list[Array]:
    """For each piece between the noise's knots, the densities (times, n, n, N) at many times.

    One time tells all of a steady noise.
    """
    if not white.knots:
        return [white.densities(points, start)[None]]
    surveys = []
    for low, high in pairwise(white.knots):
        count = math.ceil(SURVEYED_TIMES * ((high - low) / (end - start)))
        times = low + (high - low) * (np.arange(count) + 0.5) / count
        surveys.append(np.array([white.densities(points, time) for time in times.tolist()]))
    return surveys


class WhiteNoise(Protocol):
    @property
    def rank(self) -> int:
        """The number of normal draws that a kick takes."""

    @property
    def spectral_density(self) -> SpectralDensity: ...

    @property
    def is_recorded(self) -> bool:
        return True

    @property
    def knots(self) -> tuple[float, ...]:
        """The ends of the interval and its switches between, or none if it ignores the time."""
        return ()

    def densities(self, points: Array, time: float) -> Array:
        """B Bᵀ at each point, as (n, n, N) or, if all are alike, (n, n, 1)."""

    def kick(self, points: Array, time: float, duration: float, normals: Array, odd: bool) -> Array:
        """The points after `duration` of the noise alone. Kicks alternate in being `odd`."""

    def kick_slopes(
        self, points: Array, time: float, duration: float, normals: Array, odd: bool
    ) -> tuple[Array, Array]:
        """The kicked points, and their Jacobians (N, n, n + rank) in the points and the normals."""
        size, spreads = len(points), np.append(points.std(axis=1), np.ones(self.rank))
        return differentiate(
            lambda z: self.kick(z[:size], time, duration, z[size:], odd),
            *(np.vstack([points, normals]), spreads),
        )

    def frozen(self) -> "WhiteNoise": ...


@dataclass(frozen=True)
class ConstantNoise(WhiteNoise):
    factor: Array

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def spectral_density(self) -> Array:
        return product(self.factor, self.factor.T)

    def densities(self, points: Array, time: float) -> Array:
        return self.spectral_density[..., None]

    def kick(self, points: Array, time: float, duration: float, normals: Array, odd: bool) -> Array:
        return points + product(np.sqrt(duration) * self.factor, normals)

    def kick_slopes(
        self, points: Array, time: float, duration: float, normals: Array, odd: bool
    ) -> tuple[Array, Array]:
        jacobian = np.hstack([np.eye(len(points)), np.sqrt(duration) * self.factor])
        return self.kick(points, time, duration, normals, odd), jacobian[None]

    def frozen(self) -> "ConstantNoise":
        return self


@dataclass(frozen=True)
class VaryingNoise(WhiteNoise):
    """The density is a function that gives 1, n or n² values, as a covariance may be given.

    Its domain is where no variance is negative. There is no noise outside, and no kick leaves it.
    """

    density_at: Timed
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

    def kick(self, points: Array, time: float, duration: float, normals: Array, odd: bool) -> Array:
        """Platen's step for each column of B in turn. Every other kick takes them backwards."""
        density = self.density_at(time)
        root, values = np.sqrt(duration), density(points)
        for j in range(self.size)[:: -1 if odd else 1]:
            if not (here := root * self._column(values, j)).any():
                continue
            sides = [density(points + side * here) for side in (1, -1)]
            ahead, behind = (root * self._column(side, j) for side in sides)
            xi = normals[j]
            shift = ((ahead + behind + 2 * here) * xi + (ahead - behind) * (xi**2 - 1)) / 4
            inward = 1.0 * self._is_inside(sides[0]) - self._is_inside(sides[1])
            if (near := np.flatnonzero(inward * here[j])).size:
                inner = np.where(inward > 0, ahead[j], behind[j])[near] / here[j, near]
                sign = inward[near]
                shift[:, near] = sign * here[:, near] * _beside_an_edge(sign * xi[near], inner**2)
            points, values = self._confined(density, points, values, shift)
        return points

    def frozen(self) -> "VaryingNoise":
        return replace(self, density_at=self.density_at.frozen())

    def _confined(
        self, density: ModelFunction, points: Array, before: Array, shift: Array
    ) -> tuple[Array, Array]:
        """The shifted points and the density there. One that would leave stops at the edge."""
        values = density(moved := points + shift)
        if (left := self._is_inside(before) & ~self._is_inside(values)).any():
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
        """Column j of each point's Cholesky factor, as (n, N)."""
        column = np.zeros((self.size, values.shape[1]))
        if len(values) <= self.size:
            column[j] = np.sqrt(np.fmax(values[j % len(values)], 0))
            return column
        matrix = values.reshape(self.size, self.size, -1)
        rest = matrix
        for k in range(j + 1):
            spreads = rest[k, k] > 1e-12 * abs(matrix[k, k])
            column = np.where(spreads, rest[:, k] / np.sqrt(np.where(spreads, rest[k, k], 1)), 0)
            rest = rest - column[:, None] * column
        return column


def _beside_an_edge(normals: Array, growth: Array) -> Array:
    """A step of mean 0 and variance 1 that goes no lower than the edge (Andersen, 2008).

    The variance is `growth` times as large one step inward, which tells how near its zero is. The
    step ends there, or an exponential draw beyond.
    """
    distance = (1 - 1e-9) / np.maximum(growth - 1, 1)
    chance = 2 * distance**2 / (1 + distance**2)  # of leaving the edge
    beyond = np.maximum(log(chance) - scipy.special.log_ndtr(-normals), 0) * distance / chance
    return np.where(distance > 1e-6, beyond - distance, 0.0)


def flattened(function: Any, x: Any, time: Any) -> Any:
    """What `function` returns, with a matrix as its rows in turn."""
    result = function(x, time)
    return list(result) if isinstance(result, np.ndarray) and result.ndim > np.ndim(x) else result
