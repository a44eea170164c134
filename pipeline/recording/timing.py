"""Refuses a table whose times are on another scale than the scenario's own."""

from collections.abc import Sequence

import numpy as np

import spf
from spf.tables import plausibility
from spf.tables.clock import FAR_OFF
from spf.tables.columns import Table
from spf.tables.times import TableTimes


def check_all_times(
    timed: Sequence[tuple[Table, TableTimes]], scenario: spf.Scenario, built_from_frame: bool
) -> None:
    """Checks each table. Only the one of the nearest rate is held to the scenario's spacing."""
    model, own = scenario.model, scenario.times
    if built_from_frame and np.isin(own, np.concatenate([c.times for _, c in timed])).all():
        own = np.empty(0)
    ratios = [_spacing_ratio(np.unique(clock.times), np.unique(own)) for _, clock in timed]
    for index, (table, clock) in enumerate(timed):
        is_nearest = index == np.argmin(abs(np.log(ratios)))
        is_read = not table.named.keys() <= {"time", *model.inputs}
        _check_times(table, clock, model.start, own, is_nearest, is_read)


def _check_times(
    table: Table, clock: TableTimes, start: float, own: np.ndarray, has_spacing: bool, is_read: bool
) -> None:
    """Compares the table's times with the scenario's `own`, if it has any, and with its `start`.

    A table that `is_read` for more than inputs may have no row before the start.
    """
    keys, column, first = table.keys, clock.column, int(clock.times.argmin())
    times, own = np.unique(clock.times) - start, np.unique(own) - start
    time, line = column.cells[first], column.lines[first]
    model = f"the model's start, {start:g}, at which its prior holds"
    ratio = _spacing_ratio(times, own) if has_spacing else 1.0
    is_displaced = not (keys.origin or keys.interval or clock.are_dates) and _starts_off(times, own)
    written = clock.plain_numbers
    if written is not None:
        lead = written.min() - start
        is_explained = 0.5 < ratio < 2 and (keys.origin or lead <= own.max(initial=0))
        start_late = lead > 3 * np.ptp(written) and not (is_explained and len(own))
        more_keys = " table.origin=model" if is_displaced else ""
        plausibility.check_numeric_times(table, clock, start_late, more_keys)
    if times[0] < 0 and is_read:
        raise table.source.error(
            f"the time {time} is before {model}. Give table.origin=first, or set Model(start=...). "
            f"To leave out the earlier rows, give table.since={start!r}.",
            line,
        )
    is_declared = keys.model_unit or keys.interval or keys.time_unit == ["s"]
    if not is_declared and not 1 / FAR_OFF < ratio < FAR_OFF:
        if written is None:
            advice = (
                "They are counted in seconds: give the unit of the model's clock, as in "
                "table.model_unit=day, or table.model_unit=s if that is right."
            )
        else:
            advice = (
                "Give their unit, as in table.time_unit=ms, and table.model_unit unless the model "
                "counts seconds. If they are as the model counts, give table.time_unit=s."
            )
        raise table.source.error(
            f"the spacing of the times under {column} is {np.median(np.diff(times)):.4g}, and "
            f"that of the scenario's own is {np.median(np.diff(own)):.4g}. {advice}"
        )
    if is_displaced:
        expected = f", and the scenario's own times begin at {start + own[0]:g}" if len(own) else ""
        raise table.source.error(
            f"the first time, {time}, is {times[0]:.4g} after {model}{expected}. If the prior "
            "holds at this row, give table.origin=first. If the times are on the model's clock, "
            "give table.origin=model.",
            line,
        )


def _spacing_ratio(times: np.ndarray, own: np.ndarray) -> float:
    """The table's spacing over the scenario's. Rows that come in bursts do not make it finer."""
    if min(len(times), len(own)) < 2:
        return 1.0
    ratios = np.diff(times) / np.median(np.diff(own))
    return float(np.clip(1, np.median(ratios), max(np.median(ratios), np.quantile(ratios, 0.85))))


def _starts_off(times: np.ndarray, own: np.ndarray) -> bool:
    """Whether the table begins long after the scenario's times, or ends long before them."""
    if len(own) and times[0] <= 2 * own[-1]:
        return bool(own[0] > FAR_OFF * times[-1] > 0)
    steps = [np.median(np.diff(each)) for each in (times, own) if len(each) > 1]
    is_late = len(own) and times[0] > FAR_OFF * max([own[0], *steps]) > 0 and own[-1] > 0
    return bool(is_late or times[0] > 100 * np.ptp(times) > 0)
