"""Tells when a user's function is sure to do what it did before, so that a result may be kept.

It is sealed if all that it can reach is NumPy, plain data that is small enough to compare at every
call, and other such functions. Anything else might change unseen, and is called every time.
"""

import builtins
import dis
import math
from collections.abc import Iterator
from functools import lru_cache, partial
from operator import is_
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

MOST_NUMBERS = 2048  # in an array
MOST_WATCHED = 256

_ABSENT = object()
_CONSTANT = (int, float, complex, bool, str, type(None), range, np.number, np.bool_)
_BUILTINS = """abs all any bool divmod enumerate float int len list map max min pow range reversed
round slice sorted sum tuple zip"""
_NOT_PURE = """random load loadtxt genfromtxt fromfile fromregex memmap save savez savetxt
savez_compressed datetime64 empty empty_like ndarray geterr seterr lib testing ctypeslib ctypes base
data tofile dump"""
_ATTRIBUTES = {
    name
    for owner in (np, np.linalg, np.ndarray, math, list, dict)
    for name in dir(owner)
    if not name.startswith("_")
} - set(_NOT_PURE.split()) | {"Gaussian"}


class _Reads(NamedTuple):
    names: frozenset[str]
    arguments: list[bool]  # for each, whether the function looks at it


class Memo:
    """Keeps what is made of a function, for as long as `holds`."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.kept: dict[Any, Any] = {}
        self._items: list[tuple[Any, Any, Any]] = []
        self._attributes: list[tuple[Any, str, Any]] = []
        self._arrays: list[tuple[Any, Any]] = []
        self._containers: list[tuple[Any, list[Any]]] = []
        self._seen: set[int] = set()
        self.is_sealed = self._watch(function)
        if not self.is_sealed:  # nothing will be kept, so nothing need be compared
            self._items, self._attributes, self._arrays, self._containers = [], [], [], []
        reads = _reads(function.__code__) if type(function) is FunctionType else None
        self.arguments = [*(reads.arguments if reads else ()), True, True]  # whether each is read

    def holds(self) -> bool:
        """Whether all that was watched is as it was."""
        for names, name, value in self._items:
            if names.get(name, _ABSENT) is not value:
                return False
        for owner, name, value in self._attributes:
            if getattr(owner, name) is not value:
                return False
        for array, contents in self._arrays:
            if (array.shape, array.dtype, array.tobytes()) != contents:
                return False
        for container, members in self._containers:
            now = _members(container)
            if len(now) != len(members) or not all(map(is_, now, members)):
                return False
        return True

    def is_like(self, other: "Memo") -> bool:
        """Whether its function is the other's code, on the same data."""
        mine, theirs = (
            [row[2] for row in memo._items + memo._attributes] for memo in (self, other)
        )
        return (
            all(m.is_sealed and type(m.function) is FunctionType for m in (self, other))
            and len(mine) == len(theirs)
            and all(map(is_, mine, theirs))
            and other.holds()
        )

    def _watch(self, thing: Any) -> bool:
        kind = type(thing)
        if isinstance(thing, _CONSTANT) and kind.__module__ in ("builtins", "numpy"):
            return True
        if kind is np.ufunc:  # one of objects alone wraps a Python function
            return any("O" not in types for types in thing.types)
        if id(thing) in self._seen:
            return True
        self._seen.add(id(thing))
        if len(self._seen) + len(self._items) > MOST_WATCHED:
            return False
        if kind is ModuleType:
            return thing.__name__ in ("numpy", "numpy.linalg", "math", "spf")
        if kind is np.ndarray and thing.size <= MOST_NUMBERS and not thing.dtype.hasobject:
            self._arrays.append((thing, (thing.shape, thing.dtype, thing.tobytes())))
            return True
        if kind in (tuple, list, dict) and len(thing) <= MOST_WATCHED:
            self._containers += [(thing, _members(thing))] * (kind is not tuple)
            return all(map(self._watch, _members(thing)))
        if kind is partial:
            return all(map(self._watch, (thing.func, thing.args, thing.keywords)))
        return _is_a_library_function(thing) or (
            kind is FunctionType and self._watch_function(thing)
        )

    def _watch_function(self, function: FunctionType) -> bool:
        if (reads := _reads(function.__code__)) is None or vars(function):
            return False
        items = [
            (function.__globals__, name, function.__globals__.get(name, _ABSENT))
            for name in reads.names
        ]
        owners: list[tuple[Any, str]] = [
            (function, name) for name in ("__code__", "__defaults__", "__kwdefaults__")
        ]
        owners += [(cell, "cell_contents") for cell in function.__closure__ or ()]
        try:
            attributes = [(owner, name, getattr(owner, name)) for owner, name in owners]
        except ValueError:  # a variable that has no value yet
            return False
        self._items += items
        self._attributes += attributes
        return all(
            name in _BUILTINS.split() if value is _ABSENT else self._watch(value)
            for _, name, value in items
        ) and all(self._watch(value) for _, _, value in attributes[1:])


def _is_a_library_function(thing: Any) -> bool:
    """As after `from numpy import stack`."""
    name = getattr(thing, "__name__", None)
    if not isinstance(name, str) or name not in _ATTRIBUTES:
        return False
    if name == "Gaussian":
        return getattr(thing, "__module__", "") == "spf.densities.gaussian"
    return any(vars(module).get(name) is thing for module in (np, np.linalg, math, builtins))


def _members(container: Any) -> list[Any]:
    return [*container, *container.values()] if type(container) is dict else list(container)


@lru_cache(maxsize=1024)
def _reads(code: CodeType) -> _Reads | None:
    """None if it imports, changes a variable outside itself, or reads an attribute of note."""
    names: set[str] = set()
    variables: set[str] = set()
    for instruction in _instructions(code):
        operation, subject = instruction.opname, instruction.argval
        is_attribute = operation.endswith(("_ATTR", "_METHOD"))
        is_outside = operation.endswith("_GLOBAL") or subject in code.co_freevars
        if (
            operation.startswith("IMPORT")
            or (is_attribute and subject not in _ATTRIBUTES)
            or (operation.startswith(("STORE", "DELETE")) and (is_outside or is_attribute))
        ):
            return None
        if operation in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.add(subject)
        elif "FAST" in operation or "DEREF" in operation:
            variables.update(subject if isinstance(subject, tuple) else [subject])
    return _Reads(
        frozenset(names), [name in variables for name in code.co_varnames[: code.co_argcount]]
    )


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
