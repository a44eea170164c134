"""Emits a kernel's calls of the C APIs of CPython and NumPy.

As in those APIs, a null pointer means that an exception has been set. The kernel then jumps to its
exit, which releases every object and block of memory that it has made.
"""

from collections.abc import Sequence
from typing import Any

from spf.jit.builder import assign, branch_if, call, declare, emit, owned_slot, stack_slot
from spf.jit.layout import C_ORDERED_AND_ALIGNED, DEPTH, DIMENSIONS, DTYPE, FLAGS, REFERENCES, TYPE
from spf.jit.loops import span, when
from spf.jit.subroutines import subroutine
from spf.jit.values import BOOL, FLOAT64, INT64, LANES, POINTER, Value, Variable, as_value, where

NULL = Value("null", POINTER)


def load_word(pointer: Value, index: Any, kind: str = POINTER) -> Value:
    """Load from `index` words of 8 bytes past the pointer."""
    return Value(assign(f"load {kind}, ptr {_address(pointer, index)}"), kind)


def word_array(values: Sequence[Any]) -> Value:
    """Put the values on the stack, a word each, and return a pointer to the first."""
    start = Value(stack_slot(f"[{len(values)} x i64]"), POINTER)
    for index, value in enumerate(values):
        store_word(as_value(value), start, index)
    return start


def symbol(name: str) -> Value:
    declare(f"@{name} = external global ptr")
    return Value(f"@{name}", POINTER)


def call_c_api(function: str, *arguments: Any, gives: str = POINTER) -> Value:
    given = [as_value(argument).typed() for argument in arguments]
    return Value(call(gives, function, *given), gives)


def keep(item: Value) -> Value:
    """Own a new reference, which is released on exit, or when this line is next reached."""
    return _exit_if_null(_keep(item, _slot("objects")))


def as_array(item: Value, dimensions: int, kind: str) -> Value:
    """Convert any Python object to a C-ordered array. NumPy copies it if need be, or raises."""
    return _exit_if_null(_as_array(item, dimensions, _dtype(kind), _slot("objects")))


def is_array(item: Value, dimensions: int, kind: str) -> Value:
    """Whether the object is a C-ordered array of this kind."""
    return _is_array(item, dimensions, _dtype(kind))


def new_array(shape: Sequence[Any], kind: str) -> Value:
    """Make an array. In a loop the last one is used again, if it fits and nothing else holds it."""
    return _exit_if_null(_new_array(len(shape), word_array(shape), _dtype(kind), _slot("objects")))


def allocate(size: Any) -> Value:
    """Allocate `size` bytes, aligned for wide values. In a loop it grows as need be."""
    return _exit_if_null(_allocate(size, _slot("spaces")))


def tuple_item(items: Value, position: Any) -> Value:
    return _exit_if_null(call_c_api("PyTuple_GetItem", items, position))


def capsule_contents(capsule: Value) -> Value:
    name = _exit_if_null(call_c_api("PyCapsule_GetName", capsule))
    return _exit_if_null(call_c_api("PyCapsule_GetPointer", capsule, name))


def unbox(item: Value, kind: str) -> Value:
    """Read a Python float or int."""
    reader = "PyFloat_AsDouble" if kind == FLOAT64 else "PyLong_AsLongLong"
    number = call_c_api(reader, item, gives=kind)
    with when(number == -1):
        branch_if((call_c_api("PyErr_Occurred") != NULL).read(), "exit")
    return number


def check_signals() -> None:
    """Run Python's handler of any signal, such as Ctrl-C, and leave the kernel if it raises."""
    status = call_c_api("PyErr_CheckSignals", gives="i32").converted("sext", INT64)
    branch_if((status != 0).read(), "exit")


def box(number: Value) -> Value:
    """Make a Python bool, int or float."""
    if number.kind == BOOL:
        return keep(call_c_api("PyBool_FromLong", number.converted("zext", INT64)))
    maker = "PyFloat_FromDouble" if number.kind == FLOAT64 else "PyLong_FromLongLong"
    return keep(call_c_api(maker, number))


@subroutine
def as_tuple(items: Value, count: Any) -> Value:
    """Return a new reference to a tuple of `count` objects."""
    result = call_c_api("PyTuple_New", count)
    with when(result != NULL):
        for i in span(count):
            call_c_api("PyTuple_SetItem", result, i, incref(load_word(items, i)), gives="i32")
    return result


@subroutine
def release(objects: Value, object_count: Any, spaces: Value, space_count: Any) -> None:
    for i in span(object_count):
        call_c_api("Py_DecRef", load_word(objects, i), gives="void")
    for i in span(space_count):
        call_c_api("PyMem_Free", load_word(spaces, i), gives="void")


def incref(item: Value) -> Value:
    call_c_api("Py_IncRef", item, gives="void")
    return item


@subroutine
def _keep(item: Value, slot: Value) -> Value:
    with when((before := load_word(slot, 0)) != NULL):
        call_c_api("Py_DecRef", before, gives="void")
    store_word(item, slot)
    return item


@subroutine
def _is_array(item: Value, dimensions: Any, dtype: Value) -> Value:
    is_usable = Variable(load_word(item, TYPE) == symbol("PyArray_Type"))
    with when(is_usable):
        depth, flags = (load_word(item, i, "i32").converted("sext", INT64) for i in (DEPTH, FLAGS))
        is_ordered = (flags & C_ORDERED_AND_ALIGNED) == C_ORDERED_AND_ALIGNED
        is_usable.set((depth == dimensions) & (load_word(item, DTYPE) == dtype) & is_ordered)
    return is_usable.now()


@subroutine
def _as_array(item: Value, dimensions: Any, dtype: Value, slot: Value) -> Value:
    is_usable = _is_array(item, dimensions, dtype)
    with when(is_usable):  # NumPy would take ten times as long to say so
        _keep(incref(item), slot)
    with when(~is_usable):
        limits = map(_int, (dimensions, dimensions, C_ORDERED_AND_ALIGNED))
        _keep(call_c_api("PyArray_FromAny", item, incref(dtype), *limits, NULL), slot)
    return load_word(slot, 0)


@subroutine
def _new_array(dimensions: Any, lengths: Value, dtype: Value, slot: Value) -> Value:
    last = load_word(slot, 0)
    fits = Variable(last != NULL)
    with when(fits):
        fits.set(load_word(last, REFERENCES, "i32").converted("sext", INT64) == 1)
        shape = load_word(last, DIMENSIONS)
        for axis in span(dimensions):
            fits.set(fits & (load_word(shape, axis, INT64) == load_word(lengths, axis, INT64)))
    with when(~fits):
        leading = symbol("PyArray_Type"), incref(dtype), _int(dimensions), lengths
        _keep(call_c_api("PyArray_NewFromDescr", *leading, NULL, NULL, _int(0), NULL), slot)
    return load_word(slot, 0)


@subroutine
def _allocate(size: Any, slot: Value) -> Value:
    """The first word of a block holds its size."""
    capacity = Variable(-1)
    with when((block := load_word(slot, 0)) != NULL):
        capacity.set(load_word(block, 0, INT64))
    with when(capacity < size):
        call_c_api("PyMem_Free", block, gives="void")
        store_word(block := call_c_api("PyMem_Malloc", size + 8 * LANES), slot)
        with when(block == NULL):
            call_c_api("PyErr_NoMemory")
        with when(block != NULL):
            store_word(size, block)
    start = load_word(slot, 0).converted("ptrtoint", INT64)
    aligned = (start + 8 * LANES) & (-8 * LANES)
    return where(start == 0, 0, aligned).converted("inttoptr", POINTER)


def _exit_if_null(pointer: Value) -> Value:
    branch_if((pointer == NULL).read(), "exit")
    return pointer


def _slot(kind: str) -> Value:
    return Value(owned_slot(kind), POINTER)


def _dtype(kind: str) -> Value:
    return symbol("PyArray_Float64" if kind == FLOAT64 else "PyArray_Int64")


def _int(number: Any) -> Value:
    return as_value(number).converted("trunc", "i32")


def _address(pointer: Value, index: Any) -> str:
    return assign(f"getelementptr i64, ptr {pointer.read()}, i64 {as_value(index).read()}")


def store_word(value: Value, pointer: Value, index: Any = 0) -> None:
    emit(f"store {value.typed()}, ptr {_address(pointer, index)}")
