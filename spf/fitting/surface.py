"""The end of a climb: Newton's method on quadratics that are fitted to heights round about.

The points lie just far enough out for the height's fall to stand clear of its noise. Without noise
that is differencing, and with it a response surface (Box and Wilson, 1951).
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.fitting.search import Height

ROUNDS = 30
LEAST_DROP, WIDE_DROP = 1e-5, 2.0
PATIENCE = 5  # rounds at the top, in which the curvature may settle
MOST_SWEEPS = 12  # of the pattern of points, in one round


class Summit(NamedTuple):
    """About `point` + `axes` u, the height falls by ½ |u|², but along the axes that are `level`."""

    point: Array
    axes: Array
    level: Array
    noise: float
    is_reached: bool

    @property
    def is_noisy(self) -> bool:
        return is_noisy(self.noise)

    @property
    def is_level(self) -> Array:
        """For each coordinate, whether the level axes make most of its spread."""
        return np.asarray(self.axes**2 @ np.where(self.level, 1, -1) > 0)

    @property
    def correlations(self) -> Array:
        """Their sizes, and 0 for each coordinate with itself."""
        rows = self.axes / np.linalg.norm(self.axes, axis=1, keepdims=True)
        return abs(rows @ rows.T) * (1 - np.eye(len(rows)))


def summit(
    height: Height, point: Array, spreads: Array, precision: float, rng: np.random.Generator
) -> Summit:
    """From near the top. `precision` is the share of a curvature that noise may make."""
    size, axes = len(point), np.diag(spreads)
    noise = _roughness(height, point, spreads)
    drop, waited, heights = drop_for(noise), 0, Heights(height)
    radius, is_wide = math.sqrt(2 * drop), is_noisy(noise)
    offsets, curvatures = pattern(size), np.ones(size)
    sweeps = min(math.ceil((noise / drop / precision) ** 2 / len(offsets)), MOST_SWEEPS) or 1
    for _ in range(ROUNDS):
        if not np.isfinite(axes).all() or np.linalg.cond(axes / spreads[:, None]) > 1e12:
            break
        for sweep in range(sweeps if waited else math.ceil(sweeps / 4)):
            turn = np.linalg.qr(rng.standard_normal((size, size)))[0] if is_wide else np.eye(size)
            for offset in radius * (0.7 if sweep % 2 else 1.0) * offsets @ (axes @ turn).T:
                heights(point + offset)
        if (found := heights.quadratic(point, radius * axes)) is None:
            axes = axes / 4  # the model fails at too many of the points
            continue
        curvatures, turn = np.linalg.eigh(found.curvature / radius**2)
        slopes, firm = turn.T @ found.slope / radius, np.maximum(abs(curvatures), 1 / 4**2)
        step, gain = turn @ (slopes / firm), slopes @ (slopes / firm) / 2
        is_top = gain < max(drop / 20, 1e-6)
        if is_wide:
            point = point + axes @ step / max(1.0, float(np.linalg.norm(step)) / radius)
        else:
            point, rise = _highest_along(height, point, axes @ step)
            is_top = is_top or (rise < LEAST_DROP / 10 and gain < 1e-3)
        is_settled = (curvatures > 1 / 2) & (curvatures < 2)
        waited += bool(is_top)
        if is_top and (waited > PATIENCE or (is_settled.all() and (sweeps < 4 or waited > 1))):
            axes = axes @ turn / np.sqrt(firm)
            return _checked(height, Summit(point, axes, ~is_settled, noise, True), spreads)
        power = np.where(is_wide & (firm < 4), 1 / 3, 1 / 2)  # a flat top would swing with ½
        axes = axes @ turn / firm**power
    return Summit(point, np.diag(spreads), np.zeros(size, bool), noise, False)


def is_noisy(noise: float) -> bool:
    """Whether differences of the heights are useless, so that only a wide fit to them will do."""
    return drop_for(noise) > 0.1


def drop_for(noise: float) -> float:
    """The fall in height that stands clear of this noise."""
    return min(max(100 * noise, LEAST_DROP), max(WIDE_DROP, 2 * noise))


def _roughness(height: Height, point: Array, spreads: Array) -> float:
    """The scatter about a parabola over a short way: a filter's noise, or its jumps."""
    places = np.linspace(-1, 1, 9)
    found = np.array([height(point + 0.003 * place * spreads) for place in places])
    if (kept := np.isfinite(found)).sum() < 5:
        return 0.0
    terms, found = np.vander(places[kept], 3), found[kept] - found[kept][0]
    squares = np.linalg.lstsq(terms, found)[1].sum()
    return math.sqrt(squares / (len(found) - 3)) if math.isfinite(squares) else 0.0


def pattern(size: int) -> Array:
    """The centre, and both ways along each axis and between each pair, a row each."""
    units = list(np.eye(size))
    half = np.array(units + [(a + b) / math.sqrt(2) for a, b in combinations(units, 2)])
    return np.vstack([np.zeros(size), half, -half])


class Quadratic(NamedTuple):
    """At `centre` + `axes` u it is `level` + `slope` · u − ½ uᵀ `curvature` u."""

    centre: Array
    axes: Array
    level: float
    slope: Array
    curvature: Array

    def at(self, point: Array) -> float:
        u = np.linalg.solve(self.axes, point - self.centre)
        return float(self.level + self.slope @ u - u @ self.curvature @ u / 2)


class Heights:
    """Keeps all that were measured, so that each serves every quadratic that it is near."""

    def __init__(self, height: Height) -> None:
        self.height, self.points, self.values = height, list[Array](), list[float]()

    def __call__(self, point: Array) -> None:
        if (value := self.height(point)) > -math.inf:
            self.points.append(point)
            self.values.append(value)

    def quadratic(self, centre: Array, axes: Array) -> Quadratic | None:
        """The fit to the heights within reach of the axes, if they determine one."""
        size = len(centre)
        places = np.linalg.solve(axes, (np.reshape(self.points, (-1, size)) - centre).T).T
        near = np.linalg.norm(places, axis=1) < 1.2
        places, values = places[near], np.array(self.values)[near]
        rows, columns = np.triu_indices(size)
        terms = np.c_[np.ones(len(places)), places, places[:, rows] * places[:, columns]]
        if len(terms) < terms.shape[1]:
            return None
        fitted, _, rank, _ = np.linalg.lstsq(terms, values - values.max(), rcond=1e-6)
        half = np.zeros((size, size))
        half[rows, columns] = -fitted[1 + size :]
        if rank < len(fitted):
            return None
        return Quadratic(
            centre, axes, fitted[0] + values.max(), fitted[1 : 1 + size], half + half.T
        )


def _highest_along(height: Height, point: Array, step: Array) -> tuple[Array, float]:
    """And how much higher it is."""
    best, top = 0.0, (base := height(point))
    for length in 4.0 ** -np.arange(6):
        if (found := height(point + length * step)) > top:
            best, top = length, found
            break
    while (
        top > base + 0.1 and 1 <= best < 1000 and (found := height(point + 2 * best * step)) > top
    ):
        best, top = 2 * best, found
    return point + best * step, top - base


def _checked(height: Height, found: Summit, spreads: Array) -> Summit:
    """A level ridge that bends shows a false curvature, which changes with the distance."""
    if found.is_noisy:
        return found
    directions, lengths, turn = np.linalg.svd(found.axes / spreads[:, None])
    axes, top = spreads[:, None] * directions * lengths, height(found.point)
    level = turn**2 @ found.level > 0.5
    reach = min(4 * math.sqrt(2 * drop_for(found.noise)), 1.0)
    for k, axis in enumerate(axes.T):
        fall = 2 * top - height(found.point + reach * axis) - height(found.point - reach * axis)
        level[k] |= not 1 / 3 < fall / reach**2 < 3
    return found._replace(axes=axes, level=level)
