"""The operations that a traced function is made of, and their first derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from spf.arrays import Array
from spf.errors import ModelError

Operation = Callable[..., Any]


def hypot(a: Any, b: Any) -> Any:
    """Several times as fast as `np.hypot`, which guards against overflow past 1e154."""
    return np.sqrt(a * a + b * b)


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
        return np.interp(a, self.knots, self.values)

    def slope(self, a: Array) -> Array:
        slopes = np.concatenate([[0], np.diff(self.values) / np.diff(self.knots), [0]])
        return slopes[np.searchsorted(self.knots, a, side="right")]


def _arctan2_partials(_: Any, y: Any, x: Any) -> tuple[Any, Any]:
    square = x * x + y * y
    return x / square, -y / square


# Each rule takes the result and the arguments, and gives one partial derivative an argument.
_SMOOTH: dict[Operation, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda r, a, b: (1.0, 1.0),
    np.subtract: lambda r, a, b: (1.0, -1.0),
    np.multiply: lambda r, a, b: (b, a),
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
    hypot: lambda r, a, b: (a / r, b / r),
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
}
STEPS = TESTS | {np.sign, np.floor, np.ceil, np.trunc, np.rint, np.floor_divide, np.heaviside}


def is_smooth(operation: Operation) -> bool:
    return operation in _SMOOTH


def partials(operation: Operation, result: Any, arguments: list[Any]) -> tuple[Any, ...]:
    """The derivative of `result` with respect to each of the arguments that gave it."""
    rule = _SMOOTH.get(operation) or _SMOOTH_WITHIN_PIECES.get(operation)
    if rule is not None:
        return rule(result, *arguments)
    if operation in STEPS:
        return (0.0,) * len(arguments)
    if isinstance(operation, Interpolation):
        return (operation.slope(*arguments),)
    raise ModelError(
        f"`{operation.__name__}` cannot be differentiated or expanded. Write it with NumPy's "
        "elementary functions, or use a filter that needs no derivatives, such as BPF or UKF."
    )
