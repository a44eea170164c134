"""A test of the recent innovations, which tells when a filter has lost its track.

A step is a *miss* if its NIS passes the 99 % point. Page's (1954) cumulative sum compares a rate
of misses of p₁ = 50 % with one of p₀ = 5 %:

    gₖ = max(0, gₖ₋₁ + log(p₁ / p₀))  after a miss,
    gₖ = max(0, gₖ₋₁ + log((1 − p₁) / (1 − p₀)))  otherwise.

The filter has diverged while g is over h = 16, which takes seven misses at the least. Counting
misses, and not adding up the NIS, keeps a few outliers from raising the alarm. With independent
innovations that miss at the rate p₀ or less, a run of T steps raises it with a chance under T e⁻ʰ.
"""

import math

import numpy as np

from spf.arrays import squared_norms
from spf.densities.gaussian import Gaussian
from spf.innovation import chi_square_quantile
from spf.measurement import Measurement

LEVEL = 0.99
SOUND_RATE, LOST_RATE = 0.05, 0.5
THRESHOLD = 16.0
NOISE_DRAWS = 2000

_MISS = math.log(LOST_RATE / SOUND_RATE)
_HIT = math.log((1 - LOST_RATE) / (1 - SOUND_RATE))


def cumulative_sum(before: float, nis: float, measurement: Measurement) -> float:
    """g after one more measurement. It is capped, so that the alarm ends soon after a recovery."""
    if math.isnan(nis):
        return before
    if nis > chi_square_quantile(LEVEL, len(measurement.value)) and nis > _noise_limit(measurement):
        return min(before + _MISS, THRESHOLD + _MISS)
    return max(before + _HIT, 0.0)


def _noise_limit(measurement: Measurement) -> float:
    """The NIS that the sensor's noise alone passes so rarely, if its tails are not Gaussian."""
    if not measurement.has_function or type(noise := measurement.unit_noise) is Gaussian:
        return 0.0
    draws = noise.sample(NOISE_DRAWS, np.random.default_rng(0))
    return float(np.quantile(squared_norms(noise.gaussian.whiten(draws)), LEVEL))
