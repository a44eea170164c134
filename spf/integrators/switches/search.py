"""Finds the times at which a function of (x, t) jumps, bends or turns sharply.

Each operation that can do so has an *indicator*: an integer function of the time that is constant
while the operation is smooth and slow, such as the result of a comparison. Bisection with interval
arithmetic finds every change of each indicator, to the last bit of the time, however close together
two of them are.
"""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.integrators.switches.interval_arithmetic import Digitize, bounds
from spf.integrators.switches.time_tape import TimeTape, with_symbolic_math
from spf.tracing.operations import PIECEWISE_CONSTANT, Interpolation, Operation, erf, erfc, hypot
from spf.tracing.program import Program
from spf.tracing.symbols import Symbol, Tape, record
from spf.tracing.trace import trace

MAX_SWITCHES = 100_000  # in one interval
MAX_MINOR_SWITCHES = 1000  # of one kink or rounding. More are chatter, or too fine to matter
LOOK_AHEAD = 256  # changes of a decision that one search finds
HORIZON = 64  # intervals that are tested at once for having no switch

# Between two of these, exp(−z²) or tanh z changes slowly enough for any integrator to follow.
_EXPONENTIAL = Digitize((-64, -16, -4, 4, 16, 64))
_MAGNITUDE = Digitize(tuple(256.0**k for k in range(-9, 10, 2)))  # and so does 1 / (1 + z⁸)


class Indicator(NamedTuple):
    program: Program  # of the time alone
    is_minor: bool = False  # of a kink or a rounding, which may be ignored if it changes too often


def switches_of_program(program: Program, start: float, end: float) -> list[float]:
    """Find the times that frame the sharp pulses of a smooth program, whose last input is t."""
    width = 2.0 ** math.ceil(math.log2(HORIZON * (end - start)))
    horizon = width * math.floor(start / width), width * math.ceil(end / width)
    return [
        time
        for indicator in _indicators_of(program)
        if not _is_constant(indicator.program, *horizon)
        for time in _changes(indicator, start, end)
    ]


def switches_of_function(
    function: Callable[..., Any], state: Array, start: float, end: float
) -> list[float]:
    """Find the switches of any function, as it runs at one `state` (n,).

    A trace holds until one of its branches or indices changes, and the next is made from there.
    """
    function, now = with_symbolic_math(function), start
    found: list[float] = []
    upcoming: dict[Program, list[float]] = {}  # the next few changes of each decision

    def next_change(decision: Program, after: float) -> float:
        times = upcoming.get(decision)
        if times is None or (times and times[-1] <= after):
            times = upcoming[decision] = _changes(Indicator(decision), now, end, LOOK_AHEAD)
        return times[bisect(times, after)] if times else end

    while now < end:
        tape = TimeTape.of(function, state, math.nextafter(now, end))
        until = min([end, *(next_change(_subprogram(tape, s), tape.time) for s in tape.decisions)])
        for indicator in _indicators(tape, skipped=tape.decisions):
            found += _changes(indicator, now, until)
        found.append(until)
        now = until
        _require_few(len(found))
    return found


@lru_cache(maxsize=256)
def _indicators_of(program: Program) -> list[Indicator]:
    def apply(operation: Operation, arguments: list[Any]) -> Any:
        return None if any(a is None for a in arguments) else record(operation, *arguments)

    tape = Tape(1)
    program.replay([*[None] * (program.inputs - 1), Symbol(tape, 0)], apply)
    return _indicators(tape, skipped=set())


def _indicators(tape: Tape, skipped: set[int]) -> list[Indicator]:
    found = []
    for slot, (operation, slots) in enumerate(list(tape.steps), start=1):
        if slot not in skipped:
            arguments = [Symbol(tape, i) if i >= 0 else tape.constants[-1 - i] for i in slots]
            found += [
                Indicator(_subprogram(tape, symbol.slot), operation in _MINOR)
                for symbol in _indicate(operation, Symbol(tape, slot), *arguments)
                if type(symbol) is Symbol
            ]
    return list(dict.fromkeys(found))


_KINKS = {np.absolute, np.maximum, np.minimum, np.fmax, np.fmin}
_MINOR = _KINKS | {np.rint}


def _indicate(operation: Operation, result: Any, a: Any, b: Any = 0.0, *_: Any) -> Iterator[Any]:
    """Yield the indicators of one operation, whose arguments are a and b."""
    if operation in PIECEWISE_CONSTANT or isinstance(operation, Digitize):
        yield result
    elif operation in _KINKS:
        yield a < b
    elif operation in (np.remainder, np.fmod):
        yield a // b
    elif operation in (np.copysign, np.arctan2):
        yield from (a < 0, b < 0)
    elif isinstance(operation, Interpolation):
        yield record(Digitize(operation.corners), a)
    elif operation in (np.exp, np.expm1, np.tanh, np.cosh, np.sinh, erf, erfc):
        yield record(_EXPONENTIAL, a)
    elif operation is np.power and (type(b) is Symbol or abs(b) > 4):
        yield record(_EXPONENTIAL, b * np.log(abs(a)))
    elif operation in (np.divide, np.power, np.sqrt, np.arctan, hypot):
        steep = b if operation is np.divide else result if operation is hypot else a
        yield record(_MAGNITUDE, abs(steep))


def _subprogram(tape: Tape, slot: int) -> Program:
    """Extract the steps that a slot needs, so that equal formulas give equal programs."""
    whole = Program(1, tuple(tape.steps[:slot]), tuple(tape.constants), (slot,))
    return trace(whole.on_symbols, 1)


@lru_cache(maxsize=256)
def _is_constant(program: Program, start: float, end: float) -> bool:
    return not np.less(*bounds(program, np.array([start]), np.array([end]))).any()


@lru_cache(maxsize=256)
def _changes(
    indicator: Indicator, start: float, end: float, first: int | None = None
) -> list[float]:
    """Find the times within the interval at which an indicator changes, or the `first` few.

    Cells over which it may change are subdivided, until their ends are adjacent floats.
    """
    program, limit = indicator.program, MAX_MINOR_SWITCHES if indicator.is_minor else MAX_SWITCHES
    cells = np.nextafter([[start], [end]], [[end], [start]])
    found: list[float] = []
    while True:
        cells = cells[:, np.less(*bounds(program, *cells))]
        if not cells.size:
            return sorted(found)[:first]
        ends = cells.ravel()
        left, right = np.split(bounds(program, ends, ends)[0], 2)
        differs = (left < right) | (left > right)
        is_adjacent = np.nextafter(*cells) == cells[1]
        if first:
            kept = differs.cumsum() <= first
            cells, differs, is_adjacent = cells[:, kept], differs[kept], is_adjacent[kept]
        count = len(found) + differs.sum()
        if count > limit and indicator.is_minor:
            return []
        _require_few(count)
        found += cells[1, differs & is_adjacent].tolist()
        # Bounds on a tie never close in. Then only the cells that surely change are followed.
        cells = _subdivide(cells[:, ~is_adjacent & (differs | (len(differs) <= 2 * limit))])


def _subdivide(cells: Array) -> Array:
    """Cut each of the cells (2, N) into equal parts, and into more if there are few cells."""
    parts = min(max(4096 // (1 + cells.shape[1]), 2), 256)
    edges = np.linspace(cells[0], cells[1], parts + 1, axis=1)
    lows, highs = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    return np.array([lows, highs])[:, lows < highs]


def _require_few(switches: int) -> None:
    if switches > MAX_SWITCHES:
        raise Breakdown(
            f"the dynamics switch over {MAX_SWITCHES:,} times in one interval: put unmeasured "
            "times between, or use the input's mean"
        )
