"""What `x` is inside a model function: an array of symbols that record what is done to them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import scipy

from spf.taylor.operations import EVERYWHERE, TESTS, Interpolation, Operation, erf, erfc, hypot
from spf.taylor.special import sinc


class Tape:
    """The steps and constants recorded so far, numbered as in a `Program`."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.steps: list[tuple[Operation, tuple[int, ...]]] = []
        self.constants: list[float] = []
        self.may_be_nan: set[int] = set()  # slots that have a domain
        self.refused: set[int] = set()  # slots that were asked for a plain value

    def slot(self, value: Any) -> int:
        if type(value) is Symbol:
            if value.tape is not self:
                raise TypeError("a value kept from an earlier call was used")
            return value.slot
        self.constants.append(float(value))
        return -len(self.constants)


def apply(operation: Operation, *arguments: Any) -> Any:
    """Record one operation on symbols and numbers."""
    rewrite = _REWRITES.get(operation) or _SPECIAL.get(getattr(operation, "__name__", ""))
    return rewrite(*arguments) if rewrite else record(operation, *arguments)


def record(operation: Operation, *arguments: Any) -> Any:
    """The same, without rewriting it."""
    for argument in arguments:
        if type(argument) is Symbol:
            tape = argument.tape
            if tape.refused and len(arguments) == 1:  # as when np.sin follows a failed math.sin
                tape.refused.discard(argument.slot)
            slots, result = (*map(tape.slot, arguments),), tape.inputs + len(tape.steps)
            tape.steps.append((operation, slots))
            if operation not in EVERYWHERE or not tape.may_be_nan.isdisjoint(slots):
                tape.may_be_nan.add(result)
            return Symbol(tape, result)
    return operation(*arguments)


def is_number(value: Any, number: float) -> bool:
    return type(value) is not Symbol and value == number


def _is_test(value: Any) -> bool:
    if type(value) is not Symbol or value.slot < value.tape.inputs:
        return False
    return value.tape.steps[value.slot - value.tape.inputs][0] in TESTS


def _add(a: Any, b: Any) -> Any:
    if _is_test(a) and _is_test(b):  # NumPy's + would mean `or`, and its sum would count
        raise TypeError("adding comparisons is ambiguous; use | or multiply each by 1.0")
    return record(np.add, a, b)


def _multiply(a: Any, b: Any) -> Any:
    """Dropping zeros shows which states `A @ x` really reads. But 0 × log x must keep its NaN."""
    for zero, other in (a, b), (b, a):
        if is_number(zero, 0) and not (
            type(other) is Symbol and other.slot in other.tape.may_be_nan
        ):
            return 0.0
    return record(np.multiply, a, b)


def _power(a: Any, b: Any) -> Any:
    if is_number(b, 0):
        return 1.0
    if any(is_number(b, whole) for whole in (1, 2, 3, 4)):  # exact at zero, and faster
        return a if b == 1 else _multiply(_power(a, b - 1), a)
    return record(np.power, a, b)


def _log_add_exp(a: Any, b: Any) -> Any:
    larger, smaller = np.where(a > b, a, b), np.where(a > b, b, a)
    return larger + np.log1p(np.exp(smaller - larger))


_REWRITES: dict[Operation, Callable[..., Any]] = {
    np.add: _add,
    np.multiply: _multiply,
    np.power: _power,
    np.float_power: _power,
    np.hypot: partial(record, hypot),
    np.fabs: partial(record, np.absolute),
    np.bitwise_and: partial(record, np.logical_and),
    np.bitwise_or: partial(record, np.logical_or),
    np.invert: partial(record, np.logical_not),
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.negative: lambda a: -1.0 * a,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1.0 / a,
    np.exp2: lambda a: 2.0**a,
    np.log2: lambda a: np.log(a) / np.log(2),
    np.log10: lambda a: np.log(a) / np.log(10),
    np.logaddexp: _log_add_exp,
    **dict.fromkeys([np.deg2rad, np.radians], lambda a: a * (np.pi / 180)),
    **dict.fromkeys([np.rad2deg, np.degrees], lambda a: a * (180 / np.pi)),
}


# By name, so that tracing need not import scipy.special.
_SPECIAL: dict[str, Callable[..., Any]] = {
    "erf": partial(record, erf),
    "erfc": partial(record, erfc),
    "ndtr": lambda a: record(erfc, -a / np.sqrt(2)) / 2,
    "expit": lambda a: 1 / (1 + np.exp(-a)),
    "log_expit": lambda a: -_log_add_exp(0.0, -a),
    "logit": lambda a: np.log(a / (1 - a)),
    "xlogy": lambda a, b: a * np.log(np.where(a == 0, 1.0, b)),
    "expm1": partial(record, np.expm1),
    "log1p": partial(record, np.log1p),
    "cbrt": partial(record, np.cbrt),
    "exp2": lambda a: 2.0**a,
    "exp10": lambda a: 10.0**a,
}


def _plain(value: Any) -> Any:
    """An object array that NumPy handles by itself."""
    return np.asarray(value, dtype=object)


def _symbolic(value: Any) -> Any:
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Symbols) if is_objects else value


def _elementwise(operation: Operation, *arguments: Any) -> Any:
    function = np.frompyfunc(partial(apply, operation), len(arguments), 1)
    return _symbolic(function(*map(_plain, arguments)))


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if ufunc.nout > 1:
        raise TypeError(f"`{ufunc.__name__}` has several results")
    scalars = not any(isinstance(value, _MANY) for value in inputs)
    if scalars and method == "__call__" and not options:
        return apply(ufunc, *inputs)
    out = options.pop("out", None)
    options.pop("dtype", None)
    if ufunc is np.add and method in ("reduce", "accumulate"):
        inputs = (1.0 * inputs[0],)  # comparisons count
    if ufunc.signature is None:  # not matmul or its like, which work on objects as they are
        ufunc = np.frompyfunc(partial(apply, ufunc), ufunc.nin, 1, identity=None)
    result = getattr(ufunc, method)(*map(_plain, inputs), **options)
    if out is None:
        return _symbolic(result)
    out[0][...] = result
    return out[0]


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _norm(x: Any, ord: float | None = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None and axis is None and np.ndim(x) > 1:
        raise TypeError("np.linalg.norm of a matrix works only without `ord`")
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


_LARGEST = np.finfo(float).max
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(_elementwise, np.where),
    np.clip: _clip,
    np.sinc: partial(_elementwise, sinc),
    np.i0: lambda x: scipy.special.i0(x),
    np.nan_to_num: lambda x, nan=0.0: np.where(np.isnan(x), nan, np.clip(x, -_LARGEST, _LARGEST)),
    np.linalg.norm: _norm,
    np.linalg.solve: lambda a, b: np.linalg.inv(np.asarray(a, dtype=float)) @ b,
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
    np.interp: lambda x, xp, fp: _elementwise(Interpolation(tuple(xp), tuple(fp)), x),
}


def _array_function(_: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
    try:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments, **options)
        return _symbolic(np.empty(0).__array_function__(function, (), arguments, options))
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(f"np.{function.__name__}: {error}") from error


class Symbol:
    """One number that depends on the state."""

    __slots__ = ("slot", "tape")
    __hash__: Any = None  # or a lookup in a dict would miss in silence
    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function
    clip = _clip

    def __init__(self, tape: Tape, slot: int) -> None:
        self.tape = tape
        self.slot = slot

    def __bool__(self) -> NoReturn:
        self.tape.refused.add(self.slot)
        raise TypeError(
            "`if`, `and`, `or`, `min` and `max` cannot decide on the state; "
            "use np.where, &, |, np.minimum and np.maximum, on arrays built with np.stack "
            "in place of np.array"
        )

    def __float__(self, *_: Any) -> NoReturn:
        self.tape.refused.add(self.slot)
        raise TypeError(
            "the state cannot become a float, as in `float`, `math.sin` or a float array; "
            "use NumPy's functions, and return a tuple or fill np.zeros_like(x)"
        )

    __int__ = __round__ = __float__


class Symbols(np.ndarray):
    """An object array of symbols and numbers."""

    __array_ufunc__ = _array_ufunc
    __array_function__: Any = _array_function
    clip: Any = _clip


_MANY = (np.ndarray, list, tuple)


def _method(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    step = _REWRITES.get(ufunc, partial(record, ufunc))

    def binary(self: Symbol, other: Any) -> Any:
        a, b = (other, self) if reflected else (self, other)
        return _elementwise(ufunc, a, b) if isinstance(other, _MANY) else step(a, b)

    return binary if ufunc.nin == 2 else lambda self: step(self)


def _give_methods_to_symbol() -> None:
    arithmetic = {
        **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
        **{"pow": np.power, "mod": np.remainder, "floordiv": np.floor_divide},
        **{"and": np.logical_and, "or": np.logical_or},
    }
    others = {
        **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
        **{"eq": np.equal, "ne": np.not_equal, "invert": np.logical_not},
        **{"neg": np.negative, "pos": np.positive, "abs": np.absolute},
    }
    for name, ufunc in (arithmetic | others).items():
        setattr(Symbol, f"__{name}__", _method(ufunc))
    for name, ufunc in arithmetic.items():
        setattr(Symbol, f"__r{name}__", _method(ufunc, reflected=True))
    for name, member in vars(np).items():  # np.sin on a plain object array calls item.sin()
        if isinstance(member, np.ufunc):
            setattr(Symbol, name, _method(member))


_give_methods_to_symbol()
