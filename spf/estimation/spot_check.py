"""A record of what a function gave, for filters that call past steps again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import typical_points
from spf.distributions.protocols import Density

POINTS = 8


class Witness(NamedTuple):
    points: Array
    values: Array

    @classmethod
    def of(cls, function: Callable[[Array], Any], density: Density) -> "Witness":
        """At a few draws of `density`. The function may return several arrays."""
        points = typical_points(density, POINTS)
        return cls(points, np.vstack(function(points)))

    def agrees(self, function: Callable[[Array], Any]) -> bool:
        values = np.vstack(function(self.points))
        return np.allclose(values, self.values, rtol=1e-12, atol=0, equal_nan=True)
