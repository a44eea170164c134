"""Finds a table's times, and counts them on a model's clock."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas

from spf.base.arrays import Array
from spf.tables import cells, dates, headings, zones
from spf.tables.cells import Column, HiddenFraction
from spf.tables.columns import Table
from spf.tables.keys import SECONDS_PER

LIKE_A_TIME = re.compile(r"(?i)time|stamp|epoch|date|(?<!arc)sec|zeit|year|jd$|^t$|^t[\W_]|^$")
DATE_WORDS = {"date", "datum", "data", "fecha", "day", "tag", "jour", "dia", "ymd", "日付", "日期"}
PARTS_OF_A_DATE = DATE_WORDS - {"data", "tag"} | {"year", "month", "doy", "yday", "week"}
TIME_OF_DAY_WORDS = {
    "time",
    "clock",
    "hour",
    "hms",
    "utc",
    "gmt",
    "zeit",
    "uhrzeit",
    "heure",
    "hora",
}
ELAPSED = r"\d{1,6}:\d\d:\d\d\.?\d*"
# A duration as MATLAB or pandas writes it.
DURATION = rf"\d{{1,9}}(\.\d*)? ?s(ecs?)?|\d{{1,5}} days?,? {ELAPSED}"


class TableTimes(NamedTuple):
    """The `times` of a table's rows on the model's clock, and what they were read from."""

    times: Array
    column: Column  # which joins the file's columns, if there are several
    column_numbers: set[int]  # of the file's columns
    plain_numbers: Array | None = None  # the cells, if they are numbers and no key gives their unit
    are_dates: bool = False
    origin: Decimal | None = None  # the time of the row that is at the start, if one is put there
    kind: str = "numbers on the model's clock"  # only times of one kind can be compared


def read_times(table: Table, start: float) -> TableTimes:
    """Reads the times, in the model's unit if theirs is known. The earliest date is at `start`."""
    keys, source = table.keys, table.source
    unit = SECONDS_PER[keys.model_unit or "s"]
    if keys.interval:
        steps = np.arange(len(table.lines)) + np.searchsorted(table.blanks, table.lines)
        scale = float(SECONDS_PER[keys.time_unit[0]] / unit) if keys.time_unit else 1
        times = start + keys.interval * scale * (steps + (keys.origin != "first"))
        return TableTimes(times, Column("time", 0, "", 0, table.lines, times.tolist()), set())
    parts = [table.find(header, "time") for header in keys.time] or _find_time_columns(table)
    parts = [table.checked(part, is_time=True) for part in parts]
    for part in parts:
        for line, value in zip(part.lines, part.values, strict=True):
            if cells.is_missing(value):
                raise source.error("this row has values but no time.", line)
    column, plain_numbers, are_dates = _join_columns(parts), None, False
    kind = "counted from the first row"
    if keys.date_format is None and all(cells.is_number(part.values[0]) for part in parts):
        elapsed, are_dates = _sum_in_seconds(table, parts), "excel" in keys.time_unit
        kind = "Excel's days" if are_dates else kind
        if not keys.time_unit:
            plain_numbers, unit = np.array(elapsed, float), Decimal(1)
    elif _are_durations(column, keys.origin):
        elapsed = _durations_in_seconds(pandas.to_timedelta(list(map(_duration, column.values))))
    else:
        try:
            (elapsed, kind), are_dates = _dates_in_seconds(table, column), True
        except (OverflowError, NotImplementedError):  # at the ends of pandas' range of dates
            raise source.error(f"the dates under {column} are too far apart.") from None
    is_anchored = are_dates or keys.origin == "first"
    origin, start_at = (min(elapsed), start) if is_anchored else (Decimal(), 0)
    times = start_at + np.array([(each - origin) / unit for each in elapsed], float)
    clock = TableTimes(times, column, {part.number for part in parts}, plain_numbers, are_dates)
    return clock._replace(origin=origin, kind=kind) if is_anchored else clock


def _are_durations(column: Column, origin: str | None = None) -> bool:
    """Whether the cells are durations. A workbook may give those of under a day as times of day."""
    if any(isinstance(value, timedelta) for value in column.values):
        return all(isinstance(value, timedelta | time) for value in column.values)
    form = f"{DURATION}|{ELAPSED}" if origin == "model" else DURATION
    return all(re.fullmatch(form, cell) for cell in column.cells)


def _duration(value: Any) -> timedelta | str:
    return value if isinstance(value, timedelta) else str(value).removesuffix("ecs")


def _durations_in_seconds(spans: pandas.TimedeltaIndex | pandas.DatetimeIndex) -> list[Decimal]:
    return [Decimal(count) * SECONDS_PER[spans.unit] for count in spans.asi8.tolist()]


def _dates_in_seconds(table: Table, column: Column) -> tuple[list[Decimal], str]:
    """Parses dates or times of day into seconds since 1970, and says which kind they are."""
    source, keys, first = table.source, table.keys, column.values[0]
    if hasattr(first, "calendar"):  # NetCDF's, which need not be Gregorian
        epoch = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        counts = [(value - epoch) // timedelta(microseconds=1) for value in column.values]
        return [
            count * SECONDS_PER["us"] for count in counts
        ], f"dates of the {first.calendar} calendar"
    stamps = dates.read_dates(source, column, keys.date_format)
    if stamps.tz is None and keys.time_zone:
        stamps = zones.localized(source, column, stamps, keys.time_zone)
    elif stamps.tz is None and not column.words & {"utc", "gmt"}:
        zones.check_summer_time(source, column, stamps)
    is_undated = (stamps.date == date(1900, 1, 1)).all()
    if is_undated and stamps.sort_values().diff().max() > timedelta(hours=12) and not keys.order:
        raise source.error(
            "these times may cross midnight. Add their dates, or name their column too, as in "
            "table.time=[date,time]. If they are all of one day, give table.order=any.",
            column.lines[stamps.argmin()],
        )
    kind = "times of day" if is_undated else "dates"
    return _durations_in_seconds(
        stamps
    ), f"{kind} {'without' if stamps.tz is None else 'with'} a zone"


def _sum_in_seconds(table: Table, parts: list[Column]) -> list[Decimal]:
    """Adds up numeric columns, such as a week and its seconds, in seconds."""
    units = table.keys.time_unit or ["s"]
    if len(units) < len(parts):
        raise table.source.error(
            "say how these numbers make a time: by table.date_format, as in '%Y %j %H%M', or by "
            "a unit for each, as in table.time_unit=[week,s]."
        )
    terms = (
        _numbers_in_seconds(table, part, unit) for part, unit in zip(parts, units, strict=True)
    )
    return [sum(row, Decimal()) for row in zip(*terms, strict=True)]


def _numbers_in_seconds(table: Table, column: Column, unit: str) -> list[Decimal]:
    """Converts numbers to seconds exactly, as a float cannot hold the nanoseconds since 1970."""
    source = table.source
    if table.keys.time_unit and column.unit in SECONDS_PER.keys() - {unit}:
        source.note(f"{column} is taken to be in {unit}, as table.time_unit says.")
    if any(isinstance(value, timedelta) for value in column.values):
        raise source.error(f"{column} mixes durations with numbers. Give its cells one format.")
    marks = replace(table, named=table.named | {"time": column}).marks
    numbers = [Decimal(cells.text(n)) for n in cells.read_exactly(source, column, marks)]
    seconds = [number * SECONDS_PER[unit] for number in numbers]
    if max(map(abs, seconds)) > 10**24:
        raise source.error(f"the times under {column} are too large to be in {unit}.")
    if unit == "day" and HiddenFraction in map(
        type, column.values
    ):  # pandas cuts the days to 16 digits
        return [round(second, 6) for second in seconds]
    if unit != "excel":
        return seconds
    decimals = max(len(str(number).partition(".")[2]) for number in numbers)
    return [round(second, min(max(decimals - 5, 0), 3)) for second in seconds]  # 1e-5 day is 1 s


def _find_time_columns(table: Table) -> list[Column]:
    """The column named time, or else the only one of dates, with the date or time that it lacks."""

    def holding(test: Callable[[str], bool]) -> list[Column]:
        return [c for c in table.others if all(test(cells.text(c.values[i])) for i in (0, -1))]

    clocks, days = holding(dates.is_time_of_day), holding(dates.is_date)
    if (column := table.named.get("time")) is None:
        named_t = [each for each in table.others if headings.match(each.heading, ["t"])]
        candidates = holding(dates.has_date) or clocks or named_t
        if len(candidates) != 1:
            raise _no_time_error(table, candidates)
        column = candidates[0]
    if dates.is_time_of_day(column.cells[0]):
        parts = [*(day for day in days if day.words & DATE_WORDS or not day.heading), column]
    elif all(map(dates.is_date, set(column.cells))):
        repeats = len(set(column.cells)) < len(column.cells) and "time" not in table.named
        parts = [column, *(clock for clock in clocks if clock.words & TIME_OF_DAY_WORDS or repeats)]
    else:
        parts = [column]
    if len(parts) > 2 and "time" not in table.named:
        raise _no_time_error(table, parts)
    if len(parts) != 2:
        parts = [column]
        if not dates.has_date(column.cells[0]):
            _check_for_lost_dates(table, column, days)
    if parts != [table.named.get("time")]:
        taken = " with ".join(map(str, parts))
        table.source.note(f"took {taken} for the time. If that is wrong, give table.time.")
    return parts


def _check_for_lost_dates(table: Table, column: Column, days: list[Column]) -> None:
    """Refuses times that may start again each day, beside a column of dates that changes."""
    named = [each for each in table.others if each.words & PARTS_OF_A_DATE]
    changing = [each for each in named + days if len(set(each.cells)) > 1]
    if not changing or _are_durations(column) or table.keys.order:
        return
    if cells.is_number(column.values[0]):
        times = cells.read_exactly(table.source, column, table.marks)
        if times in (sorted(times), sorted(times, reverse=True)):
            return
    raise table.source.error(
        f"if {column} starts again with each {changing[0]}, give table.time=[{changing[0].heading},"
        f"{column.heading}], with their units or their format. If not, give table.order=any.",
        column.header_line,
    )


def _join_columns(parts: list[Column]) -> Column:
    if len(parts) == 1:
        return parts[0]
    rows = zip(*(part.values for part in parts), strict=True)
    return replace(parts[-1], unit="", values=[_join_cells(*row) for row in rows])


def _join_cells(day: Any, *rest: Any) -> datetime | str:
    match day, *rest:
        case date(), time() as clock:
            return datetime.combine(day, clock)
        case date(), timedelta() as span:
            return datetime.combine(day, time()) + span
    return " ".join([dates.MIDNIGHT.sub("", cells.text(day)), *map(cells.text, rest)])


def _no_time_error(table: Table, candidates: list[Column]) -> Exception:
    likely = candidates or [c for c in table.others if LIKE_A_TIME.search(c.heading)]
    choices = " or ".join(f"table.time={c.heading or c.number}" for c in likely[:4])
    return table.missing_column_error(
        "time",
        f"Name the column that has the times, as in {choices or 'table.time=NAME'}, and its "
        "table.time_unit if that is not the model's. If the rows are evenly spaced and have no "
        "times, give table.interval.",
    )
