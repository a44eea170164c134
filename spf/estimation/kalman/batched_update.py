"""Many Kalman updates at once, which can move particles and take in part of a likelihood."""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.estimation.kalman.update import MAX_SHRINKAGE
from spf.jit.matrices import LOG_2PI
from spf.numerics import factorizations
from spf.numerics.elementary import log


class BatchedUpdate(NamedTuple):
    """N Kalman updates of u ~ N(0, I), each given that its own error e + A u is standard normal.

    The singular value decomposition A = U Σ Vᵀ splits an update into scalar ones. Along a column of
    V, with singular value σ and z = −Uᵀ e, the prior times the likelihood to the power λ is

        N(λ σ z / (1 + λ σ²), 1 / (1 + λ σ²))

    and in all other directions it is the prior. The cost is linear in the size of u, which for an
    ensemble is its number of members.
    """

    axes: Array  # V, as (N, size, k)
    singular_values: Array  # σ, as (k, N)
    innovations: Array  # z, as (k, N)
    unexplained: Array  # |e + U z|², which no u can change, as (N,)

    @classmethod
    def of(cls, errors: Array, jacobians: Array) -> "BatchedUpdate":
        """From e (m, N) and A (N, m, size). An update that is not finite has likelihood zero."""
        is_finite = np.isfinite(errors.sum(axis=0) + jacobians.sum(axis=(1, 2)))
        errors = np.where(is_finite, errors, 0)
        left, values, right = factorizations.svd(np.where(is_finite[:, None, None], jacobians, 0))
        innovations = -np.einsum("pmk,mp->kp", left, errors)
        unexplained = squared_norms(errors + np.einsum("pmk,kp->mp", left, innovations))
        return cls(right.mT, values.T, innovations, np.where(is_finite, unexplained, np.inf))

    @property
    def is_ill_conditioned(self) -> bool:
        """Whether some standard deviation shrinks by over `MAX_SHRINKAGE`."""
        return bool(self.singular_values.max(initial=0) > MAX_SHRINKAGE)

    def log_likelihoods(self, measured: int) -> Array:
        """log N(e; 0, I + A Aᵀ) for each update, as (N,), where e has `measured` components."""
        variances = 1 + self.singular_values**2
        squares = self.unexplained + (self.innovations**2 / variances + log(variances)).sum(axis=0)
        return -(squares + measured * LOG_2PI) / 2

    def take(self, chosen: Array) -> "BatchedUpdate":
        return BatchedUpdate(self.axes[chosen], *(part[..., chosen] for part in self[1:]))

    def transport(self, u: Array, start: float = 0.0, end: float = 1.0) -> tuple[Array, Array]:
        """Map draws u (size, N) at the power λ = `start` to draws at λ = `end`.

        By default that is from the prior to the posterior. The map is affine, and its log
        determinants (N,) are returned too.
        """
        precision_before = 1 + start * self.singular_values**2
        precision_after = 1 + end * self.singular_values**2
        information = self.singular_values * self.innovations
        scales = np.sqrt(precision_before / precision_after)
        along = np.einsum("psk,sp->kp", self.axes, u)
        deviations = along - start * information / precision_before
        moved = end * information / precision_after + scales * deviations
        return u + np.einsum("psk,kp->sp", self.axes, moved - along), log(scales).sum(axis=0)
