"""Finds the times at which a function of (x, t) switches, so that no integrator steps over them.

What the function computes from the time is recorded. Each operation that can jump, bend or turn
sharply has an indicator: a whole number that is constant while the operation is tame, such as the
result of a comparison. Interval arithmetic finds every change of each indicator, however close two
of them are, to the last bit of the time.
"""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.tracing.interval_arithmetic import Level, bounds
from spf.tracing.operations import STEPS, Interpolation, Operation, erf, erfc, hypot
from spf.tracing.program import Program
from spf.tracing.symbols import Symbol, Tape, record
from spf.tracing.timeline import Timeline, on_symbols
from spf.tracing.tracer import trace

MOST_SWITCHES = 100_000  # in one interval
MOST_MINOR = 1000  # of one kink or rounding. More are a tie's chatter, or too fine to matter
LOOK_AHEAD = 256  # changes of a decision that one search finds
HORIZON = 64  # intervals, of which one look may show that none has a switch

# Between two of these, exp(−z²) or tanh z changes slowly enough for any integrator to follow.
_EXPONENTIAL = Level((-64, -16, -4, 4, 16, 64))
_MAGNITUDE = Level(tuple(256.0**k for k in range(-9, 10, 2)))  # and so does 1 / (1 + z⁸)


class Indicator(NamedTuple):
    program: Program  # of the time alone
    is_minor: bool = False


def of_program(program: Program, start: float, end: float) -> list[float]:
    """For a smooth program whose last input is the time. Its switches frame its sharp pulses."""
    width = 2.0 ** math.ceil(math.log2(HORIZON * (end - start)))
    horizon = width * math.floor(start / width), width * math.ceil(end / width)
    return [
        time
        for indicator in _indicators_of(program)
        if not _is_constant(indicator.program, *horizon)
        for time in _changes(indicator, start, end)
    ]


def of_function(
    function: Callable[..., Any], state: Array, start: float, end: float
) -> list[float]:
    """For any function, as it runs at one `state` (n,).

    A record holds until one of its branches or indices changes. The next is made from there.
    """
    function, now = on_symbols(function), start
    found: list[float] = []
    upcoming: dict[Program, list[float]] = {}  # the next few changes of each decision

    def next_change(decision: Program, after: float) -> float:
        times = upcoming.get(decision)
        if times is None or (times and times[-1] <= after):
            times = upcoming[decision] = _changes(Indicator(decision), now, end, LOOK_AHEAD)
        return times[bisect(times, after)] if times else end

    while now < end:
        tape = Timeline.of(function, state, math.nextafter(now, end))
        until = min([end, *(next_change(_program(tape, s), tape.time) for s in tape.decisions)])
        for indicator in _indicators(tape, skipped=tape.decisions):
            found += _changes(indicator, now, until)
        found.append(now := until)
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
                Indicator(_program(tape, symbol.slot), operation in _MINOR)
                for symbol in _indicate(operation, Symbol(tape, slot), *arguments)
                if type(symbol) is Symbol
            ]
    return list(dict.fromkeys(found))


_KINKS = {np.absolute, np.maximum, np.minimum, np.fmax, np.fmin}
_MINOR = _KINKS | {np.rint}


def _indicate(operation: Operation, result: Any, a: Any, b: Any = 0.0, *_: Any) -> Iterator[Any]:
    """The indicators of one operation, whose arguments are a and b."""
    if operation in STEPS or isinstance(operation, Level):
        yield result
    elif operation in _KINKS:
        yield a < b
    elif operation in (np.remainder, np.fmod):
        yield a // b
    elif operation in (np.copysign, np.arctan2):
        yield from (a < 0, b < 0)
    elif isinstance(operation, Interpolation):
        yield record(Level(operation.corners), a)
    elif operation in (np.exp, np.expm1, np.tanh, np.cosh, np.sinh, erf, erfc):
        yield record(_EXPONENTIAL, a)
    elif operation is np.power and (type(b) is Symbol or abs(b) > 4):
        yield record(_EXPONENTIAL, b * np.log(abs(a)))
    elif operation in (np.divide, np.power, np.sqrt, np.arctan, hypot):
        steep = b if operation is np.divide else result if operation is hypot else a
        yield record(_MAGNITUDE, abs(steep))


def _program(tape: Tape, slot: int) -> Program:
    """With only the steps that the slot needs, so that equal formulas give equal programs."""
    whole = Program(1, tuple(tape.steps[:slot]), tuple(tape.constants), (slot,))
    return trace(lambda t: whole.replay(t, lambda step, values: record(step, *values)), 1)


@lru_cache(maxsize=256)
def _is_constant(program: Program, start: float, end: float) -> bool:
    return not np.less(*bounds(program, np.array([start]), np.array([end]))).any()


@lru_cache(maxsize=256)
def _changes(
    indicator: Indicator, start: float, end: float, first: int | None = None
) -> list[float]:
    """The times within the interval at which it takes a new value, or the `first` few.

    Cells over which it may change are divided, until they lie between neighbouring floats.
    """
    program, most = indicator.program, MOST_MINOR if indicator.is_minor else MOST_SWITCHES
    cells = np.nextafter([[start], [end]], [[end], [start]])
    found: list[float] = []
    while (cells := cells[:, np.less(*bounds(program, *cells))]).size:
        ends = cells.ravel()
        left, right = np.split(bounds(program, ends, ends)[0], 2)
        differs, is_least = (left < right) | (left > right), np.nextafter(*cells) == cells[1]
        if first:
            kept = differs.cumsum() <= first
            cells, differs, is_least = cells[:, kept], differs[kept], is_least[kept]
        if (count := len(found) + differs.sum()) > most and indicator.is_minor:
            return []
        _require_few(count)
        found += cells[1, differs & is_least].tolist()
        # Bounds on a tie never close in. Then only the cells that surely change are followed.
        cells = _divided(cells[:, ~is_least & (differs | (len(differs) <= 2 * most))])
    return sorted(found)[:first]


def _divided(cells: Array) -> Array:
    """The cells (2, N), each in equal parts: many if there are few cells."""
    parts = min(max(4096 // (1 + cells.shape[1]), 2), 256)
    edges = np.linspace(cells[0], cells[1], parts + 1, axis=1)
    lows, highs = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    return np.array([lows, highs])[:, lows < highs]


def _require_few(switches: int) -> None:
    if switches > MOST_SWITCHES:
        raise Breakdown(
            f"the dynamics switch over {MOST_SWITCHES:,} times in one interval: put unmeasured "
            "times between, or use the input's mean"
        )
