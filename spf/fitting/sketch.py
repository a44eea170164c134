"""A cheap likeness of a log posterior, from the heights that a chain has seen, to propose from.

It is a Student's t, corrected by a Gaussian process near those heights. So it follows a bent or
funnelled posterior, and still has heavy tails where nothing is known.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from spf.arrays import Array, squared_norms
from spf.densities.gaussian import Gaussian

FREEDOM = 8  # of the t
CANDIDATES, CANDIDATES_FREEDOM = 128, 2
DEEPEST = 8.0  # below the t. A failure counts as this
DOUBT = 0.05  # of a height, as a share of its depth under the typical ones
LENGTHS, SIZES = (0.5, 1, 2, 4), (0.3, 3)  # of the corrections. A length is per √dimension


@dataclass(frozen=True)
class Sketch:
    shape: Gaussian
    centres: Array | None = None  # whitened
    weights: Array | None = None
    length: float = 1.0

    @classmethod
    def through(cls, shape: Gaussian, points: Array, heights: Array, noise: float) -> "Sketch":
        """Of the candidate processes, the one that best foretells each height from the others."""
        centres = shape.whiten(points)
        if not np.isfinite(heights.max() + noise):
            return cls(shape)
        plain = _log_t(centres, FREEDOM)
        typical = heights >= np.median(heights[np.isfinite(heights)])
        heights = heights - np.median((heights - plain)[typical])
        misses = np.fmax(heights - plain, -DEEPEST)
        depths = np.fmax(np.median(heights[typical]) - plain - misses, 0)
        variances = noise**2 + (DOUBT * (1 + depths)) ** 2
        importance = 1 / (1 + depths) ** 2
        best, least = cls(shape), importance @ misses**2
        for length, size in product(np.multiply(LENGTHS, shape.size**0.5), SIZES):
            inverse = scipy.linalg.inv(
                size**2 * _closeness(centres, centres, length) + np.diag(variances)
            )
            weights = inverse @ misses
            if (error := importance @ (weights / inverse.diagonal()) ** 2) < least:
                best, least = cls(shape, centres, size**2 * weights, length), error
        return best

    def propose(self, place: Array, power: float, rng: np.random.Generator) -> tuple[Array, float]:
        """A place, and the log of the odds that undo its proposal.

        It is one of many candidates and `place` itself, by their importance weights for the sketch
        to this `power`. That move is reversible for the same.
        """
        normals = rng.standard_normal((len(place), CANDIDATES))
        normals *= np.sqrt(CANDIDATES_FREEDOM / rng.chisquare(CANDIDATES_FREEDOM, CANDIDATES))
        normals[:, :1] = self.shape.whiten(place[:, None])
        logs = power * self._height(normals)
        chosen = np.argmax(logs - _log_t(normals, CANDIDATES_FREEDOM) + rng.gumbel(size=CANDIDATES))
        if chosen == 0:
            return place, 0.0
        return self.shape.from_normal(normals[:, [chosen]])[:, 0], logs[0] - logs[chosen]

    def _height(self, normals: Array) -> Array:
        height = _log_t(normals, FREEDOM)
        if self.centres is not None:
            height += _closeness(normals, self.centres, self.length) @ self.weights
        return height


def _log_t(normals: Array, freedom: float) -> Array:
    return -(freedom + len(normals)) / 2 * np.log1p(squared_norms(normals) / freedom)


def _closeness(points: Array, centres: Array, length: float) -> Array:
    squares = scipy.spatial.distance.cdist(points.T, centres.T, "sqeuclidean")
    return np.exp(np.fmax(squares * (-0.5 / length**2), -50))
