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

from spf import so3
from spf.tracing.bytecode import usage

MAX_NUMBERS = 8192  # in an array that is compared
MAX_NUMBERS_IF_THOROUGH = 100_000
MAX_ITEMS = 256  # of a container
MAX_ITEMS_IF_THOROUGH = 10_000
MAX_OBJECTS = 256

_ABSENT = object()
_CONSTANTS = {int, float, complex, bool, str, bytes, type(None), range, slice, object}
_CONSTANTS |= set(np.sctypeDict.values()) - {np.void, np.object_}
_CONTAINERS = (tuple, list, dict, deque, set, frozenset)
_HOLDERS = (*_CONTAINERS, partial, staticmethod, classmethod)  # hold more than attributes
LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "pandas"}
LIBRARY_FUNCTIONS = so3.exp, so3.log
_IMPLICIT = {"__call__", "__getitem__", "__next__", "__wrapped__"}  # used without being named


class Dependencies:
    """A record of all that a function can reach, against which to test later for a change.

    It is made by a breadth-first walk through global and enclosed variables, containers, and the
    attributes that the code names. The walk does not enter a library's code, and `is_complete`
    unless it stopped at `MAX_OBJECTS`. A `thorough` record also covers large arrays, long lists and
    data frames, which takes longer.
    """

    def __init__(self, function: Any, thorough: bool = False) -> None:
        self.function, self.thorough = function, thorough
        self._max_items = MAX_ITEMS_IF_THOROUGH if thorough else MAX_ITEMS
        self.objects: dict[int, Any] = {}  # by their ids, without numbers and strings
        self.names = set(_IMPLICIT)
        self._namespaces: list[tuple[Any, set[str]]] = []  # and the names taken from each
        self._variables: list[tuple[Any, str, Any]] = []
        self._attributes: list[tuple[Any, str, Any]] = []
        self._arrays: list[tuple[Any, Any]] = []
        self._containers: list[tuple[Any, int, list[Any]]] = []
        self.is_complete = self._walk()

    def are_unchanged(self) -> bool:
        """Tell whether every variable, attribute, array and container is as it was recorded."""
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
            now = _members(container, self._max_items)
            if _length(container) != length or not all(map(is_, now, members)):
                return False
        return True

    @property
    def values(self) -> list[Any]:
        """The recorded values of the variables and attributes, in the order of the walk."""
        return [value for _, _, value in self._variables + self._attributes]

    def _walk(self) -> bool:
        found = [self.function]
        while found:
            level, found = found, []
            for item in level:
                if type(item) not in _CONSTANTS and id(item) not in self.objects:
                    if len(self.objects) == MAX_OBJECTS:
                        return False
                    self.objects[id(item)] = item
                    found += self._visit(item)
            for namespace, taken in self._namespaces:
                names = (self.names - taken) & namespace.keys()
                found += self._read(namespace, names)
                taken |= names
        return True

    def _visit(self, item: Any) -> Iterable[Any]:
        """Record the present contents of an object, and return the objects that it leads to."""
        package = package_of(item)
        if type(item) is FunctionType:
            is_library = package in LIBRARIES or item in LIBRARY_FUNCTIONS
            return () if is_library else self._visit_function(item)
        if isinstance(item, ModuleType | type):
            if package not in LIBRARIES and package != "spf":
                owners = item.__mro__ if isinstance(item, type) else [item]
                self._namespaces += [(vars(owner), set()) for owner in owners]
            return ()
        if isinstance(item, np.ndarray) or (package == "pandas" and hasattr(item, "__array__")):
            limit = MAX_NUMBERS_IF_THOROUGH if self.thorough else MAX_NUMBERS
            if (self.thorough or package != "pandas") and item.size <= limit:
                self._arrays.append((item, _contents(item)))
            return ()
        if package in ("spf", "numpy") or _is_builtin_function(item):
            return ()
        if isinstance(item, Iterator) and package in LIBRARIES:  # its position cannot be seen
            return gc.get_referents(item)[:MAX_ITEMS]
        if type(item).__dictoffset__ and not isinstance(item, _HOLDERS):
            self._namespaces.append((vars(item), set()))
            return [type(item)]
        members = _members(item, self._max_items)
        if type(item) is not tuple:
            self._containers.append((item, _length(item), members))
        return members if _length(item) <= MAX_ITEMS else ()

    def _visit_function(self, function: FunctionType) -> list[Any]:
        used = usage(function.__code__)
        self.names |= used.names
        if vars(function):
            self._namespaces.append((vars(function), set()))
        places: list[tuple[Any, str]] = [(function, "__defaults__"), (function, "__kwdefaults__")]
        places += [(cell, "cell_contents") for cell in function.__closure__ or ()]
        held = [(owner, name, _attribute(owner, name)) for owner, name in places]
        self._attributes += [(function, "__code__", function.__code__), *held]
        names = used.globals if used.understood else used.names
        return [*self._read(function.__globals__, names), *(value for _, _, value in held)]

    def _read(self, namespace: Any, names: Iterable[str]) -> list[Any]:
        held = [(namespace, name, namespace.get(name, _ABSENT)) for name in names]
        self._variables += held
        return [value for _, _, value in held]


def package_of(item: Any) -> str:
    """Name the top-level package of a module, a class, a function, or an object's class."""
    if isinstance(item, ModuleType):
        return item.__name__.partition(".")[0]
    if type(item) is FunctionType:
        return item.__globals__.get("__name__", "").partition(".")[0]
    return str((item if isinstance(item, type) else type(item)).__module__).partition(".")[0]


def _is_builtin_function(item: Any) -> bool:
    """Tell a module's built-in function from a built-in method, such as a list's `pop`."""
    return type(item) is BuiltinFunctionType and isinstance(item.__self__, ModuleType | None)


def _attribute(owner: FunctionType | CellType, name: str) -> Any:
    try:
        return getattr(owner, name)
    except ValueError:  # a variable that has no value yet
        return _ABSENT


def _contents(array: Any) -> tuple[Any, ...]:
    array = np.asarray(array)
    return array.shape, array.dtype, array.tobytes()


def _length(item: Any) -> int:
    return len(item) if isinstance(item, _CONTAINERS) else 0


def _members(item: Any, limit: int) -> list[Any]:
    """Return the first items of a container, or what a method, a partial or the like refers to."""
    if isinstance(item, dict):
        return [*islice(item, limit), *islice(item.values(), limit)]
    if isinstance(item, _CONTAINERS):
        return list(islice(item, limit))
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    return gc.get_referents(item)
