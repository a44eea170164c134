"""Split a table's text into a header and rows of cells, keeping the line numbers."""

import csv
import difflib
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import NamedTuple

from spf.tables import headings
from spf.tables.source import Source

DELIMITERS = ",;\t| "
HEADER_WITHIN = 1000  # lines
COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t])|%|//)')  # not Excel's #N/A


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    delimiter: str
    header: Row
    rows: list[Row]


def read_sheet(source: Source, required: Sequence[str]) -> Sheet:
    """The table whose header holds the `required` names. Every row is as wide as that header."""
    lines = list(io.StringIO(source.text(required), newline=None))
    delimiter, header = _find_header(source, lines[:HEADER_WITHIN], required)
    skipped = [n for n, line in enumerate(lines[: header.line - 1], 1) if line.strip(",;\t \n")]
    rows = []
    for row in _rows(source, lines, header.line, delimiter):
        if row.cells in ([], header.cells):
            skipped.append(row.line)
        elif any(cell.strip("-") for cell in row.cells):
            rows.append(row)
    if skipped:
        source.note("skipped as titles, comments or repeated headers.", skipped)
    if rows and len(rows[0].cells) == len(header.cells) and _holds_units(rows[0]):
        header = _with_units(header, rows.pop(0))
    if not rows:
        raise source.error("there are no rows below this header.", header.line)
    _check_widths(source, header, rows)
    return Sheet(delimiter, header, rows)


def _split(lines: Iterator[str], delimiter: str) -> list[str]:
    """The next row, which takes more than one line only if a quoted cell does."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    cells = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _find_header(source: Source, lines: list[str], required: Sequence[str]) -> tuple[str, Row]:
    """The delimiter and line that give the most required names. Comments and spaces lose ties."""
    delimiter, header, best = ",", Row(0, []), (0, True, True)
    for number, line in enumerate(lines, 1):
        line = line[: csv.field_size_limit()]
        comment = COMMENT.match(line)
        readings = [line[comment.end() :], line] if comment else [line]  # as np.savetxt writes it
        for text, candidate in product(readings, DELIMITERS):
            cells = _split(iter([text]), candidate)
            rank = (len(_names_in(cells, required)), candidate != " ", not comment)
            if rank > best:
                delimiter, header, best = candidate, Row(number, cells), rank
        if best == (len(required), True, True):
            break
    _check_names(source, header, required)
    return delimiter, header


def _check_names(source: Source, header: Row, required: Sequence[str]) -> None:
    found = _names_in(header.cells, required)
    if missing := [name for name in required if name not in found]:
        others = [cell for cell in header.cells if not headings.match(cell, required)]
        near = difflib.get_close_matches(missing[0], others, n=1)
        hint = f" (rename {near[0]!r}?)" if near else ""
        raise source.error(
            f"no column is headed {missing[0]!r}{hint}. "
            f"The table needs a header with these columns: {', '.join(required)}.",
            header.line,
        )


def _names_in(cells: list[str], names: Sequence[str]) -> set[str]:
    return {heading.name for cell in cells if (heading := headings.match(cell, names))}


def _rows(source: Source, lines: list[str], after: int, delimiter: str) -> Iterator[Row]:
    """The rows below line `after`. A comment has no cells."""
    numbered = enumerate(lines[after:], after + 1)
    for number, line in numbered:
        if COMMENT.match(line):
            yield Row(number, [])
        elif line.strip():
            following = _continuation(source, numbered, number)
            try:
                yield Row(number, _split(chain([line], following), delimiter))
            except csv.Error as error:
                raise source.error(f"{error}. Is a quotation mark left open?", number) from None


def _continuation(source: Source, numbered: Iterator[tuple[int, str]], first: int) -> Iterator[str]:
    """More lines for a quoted cell. Stray quotes would swallow rows, so this is never silent."""
    for number, line in numbered:
        if '"' in line:
            source.note(f"a quoted cell runs on to line {number}, so these are one row.", [first])
        yield line
    raise source.error("a quotation mark opens here and is never closed.", first)


def _holds_units(row: Row) -> bool:
    """Data loggers write the units on a row of their own."""
    cells = {cell.strip("()[]").casefold() for cell in row.cells}
    has_number = any(re.match(r"[+-]?[.,]?\d(?!/)", cell) for cell in cells)
    return not has_number and not cells.isdisjoint({"s", "m", *headings.RADIANS_PER})


def _with_units(header: Row, units: Row) -> Row:
    cells = []
    for name, cell in zip(header.cells, units.cells, strict=True):
        unit = f"({cell.strip('()[]-')})"
        cells.append(name if unit == "()" or unit in name else f"{name} {unit}")
    return Row(header.line, cells)


def _check_widths(source: Source, header: Row, rows: list[Row]) -> None:
    """With a cell too many or too few, nobody can tell which value belongs to which column."""
    named = max(index for index, cell in enumerate(header.cells, 1) if cell)
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for line, cells in rows:
        if len(cells) < named:
            fix = "Keep the delimiters of blank cells, and start a comment with #."
        elif len(cells) > max(usual, len(header.cells)) or any(cells[len(header.cells) :]):
            fix = "Name every column, and use semicolons between numbers with decimal commas."
        else:
            continue
        raise source.error(
            f"the header has {named} cells, and this row has {len(cells)}. {fix}", line
        )
