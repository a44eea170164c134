"""The rough part of a climb: it needs no slopes, and bears noise and −inf."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array

Height = Callable[[Array], float]

SIMPLEX_RUNS = 60  # for each dimension
FACTOR, TRIES = 8.0, 14


def roughly_highest(height: Height, start: Array, stride: float, tolerance: float) -> Array:
    """By Nelder and Mead's simplex, until its corners agree within `tolerance`."""
    size = len(start)
    options = {
        "initial_simplex": start + stride * np.eye(size + 1, size, -1),
        "xatol": math.inf,
        "fatol": tolerance,
        "maxfev": SIMPLEX_RUNS * size,
        "adaptive": size > 2,
    }
    with np.errstate(all="ignore"):
        return scipy.optimize.minimize(
            lambda point: -height(point), start, method="Nelder-Mead", options=options
        ).x


class Spread(NamedTuple):
    """Along a line: the step that changes the height by a half, and the nearest that failed."""

    step: float  # infinite if the line is level
    failures: tuple[float, ...]


def spread_along(height: Callable[[float], float], top: float, step: float, drop: float) -> Spread:
    """`top` is the height at 0. The step is measured where the change is about `drop`."""
    short, long, failures = 0.0, math.inf, dict[float, float]()
    for _ in range(TRIES):
        changes = []
        for side in -1.0, 1.0:
            if (found := height(side * step)) > -math.inf:
                changes.append(abs(top - found))
            elif not math.isnan(found):  # NaN is out of bounds
                failures[side] = min(step, failures.get(side, step))
        change = sum(changes) / len(changes) if changes else math.inf
        if drop / 2 < change < 8 * drop:
            break
        short, long = (step, long) if change < drop else (short, step)
        factor = min(max(math.sqrt(2 * drop / (change + 1e-300)), FACTOR**-2), FACTOR)
        step = step * factor if short < step * factor < long else math.sqrt(short * long)
    else:
        if change < drop / 2 and math.isinf(long):
            return Spread(math.inf, ())
        change = 0.5  # the line is too short or too rough to tell, so the step stands
    failed = tuple(side * distance for side, distance in failures.items())
    return Spread(step / math.sqrt(2 * change), failed)


def last_working(works: Callable[[float], bool], failing: float, bisections: int = 24) -> float:
    """The farthest place between 0 and `failing` that works, by bisection."""
    working = 0.0
    for _ in range(bisections):
        middle = (working + failing) / 2
        working, failing = (middle, failing) if works(middle) else (working, middle)
    return working
