"""Interval arithmetic: bounds on a program of one input, over many intervals at once."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.tracing.operations import Interpolation, Operation
from spf.tracing.program import Program

TINY = np.finfo(float).tiny

Interval = tuple[Any, Any]  # the lower and the upper bounds


@dataclass(frozen=True)
class Digitize:
    """The operation that counts how many of the rising `thresholds` a number has reached."""

    thresholds: tuple[float, ...]

    def __call__(self, a: Array) -> Array:
        return self._table.searchsorted(a, side="right")

    @cached_property
    def _table(self) -> Array:
        return np.array(self.thresholds, dtype=float)


@np.errstate(all="ignore")
def bounds(program: Program, lows: Array, highs: Array) -> Interval:
    """Bound a program's one output, for its input between each of `lows` and that of `highs`.

    The bounds may be too wide, but they tighten as an interval shrinks. A special function, such as
    a Bessel function, is taken to be monotone on either side of zero.
    """
    return program.replay([(lows, highs)], _apply, lambda value: (np.float64(value),) * 2)[0]


def _apply(operation: Operation, intervals: list[Interval]) -> Interval:
    first, last = intervals[0], intervals[-1]
    if operation is np.multiply and first is last:
        operation, intervals = np.square, [first]
    low, high = _hull(operation, [_candidates(operation, *interval) for interval in intervals])
    if operation in (np.equal, np.not_equal):
        may_meet = (first[0] <= last[1]) & (last[0] <= first[1])
        may_differ = (first[0] < last[1]) | (last[0] < first[1])
        return _widened(low, high, may_meet & may_differ, 0.0, 1.0)
    if operation in (np.remainder, np.fmod):
        wraps = np.less(*_apply(np.floor_divide, intervals))
        greatest = np.maximum(abs(last[0]), abs(last[1]))
        is_positive = (first if operation is np.fmod else last)[0] >= 0
        return _widened(low, high, wraps, np.where(is_positive, 0.0, -greatest), greatest)
    if operation is np.tan:
        has_pole = _next_phase(np.pi / 2, np.pi, first[0]) <= first[1]
        return _widened(low, high, has_pole, -np.inf, np.inf)
    if isinstance(operation, Interpolation):
        knots, values = operation.table
        inside = knots.searchsorted(first[1]) - knots.searchsorted(first[0], side="right")
        return _widened(low, high, inside > 1, values.min(), values.max())
    return low, high


def _candidates(operation: Operation, low: Any, high: Any) -> list[Any]:
    """List the values of one argument among which the operation is least and greatest."""
    if low is high:
        return [low]
    extrema: list[Any] = [-TINY, 0.0, TINY]
    if operation in (np.add, np.subtract, np.multiply) or isinstance(operation, Digitize):
        extrema = []
    elif operation in (np.sin, np.cos):
        crest = np.pi / 2 if operation is np.sin else 0.0
        extrema = [_next_phase(crest, 2 * np.pi, low), _next_phase(crest + np.pi, 2 * np.pi, low)]
    elif isinstance(operation, Interpolation):
        knots = operation.table[0]
        extrema = [knots.take(knots.searchsorted(low, side="right"), mode="clip")]
    return [low, high, *(np.minimum(np.maximum(extremum, low), high) for extremum in extrema)]


def _hull(operation: Operation, candidates: list[list[Any]]) -> Interval:
    """Find the least and greatest values, over every choice of a candidate for each argument."""
    low = high = np.nan
    for choice in product(*candidates):
        value = 1.0 * operation(*choice)
        low, high = np.fmin(low, value), np.fmax(high, value)
    return low, high


def _next_phase(phase: float, period: float, after: Array) -> Array:
    return phase + period * np.ceil((after - phase) / period)


def _widened(low: Array, high: Array, where: Array, least: Any, greatest: Any) -> Interval:
    return np.where(where, least, low), np.where(where, greatest, high)
