"""Signs that a table does not mean what it says. Each names the key that would settle it."""

import re
from collections.abc import Sequence

import numpy as np

from spf.arrays import Array
from spf.tables.cells import Column
from spf.tables.clock import Clock
from spf.tables.columns import Table
from spf.tables.source import Source

SINCE_1970 = 3e8, 4.2e9  # seconds, from 1980 to 2100
FINER = {"ns": ("nanoseconds", 1e9), "us": ("microseconds", 1e6), "ms": ("milliseconds", 1e3)}
SERIAL_DAYS = 25_569, 73_050  # Excel's, over those years
PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])((?:[0-5]\d){0,3})")
PACKED_CLOCK = re.compile(r"([01]?\d|2[0-3])([0-5]\d)([0-5]\d)(\d{3}|\.\d*|)")
CODE = re.compile(r"-?9{2,}(\.9+|\.0)?|-?3276[78]\.0|65535\.0|-?[\d.]+e\+(2[0-9]|3[0-8])")


def check_clock(source: Source, clock: Clock, start: float, does_time_matter: bool) -> None:
    check_order(source, clock)
    times, column = clock.times, clock.column
    first, span = int(times.argmin()), np.ptp(times)
    lead, line, written = times[first] - start, column.lines[first], column.cells[first]
    model = f"the model's start, {start:g}, at which its prior holds"
    origin = "table.origin=first"
    if lead < 0:
        cause = f"the time {written} is before {model}. Give {origin}, or set Model(start=...)."
        raise source.error(cause, line)
    is_odd = clock.is_as_written and check_units(source, clock, lead > 3 * span, does_time_matter)
    if not is_odd and lead > 100 * span > 0:
        source.doubt(f"the time {written} is long after {model}. If not, give {origin}.", [line])


def check_order(source: Source, clock: Clock) -> None:
    steps, lines = np.diff(clock.times), np.array(clock.column.lines[1:], int)
    if (steps < 0).any():
        source.note(
            "earlier than the row above; the rows are sorted by time.", lines[steps < 0].tolist()
        )
    if (is_wrap := steps < -np.ptp(clock.times) / 2).any() and (steps > 0).sum() >= (
        steps < 0
    ).sum():
        source.doubt(
            "the time falls far back. If a clock has started again, or another series begins, "
            "sorting is wrong: give a further column in table.time, or table.where.",
            lines[is_wrap].tolist(),
        )


def check_units(source: Source, clock: Clock, is_far: bool, is_strict: bool = False) -> bool:
    """Whether the times look like something other than plain numbers."""
    column = clock.column
    if column.unit:
        source.note(
            f"{column} is not converted: the model must use that unit, or give table.time_unit."
        )
    if meaning := _other_meaning(clock, is_far):
        cause = (
            f"the time {column.cells[0]} looks like {meaning}. If it is as the model counts, give "
            "table.time_unit=s."
        )
        if is_strict and meaning.startswith("nano"):  # which a float cannot even hold
            raise source.error(cause, column.lines[0])
        source.doubt(cause, column.lines[:1])
    return bool(meaning)


def _other_meaning(clock: Clock, is_far: bool) -> str:
    written = clock.column.cells
    is_far |= clock.times.min() == 0 and not re.fullmatch(r"[0.,]*", min(written))  # by its origin
    number = float(re.split(r"[^\d]", written[0])[0] or 0)
    if is_far and all(map(PACKED_DATE.fullmatch, written)):
        return f"a date: give table.date_format=%Y%m%d{'%H%M%S'[: len(written[0]) - 8]}"
    if date_format := _packed_clock(written, is_far and number < SINCE_1970[0]):
        return f"a time of day, as hhmmss: give table.date_format={date_format}"
    for unit, (name, per_second) in FINER.items():
        if is_far and SINCE_1970[0] < max(number, clock.times[0]) / per_second < SINCE_1970[1]:
            return f"{name} since 1970: give table.time_unit={unit} table.origin=first"
    if is_far and SERIAL_DAYS[0] < clock.times.min() < SERIAL_DAYS[1]:
        return (
            "an Excel serial date, or is far from the model's start: give table.time_unit=excel, "
            "or table.origin=first"
        )
    return ""


def _packed_clock(written: list[str], is_far: bool) -> str:
    """Its format, if the minutes and the seconds never pass 59 where plain numbers would."""
    found = [match for cell in written if (match := PACKED_CLOCK.fullmatch(cell))]
    if len(found) < len(written) or len(found) < 3:
        return ""
    is_in_ms = found[0][4].isdigit()
    seconds = [3600 * int(f[1]) + 60 * int(f[2]) + int(f[3]) for f in found]
    plain = [int("".join(f.group(1, 2, 3))) for f in found]
    steps, plain_steps = (np.diff(np.unique(each)) for each in (seconds, plain))
    has_jumps = len(steps) and np.ptp(plain_steps) >= np.ptp(steps) + 40
    if has_jumps or (is_far and is_in_ms):
        return "%H%M%S" + ("%f" if is_in_ms else ".%f" * any(f[4] for f in found))
    return ""


def check_codes(table: Table, column: Column, values: Array) -> None:
    """A value such as 99 or −9999, far from all the others."""
    distinct = np.unique(values[~np.isnan(values)])
    codes = [
        value for value in [*distinct[:3], *distinct[-3:]] if CODE.fullmatch(repr(float(value)))
    ]
    others = np.setdiff1d(distinct, codes)
    for code in dict.fromkeys(codes if table.keys.missing is None else []):
        if len(others) == 0 or abs(others - code).min() > np.ptp(others) / 2:
            table.source.doubt(
                f"{code:g} under {column} is far from the other values. If it is a code for a "
                f"missing one, give table.missing=[{code:.10g}], and if not, table.missing=[].",
                np.array(column.lines)[values == code].tolist(),
            )


def check_series(table: Table, labels: Sequence[Column], times: Array, values: Array) -> None:
    """Whether the rows that share a label are much steadier than all the rows together."""
    order = np.argsort(times, kind="stable")
    for column in labels:
        names, groups = np.unique(np.array(column.cells, object)[order], return_inverse=True)
        if not 1 < len(names) <= len(times) / 3 or np.count_nonzero(np.diff(groups)) < 2 * len(
            names
        ):
            continue
        for series in values[order].T:
            known, own = series[~np.isnan(series)], groups[~np.isnan(series)]
            by_label = np.argsort(own, kind="stable")
            apart = abs(np.diff(known[by_label]))[np.diff(own[by_label]) == 0]
            together = abs(np.diff(known))[np.diff(own) != 0]
            if min(len(apart), len(together)) > 3 and np.median(together) > 3 * np.median(apart):
                key = f"table.where.{column.heading or column.number}={names[0]}"
                table.source.doubt(
                    f"the rows seem to be of several targets, told apart by {column}, and are "
                    f"filtered as one. To choose, give {key}."
                )
                return
