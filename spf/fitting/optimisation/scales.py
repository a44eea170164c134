"""Line searches that measure each parameter's scale, and find the constraints near a point."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.fitting.optimisation.objective import LogDensity

MAX_STEPS, MAX_GROWTH = 14, 8.0  # of a line search, and of its step from one trial to the next
NEARBY = 3.0  # scales, within which a constraint matters


class AxisScan(NamedTuple):
    """What the lines through a point show, one along each parameter."""

    scales: Array  # conditional standard deviations; infinite for a parameter without effect
    bounds: Array  # narrowed to the constraints nearby that involve one parameter alone
    has_joint_constraint: bool  # one is near that involves several, as a + b < 1 does


def scan_axes(
    function: LogDensity, values: Array, at_values: float, bounds: Array, drop: float
) -> AxisScan:
    """Scans each parameter out to where the function differs from `at_values` by about `drop`."""
    units, (low, high) = np.eye(len(values)), bounds.T

    def along(i: int, step: float) -> float:
        is_within = low[i] <= values[i] + step <= high[i]
        return function(values + step * units[i]) if is_within else math.nan

    def is_feasible(i: int, step: float) -> bool:
        return along(i, step) > -math.inf

    def others_restore_feasibility(i: int, step: float) -> bool:
        others = np.delete(nudges, i, axis=0)
        moved = np.clip(values + step * units[i] + np.r_[others, -others], low, high)
        return any(function(each) > -math.inf for each in moved)

    steps = np.fmin(np.where(values, abs(values) / 10, 0.1), (high - low) / 4)
    lines = [line_scale(partial(along, i), at_values, step, drop) for i, step in enumerate(steps)]
    scales = np.array([scale for scale, _ in lines])
    nudges = np.diag(np.where(np.isfinite(scales), scales, steps) / 10)
    narrowed, is_joint = bounds.copy(), False
    for i, (scale, infeasible_steps) in enumerate(lines):
        for infeasible in infeasible_steps:
            boundary = last_feasible(partial(is_feasible, i), infeasible)
            if abs(boundary) > NEARBY * scale:
                continue
            if not others_restore_feasibility(i, boundary + 1e-6 * infeasible):
                narrowed[i, int(infeasible > 0)] = values[i] + boundary
            elif along(i, 0.9 * boundary) > at_values - 6 * drop:  # else it is its own barrier
                is_joint = True
    return AxisScan(scales, np.where(np.diff(narrowed) > 0, narrowed, bounds), is_joint)


def line_scale(
    function: Callable[[float], float], at_zero: float, step: float, drop: float
) -> tuple[float, list[float]]:
    """The scale σ of a log density along a line, and each side's shortest infeasible step.

    The step h is adjusted until the change Δ over it is about `drop`. Then σ = h / √(2Δ), as for
    a Gaussian. It is infinite if the function is flat. NaN marks a step that is out of bounds.
    """
    too_short, too_long = 0.0, math.inf
    infeasible: dict[float, float] = {}
    for _ in range(MAX_STEPS):
        changes = []
        for side in -1.0, 1.0:
            found = function(side * step)
            if found > -math.inf:
                changes.append(abs(at_zero - found))
            elif not math.isnan(found):
                infeasible[side] = min(step, infeasible.get(side, step))
        change = sum(changes) / len(changes) if changes else math.inf
        if drop / 2 < change < 8 * drop:
            break
        too_short, too_long = (step, too_long) if change < drop else (too_short, step)
        step *= min(max(math.sqrt(2 * drop / (change + 1e-300)), MAX_GROWTH**-2), MAX_GROWTH)
        if not too_short < step < too_long:
            step = math.sqrt(too_short * too_long)
    else:
        if change < drop / 2 and math.isinf(too_long):
            return _plateau_scale(function, at_zero, drop, infeasible)
        change = 0.5  # the line is too short or too rough to tell, so the step stands
    return step / math.sqrt(2 * change), [side * length for side, length in infeasible.items()]


def _plateau_scale(
    function: Callable[[float], float], at_zero: float, drop: float, infeasible: dict[float, float]
) -> tuple[float, list[float]]:
    """The scale of a line that was flat wherever it was feasible.

    The growing steps may have jumped over a descent, as they do from the plateau that a log
    variance has towards −∞. So the end of the plateau is found by bisection.
    """
    for side, length in infeasible.items():
        end = last_feasible(lambda step: abs(function(step) - at_zero) < drop, side * length)
        if function(end + 1e-6 * side * length) > -math.inf:
            return abs(end) / math.sqrt(2 * drop) or length, [side * length]
    return math.inf, []


def last_feasible(
    is_feasible: Callable[[float], bool], infeasible: float, bisections: int = 24
) -> float:
    """The farthest feasible step between 0 and `infeasible`, by bisection."""
    feasible = 0.0
    for _ in range(bisections):
        middle = (feasible + infeasible) / 2
        feasible, infeasible = (middle, infeasible) if is_feasible(middle) else (feasible, middle)
    return feasible
