"""A test that a function still gives what it gave at an earlier step.

Some filters call the model's functions of past steps again. Their results would be wrong if such a
function read a variable that the user's program has changed since.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.densities import typical_points
from spf.distributions.protocols import Density

POINTS = 8


class SpotCheck(NamedTuple):
    """A function's `values` at a few `points`."""

    points: Array
    values: Array

    @classmethod
    def of(cls, function: Callable[[Array], Any], density: Density) -> "SpotCheck":
        """Record the function at a few draws of `density`. It may return several arrays."""
        points = typical_points(density, POINTS)
        return cls(points, np.vstack(function(points)))

    def agrees(self, function: Callable[[Array], Any]) -> bool:
        values = np.vstack(function(self.points))
        return np.allclose(values, self.values, rtol=1e-12, atol=0, equal_nan=True)
