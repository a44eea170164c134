"""Refuses a table that seems not to mean what it says, naming the keys that settle it."""

import re
from collections.abc import Iterable

import numpy as np

from spf.base.arrays import Array
from spf.tables.cells import Column, are_among, text
from spf.tables.columns import Table
from spf.tables.times import TableTimes

SINCE_1970 = 3e8, 4.2e9  # seconds, from 1980 to 2100
SUBSECOND_UNITS = {
    "ns": ("nanoseconds", 1e9),
    "us": ("microseconds", 1e6),
    "ms": ("milliseconds", 1e3),
}
SERIAL_DAYS = 25_569, 55_153  # Excel's, from 1970 to 2050
PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(([0-2]\d|3[01])([0-5]\d){0,3})?")
SENTINEL = re.compile(
    r"-?9{2,}(\.9+)?|-9\.99+|-999\.25|-?(7{4,}|8{4,}|3276[78]|214748364[78])|65535|4294967295"
    r"|-?[\d.]+e\+([2-9]\d|\d{3})"
)


def check_order(table: Table, clock: TableTimes, series: Iterable[Array]) -> None:
    """Refuses to sort the rows if, among those that fill any of these series, time starts again."""
    lines = np.array(table.lines)
    for values in [] if table.keys.order else series:
        rows = ~np.isnan(values)
        if (row := _restart(clock.times[rows])) is not None:
            raise table.source.error(
                "the time goes back, as if a clock started again or another series began. Give a "
                "further column in table.time, a series in table.where, or a local clock's "
                "table.time_zone. If the rows are only out of order, give table.order=any.",
                int(lines[rows][row]),
            )
    if late := lines[1:][np.diff(clock.times) < 0].tolist():
        table.source.note("earlier than the row above; the rows are sorted by time.", late)


def _restart(times: Array) -> int | None:
    """The row from which steady times run again. A late row, or a shuffled table, has none."""
    rows = np.flatnonzero(np.diff(times, prepend=np.nan))
    times = times[rows]
    if np.sign(np.diff(times)).sum() < 0:  # the latest rows come first
        times = -times
    falls = np.flatnonzero(np.diff(times) < 0) + 1
    if not len(falls) or (len(falls) > len(times) / 4 and np.ptp(times[falls]) > 0):
        return None
    for row in falls.tolist():
        after = times[row : row + 3]
        is_behind = after[0] <= times[max(row - 3, 0)] and after.max() <= times[row - 1]
        if is_behind and (len(after) > 1 or after[0] == times.min()):
            return int(rows[row])
    return None


def check_numeric_times(
    table: Table, clock: TableTimes, start_late: bool, more_keys: str = ""
) -> None:
    """Refuses plain numbers that look like times of day or, if they `start_late`, like dates.

    `more_keys` are any others that the message must offer for reading them as they are.
    """
    column, numbers = clock.column, clock.plain_numbers
    if numbers is None:
        return
    meaning = _as_time_of_day(column, numbers) or (start_late and _as_date(column, numbers))
    if meaning:
        raise table.source.error(
            f"the time {column.cells[0]} looks like {meaning}. If it is as the model counts, give "
            f"table.time_unit=s{more_keys}.",
            column.lines[0],
        )
    if column.unit:
        advice = "the model must use that unit, or give table.time_unit"
        table.source.note(f"{column} is not converted: {advice}.")


def _as_date(column: Column, numbers: Array) -> str:
    """The kind of date that the numbers look like, with the keys that read it; or else ""."""
    if all(PACKED_DATE.fullmatch(text(number)) for number in numbers.tolist()):
        return f"a date: give table.date_format={'%Y%m%d%H%M%S'[: len(text(numbers[0])) - 2]}"
    for unit, (name, per_second) in SUBSECOND_UNITS.items():
        if SINCE_1970[0] < numbers[0] / per_second < SINCE_1970[1]:
            return f"{name} since 1970: give table.time_unit={unit} table.origin=first"
    is_named = re.search(r"(?i)mjd|[\W_](m?s|sec\w*)\b", column.heading)
    if SERIAL_DAYS[0] < numbers.max() < SERIAL_DAYS[1] and not is_named and _are_days(numbers):
        return "an Excel serial date: give table.time_unit=excel"
    return ""


def _are_days(numbers: Array) -> bool:
    """Whether, as days, they are whole seconds, minutes or hours, as far as their digits tell."""
    if len(numbers) > 1 and not (np.diff(numbers) % 10).any():  # as a logger's seconds are
        return False
    decimals = next((n for n in range(2, 8) if (abs(numbers.round(n) - numbers) < 1e-9).all()), 8)
    per_day = {2: 24, 3: 24, 4: 1440}.get(decimals, 86400)
    misses = abs(numbers - (numbers * per_day).round() / per_day)
    return bool(misses.max() < 0.51 * 10.0**-decimals or 0 < np.ptp(numbers) < 2e-4 * len(numbers))


def _as_time_of_day(column: Column, numbers: Array) -> str:
    """The time of day's form and key, if the last digits turn over at 60, as in 140059, 140100."""
    width = max(len(re.split("[.,]", cell)[0]) for cell in column.cells)
    plain = np.unique(numbers) / (1000 if width > 6 else 1)
    hours, minutes, seconds = plain // 10000, plain // 100 % 100, plain % 100
    if not 0 <= plain[0] < plain[-1] < (240000 if width > 4 else 2400):
        return ""
    steps, jumps = np.diff(3600 * hours + 60 * minutes + seconds), np.diff(plain)
    turns_at_60 = min(len(set(minutes)), len(set(seconds // 1))) > 7  # too many under 60 for chance
    for turns in np.diff(plain // 100) > 0, np.diff(hours) > 0:
        if turns.any() and (~turns).sum() > (1 if width > 4 else 2):
            usual = np.median(steps[~turns])
            turns_at_60 |= np.median(steps[turns]) <= 2 * usual < jumps[turns].min()
    if not turns_at_60 or max(minutes.max(), seconds.max()) >= 60 or np.ptp(jumps) <= 20:
        return ""
    name, form = ("hhmmss", "%H%M%S") if width > 4 else ("hhmm", "%H%M")
    if width > 6:
        form += "%f"
    elif any(numbers % 1 > 0):
        form += ".%f"
    return f"a time of day, as {name}: give table.date_format={form}"


def check_sentinels(table: Table, column: Column, values: Array) -> None:
    """Refuses a value such as 99 or −9999 that stands out from the others of its column."""
    known, missing, valid = values[~np.isnan(values)], table.keys.missing, table.keys.valid
    if missing == []:  # the user says that there are none
        return
    codes = [value for value in np.unique(known).tolist() if SENTINEL.fullmatch(text(value))]
    for code in codes:
        name = text(code)
        if not are_among([name], valid, ",")[name] and _stands_out(code, known, codes):
            raise table.source.error(
                f"{name} under {column} is far from the other values. If it is a code for a "
                f"missing one, give table.missing=[{','.join([*(missing or []), name])}]. If it "
                f"is a true value, give table.valid=[{','.join([*valid, name])}].",
                column.lines[(values == code).argmax()],
            )


def _stands_out(code: float, values: Array, codes: list[float]) -> bool:
    """Whether it is well outside the others' range, of another sign, or a spike among them."""
    rows = np.flatnonzero(~np.isin(values, codes))
    if not len(others := values[rows]):
        return code < 0 or code > 1000
    gap = abs(others - code).min()
    jump = np.median(abs(np.interp(np.flatnonzero(values == code), rows, others) - code))
    is_spike = len(others) > 3 and jump > 4 * abs(np.diff(others)).max()
    is_apart = gap > np.ptp(others) / 2 or code < 0 <= others.min() or is_spike
    return bool(is_apart and jump > abs(code) / 5)
