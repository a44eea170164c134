"""A copy of a user's function that keeps today's values of the variables that it reads.

It cannot see everything, such as another module's variables, so its users check it.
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

MOST_NUMBERS = 100_000  # a larger array or container is a table, not a control: it is shared
MOST_ITEMS = 1000
DEEPEST = 12


def snapshot(function: Any, stand_in: Callable[[Any], Any] = lambda _: None) -> Any:
    """`stand_in` may give something to take the place of a thing that the function reads."""
    roots = [function.func, *function.args] if isinstance(function, partial) else [function]
    modules = {getattr(root, "__module__", None) for root in roots if callable(root)}
    return _Copier(modules, stand_in)(function, DEEPEST)


class _Copier:
    """Copies plain data, and the functions and objects of the user's own module."""

    def __init__(self, modules: set[str | None], stand_in: Callable[[Any], Any]) -> None:
        self.modules, self.stand_in = modules, stand_in
        self.copies: dict[int, Any] = {}

    def __call__(self, thing: Any, depth: int) -> Any:
        if id(thing) not in self.copies:
            self.copies[id(thing)] = thing  # what refers to itself gets the original
            if depth:
                self.copies[id(thing)] = self._copy(thing, partial(self, depth=depth - 1))
        return self.copies[id(thing)]

    def _copy(self, thing: Any, inner: Any) -> Any:
        kind = type(thing)
        if (other := self.stand_in(thing)) is not None:
            return other
        if isinstance(thing, np.ndarray):
            return thing.copy() if thing.size <= MOST_NUMBERS else thing
        if kind in (list, tuple, deque) and len(thing) <= MOST_ITEMS:
            return kind(map(inner, thing))
        if kind is dict and len(thing) <= MOST_ITEMS:
            return {key: inner(value) for key, value in thing.items()}
        if kind is partial:
            return partial(inner(thing.func), *inner(thing.args), **inner(thing.keywords))
        if kind is MethodType:
            return MethodType(inner(thing.__func__), inner(thing.__self__))
        if kind is FunctionType and thing.__module__ in self.modules:
            return _rebound(thing, inner)
        is_own = kind is SimpleNamespace or kind.__module__ in self.modules
        if is_own and hasattr(thing, "__dict__") and not hasattr(kind, "__del__"):
            with suppress(Exception):  # whatever an object that refuses copies raises
                twin = copy.copy(thing)
                vars(twin).update({key: inner(value) for key, value in vars(thing).items()})
                return twin
        return thing


def _rebound(function: FunctionType, inner: Any) -> FunctionType:
    variables = vars(builtins) | function.__globals__
    names = variables.keys() & usage(function.__code__).names
    variables |= {name: inner(variables[name]) for name in names}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is still empty
            cell.cell_contents = inner(original.cell_contents)
    twin = FunctionType(function.__code__, variables, None, inner(function.__defaults__), cells)
    twin.__kwdefaults__ = inner(function.__kwdefaults__)
    return twin
