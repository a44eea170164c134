"""What `x` is while a function is traced: an array of symbols that record what is done to them.

Python's operators and NumPy's functions reach `apply`, through NumPy's `__array_ufunc__` and
`__array_function__` protocols. It rewrites some operations in terms of simpler ones, and `record`
then adds each to the `Tape`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from spf.tracing import formulas
from spf.tracing.checks.callers import is_called_from
from spf.tracing.operations import (
    DEFINED_EVERYWHERE,
    PREDICATES,
    Interpolation,
    Operation,
    erf,
    erfc,
    hypot,
)


class Tape:
    """The steps and constants recorded so far, numbered as in a `Program`.

    A symbol also asks its tape what to do when Python wants a plain bool, float or hash of it. This
    class refuses, with a message that tells the user what to write instead.
    """

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.steps: list[tuple[Operation, tuple[int, ...]]] = []
        self.constants: list[float] = []
        self.may_be_nan: set[int] = set()  # slots that depend on an operation such as log or sqrt
        self.refused: set[int] = set()  # slots that were asked for a plain value
        self.may_batch = True  # unless the function did what would mix the states of a batch

    def symbols(self) -> "SymbolArray":
        """A symbol for each input."""
        inputs = np.empty(self.inputs, dtype=object)
        for slot in range(self.inputs):
            inputs[slot] = Symbol(self, slot)
        return inputs.view(SymbolArray)

    def slot(self, value: Any) -> int:
        """Return a symbol's slot, or store a number as a new constant and return its slot."""
        if type(value) is Symbol:
            if value.tape is not self:
                raise TypeError("a value kept from an earlier call was used")
            return value.slot
        self.constants.append(float(value))
        return -len(self.constants)

    def to_bool(self, symbol: "Symbol") -> bool:
        """Refuse a branch on the state. On a batch, it would decide for all states at once."""
        self.refused.add(symbol.slot)
        self.may_batch &= is_called_from("scipy")  # its branches only validate arguments
        raise TypeError(
            "`if`, `and`, `or`, `min` and `max` cannot decide on the state; "
            "use np.where, &, |, np.minimum and np.maximum, on arrays built with np.stack "
            "in place of np.array"
        )

    def to_float(self, symbol: "Symbol") -> float:
        self.refused.add(symbol.slot)
        raise TypeError(
            "the state cannot become a float, as in `float`, `math.sin` or a float array; "
            "use NumPy's functions, and return a tuple or fill np.zeros_like(x)"
        )

    def round_to_digits(self, symbol: Any, digits: int) -> Any:
        """Refuse Python's `round`, so that finite differences can find the trend beneath it."""
        return self.to_float(symbol)

    def to_hash(self, symbol: "Symbol") -> int:
        """Refuse the state as a key, since a look-up in a dict would silently miss."""
        raise TypeError("the state cannot be a key")

    def bools_to_numbers(self, bools: tuple[Any, ...]) -> list[Any]:
        """Refuse arithmetic among bools alone, whose result only a plain call can tell.

        True + True is True for NumPy's bools, but 2 for Python's, in a sum, or in an array of
        floats. A symbol cannot tell which of these it stands for.
        """
        self.refused.update(item.slot for item in bools if type(item) is Symbol)
        self.may_batch &= not is_called_from("numpy")  # np.sum would count over the whole batch
        raise TypeError(
            "arithmetic on comparisons alone is ambiguous; use |, & and ~ for logic, or multiply "
            "each by 1.0 to count"
        )


def apply(operation: Operation, *arguments: Any) -> Any:
    """Do one operation on symbols and numbers, after rewriting it if there is a rule for that."""
    if _is_bool(arguments[-1]) and operation not in _LOGICAL:
        if operation is np.where:
            return _where_of_bools(*arguments)
        if all(map(_is_bool, arguments)):
            return _apply_to_bools(operation, *arguments)
    rewrite = _REWRITES.get(operation) or _SPECIAL.get(getattr(operation, "__name__", ""))
    return rewrite(*arguments) if rewrite else record(operation, *arguments)


def record(operation: Operation, *arguments: Any) -> Any:
    """Add an operation to the tape as it is, or just compute it if no argument is a symbol."""
    for argument in arguments:
        if type(argument) is Symbol:
            tape = argument.tape
            if tape.refused and len(arguments) == 1:  # as when np.sin follows a failed math.sin
                tape.refused.discard(argument.slot)
            slots, result = (*map(tape.slot, arguments),), tape.inputs + len(tape.steps)
            tape.steps.append((operation, slots))
            if operation not in DEFINED_EVERYWHERE or not tape.may_be_nan.isdisjoint(slots):
                tape.may_be_nan.add(result)
            return Symbol(tape, result, operation in PREDICATES)
    return operation(*arguments)


def is_number(value: Any, number: float) -> bool:
    return type(value) is not Symbol and value == number


def _is_bool(value: Any) -> bool:
    return value.is_bool if type(value) is Symbol else type(value) in (bool, np.bool_)


def _apply_to_bools(operation: Operation, *bools: Any) -> Any:
    symbols = [item for item in bools if type(item) is Symbol]
    if not symbols:
        return operation(*bools)
    if operation in _AS_LOGIC:
        return record(_AS_LOGIC[operation], bools[0], bools[-1])
    return apply(operation, *symbols[0].tape.bools_to_numbers(bools))


def _where_of_bools(test: Any, chosen: Any, otherwise: Any) -> Any:
    result = record(np.where, test, chosen, otherwise)
    return result != 0 if _is_bool(chosen) else result


def _bitwise(logical: Operation, *arguments: Any) -> Any:
    """Record &, |, ^ or ~, which is logic on bools, and gives a number beside a plain 0 or 1."""
    numbers = [argument for argument in arguments if not _is_bool(argument)]
    if not numbers:
        return record(logical, *arguments)
    if len(numbers) < len(arguments) and (is_number(numbers[0], 0) or is_number(numbers[0], 1)):
        return 1.0 * record(logical, *arguments)
    raise TypeError("&, |, ^ and ~ work bit by bit on numbers; use them on comparisons alone")


def _multiply(a: Any, b: Any) -> Any:
    """Drop a product with 0, to show which states `A @ x` reads. But 0 × log x keeps its NaN."""
    for zero, other in (a, b), (b, a):
        may_be_nan = type(other) is Symbol and other.slot in other.tape.may_be_nan
        if not may_be_nan and is_number(zero, 0):
            return 0.0
    return record(np.multiply, a, b)


def _power(a: Any, b: Any) -> Any:
    if is_number(b, 0):
        return 1.0
    if _is_bool(a):
        a = 1.0 * a
    if any(is_number(b, whole) for whole in (1, 2, 3, 4)):  # exact at zero, and faster
        return a if b == 1 else _multiply(_power(a, b - 1), a)
    return record(np.power, a, b)


_BITWISE = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
_LOGICAL = PREDICATES | _BITWISE.keys()
# On bools these give the same for NumPy's bools, for Python's and for floats.
_AS_LOGIC: dict[Operation, Operation] = {
    **dict.fromkeys([np.multiply, np.minimum, np.fmin, np.absolute], np.logical_and),
    **dict.fromkeys([np.maximum, np.fmax], np.logical_or),
}
_REWRITES: dict[Operation, Callable[..., Any]] = {
    **{bitwise: partial(_bitwise, logical) for bitwise, logical in _BITWISE.items()},
    **formulas.UFUNCS,
    np.multiply: _multiply,
    np.power: _power,
    np.float_power: _power,
    np.hypot: partial(record, hypot),
    np.fabs: partial(record, np.absolute),
}


_SPECIAL: dict[str, Callable[..., Any]] = {
    **formulas.SPECIAL,
    "erf": partial(record, erf),
    "erfc": partial(record, erfc),
    "ndtr": lambda a: record(erfc, -a / np.sqrt(2)) / 2,
    "expm1": partial(record, np.expm1),
    "log1p": partial(record, np.log1p),
    "cbrt": partial(record, np.cbrt),
}


def _object_array(value: Any) -> Any:
    """Convert to a plain object array, which NumPy handles without calling back here."""
    return np.asarray(value, dtype=object)


def _as_symbol_array(value: Any) -> Any:
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(SymbolArray) if is_objects else value


def _elementwise(operation: Operation, *arguments: Any) -> Any:
    function = np.frompyfunc(partial(apply, operation), len(arguments), 1)
    return _as_symbol_array(function(*map(_object_array, arguments)))


# In a sum or a product, bools count as numbers.
_bools_to_numbers = np.frompyfunc(lambda item: 1.0 * item if _is_bool(item) else item, 1, 1)


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if ufunc.nout > 1:
        raise TypeError(f"`{ufunc.__name__}` has several results")
    scalars = not any(isinstance(value, _SEQUENCES) for value in inputs)
    if scalars and method == "__call__" and not options:
        return apply(ufunc, *inputs)
    out = options.pop("out", None)
    options.pop("dtype", None)
    if ufunc in (np.add, np.multiply) and method in ("reduce", "accumulate"):
        inputs = (_bools_to_numbers(_object_array(inputs[0])),)
    if ufunc.signature is None:  # not matmul or its like, which work on objects as they are
        ufunc = np.frompyfunc(partial(apply, ufunc), ufunc.nin, 1, identity=None)
    result = getattr(ufunc, method)(*map(_object_array, inputs), **options)
    if out is None:
        return _as_symbol_array(result)
    out[0][...] = result
    return out[0]


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if period is not None:
        knots = np.unique(np.append(np.remainder(xp, abs(period)), [0, abs(period)]))
        return _interp(x % abs(period), knots, np.interp(knots, xp, fp, period=period))
    table = Interpolation(tuple(xp), tuple(fp))
    values = _elementwise(table, x)
    values = values if left is None else np.where(x < table.knots[0], left, values)
    return values if right is None else np.where(x > table.knots[-1], right, values)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **formulas.ARRAY_FUNCTIONS,
    np.where: partial(_elementwise, np.where),
    np.sinc: partial(_elementwise, np.sinc),
    np.interp: _interp,
}


def _array_function(_: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
    try:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments, **options)
        return _as_symbol_array(np.empty(0).__array_function__(function, (), arguments, options))
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(f"np.{function.__name__}: {error}") from error


class Symbol:
    """A number that depends on the state or, if it `is_bool`, the result of a comparison."""

    __slots__ = ("is_bool", "slot", "tape")
    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function
    clip = formulas.clip

    def __init__(self, tape: Tape, slot: int, is_bool: bool = False) -> None:
        self.tape = tape
        self.slot = slot
        self.is_bool = is_bool

    def __bool__(self) -> bool:
        return self.tape.to_bool(self)

    def __hash__(self) -> int:
        return self.tape.to_hash(self)

    def __float__(self) -> float:
        return self.tape.to_float(self)

    def __int__(self) -> int:
        return int(float(record(np.trunc, self)))

    def __floor__(self) -> int:
        return int(record(np.floor, self))

    def __ceil__(self) -> int:
        return int(record(np.ceil, self))

    def __round__(self, digits: int | None = None) -> Any:
        if digits is None:
            return int(record(np.rint, self))
        return self.tape.round_to_digits(self, digits)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def astype(self: Any, kind: Any) -> Any:
        """Convert as a NumPy scalar does."""
        if (kind := np.dtype(kind)) == np.float64:
            return 1.0 * self
        return kind.type(int(self) if kind.kind in "iu" else float(self))

    __index__ = __trunc__ = __int__


class SymbolArray(np.ndarray):
    """An object array of symbols and numbers."""

    __array_ufunc__ = _array_ufunc
    __array_function__: Any = _array_function
    clip: Any = formulas.clip


_SEQUENCES = (np.ndarray, list, tuple)


def _method(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    """Make the method of `Symbol` that applies a ufunc."""
    step = _REWRITES.get(ufunc, partial(record, ufunc))

    def binary(self: Symbol, other: Any) -> Any:
        a, b = (other, self) if reflected else (self, other)
        if isinstance(other, _SEQUENCES):
            return _elementwise(ufunc, a, b)
        return apply(ufunc, a, b) if self.is_bool else step(a, b)

    return binary if ufunc.nin == 2 else lambda self: apply(ufunc, self)


def _define_operators() -> None:
    arithmetic: dict[str, np.ufunc] = {"add": np.add, "sub": np.subtract, "mul": np.multiply}
    arithmetic |= {"truediv": np.divide, "floordiv": np.floor_divide, "mod": np.remainder}
    arithmetic |= {"pow": np.power, "and": np.bitwise_and, "or": np.bitwise_or}
    arithmetic |= {"xor": np.bitwise_xor}
    others: dict[str, np.ufunc] = {"lt": np.less, "le": np.less_equal, "eq": np.equal}
    others |= {"gt": np.greater, "ge": np.greater_equal, "ne": np.not_equal}
    others |= {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
    for name, ufunc in (arithmetic | others).items():
        setattr(Symbol, f"__{name}__", _method(ufunc))
    for name, ufunc in arithmetic.items():
        setattr(Symbol, f"__r{name}__", _method(ufunc, reflected=True))
    for name, member in vars(np).items():  # np.sin on a plain object array calls item.sin()
        if isinstance(member, np.ufunc):
            setattr(Symbol, name, _method(member))


_define_operators()
