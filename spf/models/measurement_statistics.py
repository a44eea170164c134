"""Compiled statistics of measurement errors, which `Measurement` needs at every step."""

from typing import Any

from spf.jit import Buffer, Variable, blocks, elementary, empty, kernel, scratch, span, where
from spf.jit.matrices import cholesky, copy_into, dot, forward_substitute


def emit_innovation_statistics(
    mean: Buffer, cov: Buffer, noise_mean: Buffer, noise_cov: Buffer
) -> Any:
    """The NIS eᵀ S⁻¹ e, the innovation e = mean − noise_mean, and S = cov + noise_cov."""
    (size,) = mean.shape
    innovation, total_cov, whitened = empty(size), empty(size, size), scratch(size)
    for i in span(size):
        innovation[i] = whitened[i] = mean[i] - noise_mean[i]
        for j in span(size):  # the jitter keeps S positive where rounding swallows the noise
            total_cov[i, j] = cov[i, j] * where(i == j, 1 + 1e-14, 1.0) + noise_cov[i, j]
    forward_substitute(cholesky(total_cov), whitened)
    return dot(whitened, whitened), innovation, total_cov


innovation_statistics = kernel("m", "m m", "m", "m m")(emit_innovation_statistics)


@kernel("m N", "m N", "m")
def unscale_errors(errors: Buffer, scales: Buffer, noise_mean: Buffer) -> Any:
    """The noise errors / scales + noise_mean (m, N), and Σ log |scales| for each column (N,)."""
    size, count = errors.shape
    noises, log_scales = empty(size, count), empty(count).fill(0.0)
    for i in span(size):
        for block in blocks(count):
            noises[i, block] = errors[i, block] / scales[i, block] + noise_mean[i]
            log_scales[block] = log_scales[block] + elementary.log(abs(scales[i, block]))
    return noises, log_scales


@kernel("m N", "N", "m m")
def average_scaled_noise(scales: Buffer, weights: Buffer, unit_cov: Buffer) -> Any:
    """The Cholesky factor of E[diag(s) unit_cov diag(s)], and whether it is positive definite.

    The weighted mean is over the columns s of `scales` that are finite.
    """
    size, count = scales.shape
    roots, cov, total = scratch(size, count), scratch(size, size), Variable(0.0, wide=True)
    for block in blocks(count):
        zero = Variable(0.0, wide=True)  # it becomes NaN in a column that is not finite
        for i in span(size):
            zero += 0 * scales[i, block]
        weight = where(zero == 0, weights[block], 0.0)
        total += weight
        for i in span(size):
            roots[i, block] = where(zero == 0, scales[i, block], 0.0) * weight.sqrt()
    for i in span(size):
        for j in span(size):
            cov[i, j] = dot(roots[i], roots[j]) / total.sum() * unit_cov[i, j]
    factor, is_positive = empty(size, size), Variable(True)
    copy_into(factor, cholesky(cov))
    for i in span(size):
        is_positive.set(is_positive & (factor[i, i] > 0) & elementary.is_finite(factor[i, i]))
    return factor, is_positive
