"""Records what a function computes from the time, and lets it branch as at one given time."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.tracing.interval_arithmetic import Level
from spf.tracing.operations import STEPS, Operation, erf, erfc
from spf.tracing.reach import package_of
from spf.tracing.snapshot import snapshot
from spf.tracing.symbols import Symbol, Tape, apply, record


class Timeline(Tape):
    """A tape whose one input is the time. Asked for a plain value, it gives that at `time`.

    The `decisions` are the slots that chose a branch or an index.
    """

    def __init__(self, time: float) -> None:
        super().__init__(1)
        self.time = time
        self.decisions: set[int] = set()
        self._values = [time]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, function: Callable[..., Any], state: Array, time: float) -> "Timeline":
        """The record of `function(state, t)`, as far as it gets on a symbol."""
        tape = cls(time)
        try:
            function(state.copy(), Symbol(tape, 0))
        except Exception:  # a plain call will show a bug as itself
            numbers = [slot for slot, (step, _) in enumerate(tape.steps, 1) if step not in STEPS]
            for slot in numbers[-1:]:
                tape.number(Symbol(tape, slot))
        return tape

    def slot(self, value: Any) -> int:
        """A time that the function kept from an earlier record is a plain number."""
        is_kept = type(value) is Symbol and value.tape is not self
        return super().slot(float(value) if is_kept else value)

    def truth(self, symbol: Any) -> bool:
        return bool(self.number(symbol if symbol.is_truth else symbol != 0))

    def number(self, symbol: Symbol) -> float:
        if symbol.slot and self.steps[symbol.slot - 1][0] in STEPS:
            self.decisions.add(symbol.slot)
        elif symbol.slot:
            record(np.exp, symbol)  # unseen code may take its exponential, as a density does
        return self.value(symbol)

    def rounded(self, symbol: Any, digits: int) -> Any:
        return np.round(symbol, digits)

    def key(self, symbol: Symbol) -> int:
        """A cache misses, and so computes its value from the symbol."""
        return id(symbol)

    def count(self, truths: tuple[Any, ...]) -> list[Any]:
        return [1.0 * truth for truth in truths]

    def value(self, symbol: Symbol) -> float:
        for operation, slots in self.steps[len(self._values) - 1 : symbol.slot]:
            arguments = [self._values[i] if i >= 0 else self.constants[-1 - i] for i in slots]
            self._values.append(float(operation(*arguments)))
        return self._values[symbol.slot]


def on_symbols(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of a function, in which `math`, `float` and SciPy's interpolators take symbols."""
    return snapshot(function, _stand_in)


def _stand_in(thing: Any) -> Any:
    if package_of(thing) == "scipy" and callable(thing):
        knots = getattr(thing, "x", getattr(thing, "t", None))
        knots = thing.get_knots() if "UnivariateSpline" in type(thing).__name__ else knots
        if isinstance(knots, np.ndarray) and knots.ndim == 1:
            return partial(_interpolate, thing, Level(tuple(np.unique(knots))))
    return _STAND_INS.get(id(thing))


def _interpolate(interpolator: Any, knots: Level, at: Any, *more: Any, **options: Any) -> Any:
    if type(at) is Symbol and isinstance(at.tape, Timeline):
        record(knots, at)
        at = at.tape.value(at)
    return interpolator(at, *more, **options)


def _elementary(plain: Callable[..., float], operation: Operation, *arguments: Any) -> Any:
    is_symbolic = Symbol in map(type, arguments) and len(arguments) == getattr(operation, "nin", 1)
    return apply(operation, *arguments) if is_symbolic else plain(*arguments)


class _Float:
    """In place of `float`: as a function, a dtype and a class."""

    dtype = np.dtype(float)

    def __call__(self, value: Any) -> Any:
        return record(np.multiply, 1.0, value) if type(value) is Symbol else float(value)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, float | Symbol)


_ALSO_IN_NUMPY = """acos asin atan atan2 copysign cos cosh exp exp2 expm1 fabs fmod hypot log log10
log1p log2 pow sin sinh sqrt tan tanh"""
_OPERATIONS = {name: vars(np)[name] for name in _ALSO_IN_NUMPY.split()} | {"erf": erf, "erfc": erfc}
_MATH = {name: partial(_elementary, vars(math)[name], step) for name, step in _OPERATIONS.items()}
_STAND_INS = {
    id(float): _Float(),
    id(math): SimpleNamespace(**vars(math) | _MATH),
    **{id(vars(math)[name]): function for name, function in _MATH.items()},
}
