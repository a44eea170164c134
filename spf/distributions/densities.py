"""What can be done with a density of any kind: drawing from it, and changing its coordinates."""

from typing import Any, cast

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density, Distribution
from spf.numerics.functions import Function


def as_distribution(density: Density) -> Distribution:
    """The density itself if it can be drawn from, and otherwise the Gaussian with its moments."""
    if hasattr(density, "sample"):
        return cast(Distribution, density)
    return Gaussian(density.mean, density.cov)


def image_of(density: Density, function: Function) -> Density:
    """The density in other coordinates: exact for particles, and linearised for each Gaussian."""
    known: Any = density if hasattr(density, "_image") else Gaussian(density.mean, density.cov)
    return known._image(function)


def typical_points(density: Density, count: int) -> Array:
    """A few draws that are always the same, at which to test a model.

    A cloud is sampled at random, as even strides would pick out one corner of Sobol points. Its two
    outermost particles are included, to stand for any rare mode.
    """
    rng = np.random.default_rng(0)
    if not isinstance(density, Cloud):
        return as_distribution(density).sample(count, rng)
    points = density.sample(count, rng, "multinomial")
    living = density.points[:, density.weights > 1e-3 / density.count]
    scores = (living - density.mean[:, None]) / (np.sqrt(density.cov.diagonal()) + 1e-300)[:, None]
    furthest = scores[abs(scores).max(axis=1).argmax()]
    points[:, [0, -1]] = living[:, [furthest.argmin(), furthest.argmax()]]
    return points
