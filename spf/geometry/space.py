"""A space of vectors in which some components are angles, and some triples are rotations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.numerics import angles, quaternions
from spf.tracing.program import Program
from spf.tracing.trace import trace

D = TypeVar("D")
Triple = tuple[int, ...]


@dataclass(frozen=True)
class Space:
    """The product of lines, circles and copies of SO(3), with ⊞ and ⊟ (Hertzberg et al., 2013).

                       x ⊞ δ                    a ⊟ b
        on a line      x + δ                    a − b
        an angle       x + δ, within ±π         a − b, within ±π
        a rotation     log(exp x · exp δ)       log((exp b)ᵀ · exp a)

    `angles` lists the positions of the angles, and `rotations` those of each rotation vector. The
    first axis of every array is the component. A filter sees rotations only through a chart, where
    they are plain vectors, so its space is this one `in_chart`. That may know the `charts`: each
    triple's centre, at a distance π from which its coordinates jump to the other side.
    """

    angles: tuple[int, ...] = ()
    rotations: tuple[Triple, ...] = ()
    charts: tuple[tuple[Triple, tuple[float, ...]], ...] = ()

    @cached_property
    def is_flat(self) -> bool:
        return not (self.angles or self.rotations)

    @cached_property
    def in_chart(self) -> "Space":
        return Space(self.angles) if self.rotations else self

    def in_chart_at(self, centre: Array | None) -> "Space":
        """`in_chart`, with the knowledge of its `centre`. None is the centre 0."""
        if not self.rotations:
            return self
        centres = [(0.0,) * 3 if centre is None else (*centre[[*own]],) for own in self.rotations]
        return Space(self.angles, (), tuple(zip(self.rotations, centres, strict=True)))

    @cached_property
    def rotation_rows(self) -> list[int]:
        return [row for triple in self.rotations for row in triple]

    @property
    def curved_rows(self) -> list[int]:
        """The components that are in radians."""
        return [*self.angles, *self.rotation_rows]

    def plus(self, points: Array, steps: Array) -> Array:
        """points ⊞ steps."""
        return self._combined(np.add, rotate, points, steps)

    def minus(self, a: Array, b: Array) -> Array:
        """a ⊟ b, the step that leads from b to a."""
        return self._combined(np.subtract, rotation_between, a, b)

    def normalised(self, points: Array) -> Array:
        """The same points, with no angle or rotation of over π."""
        if self.rotations:
            return self.plus(points, np.zeros_like(points))
        return angles.wrap_rows(np.array(points, float), self.angles) if self.angles else points

    def near(self, points: Array, reference: Array) -> Array:
        """reference + (points ⊟ reference), from which plain subtraction gives the step."""
        return points if self.is_flat else reference + self.minus(points, reference)

    def centred(self, density: D) -> D:
        """The density with its angles about their circular mean, so that plain moments hold."""
        wrapped = self.angles and getattr(density, "wrapped", None)
        return wrapped(self.angles) if wrapped else density

    def about_mean(self, points: Array, weights: Array) -> Array:
        """The points (n, N), with their angles within π of their weighted circular mean."""
        return angles.unwrap_about_mean(points, self.angles, weights)

    def about_first(self, points: Array) -> Array:
        """The points (n, N), each in the coordinates that are nearest to the first one's."""
        return self.across_charts(angles.unwrap_about_first(points, self.angles))

    def across_charts(self, points: Array) -> Array:
        """The points (n, N, ...), with no jump of a chart between the first and any other.

        A step δ from the centre, and δ (1 − 2π / ‖δ‖), give the same rotation.
        """
        for triple, centre in self.charts:
            own = points[[*triple]]
            if self.may_jump(own, own[:, :1]).any():
                steps = (own.T - centre).T
                other = own - 2 * np.pi * steps / np.sqrt(squared_norms(steps) + 1e-300)
                is_nearer = squared_norms(other - own[:, :1]) < squared_norms(own - own[:, :1])
                points = points.copy()
                points[[*triple]] = np.where(is_nearer, other, own)
        return points

    @staticmethod
    def may_jump(a: Any, b: Any) -> Any:
        """Whether a chart's jump may lie between two values of one of a rotation's coordinates."""
        return abs(a - b) > np.pi / 2

    def is_wide(self, cov: Array) -> bool:
        """Whether a covariance, or one of a stack, spreads so far that errors may pass π."""
        return angles.has_wide_angle(cov, self.curved_rows)

    def periods(self, size: int) -> Array:
        """For a compiled kernel: 2π for each angle among `size` components, and otherwise 0."""
        return angles.periods(size, self.angles)

    def select(self, rows: Sequence[int]) -> "Space":
        """The space of these components alone. A rotation is kept only as a whole."""
        return self if self == FLAT else self._renumbered({row: i for i, row in enumerate(rows)})

    @classmethod
    def product(cls, spaces: Sequence["Space"], sizes: Sequence[int]) -> "Space":
        """The space of vectors that stack one from each of these."""
        joint, first = FLAT, 0
        for space, size in zip(spaces, sizes, strict=True):
            if space != FLAT:
                own = space._renumbered({row: first + row for row in range(size)})
                rotations, charts = joint.rotations + own.rotations, joint.charts + own.charts
                joint = cls(joint.angles + own.angles, rotations, charts)
            first += size
        return joint

    def _renumbered(self, new: dict[int, int]) -> "Space":
        def moved(triple: Triple) -> Triple:
            return tuple(new[row] for row in triple) if new.keys() >= {*triple} else ()

        return Space(
            tuple(new[row] for row in self.angles if row in new),
            tuple(filter(None, map(moved, self.rotations))),
            tuple((moved(triple), centre) for triple, centre in self.charts if moved(triple)),
        )

    def _combined(self, plain: np.ufunc, on_rotations: Callable, a: Array, b: Array) -> Array:
        result = angles.wrap_rows(plain(a, b, dtype=float), self.angles)
        for triple in map(list, self.rotations):
            both = np.concatenate([each[triple] for each in np.broadcast_arrays(a, b)], dtype=float)
            turned = _traced(on_rotations)(both.reshape(6, -1))
            result[triple] = turned.reshape(3, *result.shape[1:])
        return result


FLAT = Space()


def rotate(start: Any, step: Any) -> Any:
    """start ⊞ step for one rotation, on numbers or symbols."""
    factors = map(quaternions.from_rotation_vector, (start, step))
    return quaternions.to_rotation_vector(quaternions.multiply(*factors))


def rotation_between(end: Any, start: Any) -> Any:
    """end ⊟ start for one rotation, on numbers or symbols."""
    return rotate([-item for item in start], end)


@lru_cache
def _traced(operation: Callable) -> Program:
    return trace(lambda both: operation(both[:3], both[3:]), 6)
