"""Tells when a user's function is sure to do what it did before, so that a result may be kept.

It is sealed if all that it can reach is on the lists here: pure functions of NumPy and Python,
plain data that is small enough to compare at every call, and other sealed functions. Anything else
might change unseen, and is called every time.
"""

import builtins
import math
from functools import partial
from operator import is_
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from spf.tracing.bytecode import usage
from spf.tracing.reach import LIBRARIES, MOST_ITEMS, MOST_NUMBERS, Reach, package_of

_MODULES = ("numpy", "numpy.linalg", "math", "spf")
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
tolist values Gaussian"""
_ATTRIBUTES = {
    *_NUMPY.split(),
    *_MEMBERS.split(),
    *(name for name, member in vars(np).items() if isinstance(member, np.ufunc)),
    *(name for name in vars(math) if not name.startswith("_")),
}
_FUNCTIONS = {  # as after `from numpy import stack`
    *(id(vars(module).get(name)) for module in (np, np.linalg, math) for name in _ATTRIBUTES),
    *(id(vars(builtins)[name]) for name in _BUILTINS.split()),
}


class Memo:
    """Keeps what is made of a sealed function, for as long as `holds`."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.kept: dict[Any, Any] = {}
        self._reach = Reach(function)
        self.is_sealed = self._reach.is_whole and all(map(_is_known, self._reach.things.values()))
        self.arguments = [True, True]  # whether each is read
        if type(function) is FunctionType:
            code = function.__code__
            used = usage(code).variables
            self.arguments[:0] = [name in used for name in code.co_varnames[: code.co_argcount]]

    def holds(self) -> bool:
        """Whether nothing that was kept has gone stale."""
        return not self.is_sealed or self._reach.holds()

    def is_like(self, other: "Memo") -> bool:
        """Whether its function is the other's code, on the same data."""
        mine, theirs = self._reach.values, other._reach.values
        return (
            all(m.is_sealed and type(m.function) is FunctionType for m in (self, other))
            and len(mine) == len(theirs)
            and all(map(is_, mine, theirs))
            and other.holds()
        )


def _is_known(thing: Any) -> bool:
    kind = type(thing)
    if id(thing) in _FUNCTIONS or kind is partial:
        return True
    if kind is FunctionType:
        return _is_known_function(thing)
    if kind is ModuleType:
        return thing.__name__ in _MODULES
    if kind is np.ufunc:  # one of objects alone wraps a Python function
        return any("O" not in types for types in thing.types)
    if kind is np.ndarray:
        return thing.size <= MOST_NUMBERS and not thing.dtype.hasobject
    if kind in (tuple, list, dict):
        return len(thing) <= MOST_ITEMS
    return isinstance(thing, type) and _full_name(thing) == "spf.distributions.gaussian.Gaussian"


def _is_known_function(function: FunctionType) -> bool:
    used = usage(function.__code__)
    built_in = {name for name in used.globals if name not in function.__globals__}
    return (
        used.understood
        and used.attributes <= _ATTRIBUTES
        and built_in <= set(_BUILTINS.split())
        and package_of(function) not in LIBRARIES
        and not vars(function)
    )


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"
