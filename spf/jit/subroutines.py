"""Parts of kernels that are compiled once, and then called by all that use them."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, wraps
from inspect import signature
from typing import Any, NamedTuple, Protocol, TypeVar, cast

from spf.jit.builder import call, do, writing
from spf.jit.values import Value, as_value

F = TypeVar("F", bound=Callable[..., Any])


class Compound(Protocol):
    """What is passed as several values."""

    def unpacked(self) -> tuple[list[Value], Any]:
        """Those values, and what `packed` needs beside them."""

    @classmethod
    def packed(cls, values: list[Value], details: Any) -> Any: ...


class _Form(NamedTuple):
    compound: type[Compound] | None
    details: Any
    values: tuple[tuple[str, bool], ...]  # the kind of each, and whether it is wide


def subroutine(function: F) -> F:
    """Its arguments are numbers and buffers. It may return a number, and allocates nothing."""

    @wraps(function)
    def call_it(*arguments: Any) -> Any:
        bound = signature(function).bind(*arguments)
        bound.apply_defaults()
        parts, forms = zip(*map(_taken_apart, bound.args), strict=True)
        symbol, result = _compiled(function, forms)
        given = [f"{value.type} {value.read()}" for values in parts for value in values]
        name = call("void" if result is None else result.type, symbol, *given)
        return None if result is None else Value(name, result.kind, result.wide)

    return cast(F, call_it)


def _taken_apart(argument: Any) -> tuple[list[Value], _Form]:
    is_compound = hasattr(argument, "unpacked")
    values, details = argument.unpacked() if is_compound else ([as_value(argument)], None)
    kinds = tuple((value.kind, value.wide) for value in values)
    return values, _Form(type(argument) if is_compound else None, details, kinds)


@cache
def _compiled(function: Callable[..., Any], forms: tuple[_Form, ...]) -> tuple[str, Value | None]:
    from spf.jit.engine import linked

    names: Iterator[str] = (f"%p{i}" for i in itertools.count())
    parts = [[Value(next(names), *kind) for kind in form.values] for form in forms]
    with writing() as listing:
        result = function(
            *(
                form.compound.packed(values, form.details) if form.compound else values[0]
                for form, values in zip(forms, parts, strict=True)
            )
        )
        returns = "void" if result is None else result.type
        do(f"ret {returns} {'' if result is None else result.read()}")
    parameters = ", ".join(f"{value.type} {value.name}" for values in parts for value in values)
    return linked(function.__name__, listing.assembly(returns, parameters)), result
