"""Read cells as numbers or times. Where a cell could mean two things, stop and say so."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, time

import numpy as np

from spf.tables.source import Source

MISSING = {"", "nan", "-nan", "n/a", "na", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "-", "—"}
NUMBER = re.compile(
    r"""[+-]? (?: \d* | [1-9]\d{0,2} (?P<group>[.,' ]) \d{3} (?: (?P=group) \d{3} )* )
        (?: (?!(?P=group)) (?P<mark>[.,]) \d* )? (?: e[+-]?\d+ )?""",
    re.VERBOSE | re.IGNORECASE,
)
DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # is 1,234 about one, or a thousand?
CLOCK = re.compile(r"\d\d:\d\d:\d\d")


@dataclass(frozen=True)
class Column:
    heading: str
    unit: str
    header_line: int
    lines: list[int]
    cells: list[str]


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def decimal_marks(cells: Iterable[str], delimiter: str) -> set[str]:
    """The decimal marks of the numbers that leave no doubt, or else the delimiter's usual one."""
    sure = (NUMBER.fullmatch(cell) for cell in cells if not DOUBTFUL.fullmatch(cell))
    marks = {number["mark"] for number in sure if number and number["mark"]}
    return marks or {"," if delimiter == ";" else "."}


def read_numbers(source: Source, column: Column, marks: set[str]) -> np.ndarray:
    values = np.full(len(column.cells), np.nan)
    for row, (line, cell) in enumerate(zip(column.lines, column.cells, strict=True)):
        try:
            if not is_missing(cell):
                values[row] = _number(cell, marks)
        except ValueError as error:
            raise source.error(f"{cell!r} under {column.heading!r} {error}", line) from None
    return values


def _number(cell: str, marks: set[str]) -> float:
    if (doubt := DOUBTFUL.fullmatch(cell)) and marks != {doubt[1]}:
        raise ValueError(
            f"is ambiguous: {doubt[1]!r} may mark decimals or thousands. Use one decimal mark "
            f"and no thousands separators; write {cell}0 or {cell.replace(doubt[1], '')}."
        )
    number = NUMBER.fullmatch(cell)
    if number and re.match(r"[+-]?[.,]?\d", cell):
        value = float(cell.replace(number["group"] or " ", "").replace(",", "."))
        if math.isfinite(value):
            return value
    raise ValueError("is not a finite number. Leave a missing value blank, or write NaN or N/A.")


def read_times(source: Source, column: Column, marks: set[str], start: float) -> np.ndarray:
    """Numbers as they are; ISO 8601 stamps as seconds, with the earliest at `start`."""
    for line, cell in zip(column.lines, column.cells, strict=True):
        if is_missing(cell):
            raise source.error("this row has values but no time.", line)
    if NUMBER.fullmatch(column.cells[0]):
        return read_numbers(source, column, marks)

    stamps: list[datetime] = []
    for line, cell in zip(column.lines, column.cells, strict=True):
        try:
            stamps.append(_stamp(cell))
        except ValueError:
            raise source.error(
                f"cannot read the time {cell!r}. Write all times as numbers, or all in "
                "ISO 8601, like 2024-03-01T12:00:00.5.",
                line,
            ) from None
        if _form(stamps[-1]) != _form(stamps[0]):
            raise source.error(
                f"{cell!r} cannot be compared with {column.cells[0]!r}. Give every time a date "
                "and a time zone, or leave the same part out of all.",
                line,
            )
    first = stamps.index(min(stamps))
    seconds = np.array([(stamp - stamps[first]).total_seconds() for stamp in stamps])
    if stamps[0].date() == date.min and np.diff(np.sort(seconds)).max(initial=0) > 12 * 3600:
        raise source.error("these times may cross midnight. Add their dates.", column.lines[first])
    source.note(
        f"times are counted in seconds, and {column.cells[first]} is the model's start, {start:g}.",
        [column.lines[first]],
    )
    return start + seconds


def _stamp(cell: str) -> datetime:
    if CLOCK.match(cell):
        return datetime.combine(date.min, time.fromisoformat(cell))
    if cell.isdigit() or re.search(r"[T ]\d\d(:?\d\d)?[.,]", cell):
        raise ValueError  # a number, or a fraction of a minute that Python takes for seconds
    return datetime.fromisoformat(cell.upper().replace(" UTC", "Z").replace("/", "-", 2))


def _form(stamp: datetime) -> tuple[bool, bool]:
    return stamp.date() == date.min, stamp.tzinfo is None
