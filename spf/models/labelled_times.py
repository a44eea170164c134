"""The times that labelled observations carry themselves, in an index or a `time` column."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from spf.base.arrays import Array, as_floats
from spf.base.errors import InputError
from spf.base.labels import labels_of

_ADVICE = (
    "Give `times` as numbers in the model's unit, such as (dates - dates[0]).total_seconds(). "
    "For one step a row, pass an array"
)


def times_of(observations: Any, measured: Sequence[str]) -> Array | None:
    """The numbers labelled `time` in the observations, or None if each row is one step.

    `measured` names the sensor's components, none of which is taken for the time. Dates do not say
    what the model's unit of time is, so they must be evenly spaced. An index of other numbers that
    may be times must count up by one.
    """
    index = _time_index(observations, measured)
    if index is None:
        return None
    if index.inferred_type in ("integer", "floating", "mixed-integer-float"):
        if _is_time(index.name):
            return as_floats(index, "the observations' `time`")
        are_row_numbers = index.name is None and index.inferred_type == "integer"
        if not (are_row_numbers or (np.diff(index) == 1).all()):
            raise InputError(
                f"the observations' index, {index.name or 'of decimals'}, does not count up by "
                "one. If it holds the times, give it as `times`. For one step a row, pass an array"
            )
    elif (dates := _dates(index)) is not None and not _are_evenly_spaced(dates):
        raise InputError(f"the observations' dates do not rise in even steps. {_ADVICE}")
    return None


def has_time(table: Any, measured: Sequence[str]) -> bool:
    """Whether a table has a column or an index named `time`."""
    index = _time_index(table, measured)
    return index is not None and _is_time(index.name)


def _time_index(observations: Any, measured: Sequence[str]) -> Any:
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


def _dates(index: Any) -> Any:
    """The index as dates or durations, or None if it holds neither."""
    import pandas

    if index.inferred_type == "period":
        return index.to_timestamp()
    if index.inferred_type.startswith("timedelta"):
        return pandas.to_timedelta(index)
    if index.inferred_type.startswith(("date", "string")):
        with suppress(ValueError):  # other text only names the rows
            return pandas.to_datetime(index, format="ISO8601")
    return None


def _are_evenly_spaced(dates: Any) -> bool:
    """Whether the dates rise in even steps, by the clock or by the calendar, as months do."""
    with warnings.catch_warnings(action="ignore"):  # pandas is changing that frequency's type
        is_regular = len(dates) < 3 or dates.inferred_freq or len(set(dates[1:] - dates[:-1])) == 1
    return bool(is_regular and dates.is_monotonic_increasing and dates.is_unique)
