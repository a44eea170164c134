"""A cheap likeness of a log posterior, from the heights that a chain has seen, to propose from.

It is a Student's t, corrected by a Gaussian process near those heights. So it follows a bent or
funnelled posterior, and still has heavy tails where nothing is known.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy

from spf.base.arrays import Array, squared_norms
from spf.distributions.gaussian import Gaussian

FREEDOM = 8  # of the t
CANDIDATES, CANDIDATES_FREEDOM = 128, 2
DEEPEST = 8.0  # below the t. A failure counts as this
DOUBT = 0.05  # of a height, as a share of its depth under the typical ones
LENGTHS, SIZES = (0.5, 1, 2, 4), (0.3, 3)  # of the corrections. A length is per √dimension


@dataclass(frozen=True)
class Sketch:
    """Of one mode. `level` is the height of its t at the centre."""

    shape: Gaussian
    level: float
    centres: Array | None = None  # whitened
    weights: Array | None = None
    length: float = 1.0

    def refitted(self, shape: Gaussian, points: Array, heights: Array, noise: float) -> "Sketch":
        """Of the candidate processes, the one that best foretells each height from the others."""
        centres = shape.whiten(points)
        if not np.isfinite(heights.max(initial=-np.inf) + noise):
            return Sketch(shape, self.level)
        plain = _log_t(centres, FREEDOM)
        typical = heights >= np.median(heights[np.isfinite(heights)])
        level = float(np.median((heights - plain)[typical]))
        heights = heights - level
        misses = np.fmax(heights - plain, -DEEPEST)
        depths = np.fmax(np.median(heights[typical]) - plain - misses, 0)
        variances = noise**2 + (DOUBT * (1 + depths)) ** 2
        importance = 1 / (1 + depths) ** 2
        best, least = Sketch(shape, level), importance @ misses**2
        for length, size in product(np.multiply(LENGTHS, shape.size**0.5), SIZES):
            inverse = scipy.linalg.inv(
                size**2 * _closeness(centres, centres, length) + np.diag(variances)
            )
            weights = inverse @ misses
            if (error := importance @ (weights / inverse.diagonal()) ** 2) < least:
                best, least = Sketch(shape, level, centres, size**2 * weights, length), error
        return best

    @cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.shape.factor)[1])

    def height(self, normals: Array) -> Array:
        """At points that its shape has whitened."""
        height = self.level + _log_t(normals, FREEDOM)
        if self.centres is not None:
            height += _closeness(normals, self.centres, self.length) @ self.weights
        return height


@dataclass(frozen=True)
class Proposal:
    """A sketch for each mode. Every draw from it may land in any of them."""

    sketches: tuple[Sketch, ...]

    @cached_property
    def masses(self) -> Array:
        """The modes' shares of the posterior, by Laplace's approximation."""
        return scipy.special.softmax([each.level + each.log_volume for each in self.sketches])

    def nearest(self, points: Array) -> Array:
        """For each column of `points`, the mode whose t is the highest there."""
        heights = [s.level + _log_t(s.shape.whiten(points), FREEDOM) for s in self.sketches]
        return np.argmax(heights, axis=0)

    def independent(
        self, place: Array, power: float, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """A place, and the log of the odds that undo its proposal.

        It is one of many candidates and `place` itself, by their importance weights for the
        sketches to this `power`. That move is reversible for the same.
        """
        normals = rng.standard_normal((len(place), CANDIDATES))
        normals *= np.sqrt(CANDIDATES_FREEDOM / rng.chisquare(CANDIDATES_FREEDOM, CANDIDATES))
        shares = (self.masses + 1 / len(self.sketches)) / 2
        drawn = np.array([each.shape.from_normal(normals) for each in self.sketches])
        points = drawn[rng.choice(len(shares), CANDIDATES, p=shares), :, range(CANDIDATES)].T
        points[:, 0] = place
        logs, densities = np.full((2, CANDIDATES), -np.inf)
        for share, sketch in zip(shares, self.sketches, strict=True):
            normals = sketch.shape.whiten(points)
            logs = np.fmax(logs, power * sketch.height(normals))
            own = _log_t(normals, CANDIDATES_FREEDOM) - sketch.log_volume + math.log(share)
            densities = np.logaddexp(densities, own)
        chosen = np.argmax(logs - densities + rng.gumbel(size=CANDIDATES))
        return points[:, chosen].copy(), logs[0] - logs[chosen]

    def walk(self, place: Array, rng: np.random.Generator) -> Array:
        """A step at the scale of a mode that is chosen regardless of `place`, to be symmetric."""
        shape = self.sketches[rng.choice(len(self.sketches), p=self.masses)].shape
        return place + shape.factor @ rng.standard_normal(len(place)) * 2.38 / math.sqrt(len(place))


def _log_t(normals: Array, freedom: float) -> Array:
    return -(freedom + len(normals)) / 2 * np.log1p(squared_norms(normals) / freedom)


def _closeness(points: Array, centres: Array, length: float) -> Array:
    squares = scipy.spatial.distance.cdist(points.T, centres.T, "sqeuclidean")
    return np.exp(np.fmax(squares * (-0.5 / length**2), -50))
