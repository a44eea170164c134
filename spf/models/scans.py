"""The data of a model with `Clutter`, in which a step has any number of detections.

A step's observation is then an array (rows, m), and a run's is (steps, rows, m). Each sensor fills
its own columns from the first row down, and the rest is NaN. A scan that found nothing has `EMPTY`
in its first row, which tells it from no scan.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array, as_floats
from spf.base.errors import InputError
from spf.base.labels import by_name, columns_of
from spf.models.labelled_times import has_time
from spf.models.logs import Log, are_frames, logs_of, merged
from spf.models.sensor_suite import EMPTY, SensorSuite
from spf.models.series import Series, checked_input_table, checked_series, checked_times

MAX_NUMBERS = 10**9  # of a run's scans, once each is as long as the longest


def checked_scan(observation: Any, sensors: SensorSuite) -> Array:
    """One step's observation as (rows, m). With several sensors, it may be a dict by name."""
    if observation is None:
        return np.full((1, sensors.size), np.nan)
    if isinstance(observation, Mapping) and observation.keys() <= sensors.keys():
        own = {key: _rows(rows, sensors[key].names or ()) for key, rows in observation.items()}
        scan = np.full((max([1, *map(len, own.values())]), sensors.size), np.nan)
        for key, rows in own.items():
            scan[: len(rows), sensors.columns[key]] = rows
        return scan
    return _rows(observation, sensors.names)


def _rows(given: Any, names: Sequence[str]) -> Array:
    if given is None:
        return np.empty((0, len(names)))
    rows = as_floats(by_name(given, names, "a scan"), "a scan")
    if not rows.size:
        return np.full((1, len(names)), EMPTY)
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1) if len(names) == 1 else rows.reshape(1, -1)
    if rows.ndim != 2 or rows.shape[1] != len(names):
        raise InputError(
            f"a scan must have shape (detections, {len(names)}), for {list(names)}, but has shape "
            f"{rows.shape}"
        )
    return rows


def stacked(arrays: Sequence[Array]) -> Array:
    """Scans (rows, m), or runs of them, along a new first axis, each padded with NaN."""
    *leading, _, size = arrays[0].shape
    shape = len(arrays), *leading, max(array.shape[-2] for array in arrays), size
    if np.prod(shape, dtype=float) > MAX_NUMBERS:
        raise InputError(
            f"{shape[0]:,} scans of up to {shape[-2]:,} detections are over {MAX_NUMBERS:,} "
            "numbers: give them to `step` one at a time"
        )
    whole = np.full(shape, np.nan)
    for own, array in zip(whole, arrays, strict=True):
        own[..., : array.shape[-2], :] = array
    return whole


def as_list(scans: Array, times: Array, sensors: SensorSuite) -> list[Any]:
    """A run's scans as a user gives them: for each step an array, or a dict of them, or None."""
    steps = list(map(sensors.readings, scans, times))
    return steps if len(sensors) > 1 else [next(iter(step.values()), None) for step in steps]


def checked_scans(
    observations: Any,
    times: ArrayLike | None,
    inputs: Any,
    start: float,
    sensors: SensorSuite,
    input_names: Sequence[str],
) -> Series:
    """`Model.checked_data`, from a scan for each step or from tables with a row a detection."""
    series = _series(observations, times, inputs, start, sensors, input_names)
    for scan, time in zip(series.observations, series.times.tolist(), strict=True):
        sensors.readings(scan, time)
    return series


def _series(
    observations: Any,
    times: ArrayLike | None,
    inputs: Any,
    start: float,
    sensors: SensorSuite,
    input_names: Sequence[str],
) -> Series:
    names = sensors.names
    if columns_of(observations) and times is None and has_time(observations, names):
        observations = [observations]
    if are_frames(observations) and has_time(observations[0], names) and times is None:
        frames = [*observations, *([] if inputs is None else [inputs])]
        logs = [
            with_empty_scans(log, sensors, input_names)
            for log in logs_of(frames, [*names, *input_names])
        ]
        table, at, inputs = merged(logs, names, input_names, start)
        given = checked_input_table(inputs, input_names, len(at)) if input_names else None
        return _by_time(Series(table, checked_times(at, start), given))
    if columns_of(observations) or getattr(observations, "shape", ())[1:] == (len(names),):
        series = checked_series(observations, times, inputs, start, names, input_names)
        if columns_of(observations) and not input_names:
            columns = dict(zip(names, series.observations.T, strict=True))
            marked = with_empty_scans(Log(series.times, columns), sensors).columns
            series = series._replace(observations=np.column_stack(list(marked.values())))
        return _by_time(series)
    if not isinstance(observations, list | tuple | np.ndarray):
        raise InputError("with Clutter, `observations` must be a list with a scan for each step")
    scans = stacked([checked_scan(each, sensors) for each in [*observations, None]])
    numbers = np.arange(len(observations), dtype=float)  # inputs may add steps between these
    series = checked_series(numbers, times, inputs, start, ["scan"], input_names)
    chosen = np.nan_to_num(series.observations[:, 0], nan=-1).astype(int)
    return series._replace(observations=scans[chosen])


def with_empty_scans(log: Log, sensors: SensorSuite, input_names: Sequence[str] = ()) -> Log:
    """The log with `EMPTY` for its cluttered sensors, in each row without a reading or input."""
    others = {*sensors.names, *input_names} & log.columns.keys()
    is_blank = np.isnan([log.columns[name] for name in others]).all(axis=0)
    cluttered = {name for key in sensors.cluttered for name in sensors[key].names or ()}
    marked = {k: np.where(is_blank, EMPTY, log.columns[k]) for k in cluttered & log.columns.keys()}
    return Log(log.times, {**log.columns, **marked})


def by_time(table: Array, times: Array) -> tuple[Array, Array]:
    """The rows that share each time, as (times, rows, columns), and the first row of each."""
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf))
    return stacked(np.split(table, firsts[1:]))[: len(firsts)], firsts


def _by_time(series: Series) -> Series:
    scans, firsts = by_time(series.observations, series.times)
    inputs = None if series.inputs is None else series.inputs[firsts]
    return Series(scans, series.times[firsts], inputs)
