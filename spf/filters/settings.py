"""The checks of a filter's settings against their annotations."""

import inspect
import math
from functools import cache
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, get_args, get_origin

import numpy as np

from spf.base.annotations import annotations_of
from spf.base.errors import InputError

_HASHABLE = {int, float, bool, str, type(None)}
_valid: set[tuple[Any, ...]] = set()  # every run checks again, so the result is remembered


def check_settings(filter: Any) -> None:
    """Raise `InputError` unless each setting that the library declares suits its annotation.

    An `int` must be from 1, a `float` from 0, and a `Literal` one of its choices.
    """
    settings = _library_settings(filter.__class__)
    values = [getattr(filter, name) for name in settings]
    types = list(map(type, values))
    key, is_hashable = (filter.__class__, *values, *types), _HASHABLE.issuperset(types)
    if is_hashable and key in _valid:
        return
    for (name, kind), value in zip(settings.items(), values, strict=True):
        _check_setting(name, value, kind)
    if is_hashable and len(_valid) < 1000:
        _valid.add(key)


@cache
def _library_settings(cls: type) -> dict[str, Any]:
    """The annotations of the inherited settings, less any that a subclass gives another type."""
    settings: dict[str, Any] = {}
    for owner in reversed(cls.__mro__):
        for name, kind in annotations_of(owner).items():
            if owner.__module__.startswith("spf.") and _is_plain(kind):
                settings[name] = kind
            elif name in settings and not _is_same(kind, settings[name]):
                del settings[name]
    return settings


def _is_plain(kind: Any) -> bool:
    """Whether it is the annotation of a number, a flag or a choice."""
    if get_origin(kind) is ClassVar:
        return False
    return get_origin(kind) is Literal or {*(get_args(kind) or [kind])} <= _HASHABLE


def _is_same(written: Any, kind: Any) -> bool:
    return written in (kind, inspect.formatannotation(kind))  # annotations may be strings


def _check_setting(name: str, value: Any, kind: Any) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if get_origin(kind) is Literal:
        valid, wanted = value in get_args(kind), "one of " + ", ".join(get_args(kind))
    elif kind is bool:
        valid, wanted = isinstance(value, bool | np.bool_), "true or false"
    elif value is None and type(None) in get_args(kind):
        return
    elif int in (kind, *get_args(kind)):
        valid = is_number and isinstance(value, Integral) and int(value) >= 1
        wanted = "a whole number from 1"
    else:
        valid, wanted = is_number and 0 <= value < math.inf, "a number from 0"
    if not valid:
        raise InputError(f"`{name}` must be {wanted}, not {value!r}")
