"""The operations that a traced function is made of, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from operator import add, mul, sub, truediv
from typing import Any

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.lazy import cached_property

Operation = Callable[..., Any]
Step = tuple[int, Operation, tuple[int, ...]]  # the result's slot, and the arguments' slots

# Every kind of number that a program is replayed on has these as Python's operators.
OPERATORS: dict[Operation, Operation] = {
    np.add: add,
    np.subtract: sub,
    np.multiply: mul,
    np.divide: truediv,
}


def hypot(a: Any, b: Any) -> Any:
    """Compute √(a² + b²), several times as fast as `np.hypot`, which guards against overflow."""
    return np.sqrt(a * a + b * b)


def zero_safe_product(a: Any, b: Any) -> Any:
    """Multiply with 0 × ∞ = 0, so that ‖x‖ x has its derivative at the origin."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


# These wrappers let SciPy's functions be keys of the tables below without importing them.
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

    def derivative_at(self, a: Array) -> Array:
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


def _one_if_zero(length: Any) -> Any:
    """Make a length safe to divide by, so that range and bearing get derivative 0 at the origin."""
    return length + (length == 0)


def _arctan2_partials(_: Any, y: Any, x: Any) -> tuple[Any, Any]:
    square = _one_if_zero(x * x + y * y)
    return x / square, -y / square


# Each rule takes the result and the arguments, and gives one partial derivative an argument.
_SMOOTH: dict[Operation, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda r, a, b: (1.0, 1.0),
    np.subtract: lambda r, a, b: (1.0, -1.0),
    np.multiply: lambda r, a, b: (b, a),
    zero_safe_product: lambda r, a, b: (b, a),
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
    hypot: lambda r, a, b: (a / (length := _one_if_zero(r)), b / length),
}
_SMOOTH_WITHIN_PIECES: dict[Operation, Callable[..., tuple[Any, ...]]] = {
    np.absolute: lambda r, a: (np.copysign(1.0, a),),
    np.copysign: lambda r, a, b: (np.copysign(1.0, a) * np.copysign(1.0, b), 0.0),
    np.maximum: lambda r, a, b: (1.0 * (a >= b), 1.0 * (a < b)),
    np.minimum: lambda r, a, b: (1.0 * (a <= b), 1.0 * (a > b)),
    np.remainder: lambda r, a, b: (1.0, -np.floor(a / b)),
    np.fmod: lambda r, a, b: (1.0, -np.trunc(a / b)),
}
PREDICATES = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not, np.isnan, np.isfinite),
    *(np.isinf, np.signbit),
}
PIECEWISE_CONSTANT = PREDICATES | {
    np.sign,
    np.floor,
    np.ceil,
    np.trunc,
    np.rint,
    np.floor_divide,
    np.heaviside,
}
_WITH_A_DOMAIN = {np.power, np.sqrt, np.log, np.log1p, np.arcsin, np.arccos, np.arccosh, np.arctanh}
_ELEMENTARY = {*_SMOOTH, *_SMOOTH_WITHIN_PIECES, *PIECEWISE_CONSTANT, np.where}
DEFINED_EVERYWHERE = _ELEMENTARY - _WITH_A_DOMAIN


def _sinc_derivative(order: int, a: Array) -> Array:
    """Differentiate sinc a = ∫₀¹ cos(π a s) ds near 0, and a sinc a = sin(π a) / π elsewhere."""
    nodes, weights = _gauss_legendre()
    angle = np.pi * np.asarray(a)
    near = np.cos(angle[..., None] * nodes + order * np.pi / 2) @ (weights * nodes**order)
    safe = np.where(abs(angle) > 20, angle, 20.0)
    far = np.sin(safe) / safe
    for k in range(1, order + 1):
        far = (np.sin(safe + k * np.pi / 2) - k * far) / safe
    return np.pi**order * np.where(abs(angle) > 20, far, near)


@cache
def _gauss_legendre() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(32)
    return (nodes + 1) / 2, weights / 2


def _bessel(letter: str, *degree: int) -> Callable[..., Any]:
    return lambda order, *rest: getattr(scipy.special, f"{letter}vp")(*degree, *rest, order)


# Special functions whose derivatives of every order are known, by name, so that scipy.special need
# not be imported. Each takes the order and the arguments, and differentiates by the last of them.
SPECIAL_DERIVATIVES: dict[str, Callable[..., Any]] = {
    "sinc": _sinc_derivative,
    "gammaln": lambda order, a: scipy.special.polygamma(order - 1, a),
    "psi": lambda order, a: scipy.special.polygamma(order, a),
    **{f"{letter}{degree}": _bessel(letter, degree) for letter in "jyik" for degree in (0, 1)},
    **{f"{letter}v": _bessel(letter) for letter in "jyik"},
}


def is_smooth(operation: Operation) -> bool:
    return operation in _SMOOTH


def has_series(operation: Operation, varies: list[bool]) -> bool:
    """Tell whether an operation's Taylor series is known, in those arguments that vary."""
    if operation in _ELEMENTARY or isinstance(operation, Interpolation):
        return True
    return operation.__name__ in SPECIAL_DERIVATIVES and not any(varies[:-1])


def partials(operation: Operation, result: Any, arguments: list[Any]) -> tuple[Any, ...]:
    """Return the derivative of `result` with respect to each of the arguments that gave it."""
    rule = _SMOOTH.get(operation) or _SMOOTH_WITHIN_PIECES.get(operation)
    if rule is not None:
        return rule(result, *arguments)
    if operation in PIECEWISE_CONSTANT:
        return (0.0,) * len(arguments)
    if isinstance(operation, Interpolation):
        return (operation.derivative_at(*arguments),)
    others = [_finite_difference(operation, arguments, i) for i in range(len(arguments) - 1)]
    if derivative := SPECIAL_DERIVATIVES.get(operation.__name__):
        return *others, derivative(1, *arguments)
    return *others, _finite_difference(operation, arguments, len(arguments) - 1)


def _finite_difference(operation: Operation, arguments: list[Any], which: int) -> Any:
    """Differentiate any other ufunc. Its arguments have no units, so one step rule serves."""
    a = arguments[which]
    step = 1e-5 * np.where(a == 0, 1e-3, np.clip(abs(a), 1e-6, 1) + 1e-4 * abs(a))
    low, middle, high = (
        1.0 * operation(*arguments[:which], a + side * step, *arguments[which + 1 :])
        for side in (-1, 0, 1)
    )
    one_sided = np.where(np.isfinite(high), high - middle, middle - low) / step
    return np.where(np.isfinite(high - low), (high - low) / (2 * step), one_sided)
