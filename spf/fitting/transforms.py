"""Coordinates without bounds, in which a parameter of any size moves by steps of about 1."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array

FARTHEST = 300.0  # beyond this, the square of sinh overflows


class Chart(NamedTuple):
    """Near `origin` the value moves by about `unit`, and far from it by factors.

    With bounds, the origin is one of them, and `width` leads to the other. The chart folds back
    at a bound, so that a peak there is a smooth one.
    """

    origin: float
    unit: float
    width: float = 0.0

    @classmethod
    def of(cls, value: float, low: float, high: float, unit: float) -> "Chart":
        if math.isinf(low) and math.isinf(high):
            return cls(value, unit)
        if value - low <= high - value:
            return cls(low, min(unit, high - low), high - low)
        return cls(high, min(unit, high - low), low - high)

    def value(self, z: float) -> float:
        stretched = math.sinh(min(max(z, -FARTHEST), FARTHEST))
        if not self.width:
            return self.origin + self.unit * stretched
        if math.isinf(self.width):
            return self.origin + math.copysign(self.unit, self.width) * stretched * stretched
        angle = math.sqrt(self.unit / abs(self.width)) * stretched
        return self.origin + self.width * math.sin(angle) ** 2

    def coordinate(self, value: float) -> float:
        distance = value - self.origin
        if not self.width:
            return math.asinh(distance / self.unit)
        if math.isfinite(self.width):
            angle = math.asin(math.sqrt(min(abs(distance / self.width), 1.0)))
            distance = self.width * angle**2
        return math.asinh(math.sqrt(abs(distance) / self.unit))

    def slope(self, z: float) -> float:
        return (self.value(z + 1e-4) - self.value(z - 1e-4)) / 2e-4

    @property
    def ends(self) -> tuple[float, float]:
        """The coordinates between which it does not fold."""
        if not self.width:
            return -math.inf, math.inf
        return 0.0, self.coordinate(self.origin + self.width)


def values_at(charts: Sequence[Chart], point: Array) -> Array:
    return np.array([chart.value(z) for chart, z in zip(charts, point.tolist(), strict=True)])


def point_of(charts: Sequence[Chart], values: Array) -> Array:
    return np.array([chart.coordinate(v) for chart, v in zip(charts, values.tolist(), strict=True)])
