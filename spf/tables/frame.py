"""A whole table as a DataFrame."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spf.base.errors import InputError
from spf.tables import cells
from spf.tables.cells import Column
from spf.tables.columns import Table
from spf.tables.keys import Keys
from spf.tables.source import Source

if TYPE_CHECKING:
    import pandas

    from spf.tables.times import TableTimes


def read_table(path: str | os.PathLike, **keys: Any) -> "pandas.DataFrame":
    """Reads a table of text, .xlsx, Parquet or NetCDF, as a scenario's `data` gets it.

    The keys are a study's `table.*`, as in `time_unit="ms", where={"id": "A"}`. The first column is
    `time`, with dates as seconds since the earliest, and the rows are sorted by it. The rest have
    the file's headers, or the names in `columns`. Numeric columns have NaN for blanks.
    `degrees`, `std` and `targets` need a scenario, and only bring a warning here.
    """
    source, checked = Source(Path(path).expanduser()), Keys.of(keys)
    for key in "degrees", "std", "targets":
        if getattr(checked, key):
            source.note(f"`{key}` applies only with a scenario, so the numbers are as written.")
    return frames_of([(source, checked)])[0]


def frames_of(files: Sequence[tuple[Source, Keys]]) -> list["pandas.DataFrame"]:
    """Does the work of `read_table` for the files of one recording, with their checked keys."""
    from spf.tables.clock import on_one_clock

    tables = [Table.read(file, list(keys.columns), keys.default_time, keys) for file, keys in files]
    return [_frame(table, clock) for table, clock in on_one_clock(tables, 0.0)]


def _frame(table: Table, clock: "TableTimes") -> "pandas.DataFrame":
    import pandas

    from spf.tables import plausibility

    source, keys, plain = table.source, table.keys, clock.plain_numbers
    start_late = plain is not None and plain.min() > 3 * np.ptp(plain)
    plausibility.check_numeric_times(table, clock, start_late)
    renamed = {table.named[name].number: name for name in keys.columns}
    columns = [
        table.checked(c)
        for c in table.columns
        if c.number not in clock.column_numbers and not c.is_empty
    ]
    numeric = (
        c for c in columns if all(cells.is_missing(v) or cells.is_number(v) for v in c.values)
    )
    marks = cells.decimal_marks((value for c in numeric for value in c.values), table.delimiter)
    found: dict[str, Any] = {"time": clock.times}
    series = []
    for column in sorted(columns, key=lambda column: column.number not in renamed):
        name = renamed.get(column.number) or column.heading or str(column.number)
        while name in found:
            name += "_"
        found[name] = values = _typed_values(source, column, marks)
        if isinstance(values, np.ndarray):
            plausibility.check_sentinels(table, column, values.astype(float))
            series.append(values)
    plausibility.check_order(table, clock, series)
    return pandas.DataFrame(found).sort_values("time", kind="stable", ignore_index=True)


def _typed_values(source: Source, column: Column, marks: set[str]) -> np.ndarray | list[str | None]:
    """The column as integers, as floats, or else as text."""
    try:
        numbers = cells.read_exactly(source, column, marks)
    except InputError as error:
        if any(map(cells.is_number, column.values)):
            source.note(f"{column} is left as text: {str(error).removeprefix(f'{source.path}, ')}")
        return [None if cells.is_missing(value) else cells.text(value) for value in column.values]
    if all(str(number).lstrip("-").isdecimal() or type(number) is bool for number in numbers):
        with suppress(OverflowError):  # whole numbers stay exact
            return np.array(list(map(int, numbers)), np.int64)
    return np.array(numbers, float)
