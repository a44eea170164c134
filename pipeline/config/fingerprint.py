"""Digests of objects whose code has no file, as in a notebook. They repeat in a new process."""

import dis
import hashlib
import importlib.util
import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

import spf
from pipeline.system.user_code import is_own, is_own_module
from spf.tracing.tracer import Tracer

CODE = "the code or the values of "  # opens the name of a digest that is not a file's
TABLE_SIZE = 32  # numbers. A smaller array may be a model's scratch space
_SCRATCH = Tracer, np.random.Generator, np.random.RandomState
_ABOUT_A_CLASS = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__annotations_cache__", "__annotate_func__", "__static_attributes__"),
    "_abc_impl",
}

_before_use: dict[str, str] = {}


@contextmanager
def digests_of(things: dict[str, Any]) -> Iterator[dict[str, str]]:
    """What the block itself changes, such as a cache or a counter, makes no later difference."""
    digests = {name: digest(thing) for name, thing in things.items()}
    digests = {name: _before_use.get(found, found) for name, found in digests.items()}
    try:
        yield digests
    finally:
        _before_use.update({digest(thing): digests[name] for name, thing in things.items()})


def digest(thing: Any) -> str:
    """Of its values, and of the user's own code that it can reach."""
    hasher = hashlib.sha256()
    for _, description in _walk(thing):
        hasher.update(description)
    return hasher.hexdigest()[:16]


def digest_of_numbers(*things: Any) -> str:
    """Of the numbers that they can reach, whatever read those from wherever.

    These are their floats, their tables, and the means and covariances of their densities. Single
    precision hides the last bits, which may differ on another processor.
    """
    hasher = hashlib.sha256()
    for item in reachable(things):
        if isinstance(item, spf.Gaussian):
            item = np.append(item.mean, item.cov)
        elif not (isinstance(item, float) or _is_table(item)):
            continue
        with np.errstate(all="ignore"):
            hasher.update(np.asarray(item, np.float32 if _is_real(item) else None).tobytes())
    return hasher.hexdigest()[:16]


def _is_table(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.dtype.kind in "biuf" and item.size >= TABLE_SIZE


def _is_real(numbers: Any) -> bool:
    return np.asarray(numbers).dtype.kind == "f"


def reachable(thing: Any) -> Iterator[Any]:
    """The values that it holds, and the user's own code and variables that it can reach."""
    return (item for item, _ in _walk(thing))


def _walk(thing: Any) -> Iterator[tuple[Any, bytes]]:
    """Each thing that it holds, with what tells that from others, apart from its own parts."""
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
    if isinstance(item, _SCRATCH):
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
        steps = dis.get_instructions(item)  # unlike the bytes, the same with any docstring
        return [item.co_varnames, *((step.opname, step.argval) for step in steps)]
    if isinstance(item, ModuleType):
        return [item.__name__]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, property | cached_property):
        return [getattr(item, "fget", None) or getattr(item, "func", None)]
    if isinstance(item, type | FunctionType):
        return _definition(item)
    if type(item).__module__.startswith("spf.") and hasattr(item, "__dict__"):
        cls = type(item)
        held = vars(item).items()
        return [
            cls,
            {k: v for k, v in held if not isinstance(getattr(cls, k, None), cached_property)},
        ]
    is_installed = not is_own_module(sys.modules.get(type(item).__module__))
    if is_installed and (hasattr(item, "__wrapped__") or hasattr(item, "py_func")):  # as by a cache
        return [getattr(item, "__wrapped__", None) or item.py_func]
    with suppress(Exception):  # it may be a lock or an open file, which says nothing
        reduced = item.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]
    return []


def _definition(item: type | FunctionType) -> list[Any]:
    """An installed one goes by its name, and by what it closes over."""
    cells = []
    for cell in getattr(item, "__closure__", None) or () if isinstance(item, FunctionType) else ():
        with suppress(ValueError):  # not yet assigned
            cells.append(cell.cell_contents)
    if not is_own_module(sys.modules.get(item.__module__ or "")):
        return [item.__module__, item.__qualname__, *cells]
    if isinstance(item, type):
        members = {key: value for key, value in vars(item).items() if key not in _ABOUT_A_CLASS}
        return [item.__bases__, members]
    used = _among(item.__globals__, _names(item.__code__, "LOAD_GLOBAL", "LOAD_NAME"))
    attributes = _names(item.__code__, "LOAD_ATTR", "LOAD_METHOD")
    for module in [m for m in used.values() if isinstance(m, ModuleType) and is_own_module(m)]:
        used[f"{module.__name__}."] = _among(vars(module), attributes)
    imported = [_own_source(name) for name in _names(item.__code__, "IMPORT_NAME")]
    return [item.__code__, item.__defaults__, item.__kwdefaults__, used, *imported, *cells]


def _names(code: CodeType, *operations: str) -> list[str]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    own = [step.argval for step in dis.get_instructions(code) if step.opname in operations]
    return own + [name for each in inner for name in _names(each, *operations)]


def _own_source(module: str) -> bytes | None:
    """Of a module that a function imports only when it runs."""
    with suppress(ImportError, ValueError, OSError):
        spec = importlib.util.find_spec(module)
        if spec and spec.has_location and spec.origin and is_own(spec.origin):
            return Path(spec.origin).read_bytes()
    return None


def _among(namespace: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace and name[:2] != "__"}
