"""Digests of live objects, by which a resumed study notices that a model or a filter has changed.

Code in a notebook has no file to hash, and a model's numbers may come from anywhere. So `digest`
walks through an object's values, and through the user's functions and the variables that they name.
The walk is complete and in a fixed order, so a new process gets the same digest. That sets it apart
from `spf.tracing.checks.dependencies`, which takes a bounded look at identities within one process.
"""

import hashlib
import importlib.util
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

import spf
from pipeline.system.user_code import is_users_file, is_users_module
from spf.tracing.bytecode import instructions, operands, usage
from spf.tracing.tracer import Tracer

CODE_PREFIX = "the code or the values of "  # begins the name of a digest that is not a file's
MIN_TABLE_SIZE = 32  # a smaller array may be a model's scratch space
_IGNORED_TYPES = Tracer, np.random.Generator, np.random.RandomState
_CLASS_METADATA = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__annotations_cache__", "__annotate_func__", "__static_attributes__"),
    "_abc_impl",
}

_digests_before_use: dict[str, str] = {}  # by the same object's digest after a study has used it


@contextmanager
def digests_of(things: dict[str, Any]) -> Iterator[dict[str, str]]:
    """Yield a digest of each thing, which the block may then use.

    What that use changes, such as a cache or a counter, is remembered. A later call in this process
    therefore gives the same digests.
    """
    digests = {name: digest(thing) for name, thing in things.items()}
    digests = {name: _digests_before_use.get(found, found) for name, found in digests.items()}
    try:
        yield digests
    finally:
        _digests_before_use.update({digest(thing): digests[name] for name, thing in things.items()})


def digest(thing: Any) -> str:
    """A hash of an object's values, and of the user's own code that it can reach."""
    hasher = hashlib.sha256()
    for _, description in _walk(thing):
        hasher.update(description)
    return hasher.hexdigest()[:16]


def digest_of_numbers(*things: Any) -> str:
    """A hash of the floats, large arrays and Gaussians that these objects can reach.

    It notices numbers from sources that no file's digest covers, such as the environment. They are
    rounded to single precision, as their last bits may differ on another processor.
    """
    hasher = hashlib.sha256()
    for item in reachable(things):
        if isinstance(item, spf.Gaussian):
            item = np.append(item.mean, item.cov)
        elif not (isinstance(item, float) or _is_table(item)):
            continue
        numbers = np.asarray(item)
        if numbers.dtype.kind == "f":
            with np.errstate(all="ignore"):
                numbers = numbers.astype(np.float32)
        hasher.update(numbers.tobytes())
    return hasher.hexdigest()[:16]


def _is_table(item: Any) -> bool:
    return (
        isinstance(item, np.ndarray) and item.dtype.kind in "biuf" and item.size >= MIN_TABLE_SIZE
    )


def reachable(thing: Any) -> Iterator[Any]:
    """Every value, and every piece of the user's code, that an object can reach."""
    return (item for item, _ in _walk(thing))


def _walk(thing: Any) -> Iterator[tuple[Any, bytes]]:
    """Visit depth first, and yield each item with the bytes that it adds to a digest.

    An item that comes again is described by when it first came, which also ends cycles.
    """
    pending, seen = [thing], dict[int, tuple[int, Any]]()
    while pending:
        item = pending.pop()
        if isinstance(item, str | bytes | int | float | complex | None):
            yield item, item if isinstance(item, bytes) else ascii(item).encode() + b";"
        elif id(item) in seen and not isinstance(item, tuple | frozenset):
            yield None, b"again %d;" % seen[id(item)][0]
        else:
            if not isinstance(item, tuple | frozenset):
                seen[id(item)] = len(seen), item  # kept alive, so that no other gets its id
            parts = _parts(item)
            yield item, b"%s %d;" % (type(item).__name__.encode(), len(parts))
            pending += reversed(parts)


def _parts(item: Any) -> list[Any]:
    """The objects that an item's behaviour depends on. The last resort is what pickling saves."""
    if isinstance(item, _IGNORED_TYPES):
        return []
    if type(item) in (list, tuple):
        return list(item)
    if isinstance(item, set | frozenset):
        return sorted(map(digest, item))
    if type(item) is dict or type(item).__name__ == "mappingproxy":
        return [part for pair in item.items() for part in pair]
    if isinstance(item, np.ndarray) and not item.dtype.hasobject:
        return [item.dtype.str, item.shape, item.tobytes()]
    if isinstance(item, CodeType):
        return [item.co_varnames, *instructions(item)]
    if isinstance(item, ModuleType):
        return [item.__name__]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, property | cached_property):
        return [getattr(item, "fget", None) or getattr(item, "func", None)]
    if isinstance(item, type | FunctionType):
        return _parts_of_definition(item)
    if type(item).__module__.startswith("spf.") and hasattr(item, "__dict__"):
        cls = type(item)
        cached = {key for key in vars(item) if isinstance(getattr(cls, key, None), cached_property)}
        return [cls, {key: value for key, value in vars(item).items() if key not in cached}]
    is_installed = not is_users_module(sys.modules.get(type(item).__module__))
    if is_installed and (hasattr(item, "__wrapped__") or hasattr(item, "py_func")):  # a decorator's
        return [getattr(item, "__wrapped__", None) or item.py_func]
    with suppress(Exception):  # it may be a lock or an open file, which says nothing
        reduced = item.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]
    return []


def _parts_of_definition(item: type | FunctionType) -> list[Any]:
    """The parts of a class or a function. An installed one has only its name and its closure."""
    closure = []
    if isinstance(item, FunctionType):
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                closure.append(cell.cell_contents)
    if not is_users_module(sys.modules.get(item.__module__ or "")):
        return [item.__module__, item.__qualname__, *closure]
    if isinstance(item, type):
        members = {key: value for key, value in vars(item).items() if key not in _CLASS_METADATA}
        return [item.__bases__, members]
    code = item.__code__
    used = usage(code)
    in_class_bodies = operands(code, "LOAD_NAME")
    variables = _look_up(item.__globals__, used.globals | in_class_bodies)
    for module in list(variables.values()):
        if isinstance(module, ModuleType) and is_users_module(module):
            variables[f"{module.__name__}."] = _look_up(vars(module), used.attributes)
    imported = map(_users_source, sorted(operands(code, "IMPORT_NAME")))
    return [code, item.__defaults__, item.__kwdefaults__, variables, *imported, *closure]


def _users_source(module: str) -> bytes | None:
    """The source of a module that a function imports when it runs, if it is the user's own."""
    with suppress(ImportError, ValueError, OSError):
        spec = importlib.util.find_spec(module)
        if spec and spec.has_location and spec.origin and is_users_file(spec.origin):
            return Path(spec.origin).read_bytes()
    return None


def _look_up(namespace: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    present = sorted(namespace.keys() & names)
    return {name: namespace[name] for name in present if not name.startswith("__")}
