"""Python's and NumPy's objects, as a kernel handles them. A null stands for an exception."""

from collections.abc import Sequence
from typing import Any

from spf.jit.builder import call, declare, do, leave_if, let, owner, stack_slot
from spf.jit.layout import C_ORDERED_AND_ALIGNED, DEPTH, DTYPE, FLAGS, TYPE
from spf.jit.loops import span, when
from spf.jit.subroutines import subroutine
from spf.jit.values import FLOAT, LANES, POINTER, TRUTH, WHOLE, Value, Variable, as_value

NULL = Value("null", POINTER)


def word(pointer: Value, index: Any, kind: str = POINTER) -> Value:
    return Value(let(f"load {kind}, ptr {_address(pointer, index)}"), kind)


def listed(values: Sequence[Any]) -> Value:
    """A pointer to them, a word each."""
    start = Value(stack_slot(f"[{len(values)} x i64]"), POINTER)
    for index, value in enumerate(values):
        _store(as_value(value), start, index)
    return start


def symbol(name: str) -> Value:
    declare(f"@{name} = external global ptr")
    return Value(f"@{name}", POINTER)


def from_python(function: str, *arguments: Any, gives: str = POINTER) -> Value:
    given = [f"{value.type} {value.read()}" for value in map(as_value, arguments)]
    return Value(call(gives, function, *given), gives)


def kept(thing: Value) -> Value:
    """A new reference, which is released at the end, or when this line is next reached."""
    return _unless_null(_keep(thing, _slot("objects")))


def as_array(thing: Value, dimensions: int, kind: str) -> Value:
    """Any Python object as a C-ordered array. NumPy copies it if need be, or raises."""
    return _unless_null(_as_array(thing, dimensions, _dtype(kind), _slot("objects")))


def new_array(shape: Sequence[Any], kind: str) -> Value:
    return _unless_null(_new_array(len(shape), listed(shape), _dtype(kind), _slot("objects")))


def space(size: Any) -> Value:
    """So many bytes, made when this line is first reached, from the boundary of a block."""
    return _unless_null(_space(size, _slot("spaces")))


def boxed(number: Value) -> Value:
    if number.kind == TRUTH:
        return kept(from_python("PyBool_FromLong", number.converted("zext", WHOLE)))
    maker = "PyFloat_FromDouble" if number.kind == FLOAT else "PyLong_FromLongLong"
    return kept(from_python(maker, number))


@subroutine
def as_tuple(things: Value, count: Any) -> Value:
    """A new reference."""
    result = from_python("PyTuple_New", count)
    with when(result != NULL):
        for i in span(count):
            from_python("PyTuple_SetItem", result, i, shared(word(things, i)), gives="i32")
    return result


@subroutine
def release(objects: Value, object_count: Any, spaces: Value, space_count: Any) -> None:
    for i in span(object_count):
        from_python("Py_DecRef", word(objects, i), gives="void")
    for i in span(space_count):
        from_python("PyMem_Free", word(spaces, i), gives="void")


def shared(thing: Value) -> Value:
    """With one more reference."""
    from_python("Py_IncRef", thing, gives="void")
    return thing


@subroutine
def _keep(thing: Value, slot: Value) -> Value:
    with when((before := word(slot, 0)) != NULL):
        from_python("Py_DecRef", before, gives="void")
    _store(thing, slot)
    return thing


@subroutine
def _as_array(thing: Value, dimensions: Any, dtype: Value, slot: Value) -> Value:
    is_fit = Variable(word(thing, TYPE) == symbol("PyArray_Type"))
    with when(is_fit):
        depth, flags = (word(thing, i, "i32").converted("sext", WHOLE) for i in (DEPTH, FLAGS))
        is_ordered = (flags & C_ORDERED_AND_ALIGNED) == C_ORDERED_AND_ALIGNED
        is_fit.set((depth == dimensions) & (word(thing, DTYPE) == dtype) & is_ordered)
    with when(is_fit):  # NumPy would take ten times as long to say so
        _keep(shared(thing), slot)
    with when(~is_fit):
        limits = map(_int, (dimensions, dimensions, C_ORDERED_AND_ALIGNED))
        _keep(from_python("PyArray_FromAny", thing, shared(dtype), *limits, NULL), slot)
    return word(slot, 0)


@subroutine
def _new_array(dimensions: Any, lengths: Value, dtype: Value, slot: Value) -> Value:
    what = symbol("PyArray_Type"), shared(dtype), _int(dimensions), lengths
    return _keep(from_python("PyArray_NewFromDescr", *what, NULL, NULL, _int(0), NULL), slot)


@subroutine
def _space(size: Any, slot: Value) -> Value:
    with when(word(slot, 0) == NULL):
        _store(from_python("PyMem_Malloc", size + 8 * LANES), slot)
        with when(word(slot, 0) == NULL):
            from_python("PyErr_NoMemory")
    start = word(slot, 0).converted("ptrtoint", WHOLE)
    return (start + (-start & (8 * LANES - 1))).converted("inttoptr", POINTER)


def _unless_null(pointer: Value) -> Value:
    leave_if((pointer == NULL).read(), "exit")
    return pointer


def _slot(kind: str) -> Value:
    return Value(owner(kind), POINTER)


def _dtype(kind: str) -> Value:
    return symbol("PyArray_Floats" if kind == FLOAT else "PyArray_Wholes")


def _int(number: Any) -> Value:
    return as_value(number).converted("trunc", "i32")


def _address(pointer: Value, index: Any) -> str:
    return let(f"getelementptr i64, ptr {pointer.read()}, i64 {as_value(index).read()}")


def _store(value: Value, pointer: Value, index: Any = 0) -> None:
    do(f"store {value.type} {value.read()}, ptr {_address(pointer, index)}")
