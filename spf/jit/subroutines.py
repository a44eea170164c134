"""Parts of kernels that are compiled once, and then called by all that use them."""

from collections.abc import Callable
from functools import cache, wraps
from inspect import signature
from typing import Any, NamedTuple, Protocol, TypeVar, cast

from spf.jit.builder import building, call, emit
from spf.jit.loops import is_unrolled
from spf.jit.values import POINTER, Value, as_value

F = TypeVar("F", bound=Callable[..., Any])


class Compound(Protocol):
    """An argument that is passed as several values, as a `Buffer` is as its pointer and shape."""

    def unpacked(self) -> tuple[list[Value], Any]:
        """Return those values, and whatever else `packed` needs to rebuild it."""

    @staticmethod
    def packed(values: list[Value], details: Any) -> Any: ...


class ArgumentType(NamedTuple):
    packed: Callable[[list[Value], Any], Any] | None  # of a `Compound`
    details: Any
    values: tuple[tuple[str, bool], ...]  # the kind of each, and whether it is wide


def subroutine(function: F) -> F:
    """Compile a function once for each set of argument types, in place of inlining it at each use.

    Its arguments are numbers and buffers. It may return a number, and must not allocate.
    """

    @wraps(function)
    def emit_call(*arguments: Any) -> Any:
        arrays = [each for each in arguments if hasattr(each, "shape")]
        if arrays and all(is_unrolled(*each.shape) for each in arrays):
            return function(*arguments)
        bound = signature(function).bind(*arguments)
        bound.apply_defaults()
        parts, types = zip(*map(unpack, bound.args), strict=True)
        symbol, result = _compile(function, types)
        given = [value.typed() for values in parts for value in values]
        name = call("void" if result is None else result.type, symbol, *given)
        return None if result is None else Value(name, result.kind, result.wide)

    return cast(F, emit_call)


def call_address(address: Value, argument: Compound) -> None:
    """Call the function at this address, which takes the first value of the `argument`."""
    function = address.converted("inttoptr", POINTER).read()
    emit(f"call void {function}({argument.unpacked()[0][0].typed()})")


def unpack(argument: Any) -> tuple[list[Value], ArgumentType]:
    is_compound = hasattr(argument, "unpacked")
    values, details = argument.unpacked() if is_compound else ([as_value(argument)], None)
    kinds = tuple((value.kind, value.wide) for value in values)
    return values, ArgumentType(argument.packed if is_compound else None, details, kinds)


@cache
def _compile(
    function: Callable[..., Any], types: tuple[ArgumentType, ...]
) -> tuple[str, Value | None]:
    """Return the subroutine's symbol, and a value of the type that it returns."""
    from spf.jit.engine import link

    parameters, arguments = parameters_of(types)
    with building() as builder:
        result = function(*arguments)
        returns = "void" if result is None else result.type
        emit(f"ret {returns} {'' if result is None else result.read()}")
    return link(function.__name__, builder.assembly(returns, ", ".join(parameters))), result


def parameters_of(types: tuple[ArgumentType, ...]) -> tuple[list[str], list[Any]]:
    """Return the declaration of each parameter, and the arguments that they make up."""
    parameters: list[Value] = []
    arguments = []
    for packed, details, kinds in types:
        values = [Value(f"%p{i}", *kind) for i, kind in enumerate(kinds, len(parameters))]
        parameters += values
        arguments.append(packed(values, details) if packed else values[0])
    return [value.typed() for value in parameters], arguments
