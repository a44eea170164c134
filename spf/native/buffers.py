"""Stand-ins for arrays. Indices are not checked: a kernel keeps them within the shapes it has."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from spf.native.listing import call, call_outlined, do, leave_if, let, owner, stack_slot
from spf.native.loops import Block, span, when
from spf.native.values import FLOAT, LANES, WHOLE, Value, as_value, operand, type_of

DATA, DIMENSIONS = 2, 4  # among the words of NumPy's PyArrayObject
C_ORDERED_AND_ALIGNED = 0x101
TYPE_NUMBERS = {FLOAT: 12, WHOLE: 9}  # NumPy's, of double and long long


class Buffer:
    """A C-ordered array. Indexed with a `Block` last, it gives a wide value.

    A `wide` buffer holds a small array for each lane: `a[..., block]` makes one, and takes one.
    """

    def __init__(
        self, pointer: str, shape: Sequence[Any], kind: str = FLOAT, wide: bool = False
    ) -> None:
        self.pointer, self.shape, self.kind, self.wide = pointer, tuple(shape), kind, wide
        self.array = ""  # the NumPy array that it is the whole of

    @classmethod
    def of(cls, array: str, dimensions: int, kind: str) -> "Buffer":
        data, lengths = (
            _load("ptr", _offset("ptr", array, str(word))) for word in (DATA, DIMENSIONS)
        )
        shape = [_load(WHOLE, _offset(WHOLE, lengths, str(axis))) for axis in range(dimensions)]
        buffer = cls(data, [Value(length, WHOLE) for length in shape], kind)
        buffer.array = array
        return buffer

    def __getitem__(self, indices: Any) -> Any:
        indices = indices if isinstance(indices, tuple) else (indices,)
        if indices[0] is ...:
            copy = scratch(*self.shape[:-1], wide=True, kind=self.kind)
            for item, row in self._rows(copy):
                copy.flat[item] = row[indices[1]]
            return copy
        if isinstance(block := indices[-1], Block):
            own, address = type_of(self.kind, True), self._address((*indices[:-1], block.start))
            zeros = f"{own} zeroinitializer"
            name = call(own, self._masked("load"), f"ptr {address}", "i32 8", _mask(block), zeros)
            return Value(name, self.kind, True)
        if len(indices) < len(self.shape):
            return Buffer(self._address(indices), self.shape[len(indices) :], self.kind, self.wide)
        return Value(_load(self._type, self._address(indices)), self.kind, self.wide)

    def __setitem__(self, indices: Any, value: Any) -> None:
        indices = indices if isinstance(indices, tuple) else (indices,)
        if indices[0] is ...:
            for item, row in self._rows(value):
                row[indices[1]] = value.flat[item]
        elif isinstance(block := indices[-1], Block):
            items = f"{type_of(self.kind, True)} {operand(value, self.kind, True)}"
            address = f"ptr {self._address((*indices[:-1], block.start))}"
            with when(block.is_full):  # a masked store is slow on some processors
                do(f"store {items}, {address}, align 8")
            with when(~block.is_full):
                call("void", self._masked("store"), items, address, "i32 8", _mask(block))
        else:
            assert len(indices) == len(self.shape)
            name = operand(value, self.kind, self.wide)
            do(f"store {self._type} {name}, ptr {self._address(indices)}, align 8")

    def __iter__(self) -> Iterator[Any]:
        raise TypeError("inside a kernel, loop with `span`")

    @property
    def flat(self) -> "Buffer":
        return self.reshape(math.prod(self.shape))

    def reshape(self, *shape: Any) -> "Buffer":
        return Buffer(self.pointer, shape, self.kind, self.wide)

    def after(self, items: Any) -> "Buffer":
        """The rest of a vector."""
        return Buffer(self._address([items]), [self.shape[0] - items], self.kind, self.wide)

    def before(self, items: Any) -> "Buffer":
        """The start of a vector."""
        return Buffer(self.pointer, [items], self.kind, self.wide)

    def fill(self, value: Any) -> "Buffer":
        for item in span(math.prod(self.shape)):
            self.flat[item] = value
        return self

    @property
    def _type(self) -> str:
        return type_of(self.kind, self.wide)

    def _rows(self, lanes: "Buffer") -> Iterator[tuple[Value, "Buffer"]]:
        rows = self.reshape(count := math.prod(lanes.shape), self.shape[-1])
        for item in span(count):
            yield item, rows[item]

    def _address(self, indices: Sequence[Any]) -> str:
        position = indices[0]
        for axis, length in enumerate(self.shape[1:], start=1):
            position = position * length + (indices[axis] if axis < len(indices) else 0)
        return _offset(self._type, self.pointer, as_value(position).read())

    def _masked(self, verb: str) -> str:
        return f"llvm.masked.{verb}.v{LANES}{'f64' if self.kind == FLOAT else 'i64'}.p0"


def empty(*shape: Any, kind: str = FLOAT) -> Buffer:
    """A new NumPy array, to be returned or handed to a `Callback`."""
    lengths, slot = stack_slot(f"[{len(shape)} x i64]"), owner("Py_DecRef")
    for axis, length in enumerate(shape):
        do(f"store i64 {as_value(length).read()}, ptr {_offset(WHOLE, lengths, str(axis))}")
    array = call(
        "ptr", "PyArray_Empty", f"i32 {len(shape)}", f"ptr {lengths}", dtype(kind), "i32 0"
    )
    keep(array, slot)
    return Buffer.of(array, len(shape), kind)


def scratch(*shape: Any, wide: bool = False, kind: str = FLOAT) -> Buffer:
    """Working space. In a loop it is the same space each time, and must have the same shape."""
    slot, width = owner("PyMem_Free"), 8 * LANES if wide else 8
    size = as_value(math.prod(shape) * width).read()
    start = call_outlined("space", _space, "ptr", f"ptr {slot}", f"i64 {size}")
    leave_if(let(f"icmp eq ptr {start}, null"), "out_of_memory")
    return Buffer(start, shape, kind, wide)


def _space(slot: str, size: str) -> str:
    """What the slot holds, made on first use, from its first boundary of a block."""
    with when(Value(let(f"icmp eq ptr {_load('ptr', slot)}, null"), "i1")):
        padded = (Value(size, WHOLE) + 8 * LANES).read()
        do(f"store ptr {call('ptr', 'PyMem_Malloc', f'i64 {padded}')}, ptr {slot}")
    start = _load("ptr", slot)
    to_boundary = -Value(let(f"ptrtoint ptr {start} to i64"), WHOLE) & (8 * LANES - 1)
    return _offset("i8", start, to_boundary.read())


def converted(thing: str, dimensions: int, kind: str) -> Buffer:
    """Any Python object as a C-ordered array. NumPy copies it if need be, or raises."""

    def write(thing: str, depth: str) -> str:
        limits = f"i32 {depth}", f"i32 {depth}", f"i32 {C_ORDERED_AND_ALIGNED}"
        return call("ptr", "PyArray_FromAny", f"ptr {thing}", dtype(kind), *limits, "ptr null")

    array = call_outlined(f"converted.{kind}", write, "ptr", f"ptr {thing}", f"i32 {dimensions}")
    keep(array, owner("Py_DecRef"))
    return Buffer.of(array, dimensions, kind)


class Callback:
    """A Python callable, given to a kernel. If it is a kernel too, no Python runs between them."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *arrays: Buffer, gives: Sequence[Any]) -> Buffer:
        """Its result, which must have the shape `gives`."""
        given = [f"ptr {array.array}" for array in arrays]
        listed = stack_slot(f"[{len(arrays)} x ptr]")
        for position, array in enumerate(given):
            do(f"store {array}, ptr {_offset('ptr', listed, str(position))}")
        result = call(
            "ptr",
            "PyObject_Vectorcall",
            f"ptr {self.name}",
            f"ptr {listed}",
            f"i64 {len(arrays)}",
            "ptr null",
        )
        keep(result, owner("Py_DecRef"))
        buffer = converted(result, len(gives), FLOAT)
        for length, wanted in zip(buffer.shape, gives, strict=True):
            leave_if((length != wanted).read(), "misfit")
        return buffer


def dtype(kind: str) -> str:
    """As an argument of NumPy's functions, which take over the reference."""
    return f"ptr {call('ptr', 'PyArray_DescrFromType', f'i32 {TYPE_NUMBERS[kind]}')}"


def keep(thing: str, slot: str) -> None:
    """In place of what the slot held. A null stands for a Python exception, which is passed on."""
    call("void", "Py_DecRef", f"ptr {_load('ptr', slot)}")
    do(f"store ptr {thing}, ptr {slot}")
    leave_if(let(f"icmp eq ptr {thing}, null"), "exit")


def _mask(block: Block) -> str:
    return f"{block.exists.type} {block.exists.read()}"


def _load(of_type: str, address: str) -> str:
    return let(f"load {of_type}, ptr {address}, align 8")


def _offset(of_type: str, pointer: str, items: str) -> str:
    return let(f"getelementptr {of_type}, ptr {pointer}, i64 {items}")
