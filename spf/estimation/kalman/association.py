"""Probabilistic data association: the Kalman update by a scan in clutter."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.estimation.kalman.linearization import Linear
from spf.estimation.kalman.unscented import with_additive_noise
from spf.estimation.kalman.update import emit_update
from spf.jit import Buffer, Variable, empty, kernel, scratch, span
from spf.jit.elementary import is_finite, wrap_periodic
from spf.models.clutter import ClutterMeasurement
from spf.models.innovation import chi_square_quantile
from spf.models.measurement import Measurement

Linearize = Callable[[Gaussian, Measurement], Linear]


def associate(
    prior: Gaussian, scan: ClutterMeasurement, linearize: Linearize, is_by_value: bool
) -> tuple[Gaussian, float]:
    """The posterior and the log-likelihood (Bar-Shalom and Tse, 1975).

    Each detection zⱼ gives a Kalman update, and a miss leaves the prior. The posterior has the
    moments of their mixture, whose weights are, for the clutter's intensity c,

        β₀ ∝ 1 − P G        βⱼ ∝ P N(zⱼ; ẑ, S) / c

    P is the chance of a detection. With a gate of the probability G, the detections outside it
    get no weight, and without one G = 1. If the filter's linearisation `is_by_value` of the
    detection, each has its own.
    """
    log_missed = scan.log_missed(scan.gate or 1.0)
    if not (count := len(scan.detections)):
        if log_missed == -math.inf:
            raise Breakdown("the scan is empty, but the target is always detected")
        return prior, log_missed
    if is_by_value or len(scan.given) == count:
        each = [_updates(prior, one, one.value[None], linearize) for one in scan.hypotheses]
        means, factors, logs, nis = (
            np.concatenate(own, axis=-1) for own in zip(*each, strict=True)
        )
    else:
        means, factors, logs, nis = _updates(prior, scan.given[0], scan.detections, linearize)
    logs = logs + scan.log_priors
    if scan.gate and log_missed > -math.inf:  # or one detection is known to be the target's
        logs[nis > chi_square_quantile(scan.gate, scan.detections.shape[1])] = -np.inf
    components = Gaussians(
        np.concatenate([prior.mean[:, None], means], axis=1),
        np.concatenate([prior.factor[..., None], factors], axis=2),
    )
    mixture = GaussianMixture.from_log_weights(np.append(log_missed, logs), components)
    return mixture.gaussian, mixture.centres.log_evidence + math.log(mixture.count)


def _updates(
    prior: Gaussian, measurement: Measurement, values: Array, linearize: Linearize
) -> tuple[Array, Array, Array, Array]:
    """The update by the measurement, with each of these `values` (k, m) in the place of its own."""
    measurement = with_additive_noise(prior, measurement)
    error, jacobian, residuals = linearize(prior, measurement)
    residuals = np.empty((len(error), 0)) if residuals is None else residuals
    noise, errors = measurement.noise.gaussian, error + (values - measurement.value)
    sensor = jacobian, residuals, noise.mean, noise.factor
    *found, is_done = _update_each(prior.mean, prior.factor, errors, measurement.periods, *sensor)
    if not is_done:
        raise Breakdown("the sensor or its derivative is not finite at the estimate")
    return tuple(found)


@kernel("n", "n r", "k m", "m", "m r", "m e", "m", "m q")
def _update_each(
    mean: Buffer, factor: Buffer, errors: Buffer, periods: Buffer, *sensor: Buffer
) -> Any:
    (size, rank), (count, measured), noise_mean = factor.shape, errors.shape, sensor[2]
    means, factors, error = empty(size, count), empty(size, rank, count), scratch(measured)
    logs, nis, total = empty(count), empty(count), Variable(0.0)
    for k in span(count):
        for i in span(measured):
            error[i] = wrap_periodic(errors[k, i], periods[i], noise_mean[i])
        new_mean, new_factor, logs[k], nis[k], *_, shrinkage = emit_update(
            mean, factor, error, *sensor
        )
        total += shrinkage
        for i in span(size):
            means[i, k] = new_mean[i]
            for j in span(rank):
                factors[i, j, k] = new_factor[i, j]
    return means, factors, logs, nis, is_finite(total)
