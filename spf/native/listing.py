"""The text of the LLVM function that is being written."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_current: ContextVar["Listing"] = ContextVar("listing")


class Listing:
    """`entry` runs first and `cleanup` last, whichever way the `body` ends."""

    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self.subroutines: dict[str, list[str]] = {}
        self.entry: list[str] = []
        self.body: list[str] = []
        self.cleanup: list[str] = []
        self.numbers = itertools.count()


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


def call(returns: str, function: str, *arguments: str) -> str:
    """Each argument is a type and then a name or a number."""
    types = ", ".join(argument.rpartition(" ")[0] for argument in arguments)
    _current.get().declarations[f"declare {returns} @{function}({types})"] = None
    return _called(returns, function, arguments)


def call_outlined(name: str, write: Callable[..., str], returns: str, *arguments: str) -> str:
    """Call a subroutine, which is compiled once however often it is used.

    `write` is given its parameters' names, and returns that of its result, if it has one.
    """
    outer, types = _current.get(), [argument.rpartition(" ")[0] for argument in arguments]
    if name not in outer.subroutines:
        with writing() as own:
            result = write(*(f"%p{i}" for i in range(len(types))))
        parameters = ", ".join(f"{kind} %p{i}" for i, kind in enumerate(types))
        head = f"define private {returns} @{name}({parameters}) nounwind {{"
        outer.declarations |= own.declarations
        outer.subroutines[name] = [head, *own.entry, *own.body, f"ret {returns} {result}", "}"]
    return _called(returns, name, arguments)


def _called(returns: str, function: str, arguments: tuple[str, ...]) -> str:
    instruction = f"call {returns} @{function}({', '.join(arguments)})"
    if returns != "void":
        return let(instruction)
    do(instruction)
    return ""


def stack_slot(of_type: str) -> str:
    name = f"%{fresh_name()}"
    _current.get().entry.append(f"{name} = alloca {of_type}")
    return name


def owner(release: str) -> str:
    """The slot of a pointer, null at first, that the function `release` is given at the end."""
    listing, slot = _current.get(), stack_slot("ptr")
    listing.declarations[f"declare void @{release}(ptr)"] = None
    listing.entry.append(f"store ptr null, ptr {slot}")
    listing.cleanup += [
        f"{slot}.last = load ptr, ptr {slot}",
        f"call void @{release}(ptr {slot}.last)",
    ]
    return slot


def leave_if(condition: str, label: str) -> None:
    onward = fresh_name()
    do(f"br i1 {condition}, label %{label}, label %{onward}", f"{onward}:")
