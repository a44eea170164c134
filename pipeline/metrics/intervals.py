"""95 % intervals. Runs are the independent unit; the steps of one run never are."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

TAILS = np.array([0.025, 0.975])
RESAMPLES = 2000
FEW_RUNS = 30  # below this the bootstrap alone is too narrow


class Interval(NamedTuple):
    """An estimate with its 95 % limits, which are NaN where the runs cannot give any."""

    value: float
    low: float = np.nan
    high: float = np.nan

    def root(self) -> "Interval":
        return Interval(*np.sqrt(np.maximum(self, 0)))


def ratio_of_sums(above: ArrayLike, below: ArrayLike) -> Interval:
    """Σ above / Σ below over independent pairs, with its BCa bootstrap interval.

    A mean is the ratio of totals to counts. Unlike ± 2 standard errors, the interval leans
    towards the long tail that a few lost tracks give a squared error.
    """
    a, b = np.asarray(above, float), np.asarray(below, float)
    used = (a != 0) | (b != 0)
    a, b, size = a[used], b[used], int(used.sum())
    with np.errstate(all="ignore"):
        value = a.sum() / b.sum()
        influence = a - value * b
        if size < 2 or not np.isfinite(influence).all():
            return Interval(value)
        scale = np.abs(influence).max()
        if scale <= 1e-14 * np.abs(a).max():
            return Interval(value, value, value)
        influence /= scale
        picks = resampled_counts(size)
        resampled = np.sort((picks @ a) / (picks @ b))

    student = special.stdtrit(size - 1, TAILS) * np.sqrt(size / (size - 1))
    share_below = (np.mean(resampled < value) + np.mean(resampled <= value)) / 2
    shift = special.ndtri(np.clip(share_below, 0.01, 0.99))
    acceleration = np.sum(influence**3) / (6 * np.sum(influence**2) ** 1.5)
    z = shift + np.clip(student, -4, 4)  # further out, the correction would turn back
    levels = special.ndtr(shift + z / np.maximum(1 - acceleration * z, 0.01))
    low, high = resampled[np.rint(levels * (RESAMPLES - 1)).astype(int)]
    if size < FEW_RUNS:
        margins = student * scale * np.linalg.norm(influence) / b.sum()
        plain = value * np.exp(margins / value) if (a >= 0).all() else value + margins
        low, high = min(low, plain[0]), max(high, plain[1])
    return Interval(value, low, high)


@lru_cache(maxsize=2)
def resampled_counts(size: int) -> np.ndarray:
    """How often each resample picks each item. Seeded, so that a report repeats exactly."""
    picks = np.random.default_rng(0).integers(size, size=(RESAMPLES, size))
    return np.array([np.bincount(row, minlength=size) for row in picks], float)


def proportion(events: int, trials: int) -> Interval:
    """A rate with its Clopper-Pearson interval, which also holds when nothing happened."""
    if trials == 0:
        return Interval(np.nan)
    low = special.betaincinv(events, trials - events + 1, TAILS[0]) if events else 0.0
    high = special.betaincinv(events + 1, trials - events, TAILS[1]) if events < trials else 1.0
    return Interval(events / trials, low, high)


def chi2_band(freedom: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Where χ² ÷ its degrees of freedom lies 95 times in 100; NaN with no degrees."""
    k = np.where(np.asarray(freedom) > 0, freedom, np.nan)
    return special.chdtri(k, TAILS[1]) / k, special.chdtri(k, TAILS[0]) / k


def log_log_slope(x: ArrayLike, y: ArrayLike) -> float:
    """The least-squares exponent of y ∝ xˢ, over the points that have a logarithm."""
    with np.errstate(all="ignore"):
        logs = np.log(np.array([x, y], float))
    logs = logs[:, np.isfinite(logs).all(axis=0)]
    return np.polyfit(logs[0], logs[1], 1)[0] if logs.shape[1] > 1 else np.nan
