"""Stand-ins for numbers: arithmetic on them writes instructions."""

import struct
from collections.abc import Callable
from numbers import Integral
from typing import Any, NoReturn

from spf.jit.builder import call, do, let, stack_slot

LANES = 8
FLOAT, WHOLE, TRUTH, POINTER = "double", "i64", "i1", "ptr"
_GENERALITY = [TRUTH, WHOLE, FLOAT, POINTER]


def _operator(on_floats: str, on_others: str) -> Any:
    def method(left: Any, right: Any) -> "Value":
        kind, wide, (a, b) = _common(left, right, at_least=TRUTH if on_others else FLOAT)
        instruction = on_floats if kind == FLOAT else on_others
        name = let(f"{instruction} {type_of(kind, wide)} {a}, {b}")
        return Value(name, TRUTH if "cmp" in instruction else kind, wide)

    return method


def _both_ways(on_floats: str, on_others: str) -> tuple[Any, Any]:
    method = _operator(on_floats, on_others)
    return method, lambda self, other: method(other, self)


class Value:
    """A float, a whole number or a truth value: one, or if `wide` one for each lane of a block.

    As in NumPy, a single one is spread over the lanes where need be.
    """

    __array_ufunc__ = None
    __hash__: Any = None

    def __init__(self, name: str, kind: str, wide: bool = False) -> None:
        self.name, self.kind, self.wide = name, kind, wide

    @property
    def type(self) -> str:
        return type_of(self.kind, self.wide)

    def read(self) -> str:
        return self.name

    def __bool__(self) -> NoReturn:
        raise TypeError("inside a kernel, decide with `when` or `where`")

    def __neg__(self) -> "Value":
        return self._with(f"fneg {self.type} {self.read()}") if self.kind == FLOAT else 0 - self

    def __invert__(self) -> "Value":
        return self ^ True

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self)

    def sqrt(self) -> "Value":
        return intrinsic("sqrt", self)

    def bits(self) -> "Value":
        """A float's bits as a whole number, or the other way round."""
        return self.converted("bitcast", WHOLE if self.kind == FLOAT else FLOAT)

    def truncated(self) -> "Value":
        """As a whole number. NaN gives 0, and what is too large the largest."""
        name = call(WHOLE, "llvm.fptosi.sat.i64.f64", f"{FLOAT} {self.read()}")
        return Value(name, WHOLE)

    def converted(self, instruction: str, kind: str) -> "Value":
        target = type_of(kind, self.wide)
        return Value(let(f"{instruction} {self.type} {self.read()} to {target}"), kind, self.wide)

    def lanes(self) -> list["Value"]:
        name = self.read()
        lanes = (let(f"extractelement {self.type} {name}, i32 {lane}") for lane in range(LANES))
        return [Value(lane, self.kind) for lane in lanes]

    def across(self, combine: Callable[[Any, Any], Any]) -> "Value":
        """The lanes combined into one, always in the same order."""
        parts = self.lanes()
        while len(parts) > 1:
            parts = [combine(a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    def sum(self) -> "Value":
        return self.across(lambda a, b: a + b)

    def any(self) -> "Value":
        if not self.wide:
            return self
        return Value(
            call(TRUTH, f"llvm.vector.reduce.or.v{LANES}i1", f"{self.type} {self.read()}"), TRUTH
        )

    def _with(self, instruction: str) -> "Value":
        return Value(let(instruction), self.kind, self.wide)

    __add__, __radd__ = _both_ways("fadd", "add")
    __sub__, __rsub__ = _both_ways("fsub", "sub")
    __mul__, __rmul__ = _both_ways("fmul", "mul")
    __truediv__, __rtruediv__ = _both_ways("fdiv", "")
    __floordiv__ = _operator("", "sdiv")
    __and__, __or__, __xor__ = _operator("", "and"), _operator("", "or"), _operator("", "xor")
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
        return let(f"load {self.type}, ptr {self.slot}")

    def set(self, value: Any) -> None:
        do(f"store {self.type} {operand(value, self.kind, self.wide)}, ptr {self.slot}")

    def now(self) -> Value:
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
    if isinstance(number, Value):
        return number
    if isinstance(number, bool):
        return Value(str(number).lower(), TRUTH)
    if isinstance(number, Integral):
        return Value(str((int(number) + 2**63) % 2**64 - 2**63), WHOLE)
    return Value(f"0x{struct.pack('>d', number).hex()}", FLOAT)


def operand(number: Any, kind: str, wide: bool) -> str:
    """The name of the number in this form, which must be at least as general as its own."""
    value = as_value(number if isinstance(number, Value) or kind != FLOAT else float(number))
    if value.kind != kind:
        widening = {(WHOLE, FLOAT): "sitofp", (TRUTH, FLOAT): "uitofp", (TRUTH, WHOLE): "zext"}
        value = value.converted(widening[value.kind, kind], kind)
    if value.wide == wide:
        return value.read()
    assert wide, "the lanes of a block do not fit in one number"
    target = type_of(kind, True)
    first = let(f"insertelement {target} poison, {kind} {value.read()}, i32 0")
    return let(f"shufflevector {target} {first}, {target} poison, <{LANES} x i32> zeroinitializer")


def _common(*numbers: Any, at_least: str = TRUTH) -> tuple[str, bool, list[str]]:
    values = list(map(as_value, numbers))
    kind = max([at_least, *(value.kind for value in values)], key=_GENERALITY.index)
    wide = any(value.wide for value in values)
    return kind, wide, [operand(number, kind, wide) for number in numbers]


def where(condition: Value, chosen: Any, otherwise: Any) -> Any:
    kind, wide, _ = _common(chosen, otherwise)
    wide |= condition.wide
    a, b = (f"{type_of(kind, wide)} {operand(x, kind, wide)}" for x in (chosen, otherwise))
    return Value(let(f"select {condition.type} {condition.read()}, {a}, {b}"), kind, wide)


def intrinsic(name: str, *numbers: Any) -> Any:
    """One of LLVM's exact functions of floats, such as "floor" or "copysign"."""
    _, wide, names = _common(*numbers, at_least=FLOAT)
    own, suffix = type_of(FLOAT, wide), f"v{LANES}f64" if wide else "f64"
    return Value(call(own, f"llvm.{name}.{suffix}", *(f"{own} {n}" for n in names)), FLOAT, wide)


def from_the_c_library(function: str, *numbers: Value) -> Any:
    """A function of math.h, called on each lane."""
    if not numbers[0].wide:
        return Value(call(FLOAT, function, *(f"{FLOAT} {x.read()}" for x in numbers)), FLOAT)
    lanes = zip(*(number.lanes() for number in numbers), strict=True)
    return gathered([from_the_c_library(function, *arguments) for arguments in lanes])


def gathered(numbers: list[Any]) -> Value:
    """A number for each lane, as one wide value."""
    name, kind = "poison", as_value(numbers[0]).kind
    for lane, number in enumerate(numbers):
        item = f"{kind} {operand(number, kind, False)}"
        name = let(f"insertelement {type_of(kind, True)} {name}, {item}, i32 {lane}")
    return Value(name, kind, True)
