"""Numbers as text, for tables and sentences."""

import numpy as np

from pipeline.metrics.intervals import Interval
from pipeline.metrics.verdict.trust import COLLAPSED_ANEES

BLANK = "–"
FAR_FROM_ONE = 25  # an ANEES or an ANIS beyond this factor is shown as a ratio of deviations


def format_number(value: float, digits: int = 3) -> str:
    """With at least so many significant digits, and with no exponent below a million."""
    if not np.isfinite(value):
        return BLANK if np.isnan(value) else str(value).replace("inf", "∞")
    if 10 ** (digits - 1) <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def format_interval(interval: Interval, digits: int = 3) -> str:
    """As in "1.20 [1.10, 1.35]", or the value alone if it has no limits."""
    value, low, high = (format_number(x, digits) if x else "0" for x in interval)
    return f"{value} [{low}, {high}]" if interval.low < interval.high else value


def format_anees(anees: Interval) -> str:
    """An ANEES, or what it means if it is far from 1."""
    if anees.value > COLLAPSED_ANEES:
        return "σ collapsed"
    if anees.value > FAR_FROM_ONE:
        return f"σ {round_to_digits(anees.value**0.5, 2)}× too small"
    if 1 / COLLAPSED_ANEES < anees.value < 1 / FAR_FROM_ONE:
        return f"σ {round_to_digits(anees.value**-0.5, 2)}× too large"
    return format_interval(anees)


def format_anis(anis: Interval) -> str:
    """An ANIS, or what it means if it is far above 1."""
    if FAR_FROM_ONE < anis.value < np.inf:
        return f"{round_to_digits(anis.value**0.5, 2):g}σ innovations"
    return format_interval(anis)


def format_seconds(seconds: float) -> str:
    size, unit = (1e-3, "ms") if seconds < 0.995 else (1, "s")
    return BLANK if np.isnan(seconds) else f"{float(f'{seconds / size:.2g}'):g} {unit}"


def round_to_digits(value: float, digits: int = 1) -> int:
    """The nearest whole number with at most so many significant digits."""
    return round(float(f"{value:.{digits}g}"))


def with_unit(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text
