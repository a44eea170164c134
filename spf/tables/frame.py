"""A whole table as a DataFrame."""

import os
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


def read_table(path: str | os.PathLike, **keys: Any) -> "pandas.DataFrame":
    """A table of text, .xlsx, Parquet or NetCDF, as a scenario's `data` gets it.

    The keys are a study's `table.*`, as in `time_unit="ms", where={"id": "A"}`. The first column is
    `time`, with dates as seconds since the earliest, and the rows are sorted by it. The rest have
    the file's headers, or the names in `columns`. Those of numbers have NaN for blanks.
    """
    return frame_of(Source(Path(path).expanduser()), Keys.of(keys))


def frame_of(source: Source, keys: Keys) -> "pandas.DataFrame":
    import pandas

    from spf.tables import suspicions
    from spf.tables.clock import read_clock

    table = Table.read(source, list(keys.columns), keys.default_time, keys)
    clock = read_clock(table, 0.0)
    is_far = clock.written is not None and clock.written.min() > 3 * np.ptp(clock.written)
    suspicions.check_numbers(table, clock, is_far)
    renamed = {table.named[name].number: name for name in keys.columns}
    columns = [
        table.checked(c) for c in table.every if c.number not in clock.numbers and not c.is_empty
    ]
    numeric = (
        c for c in columns if all(cells.is_missing(v) or cells.is_number(v) for v in c.values)
    )
    marks = cells.decimal_marks((value for c in numeric for value in c.values), table.delimiter)
    found: dict[str, Any] = {"time": clock.times}
    readings = []
    for column in sorted(columns, key=lambda column: column.number not in renamed):
        name = renamed.get(column.number) or column.heading or str(column.number)
        while name in found:
            name += "_"
        found[name] = values = _values(source, column, marks)
        if isinstance(values, np.ndarray):
            suspicions.check_codes(table, column, values.astype(float))
            readings.append(values)
    suspicions.check_order(table, clock, readings)
    return pandas.DataFrame(found).sort_values("time", kind="stable", ignore_index=True)


def _values(source: Source, column: Column, marks: set[str]) -> np.ndarray | list[str | None]:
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
