"""A whole table as a DataFrame."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spf.errors import InputError
from spf.tables import cells, suspicions
from spf.tables.cells import Column
from spf.tables.clock import read_clock
from spf.tables.columns import Table
from spf.tables.keys import Keys
from spf.tables.source import Source

if TYPE_CHECKING:
    import pandas


def read_table(path: str | os.PathLike, **keys: Any) -> "pandas.DataFrame":
    """A table of text, .xlsx, Parquet or NetCDF, as a scenario's `data` gets it.

    The keys are a study's `table.*`, as in `time_unit="ms", where={"id": "A"}`. The first column is
    `time`, with dates as seconds since the earliest, and the rows are sorted by it. The rest have
    the file's headers, or the names in `columns`. Those of numbers have NaN for blanks.
    """
    return frame_of(Source(Path(path).expanduser()), Keys.of(keys))


def frame_of(source: Source, keys: Keys) -> "pandas.DataFrame":
    import pandas

    table = Table.read(source, list(keys.columns), keys.default_time, keys)
    clock = read_clock(table, 0.0)
    suspicions.check_order(source, clock)
    if clock.is_as_written:
        suspicions.check_units(source, clock, clock.times.min() > 3 * np.ptp(clock.times))
    renamed = {table.named[name].number: name for name in keys.columns}
    columns = [
        table.blanked(c) for c in table.every if c.number not in clock.numbers and not c.is_empty
    ]
    numeric = filter(cells.holds_numbers, columns)
    marks = cells.decimal_marks((cell for c in numeric for cell in c.cells), table.delimiter)
    found: dict[str, Any] = {"time": clock.times}
    for column in sorted(columns, key=lambda column: column.number not in renamed):
        name = renamed.get(column.number) or column.heading or str(column.number)
        while name in found:
            name += "_"
        found[name] = _values(table, column, marks)
    return pandas.DataFrame(found).sort_values("time", kind="stable", ignore_index=True)


def _values(table: Table, column: Column, marks: set[str]) -> Any:
    try:
        values = cells.read_numbers(table.source, column, marks)
    except InputError as error:
        if sum(map(cells.is_number, column.cells)) > len(column.cells) / 2:
            table.source.doubt(
                f"{column} is left as text: {str(error).removeprefix(f'{table.source.path}, ')}"
            )
        return [None if cells.is_missing(cell) else cell for cell in column.cells]
    suspicions.check_codes(table, column, values)
    if all(cell.lstrip("-").isdecimal() for cell in column.cells):
        with suppress(OverflowError):  # whole numbers stay exact
            return np.array(list(map(int, column.cells)), np.int64)
    return values
