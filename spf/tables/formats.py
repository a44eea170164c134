"""Tells a file's format by its first bytes, and turns any of them into rows of text."""

import math
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

import numpy as np

from spf.errors import InputError
from spf.tables import headings
from spf.tables.header import Row
from spf.tables.netcdf_path import netcdf_path
from spf.tables.sheet import HEADER_WITHIN, Sheet, read_sheet, sheet_of_cells
from spf.tables.source import Source

MOST_CELLS = 5_000_000
MOST_UNPACKED = 300  # MB


def read_any(
    source: Source, required: Sequence[str], hoped: Sequence[str], sheet: str | None
) -> Sheet:
    """The header is the row with the `required` names, and if possible those `hoped` for."""
    start = source.start()
    readers: dict[str, tuple[tuple[bytes, ...], Callable[[], Sheet]]] = {
        "a workbook": ((b"PK\x03\x04",), lambda: _workbook(source, required, hoped, sheet)),
        "Parquet": ((b"PAR1",), lambda: _parquet(source)),
        "NetCDF": ((b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF"), lambda: _netcdf(source, required)),
    }
    kind = next((k for k, (signatures, _) in readers.items() if start.startswith(signatures)), None)
    if sheet is not None and kind != "a workbook":
        raise source.error("table.sheet is given, but this is no workbook.")
    if kind is None:
        return read_sheet(source, required, hoped)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and calendars
            return readers[kind][1]()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        cause = str(error).partition("\n")[0][:200]
        raise source.error(f"cannot read it as {kind} ({cause}). Save it as CSV.") from None


def _workbook(
    source: Source, required: Sequence[str], hoped: Sequence[str], name: str | None
) -> Sheet:
    import openpyxl

    with source.path.open("rb") as file:
        _check_size(source, 0, sum(part.file_size for part in zipfile.ZipFile(file).infolist()))
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            pages = {page.title: page for page in book.worksheets}
            title = _chosen(source, pages, required, hoped, name)
            rows = _cells(source, pages[title])
        with closing(openpyxl.load_workbook(file, read_only=True)) as book:
            _refuse_bare_formulas(source, rows, book[title])
    return sheet_of_cells(source, rows, required, hoped)


def _chosen(
    source: Source,
    pages: dict[str, Any],
    required: Sequence[str],
    hoped: Sequence[str],
    name: str | None,
) -> str:
    if name is not None:
        found = [title for title in pages if title.strip().casefold() == name.casefold()]
        found = found or [title for n, title in enumerate(pages, 1) if str(n) == name]
    else:
        tops = {title: _cells(source, page, HEADER_WITHIN) for title, page in pages.items()}
        ranks = {title: _promise(rows, required, hoped) for title, rows in tops.items()}
        found = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(found) != 1:
        listed = ", ".join(map(repr, found or pages))
        raise source.error(f"choose one of the sheets {listed} with table.sheet.")
    if name is None and len(pages) > 1:
        source.note(f"read the sheet {found[0]!r}. Choose another with table.sheet.")
    return found[0]


def _promise(rows: list[Row], required: Sequence[str], hoped: Sequence[str]) -> tuple[bool, ...]:
    """Whether a sheet has a table at all, and a row with each set of names."""
    filled = [row.cells for row in rows if any(row.cells)]
    return len(filled) > 1, *(
        any(headings.names_in(cells, names) == set(names) for cells in filled)
        for names in (required, hoped)
    )


def _cells(source: Source, page: Any, most: int | None = None) -> list[Row]:
    page.reset_dimensions()  # some programs write them wrongly
    rows, count = [], 0
    for number, values in enumerate(islice(page.iter_rows(values_only=True), most), 1):
        _check_size(source, count := count + len(values) + 1)
        rows.append(Row(number, list(map(_text, values))))
    return rows


def _refuse_bare_formulas(source: Source, rows: list[Row], formulas: Any) -> None:
    """A program that writes formulas may leave them without values, which would pass for blanks."""
    formulas.reset_dimensions()
    bare, are_computed = [], False
    for row, written in zip(rows, formulas.iter_rows(), strict=False):
        for cell, formula in zip(row.cells, written, strict=False):
            if formula.data_type == "f":
                are_computed |= bool(cell)
                bare += [row.line] * (not cell)
    if bare and not are_computed:
        raise source.error("a formula has no value. Open the workbook, and save it again.", bare[0])


def _parquet(source: Source) -> Sheet:
    import pyarrow.parquet

    with source.path.open("rb") as opened:
        file = pyarrow.parquet.ParquetFile(opened)
        facts = file.metadata
        unpacked = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        _check_size(source, facts.num_rows * facts.num_columns, unpacked)
        table = file.read(use_threads=False)
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    columns = [
        column.to_numpy() if pyarrow.types.is_floating(column.type) else column.to_pylist()
        for column in table.columns
    ]
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"]:  # pandas stores a range as its ends alone
            names.append(str(index["name"]))
            columns.append(range(index["start"], index["stop"], index["step"]))
    return _sheet_of_columns(source, names, columns)


def _netcdf(source: Source, required: Sequence[str]) -> Sheet:
    """The variables that share their dimensions, with a row for each combination of those."""
    import xarray

    path = netcdf_path(source.path)
    with xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False) as dataset:
        arrays = {str(name): dataset[name] for name in dataset.data_vars if dataset[name].dims}
        wanted = [a for name, a in arrays.items() if headings.match(name, required)]
        shapes = Counter(frozenset(array.dims) for array in wanted or arrays.values())
        usual = sorted(shapes, key=lambda dims: (-shapes[dims], len(dims))) or [frozenset()]
        dims = max(usual, key=len) if wanted else usual[0]
        dims = dims | {dim for dim, size in dataset.sizes.items() if size == 1}
        kept = [name for name, v in dataset.variables.items() if v.dims and set(v.dims) <= dims]
        if left := [name for name in arrays if name not in kept]:
            source.note(f"left out the variables {', '.join(left)}, which have other dimensions.")
        sizes = {dim: size for dim, size in dataset.sizes.items() if dim in dims}
        _check_size(source, math.prod(sizes.values()) * len(kept))
        columns = [dataset.variables[name].set_dims(sizes).values.ravel() for name in kept]
        units = [str(dataset[name].attrs.get("units", "")) for name in kept]
    names = [
        f"{n} ({u})" if u not in ("", "1") else str(n) for n, u in zip(kept, units, strict=True)
    ]
    return _sheet_of_columns(source, names, columns)


def _sheet_of_columns(source: Source, names: list[str], columns: Iterable[Iterable[Any]]) -> Sheet:
    """Its lines are counted as a spreadsheet would, with the header as the first."""
    values = zip(*(map(_text, column) for column in columns), strict=True)
    if not (rows := [Row(line, list(cells)) for line, cells in enumerate(values, 2)]):
        raise source.error("the table has no rows.")
    return Sheet("", Row(1, names), rows)


def _text(value: Any) -> str:
    """As a text file would have it. A float keeps the shortest digits that give it back."""
    if value is None or (isinstance(value, np.datetime64) and np.isnat(value)):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, date | time) or hasattr(value, "calendar"):
        return value.isoformat()
    if isinstance(value, timedelta):
        return repr(value / timedelta(seconds=1))
    return (
        value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value).strip()
    )


def _check_size(source: Source, cells: int, unpacked: int = 0) -> None:
    if cells > MOST_CELLS or unpacked > MOST_UNPACKED * 10**6:
        raise source.error(
            f"such a table may have up to {MOST_CELLS:,} cells, and {MOST_UNPACKED} MB unpacked. "
            "Cut it down, or load it in a scenario file and pass it as Scenario(observations=...)."
        )
