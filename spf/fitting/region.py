"""The neighbourhood of a peak, cut by the edge of where the model works, whatever its shape.

The edge is known only by trial. It becomes a constraint through its gauge: a point's distance from
a centre, over the edge's distance along the same ray. The highest point and the limits of the
profile likelihood are then constrained optima, which sequential quadratic programming finds.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.fitting.objective import Restriction
from spf.fitting.search import Height, last_working
from spf.fitting.surface import Heights, drop_for, is_noisy, pattern

QUANTILE = 1.959964  # of the normal distribution, for 95 %
FALL = QUANTILE**2 / 2
ROUNDS = 8  # at most, of fitting the axes
RADIUS = 0.3  # in standard errors, of the points that they are fitted to
SWEEPS = 6  # of those points in each round, where there is noise
RESTARTS = 4
TRUST_REGIONS = 8  # at most, on the way to a limit
LEVEL = 1e-3  # a fall in height that is none
INNER = 0.8  # the gauge under which the edge is not looked for
FARTHEST = 1e3  # standard errors, beyond which there is taken to be no limit


class Limit(NamedTuple):
    value: float
    values: Array  # of all the free parameters, as far as the search went
    is_reached: bool


@dataclass
class Region:
    """A place u stands for the values `centre` + `axes` u. Its unit is about a standard error.

    `height` is the function itself or, if that is noisy, the quadratic that fits it.
    """

    function: Restriction
    height: Height
    centre: Array
    axes: Array
    noise: float
    _known: dict[bytes, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def around(
        cls,
        function: Restriction,
        values: Array,
        axes: Array,
        noise: float,
        rng: np.random.Generator,
    ) -> "Region":
        """The axes are refitted until they whiten |H| + ¼ g gᵀ, of the Hessian and the gradient.

        The gradient sets the scale across an edge that the peak lies on.
        """
        region, heights = cls(function, function, values, axes, noise), Heights(function)
        radius, size = max(RADIUS, math.sqrt(2 * drop_for(noise))), len(values)
        for done in range(ROUNDS):
            centre, reach = _centred(function.works, values, radius * axes)
            for sweep in range(SWEEPS if is_noisy(noise) else 1):
                turn = np.linalg.qr(rng.standard_normal((size, size)))[0] if sweep else np.eye(size)
                for offset in (0.7 if sweep % 2 else 1.0) * pattern(size) @ (reach @ turn).T:
                    heights(centre + offset)
            if (fitted := heights.quadratic(centre, reach)) is None:
                axes = reach / radius / 2  # the model fails at too many of the points
                continue
            curvatures, turn = np.linalg.eigh(fitted.curvature)
            concave = turn * np.fmax(curvatures, 0) @ turn.T
            metric = turn * abs(curvatures) @ turn.T + np.outer(fitted.slope, fitted.slope) / 4
            scales, turn = np.linalg.eigh(metric / radius**2)
            axes = reach @ turn / radius / np.sqrt(np.fmax(scales, 1 / 4**2))
            height = fitted._replace(curvature=concave).at if is_noisy(noise) else function
            centre, _ = _centred(function.works, values, 2 * axes)
            region = cls(function, height, centre, axes, noise)
            if is_noisy(noise):  # the quadratic holds only nearby, so it follows the top
                step = region.highest(values) - values
                values = values + step / max(1.0, np.linalg.norm(region._in_axes(step)) / radius)
            if ((scales > 1 / 2) & (scales < 2)).all() and (done > 1 or not is_noisy(noise)):
                break
        return region

    def highest(self, values: Array, *constraints: Height) -> Array:
        """The top, sought from these values, among the places where no constraint is negative."""
        first = top = self.height(values)
        for _ in range(RESTARTS):
            start = self._in_axes(values - self.centre)
            place = self._least(lambda u: first - self._at(u)[0], start, 4.0, 1e-6, constraints).x
            found = self._values(place / max(self._at(place)[1], 1.0))
            if (gain := self.height(found) - top) > 0:
                values, top = found, top + gain
            if not gain > 1e-5:
                break
        return values

    def limit(self, i: int, side: int, peak: Array) -> Limit:
        """How far parameter i can go to one side before the height must fall by 1.92.

        The solver keeps to a trust region, which grows while it makes headway and else shrinks.
        """
        top, best = self.height(peak), self._in_axes(peak - self.centre)
        direction = side * self.axes[i] / np.linalg.norm(self.axes[i])

        def slack(place: Array) -> float:
            """A root keeps it nearly linear in the distance, which suits the solver."""
            nonlocal best
            height, gauge = self._at(place)
            left = math.sqrt(2) - math.sqrt(1 + max(top - height, 0) / FALL)
            if min(left, 1 - gauge) > -2e-3 and direction @ (place - best) > 0:
                best = place.copy()
            return left

        start, reach = best + RADIUS * direction, 4.0
        for _ in range(TRUST_REGIONS):
            before = best
            solved = self._least(lambda u: -direction @ u, start, reach, 1e-3, [slack])
            is_open = abs(best).max() > FARTHEST
            is_solved = solved.success and abs(solved.x - start).max() < 0.9 * reach
            is_still = direction @ (best - before) < 0.01  # in a corner, the solver cannot tell
            if is_open or is_solved or (is_still and reach < 0.5):
                break
            start, reach = best, reach * (4 if abs(best - before).max() > reach / 2 else 1 / 3)
        values = self._values(best)
        bound = self.function.bounds[i, int(side > 0)]
        is_at_bound = abs(bound - values[i]) < 0.01 * np.linalg.norm(self.axes[i])
        value = bound if is_open or (is_at_bound and slack(best) > 0.01) else values[i]
        return Limit(float(value), values, bool(is_open or is_solved or is_still))

    def offsetting(self, i: int, peak: Array, limit: Array) -> Array:
        """Values as high as the `peak`, with i a fifth of the way to `limit`; or else the peak."""
        near = peak + (limit - peak) / 5
        side = math.copysign(1 / np.linalg.norm(self.axes[i]), limit[i] - peak[i])
        top = self.highest(limit, lambda place: side * (self._values(place) - near)[i])
        return top if self.height(top) > self.height(peak) - LEVEL - 5 * self._roughness else peak

    def is_at_edge(self, values: Array) -> Array:
        """For each parameter, whether a small change in it alone leaves the region."""
        steps = np.linalg.norm(self.axes, axis=1) * (0.05 if is_noisy(self.noise) else 1e-3)
        works = self.function.works
        return np.array([not (works(values + s) and works(values - s)) for s in np.diag(steps)])

    @property
    def _roughness(self) -> float:
        """The noise in `height`."""
        return 0.0 if is_noisy(self.noise) else self.noise

    def _values(self, place: Array) -> Array:
        return self.centre + self.axes @ place

    def _in_axes(self, step: Array) -> Array:
        return np.linalg.solve(self.axes, step)

    def _at(self, place: Array) -> tuple[float, float]:
        """The height, which goes on straight beyond the edge, and the gauge."""
        if (key := place.tobytes()) not in self._known:
            gauge = self._gauge(place)
            height = self.height(self._values(place / max(gauge, 1.0)))
            if gauge > 1:
                inner = self.height(self._values(0.99 * place / gauge))
                height += (gauge - 1) * (height - inner) / 0.01
            self._known[key] = height if math.isfinite(height) else -1e12, gauge
        return self._known[key]

    def _gauge(self, place: Array) -> float:
        def works(share: float) -> bool:
            return self.function.works(self._values(share * place))

        if not works(1.0):
            return 1 / max(last_working(works, 1.0), 1e-9)
        if works(1 / INNER):
            return INNER
        return 1 / (1 + last_working(lambda more: works(1 + more), 1 / INNER - 1))

    def _least(
        self,
        cost: Height,
        start: Array,
        reach: float,
        tolerance: float,
        constraints: Sequence[Height],
    ) -> "scipy.optimize.OptimizeResult":
        """The least cost within `reach` of `start` and the edge, where no constraint is negative.

        The gauge covers the bounds too, but has kinks in their corners, so they are also given.
        """
        (low, high), units = self.function.bounds.T, np.linalg.norm(self.axes, axis=1)

        def margins(place: Array) -> Array:
            values = self._values(place)
            box = np.r_[(values - low) / units, (high - values) / units]
            own = [each(place) for each in constraints]
            return np.r_[own, 1 - self._at(place)[1], box[np.isfinite(np.r_[low, high])]]

        step = max(1e-4, math.sqrt(self._roughness))
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return scipy.optimize.minimize(
                cost,
                start,
                method="SLSQP",
                bounds=np.c_[start - reach, start + reach],
                constraints={"type": "ineq", "fun": margins},
                options={"eps": step, "ftol": tolerance, "maxiter": 15},
            )


def _centred(works: Callable[[Array], bool], point: Array, axes: Array) -> tuple[Array, Array]:
    """The point, moved inwards until it has room along each axis, and the axes cut to that room."""

    def room(axis: Array) -> float:
        if works(point + axis) and works(point + 2 * axis):
            return 2.0
        return last_working(lambda length: works(point + length * axis), 2.0, bisections=10)

    for _ in range(3):
        lengths = []
        for axis in axes.T:
            ahead, behind = room(axis), room(-axis)
            lengths.append(half := min((ahead + behind) / 2, 1.0))
            if works(moved := point + np.clip(0.0, half - behind, ahead - half) * axis):
                point = moved
    return point, axes * np.fmax(lengths, 0.01)
