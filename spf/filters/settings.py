"""Checks a filter's settings against their annotations."""

import inspect
import math
from functools import cache
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, get_args, get_origin

import numpy as np

from spf.base.annotations import annotations_of
from spf.base.errors import InputError

_PLAIN = {int, float, bool, str, type(None)}
_passed: set[tuple[Any, ...]] = set()  # every run checks again


def check_settings(filter: Any) -> None:
    """Those that the library's classes declare, whichever subclass inherits them."""
    settings = _library_settings(filter.__class__)
    values = [getattr(filter, name) for name in settings]
    key = (filter.__class__, *values, *(kinds := list(map(type, values))))
    if (is_plain := _PLAIN.issuperset(kinds)) and key in _passed:
        return
    for (name, kind), value in zip(settings.items(), values, strict=True):
        _check_setting(name, value, kind)
    if is_plain and len(_passed) < 1000:
        _passed.add(key)


@cache
def _library_settings(cls: type) -> dict[str, Any]:
    """A user's own settings may be of any kind, as may one that a subclass gives another type."""
    settings: dict[str, Any] = {}
    for owner in reversed(cls.__mro__):
        for name, kind in annotations_of(owner).items():
            if owner.__module__.startswith("spf.") and get_origin(kind) is not ClassVar:
                settings[name] = kind
            elif name in settings and not _is_same(kind, settings[name]):
                del settings[name]
    return settings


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
