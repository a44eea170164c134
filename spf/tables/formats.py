"""Tells a file's format by its first bytes, and reads Parquet and NetCDF with their types."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from spf.base.errors import InputError
from spf.base.netcdf_path import netcdf_path
from spf.tables import headings
from spf.tables.cells import is_missing
from spf.tables.header import Row
from spf.tables.keys import Keys
from spf.tables.sheet import Sheet, sheet_of_text
from spf.tables.source import Source

SIGNATURES = {
    "a workbook": (b"PK\x03\x04",),
    "Parquet": (b"PAR1",),
    "NetCDF": (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF"),
}


def read_file(source: Source, required: Sequence[str], keys: Keys | None) -> Sheet:
    """The header is the row with the `required` names and, if there are `keys`, best with times."""
    signature, preferred = source.signature(), (keys.time or ["time"]) if keys else []
    kind = next((kind for kind, first in SIGNATURES.items() if signature.startswith(first)), None)
    if keys and keys.sheet is not None and kind != "a workbook":
        raise source.error("table.sheet is given, but this is no workbook.")
    if kind is None:
        text = source.text([keys.encoding] if keys and keys.encoding else [], keys is not None)
        return sheet_of_text(source, text, required, preferred)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and calendars
            if kind == "a workbook":
                from spf.tables.workbook import read_workbook

                return read_workbook(source, required, preferred, keys)
            return _read_parquet(source) if kind == "Parquet" else _read_netcdf(source, required)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        cause = str(error).partition("\n")[0][:200]
        raise source.error(f"cannot read it as {kind} ({cause}). Save it as CSV.") from None


def _read_parquet(source: Source) -> Sheet:
    import pyarrow.parquet

    with source.path.open("rb") as opened:
        file = pyarrow.parquet.ParquetFile(opened)
        metadata = file.metadata
        unpacked = sum(
            metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)
        )
        source.check_size(metadata.num_rows * metadata.num_columns, unpacked)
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


def _read_netcdf(source: Source, required: Sequence[str]) -> Sheet:
    """Reads the variables that share their dimensions, with a row for each combination of those."""
    import netCDF4
    import xarray

    with netCDF4.Dataset(netcdf_path(source.path)) as file:
        variables = file.variables
        axes = {  # the last dimension of a text runs over its letters
            name: v.dimensions[:-1] if v.dtype == "S1" else v.dimensions
            for name, v in variables.items()
        }
        data = [name for name in axes if axes[name] not in ((), (name,))]
        wanted = [name for name in data if headings.match(name, required)]
        # The rows span the most dimensions that a wanted variable has, or else the commonest ones.
        shapes = Counter(frozenset(axes[name]) for name in wanted or data)
        usual = sorted(shapes, key=lambda dims: (-shapes[dims], len(dims))) or [frozenset()]
        dims = max(usual, key=len) if wanted else usual[0]
        sizes = {k: len(dim) for k, dim in file.dimensions.items() if k in dims or len(dim) == 1}
        kept = [name for name in axes if axes[name] and set(axes[name]) <= sizes.keys()]
        if left := [name for name in data if name not in kept]:
            source.note(f"left out the variables {', '.join(left)}, which have other dimensions.")
        source.check_size(math.prod(sizes.values()) * len(kept))
        names, columns = [], []
        for name in kept:
            values, unit = _decode_variable(variables[name])
            names.append(name if unit in ("", "1") else f"{name} ({unit})")
            places = xarray.Variable(axes[name], np.arange(values.size).reshape(values.shape))
            columns.append(values.ravel()[places.set_dims(sizes).values.ravel()])
    return _sheet_of_columns(source, names, columns)


def _decode_variable(variable: Any) -> tuple[np.ndarray, str]:
    """The values and their unit. netCDF4 masks what is unwritten, filled or out of range."""
    import netCDF4
    import xarray

    stored, metadata = np.ma.asarray(variable[:]), vars(variable)
    if stored.dtype == "S1":
        return netCDF4.chartostring(stored.filled(b""), encoding="bytes"), ""
    known, unit = stored.compressed(), str(metadata.get("units", ""))
    is_duration = str(metadata.get("dtype")).startswith("timedelta")  # as xarray marks them
    if is_duration or " since " in unit:
        with suppress(ValueError):  # as of "seconds since launch", which stay numbers
            coding = {key: metadata[key] for key in ("units", "calendar") if key in metadata}
            encoded = xarray.Dataset({"time": ("row", known, coding)})
            known = xarray.decode_cf(encoded, decode_timedelta=is_duration)["time"].to_index()
            unit = ""
    values = np.full(stored.shape, "", object)
    values[~np.ma.getmaskarray(stored)] = _python_values(known)
    return values, unit


def _sheet_of_columns(source: Source, names: list[str], columns: Iterable[Any]) -> Sheet:
    """Turns columns into rows, numbered as in a spreadsheet whose first line is the header."""
    numbered = enumerate(zip(*map(_python_values, columns), strict=True), 2)
    rows = [Row(line, list(values)) for line, values in numbered]
    blanks = {row.line for row in rows if all(map(is_missing, row.cells))}
    if len(blanks) == len(rows):
        raise source.error("the table has no rows.")
    return Sheet("", Row(1, names), [r for r in rows if r.line not in blanks], sorted(blanks))


def _python_values(column: Any) -> list[Any]:
    """The column in Python's own types. A short float keeps its shown digits, so 5.3 stays 5.3."""
    if isinstance(column, np.ndarray):
        is_short = column.dtype in (np.float16, np.float32)
        column = (column.astype(str).astype(float) if is_short else column).tolist()
    values = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in column)
    return [v.strip() if isinstance(v, str) else "" if v is None else v for v in values]
