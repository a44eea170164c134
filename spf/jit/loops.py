"""Loops and conditions inside a kernel. Python passes through each body once, to write it down."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from spf.jit.builder import do, fresh_name
from spf.jit.values import LANES, Value, Variable, gathered


@dataclass(frozen=True)
class Block:
    """Eight columns from `start`. Those past the end are read as 0, and are not written."""

    start: Any
    is_full: Value
    exists: Value  # for each lane

    @classmethod
    def at(cls, start: Any, stop: Any) -> "Block":
        left = stop - start
        return cls(start, left >= LANES, gathered(list(range(LANES))) < left)


def span(first: Any, stop: Any = None, step: int = 1) -> Iterator[Any]:
    """As `range`, with a positive step."""
    first, stop = (0, first) if stop is None else (first, stop)
    counter = Variable(first)
    test, body, end = fresh_name(), fresh_name(), fresh_name()
    do(f"br label %{test}", f"{test}:")
    index = counter.now()
    do(f"br i1 {(index < stop).read()}, label %{body}, label %{end}", f"{body}:")
    yield index
    counter.set(index + step)
    do(f"br label %{test}", f"{end}:")


def blocks(first: Any, stop: Any = None) -> Iterator[Block]:
    """The columns of that range, eight at a time."""
    first, stop = (0, first) if stop is None else (first, stop)
    for start in span(first, stop, LANES):
        yield Block.at(start, stop)


@contextmanager
def when(condition: Value) -> Iterator[None]:
    body, end = fresh_name(), fresh_name()
    do(f"br i1 {condition.read()}, label %{body}, label %{end}", f"{body}:")
    yield
    do(f"br label %{end}", f"{end}:")


def cases(choice: Value, count: int) -> Iterator[int]:
    """The body for each of 0, 1, ..., of which only that of `choice` runs."""
    labels, end = [fresh_name() for _ in range(count)], fresh_name()
    targets = " ".join(f"i64 {case}, label %{label}" for case, label in enumerate(labels))
    do(f"switch i64 {choice.read()}, label %{end} [{targets}]")
    for case, label in enumerate(labels):
        do(f"{label}:")
        yield case
        do(f"br label %{end}")
    do(f"{end}:")
