"""Finds a table's times, and counts them on a model's clock."""

import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from spf.arrays import Array
from spf.tables import cells, dates, headings
from spf.tables.cells import NUMBER, Column
from spf.tables.columns import Table
from spf.tables.keys import SECONDS_PER

LIKE_A_TIME = re.compile(r"(?i)time|stamp|epoch|date|(?<!arc)sec|zeit|year|jd$|^t$|^t[\W_]|^$")
DATE_WORDS = {"date", "datum", "data", "fecha", "day", "tag", "jour", "dia", "ymd", "日付", "日期"}
PARTS_OF_A_DATE = DATE_WORDS - {"data", "tag"} | {"year", "month", "doy", "yday", "week"}
CLOCK_WORDS = {"time", "clock", "hour", "hms", "utc", "gmt", "zeit", "uhrzeit", "heure", "hora"}


class Clock(NamedTuple):
    times: Array
    column: Column  # the cells that they were read from
    numbers: set[int]  # of the file's columns that those are
    is_as_written: bool  # with no key to say what the numbers are


def read_clock(table: Table, start: float) -> Clock:
    """Dates are counted in seconds, with the earliest at `start`."""
    if (keys := table.keys).interval:
        steps = np.arange(len(table.lines)) + np.searchsorted(table.blanks, table.lines)
        interval = keys.interval * float(SECONDS_PER[(keys.time_unit or ["s"])[0]])
        times = start + interval * (steps + (keys.origin is None))
        return Clock(
            times, Column("time", 0, "", 0, table.lines, list(map(str, times))), set(), False
        )
    parts = [table.find(header, "time") for header in keys.time] or _found(table)
    for part in parts:
        if (blank := [*map(cells.is_missing, part.cells), True].index(True)) < len(part.cells):
            raise table.source.error("this row has values but no time.", part.lines[blank])
    column, numbers = _joined(parts), {part.number for part in parts}
    is_numeric = not keys.date_format and all(NUMBER.fullmatch(part.cells[0]) for part in parts)
    is_as_written = is_numeric and not keys.time_unit
    if is_as_written and len(parts) == 1 and not keys.origin:
        times = cells.read_numbers(table.source, column, _marks(table, column))
        return Clock(times, column, numbers, True)
    if is_numeric:
        seconds, is_dated = _summed(table, parts), "excel" in keys.time_unit
    elif durations := dates.read_durations(column):
        seconds, is_dated = durations, False
    else:
        seconds, is_dated = dates.read_dates(table.source, column, keys.date_format), True
    if not (is_dated or keys.origin):
        return Clock(np.array(seconds, float), column, numbers, False)
    first = seconds.index(earliest := min(seconds))
    if not keys.origin:
        said = f"times are counted in seconds, and {column.cells[first]} is the model's start"
        table.source.note(f"{said}, {start:g}.", [column.lines[first]])
    times = start + np.array([second - earliest for second in seconds], float)
    return Clock(times, column, numbers, is_as_written)


def _marks(table: Table, column: Column) -> set[str]:
    return replace(table, named=table.named | {"time": column}).marks


def _summed(table: Table, parts: list[Column]) -> list[Decimal]:
    if len(units := table.keys.time_unit or ["s"]) < len(parts):
        raise table.source.error(
            "say how these numbers make a time: by table.date_format, as in '%Y %j %H%M', or by "
            "a unit for each, as in table.time_unit=[week,s]."
        )
    terms = (_converted(table, part, unit) for part, unit in zip(parts, units, strict=True))
    return [sum(row, Decimal()) for row in zip(*terms, strict=True)]


def _converted(table: Table, column: Column, unit: str) -> list[Decimal]:
    """In exact arithmetic, as a float cannot hold the nanoseconds since 1970."""
    if table.keys.time_unit and column.unit in SECONDS_PER.keys() - {unit}:
        table.source.doubt(f"{column} is taken to be in {unit}, as table.time_unit says.")
    texts = cells.read_plainly(table.source, column, _marks(table, column))
    seconds = [Decimal(text) * SECONDS_PER[unit] for text in texts]
    if max(map(abs, seconds)) > 10**24:
        raise table.source.error(f"the times under {column} are too large to be in {unit}.")
    if unit != "excel":
        return seconds
    decimals = max(len(text.partition(".")[2]) for text in texts)  # five of a day make a second
    return [round(second, min(max(decimals - 5, 0), 3)) for second in seconds]


def _found(table: Table) -> list[Column]:
    """The column named time, or else the only one of dates; with its other half, if it has one."""

    def holding(test: Callable[[str], bool]) -> list[Column]:
        return [each for each in table.others if test(each.cells[0]) and test(each.cells[-1])]

    clocks, days = holding(dates.is_clock), holding(dates.is_date)
    if (column := table.named.get("time")) is None:
        named_t = [each for each in table.others if headings.match(each.heading, ["t"])]
        if len(candidates := holding(dates.is_dated) or clocks or named_t) != 1:
            raise _no_time(table, candidates)
        column = candidates[0]
    if dates.is_clock(column.cells[0]):
        parts = [*(day for day in days if _words(day) & DATE_WORDS or not day.heading), column]
    elif all(map(dates.is_date, column.cells)):
        repeats = len(set(column.cells)) < len(column.cells) and "time" not in table.named
        parts = [column, *(clock for clock in clocks if _words(clock) & CLOCK_WORDS or repeats)]
    else:
        parts = [column]
    if len(parts) > 2 and "time" not in table.named:
        raise _no_time(table, parts)
    if len(parts) != 2:
        parts = [column]
        if not dates.is_dated(column.cells[0]):
            _check_for_lost_dates(table, column, days)
    if parts != [table.named.get("time")]:
        taken = " with ".join(map(str, parts))
        table.source.note(f"took {taken} for the time. If that is wrong, give table.time.")
    return parts


def _words(column: Column) -> set[str]:
    return {word.casefold() for word in re.findall(r"[A-Z]?[^\W\dA-Z_]+|[A-Z]+", column.heading)}


def _check_for_lost_dates(table: Table, column: Column, days: list[Column]) -> None:
    """A time of day, in any form, must not be read without a date that changes."""
    named = [each for each in table.others if _words(each) & PARTS_OF_A_DATE]
    for other in [each for each in named + days if len(set(each.cells)) > 1][:1]:
        cause = (
            f"if {column} starts again with each {other}, give table.time=[{other.heading},"
            f"{column.heading}], with their units or their format. If not, give "
            f"table.time={column.heading}."
        )
        if dates.is_clock(column.cells[0]) and other in named:
            raise table.source.error(cause, column.header_line)
        if NUMBER.fullmatch(column.cells[0]):
            steps = np.diff(cells.read_numbers(table.source, column, _marks(table, column)))
            if (steps >= 0).all() or (steps <= 0).all():
                return
        table.source.doubt(cause)


def _joined(parts: list[Column]) -> Column:
    if len(parts) == 1:
        return parts[0]
    rows = zip(*(part.cells for part in parts), strict=True)
    texts = [dates.joined(first, " ".join(rest)) for first, *rest in rows]
    return replace(parts[-1], unit="", cells=texts)


def _no_time(table: Table, candidates: list[Column]) -> Exception:
    likely = candidates or [c for c in table.others if LIKE_A_TIME.search(c.heading)]
    choices = " or ".join(f"table.time={c.heading or c.number}" for c in likely[:4])
    return table.lacks(
        "time",
        f"Name the column that has the times, as in {choices or 'table.time=NAME'}, and its "
        "table.time_unit if that is not the model's. If the rows are evenly spaced and have no "
        "times, give table.interval.",
    )
