"""Collects the LLVM IR of the function that is being recorded, as text."""

import itertools
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_current: ContextVar["IRBuilder"] = ContextVar("builder")


class IRBuilder:
    """The lines of one LLVM function.

    `entry` holds the stack allocations, which come before the `body`. `slots` counts the Python
    objects and the blocks of memory that the function must release when it returns. If it
    `unrolls`, each loop of a known length is written out, as is each subroutine on known shapes.
    """

    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self.entry: list[str] = []
        self.body: list[str] = []
        self.slots: Counter[str] = Counter()
        self.numbers = itertools.count()
        self.unrolls = False

    def assembly(self, returns: str, parameters: str) -> str:
        head = f"define {returns} @FUNCTION({parameters}) nounwind {{"
        return "\n".join([*self.declarations, head, *self.entry, *self.body, "}"])


@contextmanager
def building() -> Iterator[IRBuilder]:
    """Start a new function, to which this module's other functions then add."""
    token = _current.set(IRBuilder())
    try:
        yield _current.get()
    finally:
        _current.reset(token)


def unroll() -> None:
    """From here on, write out whatever has a known size. That compiles later, and runs sooner."""
    _current.get().unrolls = True


def is_unrolling() -> bool:
    return _current.get().unrolls


def fresh_name() -> str:
    return f"v{next(_current.get().numbers)}"


def emit(*lines: str) -> None:
    _current.get().body.extend(lines)


def assign(instruction: str) -> str:
    """Emit an instruction, and return the name of its result."""
    name = f"%{fresh_name()}"
    emit(f"{name} = {instruction}")
    return name


def declare(line: str) -> None:
    _current.get().declarations[line] = None


def call(returns: str, function: str, *arguments: str) -> str:
    """Emit a call, and return the name of its result. An argument is written as in "i64 %v3"."""
    types = ", ".join(argument.rpartition(" ")[0] for argument in arguments)
    declare(f"declare {returns} @{function}({types})")
    instruction = f"call {returns} @{function}({', '.join(arguments)})"
    if returns != "void":
        return assign(instruction)
    emit(instruction)
    return ""


def stack_slot(of_type: str) -> str:
    name = f"%{fresh_name()}"
    _current.get().entry.append(f"{name} = alloca {of_type}")
    return name


def owned_slot(kind: str, count: int = 1) -> str:
    """Reserve pointers, null at first, among the "objects" or "spaces" that are freed on exit."""
    slots = _current.get().slots
    slots[kind] += count
    return assign(f"getelementptr ptr, ptr %{kind}, i64 {slots[kind] - count}")


def branch_if(condition: str, label: str) -> None:
    """Jump to `label` if `condition` holds, and otherwise go on."""
    onward = fresh_name()
    emit(f"br i1 {condition}, label %{label}, label %{onward}", f"{onward}:")
