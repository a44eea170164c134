"""Taylor maps by differential algebra (Berz, 1999), with daceypy.

The function is evaluated on polynomials in place of numbers. Each input is x₀ + δx, and each
operation drops the terms above the order, so each output is the function's Taylor polynomial in δx.
"""

import math
import operator
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, ModelError
from spf.base.timing import one_off
from spf.numerics.taylor_map import Monomials, TaylorMap, monomials
from spf.tracing.dace import dace
from spf.tracing.operations import (
    OPERATORS,
    SPECIAL_DERIVATIVES,
    Operation,
    erf,
    erfc,
    hypot,
    partials,
)

if TYPE_CHECKING:
    from spf.tracing.program import Program

# The algebra is global, so one thread's order and variables would corrupt another's polynomials.
_lock = threading.Lock()
_verified: set[object] = set()

Polynomials = Sequence[Any]


def expand(
    program: "Program", around: Array, order: int, variables: Sequence[int] | None = None
) -> TaylorMap:
    """Return a program's Taylor map in `variables` (all by default), with other inputs fixed."""
    variables = list(range(len(around)) if variables is None else variables)
    taylor = expand_callable(partial(on_polynomials, program), around, order, variables)
    if program.steps not in _verified:
        _verify(taylor, program, around, variables)
    return taylor


def expand_callable(
    function: Callable[[Polynomials], Polynomials], around: Array, order: int, variables: list[int]
) -> TaylorMap:
    """Return the Taylor map of a function that takes and returns daceypy's polynomials."""
    basis = monomials(len(variables), order)
    with _lock, np.errstate(all="ignore"):
        coefficients = _coefficients(function, around, variables, basis)
    if not np.isfinite(coefficients).all():
        raise Breakdown("the model has no Taylor expansion at the estimate")
    return TaylorMap(basis, around[variables], coefficients)


@one_off()
@np.errstate(all="ignore")
def _verify(taylor: TaylorMap, program: "Program", around: Array, variables: list[int]) -> None:
    """Check daceypy's value and Jacobian against those of the program itself, on its first use."""
    values, jacobians = program.linearize(around[:, None])
    plain = np.hstack([values, jacobians[0][:, variables]])
    scale = abs(plain).max(axis=1, keepdims=True) + 1e-6 * abs(around).max() + 1e-300
    if (abs(taylor.coefficients[:, : plain.shape[1]] - plain) > 1e-6 * scale).any():
        if np.divide in program.operations:  # near 0 ÷ 0 the series is rounding error
            raise Breakdown("the model's Taylor map has lost its digits")
        names = ", ".join(sorted(getattr(op, "__name__", "interp") for op in program.operations))
        raise ModelError(f"the model's Taylor map disagrees with its values; it uses {names}")
    _verified.add(program.steps)


def on_polynomials(program: "Program", inputs: Polynomials) -> Polynomials:
    return program.replay(inputs, _apply, float)


def _coefficients(
    function: Callable[[Polynomials], Polynomials],
    around: Array,
    variables: list[int],
    basis: Monomials,
) -> Array:
    """Run `function` on polynomials, and return plain numbers so that none outlives the lock."""
    da = dace().DA
    shape = (basis.order, basis.variables)
    if not da.isInitialized() or (da.getMaxOrder(), da.getMaxVariables()) != shape:
        da.init(*shape)
    inputs: list[Any] = around.tolist()
    for number, variable in enumerate(variables, start=1):
        inputs[variable] += da(number)
    outputs = [da(float(y)) if _is_number(y) else y for y in function(inputs)]
    exponents = basis.exponents.tolist()
    return np.array([[y.getCoefficient(e) for e in exponents] for y in outputs])


def _is_number(value: Any) -> bool:
    return isinstance(value, float | int)


def _constant_part(value: Any) -> float:
    return value if _is_number(value) else value.cons()


def _arctan2(y: Any, x: Any) -> Any:
    """Add the change of angle to that at the centre. daceypy's own errs on the negative x axis."""
    y0, x0 = _constant_part(y), _constant_part(x)
    return ((y * x0 - x * y0) / (x * x0 + y * y0)).atan() + float(np.arctan2(y0, x0))


def _power(base: Any, exponent: Any) -> Any:
    if not _is_number(exponent):
        return (exponent * _apply(np.log, [base])).exp()
    if exponent != round(exponent):
        return base**exponent
    power = base ** abs(int(exponent))  # daceypy's negative whole powers are wrong
    return power if exponent > 0 else 1.0 / power


_RULES: dict[Operation, Callable[..., Any]] = {
    **OPERATORS,
    np.power: _power,
    np.arctan2: _arctan2,
    np.expm1: lambda a: a.exp() - 1.0,
    np.log1p: lambda a: (a + 1.0).log(),
    hypot: lambda a, b: (a * a + b * b).sqrt(),
    **{
        ufunc: operator.methodcaller(ufunc.__name__.replace("arc", "a"))
        for ufunc in (
            *(np.sqrt, np.cbrt, np.exp, np.log, np.sin, np.cos, np.tan, np.sinh, np.cosh, np.tanh),
            *(np.arcsin, np.arccos, np.arctan, np.arcsinh, np.arccosh, np.arctanh, erf, erfc),
        )
    },
}


def _apply(operation: Operation, arguments: list[Any]) -> Any:
    """Do one operation on polynomials and numbers."""
    if all(map(_is_number, arguments)):
        return float(operation(*arguments))
    if operation in _RULES:
        try:
            return _RULES[operation](*arguments)
        except dace().DACEException:
            return np.nan  # outside its domain, which is no fault in a branch not taken
    centres = [np.float64(_constant_part(argument)) for argument in arguments]
    if operation is np.where:
        return arguments[1] if centres[0] else arguments[2]
    result = float(operation(*centres))
    derivative = SPECIAL_DERIVATIVES.get(getattr(operation, "__name__", ""))
    if derivative and all(map(_is_number, arguments[:-1])):
        deviation, series = arguments[-1] - float(centres[-1]), 0.0  # by Horner's rule
        for order in range(dace().DA.getMaxOrder(), 0, -1):
            coefficient = float(derivative(order, *centres)) / math.factorial(order)
            series = deviation * (series + coefficient)
        return series + result
    # What remains is linear on the piece that holds the centre, or is wanted to first order.
    weights = partials(operation, result, centres)
    for weight, argument, centre in zip(weights, arguments, centres, strict=True):
        if not _is_number(argument):
            result = (argument - float(centre)) * float(weight) + result
    return result
