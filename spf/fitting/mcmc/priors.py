"""Independent priors, seen through their normal scores."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.errors import InputError


class Priors:
    """Maps normal scores z to parameters θᵢ = Fᵢ⁻¹(Φ(zᵢ)), where Fᵢ is the prior's distribution.

    The prior of z is N(0, I), so a sampler that moves in z meets no bound and needs no Jacobian.
    """

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        if not (isinstance(given, Mapping) and given):
            raise InputError(
                '`priors` must name the parameters, as in {"a": scipy.stats.norm(7, 2)}'
            )
        for name in given.keys() & {"chain", "draw"}:
            raise InputError(f"a parameter cannot be called {name!r}, which names a dimension")
        self.names = tuple(given)
        self._quantiles = [_quantile_functions(name, prior) for name, prior in given.items()]

    def log_density(self, scores: Array) -> float:
        """Of the scores, up to a constant."""
        return -float(scores @ scores) / 2

    def values(self, scores: Array) -> Array:
        """The parameters at these scores. Each comes from its nearer tail, to keep its digits."""
        each = zip(self._quantiles, scores, scipy.special.ndtr(-abs(scores)), strict=True)
        with np.errstate(all="ignore"):
            values = [upper(tail) if z > 0 else lower(tail) for (lower, upper), z, tail in each]
        return np.array(values, float)


def _quantile_functions(name: str, prior: Any) -> tuple[Callable, Callable]:
    """The inverse distribution and survival functions, by either of SciPy's sets of names."""
    for methods in ("ppf", "isf"), ("icdf", "iccdf"):
        if all(hasattr(prior, method) for method in methods) and not callable(prior):
            lower, upper = (getattr(prior, method) for method in methods)
            median = lower(0.5)
            if np.ndim(median) == 0 and np.isfinite(median):
                return lower, upper
    raise InputError(
        f"the prior of {name} must be a distribution of one number with valid arguments, such as "
        f"scipy.stats.norm(7, 2), not {prior!r}"
    )
