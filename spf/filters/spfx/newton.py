"""Writes any log-likelihood as a sum of squares, on which Gauss-Newton takes Newton's steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.estimation.gauss_newton import LinearizedResiduals, matvec_columns
from spf.models.measurement import Measurement
from spf.numerics import factorizations
from spf.numerics.finite_differences import differentiate
from spf.numerics.linalg import product

MIN_CURVATURE = 1e-6  # keeps the residuals finite where the log-likelihood is not concave


class LikelihoodExpansion(NamedTuple):
    """A log-likelihood (N,) at N points, with its gradients (d, N) and Hessians (N, d, d) in u."""

    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def of(cls, measurement: Measurement, states: Array, dx_du: Array) -> "LikelihoodExpansion":
        """Expand in x by differences, and change to u. As in Gauss-Newton, ∂²x/∂u² is left out."""
        dx_du = np.broadcast_to(dx_du, (states.shape[1], *dx_du.shape[-2:]))
        scales = np.nanmedian(np.linalg.norm(dx_du, axis=2), axis=0)
        gradient, hessian = differentiate(
            lambda points: measurement.gradient(points, scales)[1][:, 0].T, states, scales
        )
        value = measurement.log_likelihood(states)
        return cls(value, matvec_columns(dx_du.mT, gradient), product(dx_du.mT, hessian, dx_du))

    @classmethod
    def sum(cls, expansions: Sequence["LikelihoodExpansion"]) -> "LikelihoodExpansion":
        return cls(*(np.sum(terms, axis=0) for terms in zip(*expansions, strict=True)))

    def as_least_squares(self) -> LinearizedResiduals:
        """r and J with Jᵀr = −gradient, and JᵀJ = −Hessian in the directions where that is > 0."""
        hessian = np.nan_to_num(self.hessian, posinf=0, neginf=0)
        curvatures, axes = factorizations.eigh(-(hessian + hessian.mT) / 2)
        roots = np.sqrt(np.maximum(curvatures, MIN_CURVATURE))
        residuals = -matvec_columns(axes, matvec_columns(axes.mT, self.gradient) / roots.T)
        jacobians = product(axes * roots[:, None], axes.mT)
        return LinearizedResiduals(residuals, jacobians, -2 * self.value - squared_norms(residuals))
