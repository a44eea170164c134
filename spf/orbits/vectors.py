"""Vectors of any kind of number: floats, a trace's symbols, or a kernel's values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class Vector:
    """A 3-vector. `@` is the dot product, and a scalar factor goes on the right."""

    x: Any
    y: Any
    z: Any

    def __iter__(self) -> Any:
        return iter((self.x, self.y, self.z))

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, factor: Any) -> "Vector":
        return Vector(self.x * factor, self.y * factor, self.z * factor)

    def __matmul__(self, other: "Vector") -> Any:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vector") -> "Vector":
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )

    def in_frame(self, axes: Sequence["Vector"]) -> "Vector":
        """This vector's components along the given axes."""
        return Vector(*(self @ axis for axis in axes))

    def from_frame(self, axes: Sequence["Vector"]) -> "Vector":
        """The vector whose components along the given axes are this one's."""
        return axes[0] * self.x + axes[1] * self.y + axes[2] * self.z
