"""The times that labelled observations carry themselves, in an index or a `time` column."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from spf.base.arrays import Array, as_floats
from spf.base.errors import InputError
from spf.base.labels import labels_of

_WAY_OUT = (
    "Give `times` as numbers in the model's unit, such as (dates - dates[0]).total_seconds(). "
    "For one step a row, pass an array"
)


def times_of(observations: Any, measured: Sequence[str]) -> Array | None:
    """The numbers labelled `time`, if there are such, and None for one step a row.

    Dates do not say what the model's unit of time is, so they must be evenly spaced. An index of
    other numbers that may be times must count up by one.
    """
    if (stamps := _stamps(observations, measured)) is None:
        return None
    if stamps.inferred_type in ("integer", "floating", "mixed-integer-float"):
        if _is_time(stamps.name):
            return as_floats(stamps, "the observations' `time`")
        are_row_numbers = stamps.name is None and stamps.inferred_type == "integer"
        if not (are_row_numbers or (np.diff(stamps) == 1).all()):
            raise InputError(
                f"the observations' index, {stamps.name or 'of decimals'}, does not count up by "
                "one. If it holds the times, give it as `times`. For one step a row, pass an array"
            )
    elif (dates := _dates(stamps)) is not None and not _are_even(dates):
        raise InputError(f"the observations' dates do not rise in even steps. {_WAY_OUT}")
    return None


def _stamps(observations: Any, measured: Sequence[str]) -> Any:
    """The column or the index that may say when each row was measured, as a pandas Index."""
    if type(observations) is np.ndarray and not observations.dtype.names:
        return None
    if hasattr(observations, "coords"):  # of xarray
        labels, rows = list(observations.coords), list(observations.dims)[:1]
    else:
        labels, rows = list(labels_of(observations)), []
    found = [label for label in labels if _is_time(label) and label not in measured]
    for label in found + [label for label in rows if label in labels]:
        if not isinstance(observations, list | tuple) and np.ndim(observations[label]) == 1:
            import pandas

            return pandas.Index(np.asarray(observations[label]), name=label)
    return observations.index if hasattr(observations, "iloc") else None


def _is_time(label: Any) -> bool:
    return str(label).strip().casefold() == "time"


def _dates(stamps: Any) -> Any:
    import pandas

    if stamps.inferred_type == "period":
        return stamps.to_timestamp()
    if stamps.inferred_type.startswith("timedelta"):
        return pandas.to_timedelta(stamps)
    if stamps.inferred_type.startswith(("date", "string")):
        with suppress(ValueError):  # other text only names the rows
            return pandas.to_datetime(stamps, format="ISO8601")
    return None


def _are_even(dates: Any) -> bool:
    """By the clock or by the calendar, whose months and working days differ in length."""
    with warnings.catch_warnings(action="ignore"):  # pandas is changing that frequency's type
        is_regular = len(dates) < 3 or dates.inferred_freq or len(set(dates[1:] - dates[:-1])) == 1
    return bool(is_regular and dates.is_monotonic_increasing and dates.is_unique)
