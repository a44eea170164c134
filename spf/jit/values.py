"""Placeholders for numbers. Arithmetic on them emits LLVM instructions."""

import operator
import struct
from collections.abc import Callable
from numbers import Integral
from typing import Any, NoReturn

from spf.jit.builder import assign, call, emit, stack_slot

LANES = 8
FLOAT64, INT64, BOOL, POINTER = "double", "i64", "i1", "ptr"
_PROMOTION_ORDER = [BOOL, INT64, FLOAT64, POINTER]


_FOLDED: dict[str, Callable[[int, int], int]] = {
    **{name: vars(operator)[name] for name in ("add", "sub", "mul", "xor")},
    **{"and": operator.and_, "or": operator.or_, "icmp eq": operator.eq, "icmp ne": operator.ne},
    **{f"icmp s{name}": vars(operator)[name] for name in ("lt", "le", "gt", "ge")},
}


def _operator(on_floats: str, on_others: str) -> Any:
    """Make an operator's method from its instructions for floats and for integers."""

    def method(left: Any, right: Any) -> "Value":
        if on_others in _FOLDED and None not in (both := (known(left), known(right))):
            return as_value(_FOLDED[on_others](*both))  # type: ignore[arg-type]
        kind, wide, (a, b) = _promote(left, right, at_least=BOOL if on_others else FLOAT64)
        instruction = on_floats if kind == FLOAT64 else on_others
        name = assign(f"{instruction} {type_of(kind, wide)} {a}, {b}")
        return Value(name, BOOL if "cmp" in instruction else kind, wide)

    return method


def _with_reflection(on_floats: str, on_others: str) -> tuple[Any, Any]:
    method = _operator(on_floats, on_others)
    return method, lambda self, other: method(other, self)


class Value:
    """A float64, an int64 or a bool inside a kernel or, if `wide`, one for each lane of a block.

    As in NumPy, a scalar is broadcast over the lanes, and kinds are promoted, where need be.
    """

    __array_ufunc__ = None
    __hash__: Any = None
    known: int | None = None  # an int or a bool that is known while the kernel is recorded

    def __init__(self, name: str, kind: str, wide: bool = False) -> None:
        self.name, self.kind, self.wide = name, kind, wide

    @property
    def type(self) -> str:
        return type_of(self.kind, self.wide)

    def read(self) -> str:
        """Return the name by which an instruction refers to this value."""
        return self.name

    def typed(self) -> str:
        """Return that name after the value's type, as most instructions want it."""
        return f"{self.type} {self.read()}"

    def __bool__(self) -> NoReturn:
        raise TypeError("inside a kernel, decide with `when` or `where`")

    def __neg__(self) -> "Value":
        if self.kind != FLOAT64:
            return 0 - self
        return Value(assign(f"fneg {self.typed()}"), FLOAT64, self.wide)

    def __invert__(self) -> "Value":
        return self ^ True

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self)

    def sqrt(self) -> "Value":
        return intrinsic("sqrt", self)

    def bits(self) -> "Value":
        """Reinterpret the bits of a float64 as an int64, or the other way round."""
        return self.converted("bitcast", INT64 if self.kind == FLOAT64 else FLOAT64)

    def truncated(self) -> "Value":
        """Convert to an int64, towards zero. NaN gives 0, and what is out of range saturates."""
        name = call(INT64, "llvm.fptosi.sat.i64.f64", self.typed())
        return Value(name, INT64)

    def converted(self, instruction: str, kind: str) -> "Value":
        target = type_of(kind, self.wide)
        return Value(assign(f"{instruction} {self.typed()} to {target}"), kind, self.wide)

    def lanes(self) -> list["Value"]:
        name = self.read()
        lanes = (assign(f"extractelement {self.type} {name}, i32 {lane}") for lane in range(LANES))
        return [Value(lane, self.kind) for lane in lanes]

    def across(self, combine: Callable[[Any, Any], Any]) -> "Value":
        """Reduce the lanes to one number with `combine`, always in the same order."""
        total = self
        for distance in 1, 2, 4:
            order = ", ".join(f"i32 {lane ^ distance}" for lane in range(LANES))
            swap = f"shufflevector {total.typed()}, {total.type} poison, <{LANES} x i32> <{order}>"
            total = combine(total, Value(assign(swap), total.kind, True))
        return Value(assign(f"extractelement {total.typed()}, i32 0"), total.kind)

    def sum(self) -> "Value":
        return self.across(lambda a, b: a + b)

    def any(self) -> "Value":
        if not self.wide:
            return self
        return Value(call(BOOL, f"llvm.vector.reduce.or.v{LANES}i1", self.typed()), BOOL)

    __add__, __radd__ = _with_reflection("fadd", "add")
    __sub__, __rsub__ = _with_reflection("fsub", "sub")
    __mul__, __rmul__ = _with_reflection("fmul", "mul")
    __truediv__, __rtruediv__ = _with_reflection("fdiv", "")
    __floordiv__ = _operator("", "sdiv")
    __and__, __rand__ = _with_reflection("", "and")
    __or__, __xor__ = _operator("", "or"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__ = _operator("fcmp olt", "icmp slt"), _operator("fcmp ole", "icmp sle")
    __gt__, __ge__ = _operator("fcmp ogt", "icmp sgt"), _operator("fcmp oge", "icmp sge")
    __eq__, __ne__ = _operator("fcmp oeq", "icmp eq"), _operator("fcmp une", "icmp ne")


class Variable(Value):
    """A number that may change in a loop or under a condition, by `set`, += or -=."""

    def __init__(self, first: Any, wide: bool = False) -> None:
        first = as_value(first)
        super().__init__("", first.kind, wide or first.wide)
        self.slot = stack_slot(self.type)
        self.set(first)

    def read(self) -> str:
        return assign(f"load {self.type}, ptr {self.slot}")

    def set(self, value: Any) -> None:
        emit(f"store {self.type} {operand(value, self.kind, self.wide)}, ptr {self.slot}")

    def now(self) -> Value:
        """Return the present value, which later changes of the variable do not affect."""
        return Value(self.read(), self.kind, self.wide)

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        self.set(self + other)
        return self

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc]
        self.set(self - other)
        return self


def type_of(kind: str, wide: bool) -> str:
    return f"<{LANES} x {kind}>" if wide else kind


def as_value(number: Any) -> Value:
    """Turn a Python number into a constant. A `Value` is returned as it is."""
    if isinstance(number, Value):
        return number
    if not isinstance(number, Integral):
        return Value(f"0x{struct.pack('>d', number).hex()}", FLOAT64)
    whole = number if isinstance(number, bool) else (int(number) + 2**63) % 2**64 - 2**63
    value = Value(str(whole).lower(), BOOL if isinstance(number, bool) else INT64)
    value.known = whole
    return value


def known(number: Any) -> int | None:
    """The value of an int or a bool, if that is known while the kernel is recorded."""
    return (
        number if isinstance(number, int) else number.known if isinstance(number, Value) else None
    )


def operand(number: Any, kind: str, wide: bool) -> str:
    """Promote and broadcast a number to this kind and width, and return the result's name."""
    value = as_value(number if isinstance(number, Value) or kind != FLOAT64 else float(number))
    if value.kind != kind:
        widening = {(INT64, FLOAT64): "sitofp", (BOOL, FLOAT64): "uitofp", (BOOL, INT64): "zext"}
        value = value.converted(widening[value.kind, kind], kind)
    if value.wide == wide:
        return value.read()
    assert wide, "the lanes of a block do not fit in one number"
    target = type_of(kind, True)
    first = assign(f"insertelement {target} poison, {value.typed()}, i32 0")
    lane_zero = f"<{LANES} x i32> zeroinitializer"
    return assign(f"shufflevector {target} {first}, {target} poison, {lane_zero}")


def _promote(*numbers: Any, at_least: str = BOOL) -> tuple[str, bool, list[str]]:
    """Bring numbers to a common kind and width, and return those with the numbers' names."""
    values = list(map(as_value, numbers))
    kind = max([at_least, *(value.kind for value in values)], key=_PROMOTION_ORDER.index)
    wide = any(value.wide for value in values)
    return kind, wide, [operand(number, kind, wide) for number in numbers]


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose in each lane, as `np.where` does. Both alternatives are computed."""
    if None not in (known(condition), known(chosen), known(otherwise)):
        return as_value(chosen if known(condition) else otherwise)
    kind, wide, _ = _promote(chosen, otherwise)
    wide |= condition.wide
    a, b = (f"{type_of(kind, wide)} {operand(x, kind, wide)}" for x in (chosen, otherwise))
    return Value(assign(f"select {condition.typed()}, {a}, {b}"), kind, wide)


def intrinsic(name: str, *numbers: Any) -> Any:
    """Call one of LLVM's exactly rounded functions of floats, such as "floor" or "copysign"."""
    _, wide, names = _promote(*numbers, at_least=FLOAT64)
    float_type, suffix = type_of(FLOAT64, wide), f"v{LANES}f64" if wide else "f64"
    arguments = [f"{float_type} {each}" for each in names]
    return Value(call(float_type, f"llvm.{name}.{suffix}", *arguments), FLOAT64, wide)


def call_libm(function: str, *numbers: Value) -> Any:
    """Call a function of the C library's math.h, on each lane in turn."""
    if not numbers[0].wide:
        return Value(call(FLOAT64, function, *(x.typed() for x in numbers)), FLOAT64)
    lanes = zip(*(number.lanes() for number in numbers), strict=True)
    return from_lanes([call_libm(function, *arguments) for arguments in lanes])


def from_lanes(numbers: list[Any]) -> Value:
    """Make a wide value from one number for each lane."""
    name, kind = "poison", as_value(numbers[0]).kind
    for lane, number in enumerate(numbers):
        item = f"{kind} {operand(number, kind, False)}"
        name = assign(f"insertelement {type_of(kind, True)} {name}, {item}, i32 {lane}")
    return Value(name, kind, True)
