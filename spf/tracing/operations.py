"""The operations that a traced function is made of, and their first derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.tracing.special import DERIVATIVES

Operation = Callable[..., Any]
Step = tuple[int, Operation, tuple[int, ...]]  # the slot that it fills, and those of its arguments


def hypot(a: Any, b: Any) -> Any:
    """Several times as fast as `np.hypot`, which guards against overflow past 1e154."""
    return np.sqrt(a * a + b * b)


def product_where_zero_wins(a: Any, b: Any) -> Any:
    """0 × ∞ = 0, so that ‖x‖ x has its derivative at the origin."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def erf(a: Any) -> Any:
    return scipy.special.erf(a)


def erfc(a: Any) -> Any:
    return scipy.special.erfc(a)


@dataclass(frozen=True)
class Interpolation:
    """`np.interp` over a fixed table."""

    knots: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, a: Array) -> Array:
        return np.interp(a, *self.table)

    def slope(self, a: Array) -> Array:
        return self._slopes[np.searchsorted(self.table[0], a, side="right")]

    @cached_property
    def corners(self) -> tuple[float, ...]:
        """The knots at which the slope changes."""
        return tuple(self.table[0, np.diff(self._slopes) != 0].tolist())

    @cached_property
    def _slopes(self) -> Array:
        knots, values = self.table
        return np.concatenate([[0], np.diff(values) / np.diff(knots), [0]])

    @cached_property
    def table(self) -> Array:
        return np.array([self.knots, self.values], dtype=float)


def _unless_zero(length: Any) -> Any:
    """A range or a bearing has no slope at its own origin. Zero is the one that favours no side."""
    return length + (length == 0)


def _arctan2_partials(_: Any, y: Any, x: Any) -> tuple[Any, Any]:
    square = _unless_zero(x * x + y * y)
    return x / square, -y / square


# Each rule takes the result and the arguments, and gives one partial derivative an argument.
_SMOOTH: dict[Operation, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda r, a, b: (1.0, 1.0),
    np.subtract: lambda r, a, b: (1.0, -1.0),
    np.multiply: lambda r, a, b: (b, a),
    product_where_zero_wins: lambda r, a, b: (b, a),
    np.divide: lambda r, a, b: (1 / b, -r / b),
    np.power: lambda r, a, b: (b * a ** (b - 1), r * np.log(a)),
    np.sqrt: lambda r, a: (0.5 / r,),
    np.cbrt: lambda r, a: (1 / (3 * r * r),),
    np.exp: lambda r, a: (r,),
    np.expm1: lambda r, a: (r + 1,),
    np.log: lambda r, a: (1 / a,),
    np.log1p: lambda r, a: (1 / (1 + a),),
    np.sin: lambda r, a: (np.cos(a),),
    np.cos: lambda r, a: (-np.sin(a),),
    np.tan: lambda r, a: (1 + r * r,),
    np.arcsin: lambda r, a: (1 / np.sqrt(1 - a * a),),
    np.arccos: lambda r, a: (-1 / np.sqrt(1 - a * a),),
    np.arctan: lambda r, a: (1 / (1 + a * a),),
    np.sinh: lambda r, a: (np.cosh(a),),
    np.cosh: lambda r, a: (np.sinh(a),),
    np.tanh: lambda r, a: (1 - r * r,),
    np.arcsinh: lambda r, a: (1 / np.sqrt(a * a + 1),),
    np.arccosh: lambda r, a: (1 / np.sqrt(a * a - 1),),
    np.arctanh: lambda r, a: (1 / (1 - a * a),),
    erf: lambda r, a: (2 / np.sqrt(np.pi) * np.exp(-a * a),),
    erfc: lambda r, a: (-2 / np.sqrt(np.pi) * np.exp(-a * a),),
    np.arctan2: _arctan2_partials,
    hypot: lambda r, a, b: (a / (length := _unless_zero(r)), b / length),
}
_SMOOTH_WITHIN_PIECES: dict[Operation, Callable[..., tuple[Any, ...]]] = {
    np.absolute: lambda r, a: (np.copysign(1.0, a),),
    np.copysign: lambda r, a, b: (np.copysign(1.0, a) * np.copysign(1.0, b), 0.0),
    np.maximum: lambda r, a, b: (1.0 * (a >= b), 1.0 * (a < b)),
    np.minimum: lambda r, a, b: (1.0 * (a <= b), 1.0 * (a > b)),
    np.remainder: lambda r, a, b: (1.0, -np.floor(a / b)),
    np.fmod: lambda r, a, b: (1.0, -np.trunc(a / b)),
}
TESTS = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not, np.isnan, np.isfinite),
    *(np.isinf, np.signbit),
}
STEPS = TESTS | {np.sign, np.floor, np.ceil, np.trunc, np.rint, np.floor_divide, np.heaviside}
_WITH_A_DOMAIN = {np.power, np.sqrt, np.log, np.log1p, np.arcsin, np.arccos, np.arccosh, np.arctanh}
EVERYWHERE = {*_SMOOTH, *_SMOOTH_WITHIN_PIECES, *STEPS, np.where} - _WITH_A_DOMAIN


def is_smooth(operation: Operation) -> bool:
    return operation in _SMOOTH


def has_series(operation: Operation, varies: list[bool]) -> bool:
    """Whether its Taylor series is known, in those of its arguments that vary."""
    if operation in _SMOOTH or operation in _SMOOTH_WITHIN_PIECES or operation in STEPS:
        return True
    if operation is np.where or isinstance(operation, Interpolation):
        return True
    return operation.__name__ in DERIVATIVES and not any(varies[:-1])


def partials(operation: Operation, result: Any, arguments: list[Any]) -> tuple[Any, ...]:
    """The derivative of `result` with respect to each of the arguments that gave it."""
    rule = _SMOOTH.get(operation) or _SMOOTH_WITHIN_PIECES.get(operation)
    if rule is not None:
        return rule(result, *arguments)
    if operation in STEPS:
        return (0.0,) * len(arguments)
    if isinstance(operation, Interpolation):
        return (operation.slope(*arguments),)
    slopes = [_difference(operation, arguments, i) for i in range(len(arguments) - 1)]
    if derivative := DERIVATIVES.get(operation.__name__):
        return *slopes, derivative(1, *arguments)
    return *slopes, _difference(operation, arguments, len(arguments) - 1)


def _difference(operation: Operation, arguments: list[Any], which: int) -> Any:
    """For any other ufunc. Their arguments have no units, so one rule for the step serves."""
    a = arguments[which]
    step = 1e-5 * np.where(a == 0, 1e-3, np.clip(abs(a), 1e-6, 1) + 1e-4 * abs(a))
    low, middle, high = (
        1.0 * operation(*arguments[:which], a + side * step, *arguments[which + 1 :])
        for side in (-1, 0, 1)
    )
    one_sided = np.where(np.isfinite(high), high - middle, middle - low) / step
    return np.where(np.isfinite(high - low), (high - low) / (2 * step), one_sided)
