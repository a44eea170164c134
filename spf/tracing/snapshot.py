"""Copies a user's function together with the present values of the variables that it reads.

A smoother calls a step's functions long after the step, when the user may have set a control to
another value. The copy cannot cover everything, such as another module's variables, so whoever
relies on it must check it.
"""

import builtins
import copy
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from spf.tracing.bytecode import usage

MAX_NUMBERS = 100_000  # a larger array or container is a table, not a control: it is shared
MAX_ITEMS = 1000
MAX_DEPTH = 12


def snapshot(function: Any, replacement: Callable[[Any], Any] = lambda _: None) -> Any:
    """Copy `function`. Where `replacement(item)` is not None, the copy reads that instead."""
    roots = [function.func, *function.args] if isinstance(function, partial) else [function]
    modules = {getattr(root, "__module__", None) for root in roots if callable(root)}
    return _Copier(modules, replacement)(function, MAX_DEPTH)


class _Copier:
    """Copies plain data, and the functions and objects of the user's own module."""

    def __init__(self, modules: set[str | None], replacement: Callable[[Any], Any]) -> None:
        self.modules, self.replacement = modules, replacement
        self.copies: dict[int, Any] = {}

    def __call__(self, item: Any, depth: int) -> Any:
        if id(item) not in self.copies:
            self.copies[id(item)] = item  # what refers to itself gets the original
            if depth:
                self.copies[id(item)] = self._copy(item, partial(self, depth=depth - 1))
        return self.copies[id(item)]

    def _copy(self, item: Any, copy_of: Callable[[Any], Any]) -> Any:
        kind = type(item)
        if (other := self.replacement(item)) is not None:
            return other
        if isinstance(item, np.ndarray):
            return item.copy() if item.size <= MAX_NUMBERS else item
        if kind in (list, tuple, deque) and len(item) <= MAX_ITEMS:
            return kind(map(copy_of, item))
        if kind is dict and len(item) <= MAX_ITEMS:
            return {key: copy_of(value) for key, value in item.items()}
        if kind is partial:
            return partial(copy_of(item.func), *copy_of(item.args), **copy_of(item.keywords))
        if kind is MethodType:
            return MethodType(copy_of(item.__func__), copy_of(item.__self__))
        if kind is FunctionType and item.__module__ in self.modules:
            return _copy_function(item, copy_of)
        is_own = kind is SimpleNamespace or kind.__module__ in self.modules
        if is_own and hasattr(item, "__dict__") and not hasattr(kind, "__del__"):
            with suppress(Exception):  # whatever an object that refuses copies raises
                duplicate = copy.copy(item)
                vars(duplicate).update({key: copy_of(value) for key, value in vars(item).items()})
                return duplicate
        return item


def _copy_function(function: FunctionType, copy_of: Callable[[Any], Any]) -> FunctionType:
    variables = vars(builtins) | function.__globals__
    names = variables.keys() & usage(function.__code__).names
    variables |= {name: copy_of(variables[name]) for name in names}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is still empty
            cell.cell_contents = copy_of(original.cell_contents)
    defaults = copy_of(function.__defaults__)
    duplicate = FunctionType(function.__code__, variables, None, defaults, cells)
    duplicate.__kwdefaults__ = copy_of(function.__kwdefaults__)
    return duplicate
