"""95 % confidence intervals. Runs are the independent unit; the steps of one run never are."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

TAILS = np.array([0.025, 0.975])
RESAMPLES = 2000
SMALL_SAMPLE = 30  # with fewer runs, the bootstrap alone is too narrow


class Interval(NamedTuple):
    """An estimate with its 95 % limits, which are NaN where the runs cannot give any."""

    value: float
    low: float = np.nan
    high: float = np.nan

    def sqrt(self) -> "Interval":
        return Interval(*np.sqrt(np.maximum(self, 0)))


def ratio_of_sums(numerators: ArrayLike, denominators: ArrayLike) -> Interval:
    """θ = Σ aᵢ / Σ bᵢ over n independent pairs, with its BCa bootstrap interval (Efron, 1987).

    A mean is the ratio of totals to counts. Unlike ± 2 standard errors, the interval leans towards
    the long tail that a few lost tracks give a squared error. With the influence values
    uᵢ = aᵢ − θ bᵢ, its limits are the quantiles of the resampled ratios θ* at the levels

        Φ(z₀ + (z₀ + z) / (1 − c (z₀ + z)))      z₀ = Φ⁻¹(P(θ* < θ))      c = Σu³ / (6 (Σu²)^1.5)

    In place of the normal quantile, z is Student's times √(n / (n − 1)), which corrects the
    bootstrap's narrowness (Hesterberg, 2015). With under 30 pairs the interval is also widened to
    include Student's own, on a log scale if no aᵢ is negative.
    """
    a, b = np.asarray(numerators, float), np.asarray(denominators, float)
    used = (a != 0) | (b != 0)
    a, b, n = a[used], b[used], int(used.sum())
    with np.errstate(all="ignore"):
        value = a.sum() / b.sum()
        influence = a - value * b
        if n < 2 or not np.isfinite(influence).all():
            return Interval(value)
        scale = np.abs(influence).max()
        if scale <= 1e-14 * np.abs(a).max():
            return Interval(value, value, value)
        influence /= scale
        picks = _resampled_counts(n)
        resampled = np.sort((picks @ a) / (picks @ b))

    student = special.stdtrit(n - 1, TAILS) * np.sqrt(n / (n - 1))
    share_below = (np.mean(resampled < value) + np.mean(resampled <= value)) / 2
    bias = special.ndtri(np.clip(share_below, 0.01, 0.99))
    acceleration = np.sum(influence**3) / (6 * np.sum(influence**2) ** 1.5)
    z = bias + np.clip(student, -4, 4)  # further out, the correction would turn back
    levels = special.ndtr(bias + z / np.maximum(1 - acceleration * z, 0.01))
    low, high = resampled[np.rint(levels * (RESAMPLES - 1)).astype(int)]
    if n < SMALL_SAMPLE:
        margins = student * scale * np.linalg.norm(influence) / b.sum()
        plain = value * np.exp(margins / value) if (a >= 0).all() else value + margins
        low, high = min(low, plain[0]), max(high, plain[1])
    return Interval(value, low, high)


@lru_cache(maxsize=2)
def _resampled_counts(n: int) -> np.ndarray:
    """How often each resample picks each item. It is seeded, so that a report repeats exactly."""
    picks = np.random.default_rng(0).integers(n, size=(RESAMPLES, n))
    return np.array([np.bincount(row, minlength=n) for row in picks], float)


def proportion(events: int, trials: int, looks: int = 1) -> Interval:
    """The rate k / n, with the exact binomial interval of Clopper and Pearson (1934).

    Its limits are quantiles of beta distributions, and hold even with no events:

        low = B⁻¹(0.025; k, n − k + 1)        high = B⁻¹(0.975; k + 1, n − k)

    If the rate is looked at after each of several rounds, the tails are shared among those `looks`.
    """
    if trials == 0:
        return Interval(np.nan)
    tail = TAILS[0] / looks
    low = special.betaincinv(events, trials - events + 1, tail) if events else 0.0
    high = special.betaincinv(events + 1, trials - events, 1 - tail) if events < trials else 1.0
    return Interval(events / trials, low, high)


def chi2_band(dof: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The central 95 % range of χ²(k) / k, for k degrees of freedom. It is NaN where k is 0."""
    k = np.where(np.asarray(dof) > 0, dof, np.nan)
    return special.chdtri(k, TAILS[1]) / k, special.chdtri(k, TAILS[0]) / k
