"""Traces what a function computes from the time, and lets it branch as at one given time."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.integrators.switches.interval_arithmetic import Digitize
from spf.tracing.checks.dependencies import package_of
from spf.tracing.operations import PIECEWISE_CONSTANT, Operation, erf, erfc
from spf.tracing.snapshot import snapshot
from spf.tracing.symbols import Symbol, Tape, apply, record


class TimeTape(Tape):
    """A tape whose one input is the time. Asked for a plain value, it gives the value at `time`.

    The `decisions` are the slots that chose a branch or an index.
    """

    def __init__(self, time: float) -> None:
        super().__init__(1)
        self.time = time
        self.decisions: set[int] = set()
        self._values = [time]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, function: Callable[..., Any], state: Array, time: float) -> "TimeTape":
        """Trace `function(state, t)` in t, as far as the function gets on a symbol."""
        tape = cls(time)
        try:
            function(state.copy(), Symbol(tape, 0))
        except Exception:  # a plain call will show a bug as itself
            steps = enumerate(tape.steps, 1)
            numbers = [slot for slot, (step, _) in steps if step not in PIECEWISE_CONSTANT]
            for slot in numbers[-1:]:  # the latest is likely what the failing line was given
                tape.to_float(Symbol(tape, slot))
        return tape

    def slot(self, value: Any) -> int:
        """Treat a symbol that the function kept from an earlier trace as a plain number."""
        is_kept = type(value) is Symbol and value.tape is not self
        return super().slot(float(value) if is_kept else value)

    def to_bool(self, symbol: Any) -> bool:
        return bool(self.to_float(symbol if symbol.is_bool else symbol != 0))

    def to_float(self, symbol: Symbol) -> float:
        if symbol.slot and self.steps[symbol.slot - 1][0] in PIECEWISE_CONSTANT:
            self.decisions.add(symbol.slot)
        elif symbol.slot:
            record(np.exp, symbol)  # unseen code may take its exponential, as a density does
        return self.value(symbol)

    def round_to_digits(self, symbol: Any, digits: int) -> Any:
        return np.round(symbol, digits)

    def to_hash(self, symbol: Symbol) -> int:
        """Make a cache miss, so that it computes its value from the symbol."""
        return id(symbol)

    def bools_to_numbers(self, bools: tuple[Any, ...]) -> list[Any]:
        return [1.0 * item for item in bools]

    def value(self, symbol: Symbol) -> float:
        """Return a symbol's value at `time`."""
        for operation, slots in self.steps[len(self._values) - 1 : symbol.slot]:
            arguments = [self._values[i] if i >= 0 else self.constants[-1 - i] for i in slots]
            self._values.append(float(operation(*arguments)))
        return self._values[symbol.slot]


def with_symbolic_math(function: Callable[..., Any]) -> Callable[..., Any]:
    """Copy a function so that `math`, `float` and SciPy's interpolators take symbols in it."""
    return snapshot(function, _replacement)


def _replacement(item: Any) -> Any:
    if package_of(item) == "scipy" and callable(item):
        knots = getattr(item, "x", getattr(item, "t", None))
        knots = item.get_knots() if "UnivariateSpline" in type(item).__name__ else knots
        if isinstance(knots, np.ndarray) and knots.ndim == 1:
            return partial(_interpolate, item, Digitize(tuple(np.unique(knots))))
    return _REPLACEMENTS.get(id(item))


def _interpolate(interpolator: Any, knots: Digitize, at: Any, *more: Any, **options: Any) -> Any:
    if type(at) is Symbol and isinstance(at.tape, TimeTape):
        record(knots, at)
        at = at.tape.value(at)
    return interpolator(at, *more, **options)


def _elementary(plain: Callable[..., float], operation: Operation, *arguments: Any) -> Any:
    is_symbolic = Symbol in map(type, arguments) and len(arguments) == getattr(operation, "nin", 1)
    return apply(operation, *arguments) if is_symbolic else plain(*arguments)


class _Float:
    """Takes the place of `float` as a function, as a dtype and in `isinstance`."""

    dtype = np.dtype(float)

    def __call__(self, value: Any) -> Any:
        return record(np.multiply, 1.0, value) if type(value) is Symbol else float(value)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, float | Symbol)


_ALSO_IN_NUMPY = """acos asin atan atan2 copysign cos cosh exp exp2 expm1 fabs fmod hypot log log10
log1p log2 pow sin sinh sqrt tan tanh"""
_OPERATIONS = {name: vars(np)[name] for name in _ALSO_IN_NUMPY.split()} | {"erf": erf, "erfc": erfc}
_MATH = {name: partial(_elementary, vars(math)[name], step) for name, step in _OPERATIONS.items()}
_REPLACEMENTS = {
    id(float): _Float(),
    id(math): SimpleNamespace(**vars(math) | _MATH),
    **{id(vars(math)[name]): function for name, function in _MATH.items()},
}
