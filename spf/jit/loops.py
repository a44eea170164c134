"""Loops and conditions inside a kernel. Python passes through each body once, to record it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from spf.jit.builder import branch_if, emit, fresh_name, is_unrolling
from spf.jit.values import LANES, Value, Variable, as_value, from_lanes, known


@dataclass(frozen=True)
class Block:
    """Eight columns from `start`. Those past the end are read as 0, and are not written."""

    start: Any
    is_full: Value | bool
    exists: Value  # whether each lane's column is before the end

    @classmethod
    def at(cls, start: Any, stop: Any) -> "Block":
        left = stop - start
        return cls(start, left >= LANES, from_lanes(list(range(LANES))) < left)

    @classmethod
    def full(cls, start: Any) -> "Block":
        return cls(start, True, from_lanes([True] * LANES))


def is_unrolled(*sizes: Any) -> bool:
    """Whether work of these sizes is to be written out, item by item."""
    return is_unrolling() and all(known(size) is not None for size in sizes)


def span(first: Any, stop: Any = None, step: Any = 1) -> Iterator[Any]:
    """Loop as `range` does. The step must be positive."""
    first, stop = (0, first) if stop is None else (first, stop)
    if is_unrolled(first, stop, step):
        yield from map(as_value, range(known(first) or 0, known(stop) or 0, step))
        return
    counter = Variable(first)
    test, body, end = fresh_name(), fresh_name(), fresh_name()
    emit(f"br label %{test}", f"{test}:")
    index = counter.now()
    emit(f"br i1 {(index < stop).read()}, label %{body}, label %{end}", f"{body}:")
    yield index
    counter.set(index + step)
    emit(f"br label %{test}", f"{end}:")


def blocks(first: Any, stop: Any = None) -> Iterator[Block]:
    """Loop over a range of columns, eight at a time."""
    first, stop = (0, first) if stop is None else (first, stop)
    for start in span(first, stop, LANES):
        yield Block.at(start, stop)


@contextmanager
def when(condition: Value | bool) -> Iterator[None]:
    """Run the body only if `condition` holds. For a wide condition, use `.any()` or `where`."""
    body, end = fresh_name(), fresh_name()
    emit(f"br i1 {as_value(condition).read()}, label %{body}, label %{end}", f"{body}:")
    yield
    emit(f"br label %{end}", f"{end}:")


@contextmanager
def escapable() -> Iterator[Callable[[Value], None]]:
    """Give a function that jumps to the end of the body, from any depth, if a condition holds."""
    end = fresh_name()
    yield lambda condition: branch_if(condition.read(), end)
    emit(f"br label %{end}", f"{end}:")


def cases(choice: Value, count: int) -> Iterator[int]:
    """Record the body for each of 0, 1, ..., count − 1. Only the one for `choice` will run."""
    labels, end = [fresh_name() for _ in range(count)], fresh_name()
    targets = " ".join(f"i64 {case}, label %{label}" for case, label in enumerate(labels))
    emit(f"switch i64 {choice.read()}, label %{end} [{targets}]")
    for case, label in enumerate(labels):
        emit(f"{label}:")
        yield case
        emit(f"br label %{end}")
    emit(f"{end}:")
