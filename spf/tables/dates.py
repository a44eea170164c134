"""Reads dates and times of day, in ISO 8601 or a national form. An order in doubt is refused."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import cache, partial
from itertools import pairwise
from typing import Any

from spf.tables.cells import NUMBER, Column
from spf.tables.source import Source

CLOCK = re.compile(
    r"""(?P<hour>\d\d?) : (?P<minute>\d\d) (?: : (?P<second>\d\d) (?P<fraction>[.,]\d+)? )?
        \s* (?P<half>[AP]M)? \s* (?: UTC | GMT )? (?P<zone> (?<=UTC|GMT)$ | Z | [+-][\d:]+ )?""",
    re.VERBOSE,
)
DATE = re.compile(r"(\d{1,4}|[A-Z]{3,9})([-./ 年]) ?(\d\d?|[A-Z]{3,9})[-./ ,月] ?(\d{1,4})日?")
MIDNIGHT = re.compile(r"[T ]00:00:00(\.0*)?$")
DURATION = re.compile(r"(\d+\.?\d*) ?s(?:ecs?)?|(\d+) days?,? (\d\d?):(\d\d):(\d\d\.?\d*)")
ORDERS = ["%Y %m %d", "%d %m %Y", "%d %m %y"]
ORDERS += [
    order.replace("_", m) for order in ("%d _ %Y", "%d _ %y", "_ %d %Y") for m in ("%b", "%B")
]
MONTH_FIRST = ["%m %d %Y", "%m %d %y"]  # never with points
YEAR_FIRST = "%y %m %d"  # so rare that it counts only if it brings the dates closest together
WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMS", 2)
NO_DATE = date.min, date(1900, 1, 1)  # ours, and strptime's
MICROSECOND = timedelta(microseconds=1)


def is_clock(cell: str) -> bool:
    return bool(CLOCK.fullmatch(cell.upper()))


def is_date(cell: str) -> bool:
    """Without a time of day, or at midnight as a workbook has it."""
    found = DATE.fullmatch(MIDNIGHT.sub("", cell.upper()))
    return bool(found) and _is_a_day(found)


def _is_a_day(found: Any) -> bool:
    for order in *ORDERS, *MONTH_FIRST, YEAR_FIRST:
        with suppress(ValueError):
            return bool(_day(_fields(found), order))
    return False


def is_dated(cell: str) -> bool:
    return bool(
        re.match(r"\d{8}T\d", cell) or ((parts := _split(cell.upper())) and _is_a_day(parts[0]))
    )


def joined(day: str, clock: str) -> str:
    return f"{MIDNIGHT.sub('', day)} {clock}"


def read_durations(column: Column) -> list[Decimal]:
    """In seconds, if all are written as MATLAB or pandas writes them. If not, none."""
    seconds = []
    for found in map(DURATION.fullmatch, column.cells):
        if found is None:
            return []
        terms = zip(found.groups("0"), (1, 86400, 3600, 60, 1), strict=True)
        seconds.append(sum((Decimal(number) * unit for number, unit in terms), Decimal()))
    return seconds


def read_dates(source: Source, column: Column, date_format: str | None) -> list[Decimal]:
    """The seconds since the earliest."""
    parse: Callable[[str], datetime]
    if date_format:
        parse = partial(_formatted, date_format, _padded(date_format, column.cells))
        advice = f"It does not fit table.date_format={date_format}."
    else:
        parse = partial(_stamp, _order(source, column))
        advice = (
            "Write all times as numbers, or all like 2024-03-01T12:00:00.5, or give "
            "table.date_format, as in '%d/%m/%Y %H:%M'."
        )
    stamps: list[datetime] = []
    for line, cell in zip(column.lines, column.cells, strict=True):
        try:
            stamps.append(parse(cell))
        except (ValueError, OverflowError, re.error):
            raise source.error(f"cannot read the time {cell!r}. {advice}", line) from None
        if _form(stamps[-1]) != _form(stamps[0]):
            raise source.error(
                f"{cell!r} cannot be compared with {column.cells[0]!r}. Give every time a date "
                "and a time zone, or leave the same part out of all.",
                line,
            )
    seconds = [
        Decimal((stamp - stamps[0]) // MICROSECOND).scaleb(-6) + _below_a_microsecond(cell)
        for stamp, cell in zip(stamps, column.cells, strict=True)
    ]
    rising = sorted(seconds)
    gap = max((later - now for now, later in pairwise(rising)), default=0)
    falls = any(now - later > 12 * 3600 for now, later in pairwise(seconds))
    if all(stamp.date() in NO_DATE for stamp in stamps) and (gap > 12 * 3600 or falls):
        raise source.error(
            "these times may cross midnight. Add their dates, or name their column too, as in "
            "table.time=[date,time].",
            column.lines[seconds.index(rising[0])],
        )
    return [second - rising[0] for second in seconds]


def _split(cell: str) -> tuple[re.Match, str] | None:
    """The date, and what follows it."""
    found = DATE.match(cell)
    if found and not NUMBER.fullmatch(cell) and cell[found.end() :][:1] in ("", " ", "T", ",", "_"):
        return found, cell[found.end() :].lstrip(" T,_")
    return None


def _order(source: Source, column: Column) -> str:
    """The one that all the dates fit, or any if they come to the same."""
    found = (parts[0] for cell in column.cells if (parts := _split(cell.upper())))
    marks = {_fields(each): each[2] for each in found}
    readings: dict[tuple[timedelta, ...], str] = {}
    for order in [*ORDERS, *MONTH_FIRST * ("." not in marks.values()), YEAR_FIRST]:
        with suppress(ValueError):
            days = [_day(fields, order) for fields in marks]
            gaps = tuple(day - days[0] for day in days)
            if order != YEAR_FIRST or all(_span(gaps) < _span(other) for other in readings):
                readings.setdefault(gaps, order)
    if len(readings) > 1:
        example = max(column.cells, key=len)
        formats = [repr(_format_of(example, order)) for order in readings.values()]
        raise source.error(
            f"the order of day and month in {column.cells[0]!r} is in doubt. Give "
            f"table.date_format, as {' or '.join(formats)}.",
            column.lines[0],
        )
    return next(iter(readings.values()), ORDERS[0])


def _span(gaps: tuple[timedelta, ...]) -> timedelta:
    return max(gaps) - min(gaps) if gaps else timedelta()


def _fields(found: re.Match) -> str:
    return " ".join(found.group(1, 3, 4))


@cache
def _day(fields: str, order: str) -> date:
    return datetime.strptime(fields, order).date()


def _stamp(order: str, cell: str) -> datetime:
    day, rest = NO_DATE[0], (cell := cell.upper())
    if parts := _split(cell):
        day, rest = _day(_fields(parts[0]), order), parts[1] or "00:00"
    if (clock := CLOCK.fullmatch(rest)) and (parts or clock["second"]):
        hour = int(clock["hour"])
        if clock["half"] and hour <= 12:
            hour = hour % 12 + 12 * (clock["half"] == "PM")
        zone = "Z" if clock["zone"] == "" else clock["zone"] or ""
        rest = f"{clock['minute']}:{clock['second'] or '00'}{clock['fraction'] or ''}{zone}"
        is_next_day = hour == 24 and rest.startswith("00:00")
        of_day = time.fromisoformat(f"{hour - 24 * is_next_day:02}:{rest}")
        return datetime.combine(day, of_day) + timedelta(days=is_next_day)
    if cell.isdigit() or re.search(r"[T ]\d\d(:?\d\d)?[.,]", cell):
        raise ValueError  # a number, or a fraction of a minute that Python takes for seconds
    return datetime.fromisoformat(cell.replace(" UTC", "Z").replace("/", "-", 2))


def _digits(run_of: str, cells: list[str]) -> int:
    """How many a part of a cell begins with, if several fields run together in its format."""
    if not (run := re.match(r"(%[YymdjHMSf]){2,}", run_of)):
        return 0
    longest = max(map(_leading_digits, cells))
    least = sum(WIDTHS.get(letter, 0) for letter in run[0])
    return max(least, longest + (longest == 8 and run[0] == "%H%M%S%f"))


def _leading_digits(text: str) -> int:
    return len(text) - len(text.lstrip("0123456789"))


def _padded(date_format: str, cells: list[str]) -> dict[str, str]:
    """Each cell with the zeros that a number loses, as 00:50 does in 50."""
    formats, rows = date_format.split(), [cell.split() for cell in cells]
    if any(len(row) != len(formats) for row in rows):
        return {cell: cell for cell in cells}
    widths = [_digits(each, [row[i] for row in rows]) for i, each in enumerate(formats)]
    return {
        cell: " ".join("0" * (n - _leading_digits(x)) + x for x, n in zip(row, widths, strict=True))
        for cell, row in zip(cells, rows, strict=True)
    }


def _formatted(date_format: str, padded: dict[str, str], cell: str) -> datetime:
    """A fraction of a second may be absent, or finer than strptime reads."""
    cell = padded[cell]
    if ".%f" in date_format:
        cell = re.sub(r"(\.\d{6})\d+", r"\1", cell)
        with suppress(ValueError):
            return datetime.strptime(cell, date_format.replace(".%f", ""))
    return datetime.strptime(cell, date_format)


def _format_of(cell: str, order: str) -> str:
    """What reads cells like this one, with the date in that order."""
    if (parts := _split(cell.upper())) is None:
        return order
    day, clock = order.replace(" ", parts[0][2]), CLOCK.fullmatch(parts[1])
    if clock is None:
        return day
    pieces = {"hour": "%I" if clock["half"] else "%H", "minute": "%M", "second": "%S"}
    pieces |= {"fraction": f"{(clock['fraction'] or '.')[0]}%f", "half": "%p", "zone": "%z"}
    text = parts[1]
    for name in reversed([name for name in pieces if clock[name]]):
        text = text[: clock.start(name)] + pieces[name] + text[clock.end(name) :]
    return day + cell[parts[0].end() : len(cell) - len(parts[1])] + text


def _below_a_microsecond(cell: str) -> Decimal:
    digits = re.search(r":\d\d[.,]\d{6}(\d+)", cell)
    return Decimal(f"0.000000{digits[1]}" if digits else 0)


def _form(stamp: datetime) -> tuple[bool, bool]:
    return stamp.date() == NO_DATE[0], stamp.tzinfo is None
