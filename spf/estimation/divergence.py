"""A test of the recent innovations, which tells when a filter has lost its track.

It is Page's (1954) cumulative sum of the log-likelihood ratio between innovations that have c = 9
times their predicted covariance, and innovations that are as predicted. For m components,

    ℓₖ = ½ (1 − 1/c) NISₖ − ½ m log c,        gₖ = max(0, gₖ₋₁ + min(ℓₖ, 6)).

The filter has diverged while g is over h = 24. The cap on ℓ keeps up to four outliers from raising
the alarm. If the innovations are as predicted and Gaussian, a run of T steps raises it with a
chance under T e⁻ʰ.
"""

import math
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, cast

import numpy as np

from spf.base.arrays import squared_norms
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density, Noise
from spf.jit import kernel, where
from spf.jit.elementary import clip, minimum
from spf.models.innovation import chi_square_quantile
from spf.models.measurement import Measurement, ScaledMeasurement

INFLATION = 9.0  # c
CAP = 6.0
THRESHOLD = 24.0  # h
TAIL = 0.99  # the quantile at which a noise is compared with a Gaussian
NOISE_DRAWS, STATE_DRAWS = 2000, 100

_PER_NIS, _PER_COMPONENT = (1 - 1 / INFLATION) / 2, math.log(INFLATION) / 2


def cumulative_sum(before: float, nis: float, measurement: Measurement, density: Density) -> float:
    """The sum g after one more measurement, given its value `before`.

    It stops at h + 6, so that the alarm ends soon after a recovery. A large NIS is first discounted
    for heavy tails of the sensor's noise, and for how much its scale varies over the `density`.
    """
    size, discount = len(measurement.value), 1.0
    if _is_large(nis, size) and measurement.has_function:
        discount = tail_ratio(cast(Hashable, measurement.unit_noise))
        if isinstance(measurement, ScaledMeasurement):
            discount *= _variance_ratio(measurement, density)
    return _cumulative_sum(before, nis, size, discount)


def emit_cumulative_sum(before: Any, nis: Any, size: Any, discount: Any) -> Any:
    ratio = _PER_NIS * where(_is_large(nis, size), nis / discount, nis) - _PER_COMPONENT * size
    return where(nis == nis, clip(before + minimum(ratio, CAP), 0.0, THRESHOLD + CAP), before)


_cumulative_sum = kernel(float, float, int, float)(emit_cumulative_sum)


def _is_large(nis: Any, size: Any) -> Any:
    return _PER_NIS * nis > _PER_COMPONENT * size


@lru_cache(maxsize=32)
def tail_ratio(noise: Noise) -> float:
    """The `TAIL` quantile of this noise's own NIS, as a multiple of a Gaussian's."""
    if type(noise) is Gaussian:
        return 1.0
    draws = noise.sample(NOISE_DRAWS, np.random.default_rng(0))
    tail = np.quantile(squared_norms(noise.gaussian.whiten(draws)), TAIL)
    return max(1.0, float(tail) / chi_square_quantile(TAIL, noise.size))


def _variance_ratio(measurement: ScaledMeasurement, density: Density) -> float:
    """The noise's largest variance over likely states, as a multiple of its mean variance."""
    rng = np.random.default_rng(0)
    states = rng.multivariate_normal(density.mean, density.cov, STATE_DRAWS, check_valid="ignore")
    variances = np.nan_to_num(measurement.scale(states.T.copy())) ** 2
    return float(np.fmax.reduce(variances.max(axis=1) / variances.mean(axis=1), initial=1.0))
