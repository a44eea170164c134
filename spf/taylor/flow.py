"""What every integrator of a differential equation offers."""

from typing import Protocol

from spf.arrays import Array
from spf.protocols import Function


class Flow(Function, Protocol):
    """Carries states from one time to another."""

    def noise_covariance(self, around: Array, diffusion: Array) -> Array:
        """What white noise leaves, to first order: Q' = A Q + Q Aᵀ + D along one path."""

    @property
    def is_costly(self) -> bool:
        return True
