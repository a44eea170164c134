"""The proposal that is fitted to the scouts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.estimation.kalman import Linear, kalman_update
from spf.filters.scout.scouts import ScoutGroup
from spf.jit import Buffer, empty, kernel, span
from spf.jit.matrices import add_multiple, add_product
from spf.numerics.linalg import product

DEFENSIVE_SHARE = 0.2  # of the particles, spread evenly over the branches or the subdomains


def fit_proposal(group: ScoutGroup, prediction: Gaussian, fuse: bool) -> Gaussian:
    """The Gaussian to propose from, for scouts with the mean x̂ₛ and the covariance Pₛ.

    It is N(x̂ₛ, Pₛ), which follows the likelihood alone. To `fuse` is to count the scouts as a
    linear measurement H x̂ₛ of H x, with noise H Pₛ Hᵀ, and take the prediction's Kalman update.
    """
    scouts, jacobian = group
    if not fuse or jacobian is None:
        return _within_range(scouts, prediction)
    error, error_jacobian, noise_mean, deviations = _as_measurement(
        jacobian, scouts.mean, scouts.factor, prediction.mean, prediction.factor
    )
    noise = Gaussian.from_deviations(noise_mean, deviations)
    if noise.rank < noise.size:
        raise Breakdown("the scouts have collapsed")
    return kalman_update(prediction, Linear(error, error_jacobian), noise).density


def branch_weights(branches: Sequence[Gaussian], prediction: Gaussian, fuse: bool) -> Array:
    """Each branch's share of the particles: by the prediction's density if fused, or else even."""
    means = np.column_stack([branch.mean for branch in branches])
    likely = Cloud(means, prediction.log_density(means)).weights
    return defensive(likely, DEFENSIVE_SHARE if fuse else 1.0)


def defensive(weights: Array, even_share: float = DEFENSIVE_SHARE) -> Array:
    """The weights, with this share of their sum spread evenly."""
    return (1 - even_share) * weights + even_share / len(weights)


def _within_range(scouts: Gaussian, prediction: Gaussian) -> Gaussian:
    """The scouts' Gaussian, projected onto the directions in which the prediction spreads."""
    if prediction.rank == prediction.size:
        return scouts
    whitened = Gaussian.from_deviations(
        product(prediction.whitener, scouts.mean - prediction.mean),
        product(prediction.whitener, scouts.factor),
    )
    return Gaussian.from_factor(
        prediction.mean + product(prediction.factor, whitened.mean),
        product(prediction.factor, whitened.factor),
    )


def emit_as_measurement(
    jacobian: Buffer, scout_mean: Buffer, scout_factor: Buffer, mean: Buffer, factor: Buffer
) -> Any:
    """H (x̂ₛ − m), −H L, and the noise's mean 0 and root H √Pₛ, for the prediction N(m, L Lᵀ)."""
    (real, size), rank = jacobian.shape, factor.shape[1]
    error, error_jacobian = empty(real).fill(0.0), empty(real, rank).fill(0.0)
    deviations = empty(real, scout_factor.shape[1]).fill(0.0)
    add_product(deviations, jacobian, scout_factor)
    for i in span(real):
        for k in span(size):
            error[i] = error[i] + jacobian[i, k] * (scout_mean[k] - mean[k])
            add_multiple(error_jacobian[i], -jacobian[i, k], factor[k])
    return error, error_jacobian, empty(real).fill(0.0), deviations


_as_measurement = kernel("m n", "n", "n s", "n", "n r")(emit_as_measurement)
