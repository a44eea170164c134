"""Splits a table's text into a header and rows of cells, keeping the line numbers."""

import csv
import io
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, product

from spf.tables import dates
from spf.tables.header import (
    HeaderCandidate,
    Row,
    best_header,
    filled_width,
    is_row_of_units,
    is_value,
)
from spf.tables.source import Source

ALIGNED = "  "  # two spaces or more
DELIMITERS = (*",;\t| ", ALIGNED)
SAMPLE = 20  # rows, by which a header is judged
HEADER_WITHIN = 1000  # lines
COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t])|%|//)')  # not Excel's #N/A


@dataclass(frozen=True)
class Sheet:
    """A header and the rows of values below it, from a file of any format."""

    delimiter: str
    header: Row
    rows: list[Row]
    blanks: Sequence[int] = ()  # the lines of rows that hold nothing


def sheet_of_text(
    source: Source, text: str, required: Sequence[str], preferred: Sequence[str]
) -> Sheet:
    """Finds the header and the delimiter of a text, and splits the rows below it."""
    lines = list(io.StringIO(text, newline=None))
    top = [line[: csv.field_size_limit()] for line in lines[: HEADER_WITHIN + SAMPLE]]
    delimiter, header, _, _ = best_header(source, _candidates(top), required, preferred)
    titles = [n for n, line in enumerate(lines[: header.line - 1], 1) if line.strip(",;\t \n")]
    rows = _rows(source, lines, header, delimiter)
    return _classify_rows(source, delimiter, header, rows, titles)


def sheet_of_cells(
    source: Source, rows: list[Row], required: Sequence[str], preferred: Sequence[str]
) -> Sheet:
    """Finds the header among a workbook's rows, which are numbered from 1 without gaps."""
    width = max((len(row.cells) for row in rows), default=0)
    top = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows[:HEADER_WITHIN]]
    top = [row for row in top if any(row.cells)]
    candidates = (
        HeaderCandidate("", row, False, partial(_cells_of, top[i + 1 : i + 1 + SAMPLE]))
        for i, row in enumerate(top)
    )
    header = best_header(source, candidates, required, preferred).row
    below = [
        Row(line, [] if cells and COMMENT.match(cells[0]) else cells + [""] * (width - len(cells)))
        for line, cells in rows[header.line :]
    ]
    return _classify_rows(
        source, "", header, below, [row.line for row in top if row.line < header.line]
    )


def _cells_of(rows: list[Row]) -> list[list[str]]:
    return [row.cells for row in rows]


def _classify_rows(
    source: Source, delimiter: str, header: Row, below: Iterable[Row], titles: list[int]
) -> Sheet:
    """Sorts the rows below the header into values, blanks, units and lines to skip."""
    rows, blanks, skipped = [], [], list(titles)
    for row in below:
        if row.cells in ([], header.cells):
            skipped.append(row.line)
        elif any(cell.strip("-") for cell in row.cells):
            rows.append(row)
        elif max(map(len, row.cells)) < 2:  # and not a rule
            blanks.append(row.line)
    if rows and len(rows[0].cells) == len(header.cells) and is_row_of_units(rows[0].cells):
        header = _with_units(header, rows.pop(0))
        if len(rows) > 1 and not any(map(is_value, rows[0].cells)):  # such as Avg or Min
            skipped.append(rows.pop(0).line)
    if skipped:
        source.note("skipped as titles, comments or repeated headers.", sorted(skipped))
    if not rows:
        raise source.error("there are no rows below this header.", header.line)
    _check_widths(source, header, rows)
    return Sheet(delimiter, header, rows, blanks)


def _candidates(lines: list[str]) -> Iterator[HeaderCandidate]:
    """Each of the first lines, split by each delimiter that it has."""
    data = [
        (n, line) for n, line in enumerate(lines, 1) if line.strip() and not COMMENT.match(line)
    ]

    def below(number: int, delimiter: str, width: int) -> list[list[str]]:
        following = data[bisect_right(data, (number + 1, "")) :][:SAMPLE]
        return [_split(iter([line]), delimiter, width) for _, line in following]

    for number, line in enumerate(lines[:HEADER_WITHIN], 1):
        comment = COMMENT.match(line)
        variants = [line[comment.end() :], line] if comment else [line]  # as np.savetxt writes it
        variants = variants[::-1] if line.startswith('"#"') else variants  # a column's own name
        for text, delimiter in product(variants, DELIMITERS):
            if delimiter in text or (delimiter == "," and text.strip()):
                row = Row(number, _split(iter([text]), delimiter))
                rest = partial(below, number, delimiter, len(row.cells))
                yield HeaderCandidate(delimiter, row, bool(comment), rest)


def _split(lines: Iterator[str], delimiter: str, width: int = 0) -> list[str]:
    """The next row, which takes more than one line only if a quoted cell does."""
    if delimiter == ALIGNED:  # a wide number may come within one space of its neighbour
        cells = re.split(r"\s{2,}|\t", line := next(lines).strip())
        return cells if len(cells) >= width else _split(iter([line]), " ", width)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    cells = [c.strip() for c in next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))]
    if delimiter == " " and len(cells) > width > 0:  # a date and its time are one cell
        for i in reversed(range(len(cells) - 1)):
            if (
                len(cells) > width
                and dates.is_date(cells[i])
                and dates.is_time_of_day(cells[i + 1])
            ):
                cells[i : i + 2] = [f"{cells[i]} {cells[i + 1]}"]
    return cells


def _rows(source: Source, lines: list[str], header: Row, delimiter: str) -> Iterator[Row]:
    """The rows below the header. A comment has no cells."""
    numbered = enumerate(lines[header.line :], header.line + 1)
    for number, line in numbered:
        if COMMENT.match(line):
            yield Row(number, [])
        elif line.strip():
            following = _continuation(source, numbered, number)
            try:
                yield Row(number, _split(chain([line], following), delimiter, len(header.cells)))
            except csv.Error as error:
                raise source.error(f"{error}. Is a quotation mark left open?", number) from None
        elif len(header.cells) == 1:
            yield Row(number, [""])


def _continuation(source: Source, numbered: Iterator[tuple[int, str]], first: int) -> Iterator[str]:
    """Yields more lines for a quoted cell. A stray quote swallows rows, so it leaves a note."""
    for number, line in numbered:
        if '"' in line:
            source.note(f"a quoted cell runs on to line {number}, so these are one row.", [first])
        yield line
    raise source.error("a quotation mark opens here and is never closed.", first)


def _with_units(header: Row, units: Row) -> Row:
    cells = []
    for name, cell in zip(header.cells, units.cells, strict=True):
        unit = f"({cell.strip('()[]-')})"
        cells.append(name if unit == "()" or unit in name else f"{name} {unit}")
    return Row(header.line, cells)


def _check_widths(source: Source, header: Row, rows: list[Row]) -> None:
    """With a cell too many or too few, nobody can tell which value belongs to which column."""
    named = filled_width(header.cells)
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
