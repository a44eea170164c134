"""Tells when a user's function is sure to repeat itself, so that its trace may be cached.

A function counts as *pure* if all that it can reach is on the lists here: functions of NumPy and
Python that have no side effects, plain data that is small enough to compare at every call, and
other pure functions. Anything else might change unseen, so the function is then traced at every
step.
"""

import builtins
import math
from functools import partial
from operator import is_
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.tracing.bytecode import usage
from spf.tracing.checks.dependencies import (
    LIBRARIES,
    LIBRARY_FUNCTIONS,
    MAX_ITEMS,
    MAX_NUMBERS,
    Dependencies,
    package_of,
)

_MODULES = ("numpy", "numpy.linalg", "math", "spf", "spf.so3")
_BUILTINS = """abs all any bool dict divmod enumerate float int len list map max min pow range
reversed round slice sorted sum tuple zip"""
_NUMPY = """all allclose amax amin angle any append arange argmax argmin argsort around array
array_split asanyarray asarray atleast_1d atleast_2d average block bool_ broadcast_to c_ choose clip
column_stack concat concatenate convolve copy count_nonzero cross cumprod cumsum delete diag
diagonal diff digitize dot e einsum expand_dims eye flip float32 float64 full full_like hstack i0
identity imag inf inner insert int32 int64 interp isclose ix_ kron linalg linspace max mean median
meshgrid min moveaxis nan nan_to_num nansum ndim newaxis ones ones_like outer pad pi piecewise
polyval prod r_ ravel real repeat reshape roll round searchsorted select shape sinc size sort split
squeeze stack std sum swapaxes take tensordot tile trace transpose tril triu unwrap var vdot vstack
where zeros zeros_like cholesky det inv matrix_power multi_dot norm pinv solve vector_norm"""
_MEMBERS = """T accumulate astype dtype extend fill flat flatten get index item items keys mT reduce
tolist values Gaussian so3"""
_ATTRIBUTES = {
    *_NUMPY.split(),
    *_MEMBERS.split(),
    *(name for name, member in vars(np).items() if isinstance(member, np.ufunc)),
    *(name for name in vars(math) if not name.startswith("_")),
}
_FUNCTIONS = {  # as after `from numpy import stack`
    *(id(vars(module).get(name)) for module in (np, np.linalg, math) for name in _ATTRIBUTES),
    *(id(vars(builtins)[name]) for name in _BUILTINS.split()),
    *map(id, LIBRARY_FUNCTIONS),
}


class TraceCache:
    """Holds in `entries` what has been made from a pure function, while `is_valid`."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.entries: dict[Any, Any] = {}
        self._dependencies = Dependencies(function)
        objects = self._dependencies.objects.values()
        self.is_pure = self._dependencies.is_complete and all(map(_is_pure, objects))
        self.reads_argument = [True, True]  # by position. Those past its own count as read
        if type(function) is FunctionType:
            code = function.__code__
            used = usage(code).variables
            parameters = code.co_varnames[: code.co_argcount]
            self.reads_argument[:0] = [name in used for name in parameters]

    def is_valid(self) -> bool:
        """Tell whether the entries are still right. An impure function has none to go stale."""
        return not self.is_pure or self._dependencies.are_unchanged()

    def is_equivalent(self, other: "TraceCache") -> bool:
        """Tell whether the two functions are pure, and are the same code on the same data."""
        mine, theirs = self._dependencies.values, other._dependencies.values
        return (
            all(m.is_pure and type(m.function) is FunctionType for m in (self, other))
            and len(mine) == len(theirs)
            and all(map(is_, mine, theirs))
            and other.is_valid()
        )


def _is_pure(item: Any) -> bool:
    kind = type(item)
    if id(item) in _FUNCTIONS or kind is partial:
        return True
    if kind is FunctionType:
        return _is_pure_function(item)
    if kind is ModuleType:
        return item.__name__ in _MODULES
    if kind is np.ufunc:  # one of objects alone wraps a Python function
        return any("O" not in types for types in item.types)
    if kind is np.ndarray:
        return item.size <= MAX_NUMBERS and not item.dtype.hasobject
    if kind in (tuple, list, dict):
        return len(item) <= MAX_ITEMS
    return item is Gaussian


def _is_pure_function(function: FunctionType) -> bool:
    used = usage(function.__code__)
    built_in = {name for name in used.globals if name not in function.__globals__}
    return (
        used.understood
        and used.attributes <= _ATTRIBUTES
        and built_in <= set(_BUILTINS.split())
        and package_of(function) not in LIBRARIES
        and not vars(function)
    )
