"""The Kalman update of one Gaussian by one linearised measurement."""

import math
from typing import Any, NamedTuple

import numpy as np

from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.estimation.kalman.linearization import Linear, linearize_error
from spf.jit import Buffer, Variable, empty, kernel, routine, scratch, span
from spf.jit.elementary import maximum
from spf.jit.matrices import (
    LOG_2PI,
    add_product,
    copy_corner,
    copy_into,
    dot,
    kalman_update_from_factor,
    triangularize,
)
from spf.models.innovation import Innovation
from spf.models.measurement import Measurement
from spf.numerics import factorizations

MAX_SHRINKAGE = 1e12  # of a standard deviation in one update, before rounding errors take over


class KalmanUpdate(NamedTuple):
    """The posterior, and the measurement's log-likelihood and normalised innovation squared."""

    density: Gaussian
    log_likelihood: float
    nis: Innovation
    is_ill_conditioned: bool  # some standard deviation shrank by over MAX_SHRINKAGE


def kalman_update(prior: Gaussian, error: Linear, noise: Gaussian) -> KalmanUpdate:
    """The Kalman update (Kalman, 1960), in the array form of Morf and Kailath (1975).

    The `prior` is x = m + L u for u ~ N(0, I). The `error` y − h(x) ≈ e + A u + E ε is known to be
    a draw of the `noise` N(w̄, R). For a sensor with Jacobian H, A = −H L and E = 0. An orthogonal
    transformation Θ makes this array lower triangular:

        [ √R  E  A ]       [ √S  0 ]
        [  0  0  I ] Θ  =  [  G  C ]

    With the innovation ν = e − w̄, whose covariance is S, the posterior is

        m⁺ = m − L G √S⁻¹ ν        L⁺ = L C

    This equals the usual m⁺ = m + K ν and P⁺ = P − K S Kᵀ with K = P Hᵀ S⁻¹, but P⁺ stays
    positive semidefinite in spite of rounding.
    """
    value, jacobian, residual_factor = error
    if residual_factor is None:
        residual_factor = np.empty((len(value), 0))
    if noise.long_scales is not None and len(value) > 2 * (prior.rank + residual_factor.shape[1]):
        return _collapsed_update(prior, error, noise)
    mean, factor, log_likelihood, nis, innovation, innovation_cov, shrinkage = _update(
        prior.mean, prior.factor, value, jacobian, residual_factor, noise.mean, noise.factor
    )
    if not math.isfinite(shrinkage):
        raise Breakdown("the sensor or its derivative is not finite at the estimate")
    posterior = Gaussian.from_factor(mean, factor)
    nis = Innovation.of(nis, innovation, innovation_cov)
    return KalmanUpdate(posterior, log_likelihood, nis, shrinkage > MAX_SHRINKAGE)


def _collapsed_update(prior: Gaussian, error: Linear, noise: Gaussian) -> KalmanUpdate:
    """The update by m independent readings, in a time that is linear in m.

    They collapse into d readings of unit variance, one for each column of D = [A E] (Jungbacker
    and Koopman, 2015). The QR factorisation of the whitened [D ν] gives those, and a remainder ρ:

        √R⁻¹ [D ν] = Q ⎡ D′ ν′ ⎤        NIS = NIS′ + ρ²
                       ⎣ 0  ρ  ⎦
    """
    deviations, innovation = error.deviations, error.value - noise.mean
    _, triangle = factorizations.qr(np.column_stack([deviations, innovation]) / noise.std[:, None])
    *rows, last = triangle
    collapsed, rest = np.reshape(rows, (len(rows), len(last))), last[-1] ** 2
    fewer = Linear(collapsed[:, -1], collapsed[:, : prior.rank], collapsed[:, prior.rank : -1])
    update = kalman_update(prior, fewer, Gaussian.standard(len(rows)))
    if not math.isfinite(rest):
        raise Breakdown("the sensor is not finite at the estimate")
    log_rest = -(rest + (noise.size - len(rows)) * LOG_2PI) / 2 - noise.log_volume
    nis = Innovation.of_many(innovation, noise.std, deviations, update.nis + rest)
    return update._replace(log_likelihood=update.log_likelihood + log_rest, nis=nis)


def extended_update(prior: Gaussian, measurement: Measurement) -> KalmanUpdate:
    """The EKF's update by a measurement with additive noise: h is linearised at the mean."""
    return kalman_update(prior, linearize_error(prior, measurement), measurement.noise.gaussian)


@routine
def emit_update(
    mean: Buffer,
    factor: Buffer,
    error: Buffer,
    jacobian: Buffer,
    residual_factor: Buffer,
    noise_mean: Buffer,
    noise_factor: Buffer,
) -> Any:
    """The arithmetic of `kalman_update`, as a compiled kernel. `spf.jit` says how to read one."""
    (size, rank), (measured,) = factor.shape, error.shape
    noise_columns = noise_factor.shape[1] + residual_factor.shape[1]
    array = scratch(measured + rank, noise_columns + rank).fill(0.0)
    copy_into(array, noise_factor)
    copy_into(array, residual_factor, 0, noise_factor.shape[1])
    copy_into(array, jacobian, 0, noise_columns)
    for i in span(rank):
        array[measured + i, noise_columns + i] = 1.0

    innovation, innovation_cov = empty(measured), empty(measured, measured)
    whitened = scratch(measured)
    for i in span(measured):
        innovation[i], whitened[i] = error[i] - noise_mean[i], noise_mean[i] - error[i]
        for j in span(i + 1):
            innovation_cov[i, j] = innovation_cov[j, i] = dot(array[i], array[j])

    lower, shift = triangularize(array), scratch(rank).fill(0.0)
    # This whitens −ν in place, and puts −G √S⁻¹ ν in `shift`.
    log_likelihood = kalman_update_from_factor(lower, whitened, shift)
    nis = dot(whitened, whitened)

    new_mean, new_factor = empty(size), empty(size, rank).fill(0.0)
    add_product(new_factor, factor, copy_corner(scratch(rank, rank), lower, measured))
    for i in span(size):
        new_mean[i] = mean[i] + dot(shift, factor[i])
    shrinkage = Variable(1 + 0 * nis)  # NaN if the NIS is not finite
    for i in span(measured, measured + rank):
        shrinkage.set(maximum(1 / (lower[i, i] + 1e-300), shrinkage))
    return new_mean, new_factor, log_likelihood, nis, innovation, innovation_cov, shrinkage


_update = kernel("n", "n r", "m", "m r", "m k", "m", "m q")(emit_update)


def emit_shrinks_too_far(prior_cov: Buffer, posterior_cov: Buffer) -> Any:
    """Whether an update of any kind shrank some standard deviation by over `MAX_SHRINKAGE`."""
    has_shrunk = Variable(False)
    for i in span(prior_cov.shape[0]):
        has_shrunk.set(has_shrunk | (prior_cov[i, i] > MAX_SHRINKAGE**2 * posterior_cov[i, i]))
    return has_shrunk


shrinks_too_far = kernel("n n", "n n")(emit_shrinks_too_far)
