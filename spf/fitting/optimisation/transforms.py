"""Unbounded coordinates, in which a parameter of any size moves by steps of about 1."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array

MAX_COORDINATE = 300.0  # beyond this, the square of sinh overflows


class SinhTransform(NamedTuple):
    """The map from a coordinate z to one parameter θ, with origin o, unit s and width w.

        no bound:     θ = o + s sinh z
        one bound:    θ = o ± s sinh² z
        two bounds:   θ = o + w sin²(√(s / |w|) sinh z)

    Near the origin θ moves by about s, and far from it by factors. With bounds, the origin is the
    nearer one and o + w the other. The map folds back at a bound, so that a maximum there is a
    smooth one in z.
    """

    origin: float
    unit: float
    width: float = 0.0

    @classmethod
    def near(cls, value: float, low: float, high: float, unit: float) -> "SinhTransform":
        if math.isinf(low) and math.isinf(high):
            return cls(value, unit)
        if value - low <= high - value:
            return cls(low, min(unit, high - low), high - low)
        return cls(high, min(unit, high - low), low - high)

    def value(self, z: float) -> float:
        stretched = math.sinh(min(max(z, -MAX_COORDINATE), MAX_COORDINATE))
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

    def derivative(self, z: float) -> float:
        return (self.value(z + 1e-4) - self.value(z - 1e-4)) / 2e-4

    @property
    def monotonic_range(self) -> tuple[float, float]:
        """The coordinates between which the map does not fold."""
        if not self.width:
            return -math.inf, math.inf
        return 0.0, self.coordinate(self.origin + self.width)


@dataclass(frozen=True)
class Reparameterisation:
    """A transform for each parameter that is `free`. The others keep their `fixed` values."""

    transforms: list[SinhTransform]
    free: Array
    fixed: Array

    def values(self, point: Array) -> Array:
        """The values of all the parameters, from the coordinates of the free ones."""
        values = self.fixed.copy()
        values[self.free] = [
            t.value(z) for t, z in zip(self.transforms, point.tolist(), strict=True)
        ]
        return values

    def point(self, values: Array) -> Array:
        """The coordinates of the free parameters, from the values of all."""
        pairs = zip(self.transforms, values[self.free].tolist(), strict=True)
        return np.array([transform.coordinate(value) for transform, value in pairs])

    def derivatives(self, point: Array) -> Array:
        return np.array([t.derivative(z) for t, z in zip(self.transforms, point, strict=True)])
