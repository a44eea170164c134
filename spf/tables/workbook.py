"""Reads a sheet of an .xlsx workbook, with the types of its cells."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from itertools import islice
from typing import Any

import openpyxl
from openpyxl.utils.datetime import from_excel, to_excel

from spf.base.labels import same_names
from spf.tables import headings
from spf.tables.cells import HiddenFraction, UncomputedFormula, text
from spf.tables.header import Row
from spf.tables.keys import Keys
from spf.tables.sheet import HEADER_WITHIN, Sheet, sheet_of_cells
from spf.tables.source import Source


def read_workbook(
    source: Source, required: Sequence[str], preferred: Sequence[str], keys: Keys | None
) -> Sheet:
    with source.path.open("rb") as file:
        archive = zipfile.ZipFile(file)
        source.check_size(0, sum(part.file_size for part in archive.infolist()))
        with (
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as computed,
            closing(openpyxl.load_workbook(file, read_only=True)) as written,
        ):
            title = _choose_sheet(source, computed.worksheets, required, preferred, keys)
            # openpyxl reports this flag even where the file lacks it.
            is_stale = re.search(rb'fullCalcOnLoad="(1|true)', archive.read("xl/workbook.xml"))
            rows = _values(source, computed[title], written[title], bool(is_stale))
    texts = [Row(line, list(map(text, row))) for line, row in enumerate(rows, 1)]
    sheet = sheet_of_cells(source, texts, required, preferred)
    return replace(sheet, rows=[Row(row.line, rows[row.line - 1]) for row in sheet.rows])


def _choose_sheet(
    source: Source,
    pages: list,
    required: Sequence[str],
    preferred: Sequence[str],
    keys: Keys | None,
) -> str:
    """The title of the sheet that `table.sheet` names, or else of the only one that fits best."""
    titles, name = [page.title for page in pages], keys.sheet if keys else None
    if name is not None:
        found = same_names(name, titles) or [t for n, t in enumerate(titles, 1) if str(n) == name]
    else:
        scores = {page.title: _sheet_score(source, page, required, preferred) for page in pages}
        found = [title for title, score in scores.items() if score == max(scores.values())]
    how = "with table.sheet" if keys else "by saving it as a file of its own"
    if len(found) != 1:
        listed = ", ".join(map(repr, found or titles))
        raise source.error(f"choose one of the sheets {listed} {how}.")
    if name is None and len(pages) > 1:
        source.note(f"read the sheet {found[0]!r}. Choose another {how}.")
    return found[0]


def _sheet_score(source: Source, page: Any, *name_sets: Sequence[str]) -> list[bool]:
    """Whether a sheet has a table at all, and then whether it has a row with each set of names."""
    top = ([text(_value(c)) for c in row] for row in islice(_rows(source, page), HEADER_WITHIN))
    filled = list(filter(any, top))
    score = [len(filled) > 1]
    for names in name_sets:
        score.append(any(headings.names_in(cells, names) == set(names) for cells in filled))
    return score


def _rows(source: Source, page: Any) -> Iterator[tuple]:
    page.reset_dimensions()  # some programs write them wrongly
    count = 0
    for row in page.iter_rows():
        count += len(row) + 1
        source.check_size(count)
        yield row


def _values(source: Source, computed: Any, written: Any, is_stale: bool) -> list[list[Any]]:
    """The cells' values, with a mark in place of each formula that was never computed.

    A program that writes formulas stores a blank or 0 for each, and marks the file as stale.
    """
    rows, zeros, columns_computed = [], [], set()
    for results, formulas in zip(_rows(source, computed), _rows(source, written), strict=True):
        row = list(map(_value, results))
        rows.append(row)
        for index in (i for i, cell in enumerate(formulas) if cell.data_type == "f"):
            result = results[index]
            if result.value is None and result.data_type != "str":  # and not the empty text
                row[index] = UncomputedFormula("=")
            elif result.value in (0, from_excel(0), from_excel(0, timedelta=True)):
                zeros.append((row, index))
            else:
                columns_computed.add(index)
    for row, index in zeros if is_stale else []:
        if index not in columns_computed:
            row[index] = UncomputedFormula("=")
    return rows


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, float) and value % 1 and cell.number_format == "0":
        return HiddenFraction(value)
    if isinstance(value, datetime) and value.year < 1905 and "y" not in cell.number_format.lower():
        return from_excel(to_excel(value, cell.parent.parent.epoch), timedelta=True)  # over 24 h
    return value.strip() if isinstance(value, str) else "" if value is None else value
