"""What every integrator of a differential equation offers."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from spf.base.arrays import Array
from spf.integrators.timed import Timed
from spf.numerics.functions import Function, ModelFunction

STIFF = 5000.0  # time constants of the fastest decay, in the time that is left

SpectralDensity = Array | Callable[[Array, float], Array]  # (n, n), or that of (x, t)


class Flow(Function, Protocol):
    """Carries states from `start` to `end` under the function that `rate_at(t)` gives."""

    if TYPE_CHECKING:

        @property
        def rate_at(self) -> Timed: ...

        @property
        def start(self) -> float: ...

        @property
        def end(self) -> float: ...

    def between(self, start: float, end: float, rough: bool = False) -> "Flow":
        """The flow over a part of the interval. A `rough` one need not resolve kinks."""

    def noise_covariance(self, around: Array, diffusion: SpectralDensity) -> Array:
        """What white noise leaves, to first order: Q' = A Q + Q Aᵀ + D along one path."""

    @property
    def is_costly(self) -> bool:
        return not self.rate_at.first.no_taylor_map


def is_stiff(rate: ModelFunction, points: Array, remaining: float) -> bool:
    """Whether an explicit method would be held to tiny steps by a decay that is long over."""
    jacobians = rate.linearize(points[:, :: 1 + points.shape[1] // 8])[1]
    jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    return bool(-np.linalg.eigvals(jacobians).real.min(initial=0) * remaining > STIFF)
