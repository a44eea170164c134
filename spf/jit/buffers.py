"""Placeholders for arrays. Indices are not checked: a kernel must keep them within the shapes."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any

from spf.jit import layout, objects
from spf.jit.builder import assign, branch_if, call, emit, stack_slot
from spf.jit.loops import Block, is_unrolled, span, when
from spf.jit.subroutines import subroutine
from spf.jit.values import (
    FLOAT64,
    INT64,
    LANES,
    POINTER,
    Value,
    Variable,
    as_value,
    known,
    operand,
    type_of,
)


class Buffer:
    """A C-ordered array inside a kernel.

    - `a[i, j]` is one item, and `a[i]` is a view of a row.
    - `a[i, block]` is a wide value: the items of row i in eight adjacent columns.
    - `a[..., block]` copies eight columns into a `wide` buffer, which holds a small array in each
      lane. Assigning to it copies them back.
    """

    def __init__(
        self, pointer: str, shape: Sequence[Any], kind: str = FLOAT64, wide: bool = False
    ) -> None:
        self.pointer, self.shape, self.kind, self.wide = pointer, tuple(shape), kind, wide
        self.array = objects.NULL  # the NumPy array, if this buffer is the whole of one

    @classmethod
    def of(cls, array: Value, dimensions: int, kind: str) -> "Buffer":
        """Wrap a NumPy array that is known to be C-ordered and of this `kind`."""
        lengths = objects.load_word(array, layout.DIMENSIONS)
        shape = [objects.load_word(lengths, axis, INT64) for axis in range(dimensions)]
        buffer = cls(objects.load_word(array, layout.DATA).name, shape, kind)
        buffer.array = array
        return buffer

    @staticmethod
    def packed(values: list[Value], details: tuple[str, bool]) -> "Buffer":
        return Buffer(values[0].name, values[1:], *details)

    def unpacked(self) -> tuple[list[Value], tuple[str, bool]]:
        return [Value(self.pointer, POINTER), *map(as_value, self.shape)], (self.kind, self.wide)

    def __getitem__(self, indices: Any) -> Any:
        indices = indices if isinstance(indices, tuple) else (indices,)
        if indices[0] is ...:
            copy = scratch(*self.shape[:-1], wide=True, kind=self.kind)
            load = _load_block if is_unrolled(*copy.shape) else subroutine(_load_block)
            load(copy.flat, self._rows, indices[1].start)
            return copy
        if isinstance(block := indices[-1], Block):
            vector = type_of(self.kind, True)
            address = f"ptr {self._address((*indices[:-1], block.start))}"
            if block.is_full is True:
                return Value(assign(f"load {vector}, {address}, align 8"), self.kind, True)
            zeros = f"{vector} zeroinitializer"
            name = call(vector, self._masked("load"), address, "i32 8", block.exists.typed(), zeros)
            return Value(name, self.kind, True)
        if len(indices) < len(self.shape):
            return Buffer(self._address(indices), self.shape[len(indices) :], self.kind, self.wide)
        name = assign(f"load {self._type}, ptr {self._address(indices)}, align 8")
        return Value(name, self.kind, self.wide)

    def __setitem__(self, indices: Any, value: Any) -> None:
        indices = indices if isinstance(indices, tuple) else (indices,)
        if indices[0] is ...:
            _store_block(value.flat, self._rows, indices[1].start)
        elif isinstance(block := indices[-1], Block):
            items = f"{type_of(self.kind, True)} {operand(value, self.kind, True)}"
            address = f"ptr {self._address((*indices[:-1], block.start))}"
            with when(is_full := as_value(block.is_full)):  # a masked store may be slow
                emit(f"store {items}, {address}, align 8")
            with when(~is_full):
                call("void", self._masked("store"), items, address, "i32 8", block.exists.typed())
        else:
            assert len(indices) == len(self.shape)
            name = operand(value, self.kind, self.wide)
            emit(f"store {self._type} {name}, ptr {self._address(indices)}, align 8")

    def __iter__(self) -> Iterator[Any]:
        raise TypeError("inside a kernel, loop with `span`")

    @property
    def flat(self) -> "Buffer":
        return self.reshape(math.prod(self.shape))

    def reshape(self, *shape: Any) -> "Buffer":
        return Buffer(self.pointer, shape, self.kind, self.wide)

    def after(self, items: Any) -> "Buffer":
        """Return a view of `vector[items:]`."""
        return Buffer(self._address([items]), [self.shape[0] - items], self.kind, self.wide)

    def before(self, items: Any) -> "Buffer":
        """Return a view of `vector[:items]`."""
        return Buffer(self.pointer, [items], self.kind, self.wide)

    def fill(self, value: Any) -> "Buffer":
        _fill(self.flat, value)
        return self

    def assign(self, source: "Buffer") -> "Buffer":
        """Copy the first items of `source`, as many as this holds."""
        _assign(self.flat, source.flat)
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
        offset = as_value(position).read()
        return assign(f"getelementptr {self._type}, ptr {self.pointer}, i64 {offset}")

    def _masked(self, verb: str) -> str:
        return f"llvm.masked.{verb}.v{LANES}{'f64' if self.kind == FLOAT64 else 'i64'}.p0"


class Reference(Buffer):
    """Stands for one buffer and then for another of the same shape, which spares a copy."""

    def __init__(self, first: Buffer) -> None:
        self._start = Variable(Value(first.pointer, POINTER))
        self.shape, self.kind, self.wide = first.shape, first.kind, first.wide

    @property
    def pointer(self) -> str:  # type: ignore[override]
        return self._start.read()

    def set(self, other: Buffer) -> None:
        self._start.set(Value(other.pointer, POINTER))


def empty(*shape: Any, kind: str = FLOAT64) -> Buffer:
    """Allocate a NumPy array, to be returned or handed to a `Callback`. Unrolled code has none."""
    if is_unrolled(*shape):
        return scratch(*shape, kind=kind)
    return Buffer.of(objects.new_array(shape, kind), len(shape), kind)


def scratch(*shape: Any, wide: bool = False, kind: str = FLOAT64) -> Buffer:
    """Allocate working memory. In a loop it is the same each time, unless it must grow."""
    if is_unrolled(*shape):  # LLVM keeps what it can of the stack in registers
        items = f"[{known(math.prod(shape))} x {type_of(kind, wide)}]"
        return Buffer(stack_slot(items), shape, kind, wide)
    start = objects.allocate(math.prod(shape) * (8 * LANES if wide else 8))
    return Buffer(start.name, shape, kind, wide)


def parse_axes(spec: str) -> tuple[str, list[str]]:
    """The kind and the axes of an array that is described as in "n N" or "int N"."""
    return INT64 if spec.startswith("int ") else FLOAT64, spec.removeprefix("int ").split()


def as_buffer(item: Value, dimensions: int, kind: str) -> Buffer:
    """Convert any Python object to an array, or leave the kernel with NumPy's exception."""
    return Buffer.of(objects.as_array(item, dimensions, kind), dimensions, kind)


def require_equal(lengths: Sequence[tuple[Value, Any]]) -> None:
    """Leave the kernel with a ValueError unless the two lengths of each pair are equal."""
    if lengths:
        branch_if(
            reduce(or_, (as_value(found) != wanted for found, wanted in lengths)).read(), "mismatch"
        )


def items_or_blocks(vector: Buffer) -> Iterator[Any]:
    """Loop over a vector, for work on each item by itself: by blocks while they are full."""
    length = as_value(vector.shape[0])
    by_items = vector.wide or is_unrolled(length)
    whole = 0 if by_items else length & -LANES
    for start in () if by_items else span(0, whole, LANES):
        yield Block.full(start)
    yield from span(whole, length)


class Callback:
    """A Python callable, given to a kernel. If it is a kernel too, no Python runs between them."""

    def __init__(self, function: Value) -> None:
        self.function = function

    def __call__(self, *arguments: Buffer | Value, gives: Sequence[Any] = ()) -> Any:
        """Call it on numbers, and arrays from `empty`. Any result has the shape `gives`."""
        given = objects.word_array(list(map(boxed, arguments))), len(arguments), objects.NULL
        result = objects.keep(objects.call_c_api("PyObject_Vectorcall", self.function, *given))
        if not gives:
            return None
        buffer = as_buffer(result, len(gives), FLOAT64)
        require_equal(list(zip(buffer.shape, gives, strict=True)))
        return buffer


class BitGenerator:
    """A NumPy bit generator, given to a kernel as its `capsule`, and called by its C interface."""

    def __init__(self, capsule: Value) -> None:
        self._table = objects.capsule_contents(capsule)

    def random(self, count: Any) -> Buffer:
        """What `Generator.random(count)` would give."""
        uniforms = scratch(count)
        state, next_double = (objects.load_word(self._table, word) for word in (0, 3))
        for i in span(count):
            uniforms[i] = Value(
                assign(f"call double {next_double.read()}({state.typed()})"), FLOAT64
            )
        return uniforms


def boxed(item: Buffer | Value) -> Value:
    """The Python object for a number, or for an array from `empty`."""
    if not isinstance(item, Buffer):
        return objects.box(as_value(item))
    assert item.array is not objects.NULL, "only a whole array from `empty` can leave a kernel"
    return item.array


@subroutine
def _assign(vector: Buffer, source: Buffer) -> None:
    for item in items_or_blocks(vector):
        vector[item] = source[item]


@subroutine
def _fill(vector: Buffer, value: Any) -> None:
    for item in items_or_blocks(vector):
        vector[item] = value


def _load_block(lanes: Buffer, rows: Buffer, start: Any) -> None:
    block = Block.at(start, rows.shape[1])
    for item in span(lanes.shape[0]):
        lanes[item] = rows[item, block]


@subroutine
def _store_block(lanes: Buffer, rows: Buffer, start: Any) -> None:
    block = Block.at(start, rows.shape[1])
    for item in span(lanes.shape[0]):
        rows[item, block] = lanes[item]
