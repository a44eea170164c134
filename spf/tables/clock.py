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

LIKE_A_TIME = re.compile(r"(?i)time|stamp|epoch|date|sec|zeit|^t$|^t[\W_]|^$")
PART_OF_A_DATE = re.compile(r"(?i)^(year|month|day|doy|yday|week)$|date|datum")


class Clock(NamedTuple):
    times: Array
    column: Column  # the cells that they were read from
    numbers: set[int]  # of the file's columns that those are
    is_as_written: bool  # with no key to say what the numbers are


def read_clock(table: Table, start: float) -> Clock:
    """Dates are counted in seconds, with the earliest at `start`."""
    keys, source = table.keys, table.source
    if keys.interval:
        steps = np.arange(len(table.lines)) + (keys.origin is None)
        times = start + keys.interval * float(SECONDS_PER[keys.time_unit or "s"]) * steps
        counted = Column("time", 0, "", 0, table.lines, list(map(str, times)))
        return Clock(times, counted, set(), False)
    parts = [table.find(header, "time") for header in keys.time] or _found(table)
    for part in parts:
        if blank := [
            n for n, cell in zip(part.lines, part.cells, strict=True) if cells.is_missing(cell)
        ]:
            raise source.error("this row has values but no time.", blank[0])
    column, numbers = _joined(parts), {part.number for part in parts}
    if keys.date_format or not NUMBER.fullmatch(column.cells[0]):
        seconds = dates.read_dates(source, column, keys.date_format)
    elif keys.time_unit or keys.origin:
        seconds = _converted(table, column)
        if not keys.origin and keys.time_unit != "excel":
            return Clock(np.array(seconds, float), column, numbers, False)
        earliest = min(seconds)
        seconds = [second - earliest for second in seconds]
    else:
        return Clock(
            cells.read_numbers(source, column, _marks(table, column)), column, numbers, True
        )
    if not keys.origin:
        first = seconds.index(min(seconds))
        said = f"times are counted in seconds, and {column.cells[first]} is the model's start"
        source.note(f"{said}, {start:g}.", [column.lines[first]])
    is_as_written = not (keys.time_unit or keys.date_format) and NUMBER.fullmatch(column.cells[0])
    return Clock(start + np.array(seconds, float), column, numbers, bool(is_as_written))


def _marks(table: Table, column: Column) -> set[str]:
    return replace(table, named=table.named | {"time": column}).marks


def _converted(table: Table, column: Column) -> list[Decimal]:
    """In exact arithmetic, as a float cannot hold the nanoseconds since 1970."""
    unit = table.keys.time_unit or "s"
    texts = cells.read_plainly(table.source, column, _marks(table, column))
    seconds = [Decimal(text) * SECONDS_PER[unit] for text in texts]
    if max(map(abs, seconds)) > 10**24:
        raise table.source.error(f"the times under {column} are too large to be in {unit}.")
    if unit != "excel":
        return seconds
    decimals = max(len(text.partition(".")[2]) for text in texts)  # five of a day make a second
    return [round(second, min(max(decimals - 5, 0), 3)) for second in seconds]


def _found(table: Table) -> list[Column]:
    """The column named time, or else the only one of dates; with its date, if that is apart."""

    def holding(test: Callable[[str], bool]) -> list[Column]:
        return [
            column for column in table.others if test(column.cells[0]) and test(column.cells[-1])
        ]

    clocks, days = holding(dates.is_clock), holding(dates.is_date)
    if (column := table.named.get("time")) is None:
        named_t = [c for c in table.others if headings.match(c.heading, ["t"])]
        candidates = (clocks if days else []) or holding(dates.is_dated) or clocks or named_t
        if len(candidates) != 1:
            raise _no_time(table, candidates)
        table.source.note(f"took {(column := candidates[0])} for the time. Set table.time if not.")
    if dates.is_clock(column.cells[0]) and len(days) == 1:
        return [days[0], column]
    if (
        dates.is_date(column.cells[0])
        and all(map(dates.is_date, column.cells))
        and len(clocks) == 1
    ):
        return [column, clocks[0]]
    if not dates.is_dated(column.cells[0]):
        _check_for_lost_dates(table, column, days)
    return [column]


def _check_for_lost_dates(table: Table, column: Column, days: list[Column]) -> None:
    """A time of day, in any form, must not be read without a date that changes."""
    named = [each for each in table.others if PART_OF_A_DATE.search(each.heading)]
    for other in [each for each in days + named if len(set(each.cells)) > 1][:1]:
        advice = (
            f"table.time=[{other.heading},{column.heading}], with a table.date_format if need be"
        )
        if dates.is_clock(column.cells[0]):
            cause = f"{column} is a time of day, and {other} may be its date. Give {advice}."
            raise table.source.error(cause, column.header_line)
        if NUMBER.fullmatch(column.cells[0]):
            times = cells.read_numbers(table.source, column, _marks(table, column))
            if (np.diff(times) < 0).any() and (np.diff(times) > 0).any():
                table.source.doubt(f"if {column} starts again with each {other}, give {advice}.")


def _joined(parts: list[Column]) -> Column:
    rows = zip(*(part.cells for part in parts), strict=True)
    if len(parts) == 1:
        return parts[0]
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
