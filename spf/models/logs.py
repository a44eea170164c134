"""Merges logs that each have times of their own, such as an IMU's and a GPS receiver's."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array, as_floats
from spf.base.errors import InputError
from spf.base.labels import columns_of, same_names
from spf.models.labelled_times import has_time, times_of


class Log(NamedTuple):
    """A table's `times`, and its `columns` by the model's names."""

    times: Array
    columns: Mapping[str, Array]


def are_frames(given: Any) -> bool:
    """Whether it is a list of tables with labelled columns, and not one of rows."""
    if not (isinstance(given, list | tuple) and given):
        return False
    return any(np.ndim(column) > 0 for column in columns_of(given[0]).values())


def logs_of(frames: Sequence[Any], names: Sequence[str]) -> list[Log]:
    """The frames as logs. Each of the `names` must head a column in just one of them."""
    tables, logs = list(map(columns_of, frames)), []
    labels = [label for table in tables for label in table]
    chosen = {name: same_names(name, labels) for name in names}
    for name, found in chosen.items():
        if not found:
            raise InputError(f"no frame has a column {name!r}. Their columns are {labels}")
        if len(found) > 1:
            raise InputError(
                f"{len(found)} columns could be {name!r}: rename or drop all but one, or join "
                "the parts of one log with pandas.concat"
            )
    for number, (frame, table) in enumerate(zip(frames, tables, strict=True), 1):
        own = {name: label for name, (label,) in chosen.items() if label in table}
        if not own:
            raise InputError(f"frame {number} has none of the model's columns, {list(names)}")
        times = times_of(frame, names) if has_time(frame, names) else None
        if times is None or not np.isfinite(times).all():
            raise InputError(
                f"frame {number} needs a column `time`, with a number in the model's unit in each "
                "row. For dates, write (dates - epoch).dt.total_seconds(), with one epoch for all"
            )
        columns = {name: as_floats(table[label], f"{label!r}") for name, label in own.items()}
        if any(column.shape != times.shape for column in columns.values()):
            raise InputError(f"the columns of frame {number} differ in length from its `time`")
        logs.append(Log(times, columns))
    return logs


def merged(
    logs: Sequence[Log], measured: Sequence[str], inputs: Sequence[str], start: float
) -> tuple[Array, Array, Array]:
    """The observations, the times and the inputs, with a step for each time of any log.

    A time that repeats within a log gives a further step. A row of inputs holds over the interval
    that ends at its time, so a step within that interval gets it too, and a row from before the
    `start` is dropped. A row without any input is passed over. After the last, the inputs are NaN.
    """
    keys = [np.rec.fromarrays([log.times, _repeats(log.times)]) for log in logs]
    steps = np.unique(np.concatenate(keys))
    times = steps["f0"].astype(float)
    observations, held = (np.full((len(steps), len(names)), np.nan) for names in (measured, inputs))
    for log, key in zip(logs, keys, strict=True):
        rows = steps.searchsorted(key)
        for name in log.columns.keys() & set(measured):
            observations[rows, measured.index(name)] = log.columns[name]
        if own := [name for name in inputs if name in log.columns]:
            values = np.column_stack([log.columns[name] for name in own])
            held[:, [inputs.index(name) for name in own]] = _held(times, rows, values)
    kept = (times >= start) | ~np.isnan(observations).all(axis=1)
    return observations[kept], times[kept], held[kept]


def _repeats(times: Array) -> Array:
    """For each row, how many earlier ones have its time."""
    order, repeats = times.argsort(kind="stable"), np.empty(len(times), int)
    repeats[order] = np.arange(len(times)) - times[order].searchsorted(times[order])
    return repeats


def _held(times: Array, rows: Array, values: Array) -> Array:
    """The inputs at every step, from their `values` at the steps `rows`."""
    kept = np.flatnonzero(~np.isnan(values).all(axis=1))
    kept = kept[rows[kept].argsort()]
    rows, values = rows[kept], np.vstack([values[kept], np.full(values.shape[1], np.nan)])
    following = times[rows].searchsorted(times)
    following[rows] = np.arange(len(rows))
    return values[following]
