"""Subroutines that allocate, and may return arrays. What they make belongs to their caller."""

from collections import Counter
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

from spf.jit import objects
from spf.jit.buffers import Buffer
from spf.jit.builder import branch_if, building, call, emit, owned_slot, stack_slot
from spf.jit.loops import is_unrolled
from spf.jit.subroutines import ArgumentType, parameters_of, unpack
from spf.jit.values import INT64, POINTER, Value

F = TypeVar("F", bound=Callable[..., Any])
_OWNED = "objects", "spaces"
_FAILURES = "exit", "mismatch"  # the labels at which a kernel gives up


def routine(function: F) -> F:
    """Compile a function once, however many kernels use it. Given a known size, it is unrolled."""

    @wraps(function)
    def emit_call(*arguments: Any) -> Any:
        sizes = [size for each in arguments if isinstance(each, Buffer) for size in each.shape]
        if any(map(is_unrolled, sizes or arguments)):
            return function(*arguments)
        parts, types = zip(*map(unpack, arguments), strict=True)
        symbol, slots, results = _compile(function, types)
        several = results if isinstance(results, tuple) else (results,)
        returned = Value(stack_slot(f"[{sum(len(_words(r)) for r in several)} x i64]"), POINTER)
        given = [value.typed() for values in parts for value in values]
        given += [f"ptr {owned_slot(kind, slots[kind])}" for kind in _OWNED]
        status = Value(call(INT64, symbol, *given, returned.typed()), INT64)
        for number, label in enumerate(_FAILURES, 1):
            branch_if((status == number).read(), label)
        positions = iter(range(2**31))
        rebuilt = tuple(
            _rebuilt(
                each, [objects.load_word(returned, next(positions), w.kind) for w in _words(each)]
            )
            for each in several
        )
        return rebuilt if isinstance(results, tuple) else rebuilt[0]

    return cast(F, emit_call)


@cache
def _compile(function: Callable, types: tuple[ArgumentType, ...]) -> tuple[str, Counter[str], Any]:
    """Return the symbol, the slots that it needs of its caller's, and its results as recorded."""
    from spf.jit.engine import link

    parameters, arguments = parameters_of(types)
    with building() as builder:
        results = function(*arguments)
        several = results if isinstance(results, tuple) else (results,)
        for position, word in enumerate(word for each in several for word in _words(each)):
            objects.store_word(word, Value("%returned", POINTER), position)
        emit("ret i64 0", *(f"{label}:\nret i64 {i}" for i, label in enumerate(_FAILURES, 1)))
    declared = ", ".join([*parameters, *(f"ptr %{name}" for name in (*_OWNED, "returned"))])
    return link(function.__name__, builder.assembly(INT64, declared)), builder.slots, results


def _words(result: Buffer | Value) -> list[Value]:
    return [result.array, *result.unpacked()[0]] if isinstance(result, Buffer) else [result]


def _rebuilt(recorded: Buffer | Value, words: list[Value]) -> Buffer | Value:
    if not isinstance(recorded, Buffer):
        return words[0]
    buffer = Buffer.packed(words[1:], (recorded.kind, recorded.wide))
    buffer.array = objects.NULL if recorded.array is objects.NULL else words[0]
    return buffer
