"""Formats arrays, counts and lists for reprs and messages."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np


def format_array(values: Any) -> str:
    """Write an array on one line, to four figures, with its middle left out if it is long."""
    text = np.array2string(
        np.asarray(values),
        separator=", ",
        threshold=9,
        edgeitems=2,
        formatter={"float_kind": "{:.4g}".format},
    )
    return " ".join(text.split())


def format_count(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 run" and "1,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_list(items: Sequence[str], last: str = "and") -> str:
    """Join items as in "a, b and c"."""
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def format_estimate(value: float, std: float, low: float, high: float) -> str:
    """Write an estimate to the third digit of its `std` or, without one, the fourth of `value`."""
    unit = std if 0 < std < math.inf else abs(value) / 10 or 1.0

    def text(number: float) -> str:
        with suppress(OverflowError):  # a number near the largest float cannot be rounded up
            number = round(number, 2 - math.floor(math.log10(unit))) + 0.0
        return f"{number:.15g}"

    return f"{text(value)} ± {text(std)}, 95 % from {text(low)} to {text(high)}"
