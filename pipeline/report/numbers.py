"""Numbers as a reader wants them."""

import numpy as np

from pipeline.metrics.intervals import Interval
from pipeline.metrics.trust import COLLAPSED

BLANK = "–"


def number(value: float, digits: int = 3) -> str:
    if not np.isfinite(value):
        return BLANK if np.isnan(value) else str(value).replace("inf", "∞")
    return (
        f"{value:.0f}"
        if 10 ** (digits - 1) <= abs(value) < 1e6
        else f"{value:#.{digits}g}".rstrip(".")
    )


def with_interval(found: Interval, digits: int = 3) -> str:
    value, low, high = (number(x, digits) if x else "0" for x in found)
    return f"{value} [{low}, {high}]" if found.low < found.high else value


def as_consistency(found: Interval) -> str:
    """An ANEES, or what it means if it is far from 1."""
    if found.value > COLLAPSED:
        return "σ collapsed"
    if found.value > 25:
        return f"σ {rounded(found.value**0.5, 2)}× too small"
    if 1 / COLLAPSED < found.value < 1 / 25:
        return f"σ {rounded(found.value**-0.5, 2)}× too large"
    return with_interval(found)


def as_fit(found: Interval) -> str:
    """An ANIS, or what it means if it is far above 1."""
    if 25 < found.value < np.inf:
        return f"{rounded(found.value**0.5, 2):g}σ misses"
    return with_interval(found)


def rounded(value: float, digits: int = 1) -> int:
    return round(float(f"{value:.{digits}g}"))


def duration(seconds: float) -> str:
    size, unit = (1e-3, "ms") if seconds < 0.995 else (1, "s")
    return BLANK if np.isnan(seconds) else f"{float(f'{seconds / size:.2g}'):g} {unit}"
