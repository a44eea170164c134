"""A likelihood that is no sum of squares, dressed as one so that scouts take Newton's steps."""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.estimation.gauss_newton import Fit, times
from spf.filters.spfx import constants
from spf.models.measurement import Measurement
from spf.numerics import factorizations
from spf.numerics.finite_differences import differentiate
from spf.numerics.linalg import product


class Quadratic(NamedTuple):
    """A log-likelihood (N,) with its gradients (d, N) and Hessians (N, d, d) in u."""

    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def of(cls, measurement: Measurement, states: Array, slopes: Array) -> "Quadratic":
        """`slopes` are the states' in u. As in Gauss-Newton, their own change is left out."""
        slopes = np.broadcast_to(slopes, (states.shape[1], *slopes.shape[-2:]))
        spreads = np.nanmedian(np.linalg.norm(slopes, axis=2), axis=0)
        gradient, hessian = differentiate(
            lambda points: measurement.gradient(points, spreads)[1][:, 0].T, states, spreads
        )
        back = slopes.transpose(0, 2, 1)
        return cls(
            measurement.log_likelihood(states),
            times(back, gradient),
            product(back, hessian, slopes),
        )

    def as_fit(self) -> Fit:
        """r and J with Jᵀr = −gradient, and JᵀJ = −Hessian wherever that is positive."""
        hessian = np.nan_to_num(self.hessian, posinf=0, neginf=0)
        curvatures, axes = factorizations.eigh(-(hessian + hessian.transpose(0, 2, 1)) / 2)
        roots, back = np.sqrt(np.maximum(curvatures, constants.FLATTEST)), axes.transpose(0, 2, 1)
        residuals = -times(axes, times(back, self.gradient) / roots.T)
        return Fit(
            residuals,
            product(axes * roots[:, None], back),
            -2 * self.value - squared_norms(residuals),
        )
