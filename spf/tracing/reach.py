"""The data and the code that a user's function can reach, and whether any of it has changed."""

import gc
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from operator import is_
from types import BuiltinFunctionType, CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from spf.tracing.bytecode import usage

MOST_NUMBERS = 2048  # in an array that is compared
MOST_NUMBERS_IF_THOROUGH = 100_000
MOST_ITEMS = 256  # of a container
MOST_ITEMS_IF_THOROUGH = 10_000
MOST_THINGS = 256

_ABSENT = object()
_CONSTANTS = {int, float, complex, bool, str, bytes, type(None), range, slice, object}
_CONSTANTS |= set(np.sctypeDict.values()) - {np.void, np.object_}
_CONTAINERS = (tuple, list, dict, deque, set, frozenset)
_HOLDERS = (*_CONTAINERS, partial, staticmethod, classmethod)  # of more than their attributes
LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "pandas"}
_IMPLICIT = {"__call__", "__getitem__", "__next__", "__wrapped__"}  # used without being named


class Reach:
    """A breadth-first walk through variables, containers and the attributes that the code names.

    It does not enter a library's code. It `is_whole` unless it stopped at `MOST_THINGS`. A
    `thorough` one also compares large arrays, long lists and data frames, which takes longer.
    """

    def __init__(self, function: Any, thorough: bool = False) -> None:
        self.function, self.thorough = function, thorough
        self._most_items = MOST_ITEMS_IF_THOROUGH if thorough else MOST_ITEMS
        self.things: dict[int, Any] = {}  # by their ids, without numbers and strings
        self.names = set(_IMPLICIT)
        self._namespaces: list[tuple[Any, set[str]]] = []  # and the names taken from each
        self._variables: list[tuple[Any, str, Any]] = []
        self._attributes: list[tuple[Any, str, Any]] = []
        self._arrays: list[tuple[Any, Any]] = []
        self._containers: list[tuple[Any, int, list[Any]]] = []
        self.is_whole = self._walk()

    def holds(self) -> bool:
        """Whether all that was seen is as it was."""
        for namespace, name, value in self._variables:
            if namespace.get(name, _ABSENT) is not value:
                return False
        for owner, name, value in self._attributes:
            if _attribute(owner, name) is not value:
                return False
        for array, contents in self._arrays:
            if _contents(array) != contents:
                return False
        for container, length, members in self._containers:
            now = _members(container, self._most_items)
            if _length(container) != length or not all(map(is_, now, members)):
                return False
        return True

    @property
    def values(self) -> list[Any]:
        """What its variables and attributes held, in the order of the walk."""
        return [value for _, _, value in self._variables + self._attributes]

    def _walk(self) -> bool:
        found = [self.function]
        while found:
            level, found = found, []
            for thing in level:
                if type(thing) not in _CONSTANTS and id(thing) not in self.things:
                    if len(self.things) == MOST_THINGS:
                        return False
                    self.things[id(thing)] = thing
                    found += self._enter(thing)
            for namespace, taken in self._namespaces:
                found += self._take(namespace, names := (self.names - taken) & namespace.keys())
                taken |= names
        return True

    def _enter(self, thing: Any) -> Iterable[Any]:
        """Note how a thing stands, and give what it leads to."""
        package = package_of(thing)
        if type(thing) is FunctionType:
            return () if package in LIBRARIES else self._enter_function(thing)
        if isinstance(thing, ModuleType | type):
            if package not in LIBRARIES and package != "spf":
                owners = thing.__mro__ if isinstance(thing, type) else [thing]
                self._namespaces += [(vars(owner), set()) for owner in owners]
            return ()
        if isinstance(thing, np.ndarray) or (package == "pandas" and hasattr(thing, "__array__")):
            most = MOST_NUMBERS_IF_THOROUGH if self.thorough else MOST_NUMBERS
            if (self.thorough or package != "pandas") and thing.size <= most:
                self._arrays.append((thing, _contents(thing)))
            return ()
        if package in ("spf", "numpy") or _is_a_modules_own(thing):
            return ()
        if isinstance(thing, Iterator) and package in LIBRARIES:  # its position cannot be seen
            return gc.get_referents(thing)[:MOST_ITEMS]
        if type(thing).__dictoffset__ and not isinstance(thing, _HOLDERS):
            self._namespaces.append((vars(thing), set()))
            return [type(thing)]
        members = _members(thing, self._most_items)
        if type(thing) is not tuple:
            self._containers.append((thing, _length(thing), members))
        return members if _length(thing) <= MOST_ITEMS else ()

    def _enter_function(self, function: FunctionType) -> list[Any]:
        used = usage(function.__code__)
        self.names |= used.names
        if vars(function):
            self._namespaces.append((vars(function), set()))
        places: list[tuple[Any, str]] = [(function, "__defaults__"), (function, "__kwdefaults__")]
        places += [(cell, "cell_contents") for cell in function.__closure__ or ()]
        held = [(owner, name, _attribute(owner, name)) for owner, name in places]
        self._attributes += [(function, "__code__", function.__code__), *held]
        names = used.globals if used.understood else used.names
        return [*self._take(function.__globals__, names), *(value for _, _, value in held)]

    def _take(self, namespace: Any, names: Iterable[str]) -> list[Any]:
        held = [(namespace, name, namespace.get(name, _ABSENT)) for name in names]
        self._variables += held
        return [value for _, _, value in held]


def package_of(thing: Any) -> str:
    """The top-level package that defines a module, a class, a function, or an object's class."""
    if isinstance(thing, ModuleType):
        return thing.__name__.partition(".")[0]
    if type(thing) is FunctionType:
        return thing.__globals__.get("__name__", "").partition(".")[0]
    return str((thing if isinstance(thing, type) else type(thing)).__module__).partition(".")[0]


def _is_a_modules_own(thing: Any) -> bool:
    """Whether it is a built-in function, and not a method such as a list's `pop`."""
    return type(thing) is BuiltinFunctionType and isinstance(thing.__self__, ModuleType | None)


def _attribute(owner: FunctionType | CellType, name: str) -> Any:
    try:
        return getattr(owner, name)
    except ValueError:  # a variable that has no value yet
        return _ABSENT


def _contents(array: Any) -> tuple[Any, ...]:
    array = np.asarray(array)
    return array.shape, array.dtype, array.tobytes()


def _length(thing: Any) -> int:
    return len(thing) if isinstance(thing, _CONTAINERS) else 0


def _members(thing: Any, most: int) -> list[Any]:
    """The first items of a container, or what a method, a partial or the like refers to."""
    if isinstance(thing, dict):
        return [*islice(thing, most), *islice(thing.values(), most)]
    if isinstance(thing, _CONTAINERS):
        return list(islice(thing, most))
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    return gc.get_referents(thing)
