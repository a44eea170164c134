"""Puts the tables of one recording on one clock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spf.tables.columns import Table
from spf.tables.keys import SECONDS_PER
from spf.tables.times import TableTimes, read_times

FAR_OFF = 800  # a thousand times, with room for jitter and dropped rows


def on_one_clock(tables: Sequence[Table], start: float) -> list[tuple[Table, TableTimes]]:
    """Each table and its times, from `table.since` on. The earliest date of all is at `start`."""
    pairs = [(table, read_times(table, start)) for table in tables]
    if len(pairs) > 1:
        pairs = _with_one_origin(pairs)
        _check_spans(pairs)
    for table, clock in pairs:
        first = int(clock.times.argmin())
        if clock.are_dates and not table.keys.origin and clock.times[first] == start:
            unit, cell = table.keys.model_unit or "seconds", clock.column.cells[first]
            said = f"times are counted in {unit}, and {cell} is the model's start, {start:g}."
            table.source.note(said, [clock.column.lines[first]])
    return [_since(table, clock) for table, clock in pairs]


def _with_one_origin(pairs: list[tuple[Table, TableTimes]]) -> list[tuple[Table, TableTimes]]:
    """Count all times from the earliest row of any table, if some count from their first."""
    (table, clock), origins = pairs[0], [c.origin for _, c in pairs if c.origin is not None]
    for other, own in pairs[1:]:
        if own.kind != clock.kind:
            raise other.source.error(
                f"its times are {own.kind}, but those of {table.source.path} are {clock.kind}. "
                "Give both one kind of time, or one table.time_zone or table.origin."
            )
        if (other.keys.model_unit or "s") != (table.keys.model_unit or "s"):
            raise other.source.error("table.model_unit must be the same for every file.")
    unit = SECONDS_PER[table.keys.model_unit or "s"]
    shifts = [
        0.0
        if c.origin is None
        else (c.origin - min(origins)) / (unit if c.plain_numbers is None else 1)
        for _, c in pairs
    ]
    return [
        (table, clock._replace(times=clock.times + float(shift)))
        for (table, clock), shift in zip(pairs, shifts, strict=True)
    ]


def _check_spans(pairs: list[tuple[Table, TableTimes]]) -> None:
    """Refuse a table that seems to be on another clock than the longest, unless a key says."""
    longest, reference = max(pairs, key=lambda pair: np.ptp(pair[1].times))
    first, last = reference.times.min(), reference.times.max()
    for table, clock in pairs:
        begin, end = clock.times.min(), clock.times.max()
        is_apart = max(begin - last, first - end) > last - first
        is_declared = all(c.plain_numbers is None for c in (clock, reference))
        is_shorter = not is_declared and 0 < FAR_OFF * (end - begin) < last - first
        if is_apart or is_shorter:
            raise table.source.error(
                f"its times run from {begin:.12g} to {end:.12g}, and those of "
                f"{longest.source.path} from {first:.12g} to {last:.12g}. The files must share a "
                "clock: give each its table.FILE.time_unit."
            )


def _since(table: Table, clock: TableTimes) -> tuple[Table, TableTimes]:
    if table.keys.since is None:
        return table, clock
    rows = np.flatnonzero(clock.times >= table.keys.since)
    if not rows.size:
        raise table.source.error(
            f"no row is from table.since on: the last time is {clock.times.max():.12g}."
        )
    table, plain = table.with_rows(rows.tolist()), clock.plain_numbers
    column = replace(clock.column, lines=table.lines, values=[clock.column.values[i] for i in rows])
    return table, clock._replace(
        times=clock.times[rows], column=column, plain_numbers=None if plain is None else plain[rows]
    )
