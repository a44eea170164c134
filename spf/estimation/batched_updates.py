"""Many Kalman updates at once, each of a standard normal u by a linear sensor of its own."""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.jit.matrices import LOG_TURN
from spf.numerics import factorizations
from spf.numerics.elementary import log


class Tangents(NamedTuple):
    """Whitened errors e + A u, in the axes of u along which A is diagonal.

    All arrays but `axes` (N, size, k) have a column for each update.
    """

    axes: Array
    gains: Array  # A's singular values
    pulls: Array  # −e along A's matching outputs
    beside: Array  # the square of the rest of e, which no u can change

    @classmethod
    def of(cls, errors: Array, slopes: Array) -> "Tangents":
        """From e (m, N) and A (N, m, size). An update that is not finite sees nothing."""
        is_finite = np.isfinite(errors.sum(axis=0) + slopes.sum(axis=(1, 2)))
        outputs, gains, inputs = factorizations.svd(np.where(is_finite[:, None, None], slopes, 0))
        errors = np.where(is_finite, errors, 0)
        pulls = -np.einsum("pmk,mp->kp", outputs, errors)
        beside = squared_norms(errors + np.einsum("pmk,kp->mp", outputs, pulls))
        return cls(inputs.mT, gains.T, pulls, np.where(is_finite, beside, np.inf))

    def log_likelihoods(self, components: int) -> Array:
        variances = 1 + self.gains**2
        squares = self.beside + (self.pulls**2 / variances + log(variances)).sum(axis=0)
        return -(squares + components * LOG_TURN) / 2

    def take(self, chosen: Array) -> "Tangents":
        return Tangents(self.axes[chosen], *(part[..., chosen] for part in self[1:]))

    def carry(self, u: Array, start: float = 0.0, end: float = 1.0) -> tuple[Array, Array]:
        """Draws given the likelihood to the power `start`, made draws given it to the power `end`.

        Also returns the log determinants of that map.
        """
        before, after = (1 + power * self.gains**2 for power in (start, end))
        along = np.einsum("psk,sp->kp", self.axes, u)
        target, shrink = self.gains * self.pulls, np.sqrt(before / after)
        moved = end * target / after + shrink * (along - start * target / before)
        return u + np.einsum("psk,kp->sp", self.axes, moved - along), log(shrink).sum(axis=0)
