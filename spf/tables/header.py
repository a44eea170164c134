"""Tells a table's header from its titles, its units and its values."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from spf.tables import headings
from spf.tables.source import Source

UNITS = "s", "ms", "sec", "m", "mm", "cm", "km", "m/s", "ts"  # the last is a logger's time stamp
SETTLED_AFTER = 50  # lines below a header that will do


class Row(NamedTuple):
    line: int
    cells: list[Any]  # text, unless the file has types


class HeaderScore(NamedTuple):
    """The evidence that a line is the header. Scores compare as tuples, field by field."""

    required: int  # how many of those names it has
    has_all_names: bool  # which leaves its appearance no say
    fits_rows_below: bool = False  # they have its width
    preferred: int = 0  # how many of those names it has
    is_all_text: bool = False
    names_a_time: bool = False
    is_above_values: bool = False
    has_a_delimiter: bool = False  # other than spaces
    is_no_comment: bool = False
    width: int = 0


class HeaderCandidate(NamedTuple):
    """A line that may be the header, split by one delimiter."""

    delimiter: str
    row: Row
    is_comment: bool
    below: Callable[[], list[list[str]]]  # the next few rows

    def score(self, required: Sequence[str], preferred: Sequence[str]) -> HeaderScore:
        cells, has_a_delimiter = self.row.cells, set(self.delimiter) != {" "}
        found, more = (len(headings.names_in(cells, names)) for names in (required, preferred))
        filled = [cell for cell in cells if cell]
        values = sum(map(is_value, filled))
        units = sum(is_row_of_units([cell]) for cell in filled)
        is_plausible = found or (values < len(filled) / 2 and units <= len(filled) / 2)
        below = [row for row in self.below() if not is_row_of_units(row)] if is_plausible else []
        fitting = sum(filled_width(row) <= len(cells) <= len(row) for row in below)
        fits = fitting > 0.8 * len(below)
        has_all_names = required and found + more == len(required) + len(preferred)
        if has_all_names and (has_a_delimiter or fits):
            return HeaderScore(
                found, True, has_a_delimiter=has_a_delimiter, is_no_comment=not self.is_comment
            )
        return HeaderScore(
            required=found,
            has_all_names=False,
            fits_rows_below=fits and len(filled) > 1,
            preferred=more,
            is_all_text=bool(below) and not values,
            names_a_time=any(re.search("(?i)time|date", cell) for cell in filled),
            is_above_values=bool(below) and any(map(is_value, below[0])),
            has_a_delimiter=has_a_delimiter,
            width=len(filled) if below else 0,
        )


def best_header(
    source: Source,
    candidates: Iterable[HeaderCandidate],
    required: Sequence[str],
    preferred: Sequence[str],
) -> HeaderCandidate:
    """The first of the candidates with the highest score."""
    best, top = None, HeaderScore(-1, False)
    for candidate in candidates:
        score = candidate.score(required, preferred)
        if score > top:
            best, top = candidate, score
        will_do = top.required == len(required) and top.fits_rows_below and top.is_above_values
        is_settled = best and will_do and candidate.row.line > best.row.line + SETTLED_AFTER
        if is_settled or (top.has_all_names and top.has_a_delimiter and top.is_no_comment):
            break
    if best is None:
        raise source.error("the file is empty.")
    if not top.required and 2 * sum(map(is_value, best.row.cells)) > len(best.row.cells):
        raise source.error("there is no header. Add a first row with the columns' names.")
    return best


def is_value(cell: str) -> bool:
    """Whether a cell begins as a number or a date does. The unit 1/s is no value."""
    return bool(re.match(r"[+-]?[.,]?\d(?!/s)", cell))


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not blank."""
    return max((index for index, cell in enumerate(cells, 1) if cell), default=0)


def is_row_of_units(row: list[str]) -> bool:
    """Whether a row holds units and no numbers, as data loggers write below the header."""
    cells = {cell.strip("()[]").casefold() for cell in row}
    has_number = any(re.match(r"[+-]?[.,]?\d(?!/)", cell) for cell in cells)
    return not has_number and not cells.isdisjoint({*UNITS, *headings.RADIANS_PER})
