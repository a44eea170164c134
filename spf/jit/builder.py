"""The text of the LLVM function that is being written."""

import itertools
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_current: ContextVar["Listing"] = ContextVar("listing")


class Listing:
    """`entry` runs before the `body`. `slots` counts the pointers of each kind that it owns."""

    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self.entry: list[str] = []
        self.body: list[str] = []
        self.slots: Counter[str] = Counter()
        self.numbers = itertools.count()

    def assembly(self, returns: str, parameters: str) -> str:
        head = f"define {returns} @FUNCTION({parameters}) nounwind {{"
        return "\n".join([*self.declarations, head, *self.entry, *self.body, "}"])


@contextmanager
def writing() -> Iterator[Listing]:
    token = _current.set(Listing())
    try:
        yield _current.get()
    finally:
        _current.reset(token)


def fresh_name() -> str:
    return f"v{next(_current.get().numbers)}"


def do(*lines: str) -> None:
    _current.get().body.extend(lines)


def let(instruction: str) -> str:
    """The name of its result."""
    name = f"%{fresh_name()}"
    do(f"{name} = {instruction}")
    return name


def declare(line: str) -> None:
    _current.get().declarations[line] = None


def call(returns: str, function: str, *arguments: str) -> str:
    """Each argument is a type and then a name or a number."""
    types = ", ".join(argument.rpartition(" ")[0] for argument in arguments)
    declare(f"declare {returns} @{function}({types})")
    instruction = f"call {returns} @{function}({', '.join(arguments)})"
    if returns != "void":
        return let(instruction)
    do(instruction)
    return ""


def stack_slot(of_type: str) -> str:
    name = f"%{fresh_name()}"
    _current.get().entry.append(f"{name} = alloca {of_type}")
    return name


def owner(kind: str) -> str:
    """The slot of a pointer, null at first, to one of the `objects` or `spaces` to be released."""
    slots = _current.get().slots
    slots[kind] += 1
    return let(f"getelementptr ptr, ptr %{kind}, i64 {slots[kind] - 1}")


def leave_if(condition: str, label: str) -> None:
    onward = fresh_name()
    do(f"br i1 {condition}, label %{label}, label %{onward}", f"{onward}:")
