"""The error of truncating a map after its first order, over one Gaussian."""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.estimation.kalman import Linear
from spf.numerics import factorizations
from spf.numerics.linalg import gram, product


def linear_part(images: Array, normals: Array) -> Linear:
    """Regress a map's `images` (m, N) on the moment-matched `normals` (r, N) that they came from.

    A draw outside the map's domain is given the mean of the others, and so counts as an error.
    """
    is_finite, count = np.isfinite(images).all(axis=0), normals.shape[1]
    if not is_finite.any():
        raise Breakdown("the model is not finite anywhere in a subdomain")
    mean = images[:, is_finite].mean(axis=1)
    deviations = np.where(is_finite, images - mean[:, None], 0.0)
    jacobian = product(deviations, normals.T) / count
    return Linear(mean, jacobian, (deviations - product(jacobian, normals)) / np.sqrt(count))


class Truncation(NamedTuple):
    """The terms r(u) that a map's linear part leaves out, over the states x = m + L u."""

    factor: Array  # L
    normals: Array  # N draws of u, as (r, N)
    residuals: Array  # r(u) / √N, whitened, as (m, N)

    @classmethod
    def of(cls, linear: Linear, over: Gaussian, normals: Array, scale: Gaussian) -> "Truncation":
        """What `linear_part` has left, in standard deviations of `scale`."""
        return cls(over.factor, normals, product(scale.whitener, linear.residual_factor))

    @property
    def error(self) -> float:
        """The root mean square of |r|."""
        return float(np.sqrt(squared_norms(self.residuals).sum()))

    def axis(self) -> Array:
        """The direction (n,) in the state space along which most of the error arises.

        It is the principal Hessian direction (Li, 1992), with a term for odd maps. By Stein's
        lemma, the mean Hessian of rᵢ is Hᵢ = E[rᵢ u uᵀ], and the mean gradient of its trace is
        tᵢ = E[rᵢ |u|² u]. It is L v, for the leading eigenvector v of Σ Hᵢ² + tᵢ tᵢᵀ / 3.
        """
        normals = self.normals
        hessians = [product(normals * row, normals.T) for row in self.residuals]
        cubic = product(normals * squared_norms(normals), self.residuals.T) / np.sqrt(3)
        return product(
            self.factor, factorizations.eigh(gram(np.hstack([*hessians, cubic])))[1][:, -1]
        )
