"""The array type, and the check that a user's numbers go through.

A batch of N states is an (n, N) array throughout, so that each component is contiguous.
"""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spf.base.errors import InputError

Array = NDArray[Any]

BLOCK = 8192  # columns whose temporaries fit in the processor's cache
EPSILON = float(np.finfo(float).eps)
NEGLIGIBLE_LOG = -300.0  # a log weight so far below the largest adds nothing to a sum


def as_floats(values: ArrayLike, what: str) -> Array:
    """Return a float copy of `values`, with NaN where they are masked. Errors call them `what`."""
    if type(values) is np.ndarray and values.dtype == float:
        return values.copy()
    try:
        values = _unmasked(values)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None


def _unmasked(values: Any) -> Any:
    """Put NaN for masked entries at any depth, since NumPy drops the masks of a list's items."""
    if type(values) in (float, int):
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    if getattr(values, "dtype", None) == np.dtype(object):
        values = np.asarray(values).tolist()
    if isinstance(values, list | tuple | deque):
        return [_unmasked(item) for item in values]
    return values


def present(values: Array) -> list[int]:
    """The positions of the items that are not NaN. They may be symbols of a trace."""
    return [i for i, item in enumerate(values.tolist()) if type(item) is not float or item == item]


def squared_norms(columns: Array) -> Array:
    return np.einsum("i...,i...->...", columns, columns)


def in_blocks(function: Callable[[Array], Array], columns: Array, width: int = BLOCK) -> Array:
    """Apply `function` to `width` columns at a time, so that temporaries stay in the cache."""
    count = columns.shape[-1]
    if count <= 2 * width:
        return function(columns)
    first = function(columns[..., :width])
    result = np.empty((*first.shape[:-1], count))
    result[..., :width] = first
    for start in range(width, count, width):
        result[..., start : start + width] = function(columns[..., start : start + width])
    return result
