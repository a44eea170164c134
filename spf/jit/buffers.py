"""Stand-ins for arrays. Indices are not checked: a kernel keeps them within the shapes it has."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any

from spf.jit import layout, objects
from spf.jit.builder import call, do, leave_if, let
from spf.jit.loops import Block, blocks, span, when
from spf.jit.subroutines import subroutine
from spf.jit.values import FLOAT, LANES, POINTER, WHOLE, Value, as_value, operand, type_of


class Buffer:
    """A C-ordered array. Indexed with a `Block` last, it gives a wide value.

    A `wide` buffer holds a small array for each lane: `a[..., block]` makes one, and takes one.
    """

    def __init__(
        self, pointer: str, shape: Sequence[Any], kind: str = FLOAT, wide: bool = False
    ) -> None:
        self.pointer, self.shape, self.kind, self.wide = pointer, tuple(shape), kind, wide
        self.array = objects.NULL  # the NumPy array that it is the whole of

    @classmethod
    def of(cls, array: Value, dimensions: int, kind: str) -> "Buffer":
        lengths = objects.word(array, layout.DIMENSIONS)
        shape = [objects.word(lengths, axis, WHOLE) for axis in range(dimensions)]
        buffer = cls(objects.word(array, layout.DATA).name, shape, kind)
        buffer.array = array
        return buffer

    @classmethod
    def packed(cls, values: list[Value], details: tuple[str, bool]) -> "Buffer":
        return cls(values[0].name, values[1:], *details)

    def unpacked(self) -> tuple[list[Value], tuple[str, bool]]:
        return [Value(self.pointer, POINTER), *map(as_value, self.shape)], (self.kind, self.wide)

    def __getitem__(self, indices: Any) -> Any:
        indices = indices if isinstance(indices, tuple) else (indices,)
        if indices[0] is ...:
            copy = scratch(*self.shape[:-1], wide=True, kind=self.kind)
            _take(copy.flat, self._rows, indices[1].start)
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
            _put(value.flat, self._rows, indices[1].start)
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
        _fill(self.flat, value)
        return self

    @property
    def _type(self) -> str:
        return type_of(self.kind, self.wide)

    @property
    def _rows(self) -> "Buffer":
        return self.reshape(math.prod(self.shape[:-1]), self.shape[-1])

    def _address(self, indices: Sequence[Any]) -> str:
        position = indices[0]
        for axis, length in enumerate(self.shape[1:], start=1):
            position = position * length + (indices[axis] if axis < len(indices) else 0)
        return _offset(self._type, self.pointer, as_value(position).read())

    def _masked(self, verb: str) -> str:
        return f"llvm.masked.{verb}.v{LANES}{'f64' if self.kind == FLOAT else 'i64'}.p0"


def empty(*shape: Any, kind: str = FLOAT) -> Buffer:
    """A new NumPy array, to be returned or handed to a `Callback`."""
    return Buffer.of(objects.new_array(shape, kind), len(shape), kind)


def scratch(*shape: Any, wide: bool = False, kind: str = FLOAT) -> Buffer:
    """Working space. In a loop it is the same space each time, and must have the same shape."""
    start = objects.space(math.prod(shape) * (8 * LANES if wide else 8))
    return Buffer(start.name, shape, kind, wide)


def converted(thing: Value, dimensions: int, kind: str) -> Buffer:
    return Buffer.of(objects.as_array(thing, dimensions, kind), dimensions, kind)


def require_equal(lengths: Sequence[tuple[Value, Any]]) -> None:
    if lengths:
        leave_if(reduce(or_, (found != wanted for found, wanted in lengths)).read(), "misfit")


def along(vector: Buffer) -> Iterator[Any]:
    """Its items if it is wide, and else its blocks."""
    return (span if vector.wide else blocks)(vector.shape[0])


class Callback:
    """A Python callable, given to a kernel. If it is a kernel too, no Python runs between them."""

    def __init__(self, function: Value) -> None:
        self.function = function

    def __call__(self, *arrays: Buffer, gives: Sequence[Any]) -> Buffer:
        """Its result, which must have the shape `gives`."""
        given = objects.listed([array.array for array in arrays]), len(arrays), objects.NULL
        result = objects.kept(objects.from_python("PyObject_Vectorcall", self.function, *given))
        buffer = converted(result, len(gives), FLOAT)
        require_equal(list(zip(buffer.shape, gives, strict=True)))
        return buffer


@subroutine
def _fill(vector: Buffer, value: Any) -> None:
    for item in span(vector.shape[0]):
        vector[item] = value


@subroutine
def _take(lanes: Buffer, rows: Buffer, start: Any) -> None:
    block = Block.at(start, rows.shape[1])
    for item in span(lanes.shape[0]):
        lanes[item] = rows[item, block]


@subroutine
def _put(lanes: Buffer, rows: Buffer, start: Any) -> None:
    block = Block.at(start, rows.shape[1])
    for item in span(lanes.shape[0]):
        rows[item, block] = lanes[item]


def _mask(block: Block) -> str:
    return f"{block.exists.type} {block.exists.read()}"


def _load(of_type: str, address: str) -> str:
    return let(f"load {of_type}, ptr {address}, align 8")


def _offset(of_type: str, pointer: str, items: str) -> str:
    return let(f"getelementptr {of_type}, ptr {pointer}, i64 {items}")
