"""Finds the format of dates and times of day, by which pandas parses them."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import TYPE_CHECKING

from spf.tables.cells import NUMBER, Column
from spf.tables.source import Source

if TYPE_CHECKING:
    from pandas import DatetimeIndex

DATE = re.compile(
    r"(\d{1,4}|[A-Z]{3,9})([-./ 年] ?)(\d\d?|[A-Z]{3,9})([-./ ,月] ?)(\d{1,4})(日?(?:[ T,_]+|$))"
)
TIME_OF_DAY = re.compile(r"(?i)\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([AP]M)?\s*(UTC|GMT)?(Z|[+-][\d:]+)?")
MIDNIGHT = re.compile(r"[T ]00:00:00(\.0*)?$")
ORDERS = ["%Y %m %d", "%d %m %Y", "%d %m %y", "%d %b %Y", "%d %b %y", "%b %d %Y"]
ORDERS += [order.replace("%b", "%B") for order in ORDERS[3:]]
MONTH_FIRST = ["%m %d %Y", "%m %d %y"]  # never with points
YEAR_FIRST = "%y %m %d"  # so rare that it counts only if it brings the dates closest together
DIRECTIVES = {  # for the parts of a time of day, in the order in which they are replaced
    r"(Z|[+-]\d\d:?\d\d)$": "%z",
    r"\d\d?": "%H",
    r"(?<=%H)(:?)\d\d": r"\1%M",
    r"(?<=%M)(:?)\d\d": r"\1%S",
    r"(?<=%S[.,])\d+": "%f",
    r"%H(.*)[AP]M": r"%I\1%p",
}
SPELLINGS = {  # what pandas reads in place of what people write
    "(UTC|GMT)$": "Z",
    "UTC|GMT": "",
    r"(:\d\d[.,\d ]*[+-]\d\d)$": r"\1:00",
    r"(?<![\d:])(0?0:[\d:.,]+(?= ?A)|(?:1[3-9]|2\d):[\d:.,]+(?= ?P)) ?[AP]M": r"\1",
}
END_OF_DAY = re.compile(r"(?<![\d:+-])24(?=:00)")
WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMS", 2)
ZEROS = str.maketrans("123456789", "0" * 9)


def is_time_of_day(cell: str) -> bool:
    return bool(TIME_OF_DAY.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Whether it is a day with no time of day, or at midnight as a workbook has it."""
    return bool(DATE.fullmatch(MIDNIGHT.sub("", cell.upper()))) and has_date(cell)


def has_date(cell: str) -> bool:
    """Whether it begins with a date."""
    if found := _date_in(cell.upper()):
        return any(_parse_days([found], order) for order in (*ORDERS, *MONTH_FIRST, YEAR_FIRST))
    return bool(re.match(r"\d{8}[T ]\d", cell))


def read_dates(source: Source, column: Column, date_format: str | None) -> "DatetimeIndex":
    """Parses dates, into UTC if they have offsets. A time of day alone falls on 1900-01-01.

    Cells with the same pattern of digits share a format, so pandas parses each such group at once.
    """
    import pandas

    if all(isinstance(value, date) for value in column.values):
        return pandas.to_datetime(column.values, utc=bool(getattr(column.values[0], "tzinfo", 0)))
    cells = pandas.Series(column.cells, column.lines)
    has_hours = "%H:%M" in date_format if date_format else True
    texts = cells.str.replace(END_OF_DAY, "00" if has_hours else "24", regex=True)
    days = pandas.to_timedelta((texts != cells).astype(int), "D")
    if date_format:
        texts[:] = _zero_padded(date_format, list(texts))
        advice = f"It does not fit table.date_format={date_format}."
    else:
        texts = texts.str.upper()
        for spelling, usual in SPELLINGS.items():
            texts = texts.str.replace(re.compile(spelling), usual, regex=True)
        order = _date_order(source, column)
        advice = (
            "Write all times as numbers, or all like 2024-03-01T12:00:00.5, or give "
            "table.date_format, as in '%d/%m/%Y %H:%M'."
        )
    parsed, kinds = [], set()
    for shape, alike in texts.groupby(texts.str.translate(ZEROS), sort=False):
        form, line = date_format or _format_of(alike.iloc[0], order), alike.index[0]
        if shape.count(".") < form.count("."):  # a whole second may have no fraction
            form = form.replace(".%f", "")
        try:
            stamps = pandas.to_datetime(alike, format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise source.error(f"{error}. {advice}", line) from None
        is_unread = stamps.isna() | alike.str.contains("23:59:60|^now$|^today$", case=False)
        for line in alike.index[is_unread][:1]:
            raise source.error(f"cannot read the time {cells[line]!r}. {advice}", line)
        has_zone = "%z" in form.lower()
        kinds.add(("%d" in form, has_zone))
        if len(kinds) > 1:
            raise source.error(
                f"{cells[line]!r} cannot be compared with {cells.iloc[0]!r}. Give every time a "
                "date and a time zone, or leave the same part out of all.",
                line,
            )
        parsed.append(stamps if has_zone else stamps.dt.tz_localize(None))
    return pandas.DatetimeIndex(pandas.concat(parsed).sort_index() + days)


def _date_in(cell: str) -> re.Match | None:
    return None if NUMBER.fullmatch(cell) else DATE.match(cell)


def _parse_days(dates: list[re.Match], order: str) -> list[datetime]:
    """The dates, if they all fit this order of year, month and day."""
    with suppress(ValueError):
        return [datetime.strptime(" ".join(each.group(1, 3, 5)), order) for each in dates]
    return []


def _date_order(source: Source, column: Column) -> str:
    """The order of year, month and day that fits all the dates.

    Several may fit, if they give the same time spans. Otherwise the dates are refused.
    """
    matches = (_date_in(cell.upper()) for cell in column.cells)
    found = list({match[0]: match for match in matches if match}.values())
    month_first = [] if any("." in each[2] for each in found) else MONTH_FIRST
    orders_by_spans: dict[tuple[timedelta, ...], str] = {}
    for order in [*ORDERS, *month_first, YEAR_FIRST]:
        if days := _parse_days(found, order):
            earliest = min(days)
            spans = tuple(day - earliest for day in days)
            if order != YEAR_FIRST or all(max(spans) < max(other) for other in orders_by_spans):
                orders_by_spans.setdefault(spans, order)
    if len(orders_by_spans) > 1:
        example = max(column.cells, key=len).upper()
        formats = [repr(_format_of(example, order)) for order in orders_by_spans.values()]
        raise source.error(
            f"the order of day and month in {column.cells[0]!r} is in doubt. Give "
            f"table.date_format, as {' or '.join(formats)}.",
            column.lines[0],
        )
    return next(iter(orders_by_spans.values()), ORDERS[0])


def _format_of(cell: str, order: str) -> str:
    """The format of cells like this one. If there is none, it is one that they do not fit."""
    if found := _date_in(cell):
        day = "{0}{3}{1}{4}{2}{5}".format(*order.split(), *found.group(2, 4, 6))
        clock = cell[found.end() :]
    else:
        day, clock = ("%Y%m%d" + cell[8], cell[9:]) if has_date(cell) else ("", cell)
    for part, directive in DIRECTIVES.items():
        clock = re.sub(part, directive, clock, count=1)
    is_complete = re.fullmatch(r"(%[HIMSfpz]|[\s:.,])*", clock) and (day or ":%S" in clock)
    return day + clock if is_complete else "%Y-%m-%d"


def _zero_padded(date_format: str, cells: list[str]) -> list[str]:
    """The cells with the leading zeros that they lost as numbers: 50 for %H%M becomes 0050."""
    formats, rows = date_format.split(), [cell.split() for cell in cells]
    if any(len(row) != len(formats) for row in rows):
        return cells
    for index, part in enumerate(formats):
        if run := re.match(r"(%[YymdjHMSf]){2,}", part):
            digits = [len(row[index]) - len(row[index].lstrip("0123456789")) for row in rows]
            least = sum(WIDTHS.get(letter, 0) for letter in run[0])
            width = max(least, *digits)
            if width == 8 and run[0] == "%H%M%S%f":  # milliseconds, all before 10 o'clock
                width = 9
            for row, count in zip(rows, digits, strict=True):
                row[index] = "0" * (width - count) + row[index]
    return [" ".join(row) for row in rows]
