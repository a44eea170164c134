"""What every integrator of a differential equation offers."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from spf.base.arrays import Array
from spf.integrators.timed import TimedFunction
from spf.numerics.functions import Function, ModelFunction

STIFFNESS_LIMIT = 5000.0  # time constants of the fastest decay, in the time that is left

SpectralDensity = Array | Callable[[Array, float], Array]  # (n, n), or that of (x, t)


class Flow(Function, Protocol):
    """The map from x(start) to x(end) under dx/dt = f(x, t), where `rate_at(t)` gives f."""

    if TYPE_CHECKING:

        @property
        def rate_at(self) -> TimedFunction: ...

        @property
        def start(self) -> float: ...

        @property
        def end(self) -> float: ...

    def between(self, start: float, end: float, rough: bool = False) -> "Flow":
        """Return the flow over a part of the interval. A `rough` one need not resolve kinks."""

    def noise_covariance(self, around: Array, diffusion: SpectralDensity) -> Array:
        """Return the covariance Q that white noise adds over the interval, to first order.

            dQ/dt = A Q + Q Aᵀ + D,    Q(start) = 0

        A is the Jacobian of f along the path from `around`, and D is the `diffusion`.
        """

    @property
    def is_costly(self) -> bool:
        return not self.rate_at.first.no_taylor_map


def is_stiff(rate: ModelFunction, points: Array, remaining: float) -> bool:
    """Tell whether a fast decay would hold an explicit method to tiny steps.

    It would if −Re λ × `remaining` is over `STIFFNESS_LIMIT`, for an eigenvalue λ of the Jacobian
    at any of up to eight of the points.
    """
    jacobians = rate.linearize(points[:, :: 1 + points.shape[1] // 8])[1]
    jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    return bool(-np.linalg.eigvals(jacobians).real.min(initial=0) * remaining > STIFFNESS_LIMIT)
