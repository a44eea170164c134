"""Independent priors, seen through their normal scores, in which they are all N(0, 1)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.errors import InputError


class Priors:
    def __init__(self, given: Any) -> None:
        if not (isinstance(given, Mapping) and given):
            raise InputError(
                '`priors` must name the parameters, as in {"a": scipy.stats.norm(7, 2)}'
            )
        for name in given.keys() & {"chain", "draw"}:
            raise InputError(f"a parameter cannot be called {name!r}, which names a dimension")
        self.names = tuple(given)
        self._quantiles = [_quantiles(name, prior) for name, prior in given.items()]

    def values(self, scores: Array) -> Array:
        """Each from its nearer tail, which keeps the digits."""
        tails = scipy.special.ndtr(-abs(scores))
        each = zip(self._quantiles, (scores > 0).tolist(), tails, strict=True)
        with np.errstate(all="ignore"):
            return np.array([pair[is_upper](tail) for pair, is_upper, tail in each], float)


def _quantiles(name: str, prior: Any) -> tuple[Callable, Callable]:
    """From below and from above, by the names of SciPy's older distributions or its newer."""
    for methods in ("ppf", "isf"), ("icdf", "iccdf"):
        if all(hasattr(prior, method) for method in methods) and not callable(prior):
            lower, upper = (getattr(prior, method) for method in methods)
            if np.ndim(median := lower(0.5)) == 0 and np.isfinite(median):
                return lower, upper
    raise InputError(
        f"the prior of {name} must be a distribution of one number with valid arguments, such as "
        f"scipy.stats.norm(7, 2), not {prior!r}"
    )
