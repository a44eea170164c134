"""Functions of NumPy and SciPy, written in terms of simpler ones that can be traced."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

_LARGEST = np.finfo(float).max


def _log_add_exp(a: Any, b: Any) -> Any:
    high, low = np.where(a > b, a, b), np.where(a > b, b, a)
    return np.where(abs(high) < np.inf, high + np.log1p(np.exp(low - high)), high)


def clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _norm(x: Any, ord: float | None = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None and axis is None and np.ndim(x) > 1:
        raise TypeError("np.linalg.norm of a matrix works only without `ord`")
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


UFUNCS: dict[Any, Callable[..., Any]] = {
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.negative: lambda a: -1.0 * a,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1.0 / a,
    np.exp2: lambda a: 2.0**a,
    np.log2: lambda a: np.log(a) / np.log(2),
    np.log10: lambda a: np.log(a) / np.log(10),
    np.logaddexp: _log_add_exp,
    **dict.fromkeys([np.deg2rad, np.radians], lambda a: a * (np.pi / 180)),
    **dict.fromkeys([np.rad2deg, np.degrees], lambda a: a * (180 / np.pi)),
}
# Of scipy.special. They go by name, so that tracing need not import it.
SPECIAL: dict[str, Callable[..., Any]] = {
    "expit": lambda a: 1 / (1 + np.exp(-a)),
    "log_expit": lambda a: -_log_add_exp(0.0, -a),
    "logit": lambda a: np.log(a / (1 - a)),
    "xlogy": lambda a, b: a * np.log(np.where(a == 0, 1.0, b)),
    "exp2": lambda a: 2.0**a,
    "exp10": lambda a: 10.0**a,
}
ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.clip: clip,
    np.i0: lambda x: scipy.special.i0(x),
    np.nan_to_num: lambda x, nan=0.0: np.where(np.isnan(x), nan, np.clip(x, -_LARGEST, _LARGEST)),
    np.linalg.norm: _norm,
    np.linalg.solve: lambda a, b: np.linalg.inv(np.asarray(a, dtype=float)) @ b,
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
}
