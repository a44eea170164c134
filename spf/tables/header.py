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


class Rank(NamedTuple):
    """What makes a line the header, the weightiest first."""

    required: int  # of those names, how many it has
    is_whole: bool  # it has every name, which leaves its looks no say
    is_above_its_like: bool = False  # rows of its own width
    hoped: int = 0
    is_all_text: bool = False
    names_a_time: bool = False
    is_above_values: bool = False
    has_a_delimiter: bool = False  # other than spaces
    is_no_comment: bool = False
    width: int = 0


class Candidate(NamedTuple):
    """A line that may be the header, with one delimiter."""

    delimiter: str
    row: Row
    is_comment: bool
    below: Callable[[], list[list[str]]]  # the next few rows

    def rank(self, required: Sequence[str], hoped: Sequence[str]) -> Rank:
        cells, has_a_delimiter = self.row.cells, set(self.delimiter) != {" "}
        found, more = (len(headings.names_in(cells, names)) for names in (required, hoped))
        named = [cell for cell in cells if cell]
        values, units = sum(map(is_value, named)), sum(holds_units([cell]) for cell in named)
        may_be_it = found or 2 * max(values, units) <= len(named) > 2 * values
        below = [row for row in self.below() if not holds_units(row)] if may_be_it else []
        fits = sum(len(trimmed(r)) <= len(cells) <= len(r) for r in below) > 0.8 * len(below)
        if required and found + more == len(required) + len(hoped) and (has_a_delimiter or fits):
            return Rank(
                found, True, has_a_delimiter=has_a_delimiter, is_no_comment=not self.is_comment
            )
        return Rank(
            required=found,
            is_whole=False,
            is_above_its_like=fits and len(named) > 1,
            hoped=more,
            is_all_text=bool(below) and not values,
            names_a_time=any(re.search("(?i)time|date", cell) for cell in named),
            is_above_values=bool(below) and any(map(is_value, below[0])),
            has_a_delimiter=has_a_delimiter,
            width=len(named) * bool(below),
        )


def best_header(
    source: Source, candidates: Iterable[Candidate], required: Sequence[str], hoped: Sequence[str]
) -> tuple[str, Row]:
    """With its delimiter. Of equals, the first."""
    best, most = None, Rank(-1, False)
    for candidate in candidates:
        if (rank := candidate.rank(required, hoped)) > most:
            best, most = candidate, rank
        will_do = most.required == len(required) and most.is_above_its_like and most.is_above_values
        is_settled = best and will_do and candidate.row.line > best.row.line + SETTLED_AFTER
        if is_settled or (most.is_whole and most.has_a_delimiter and most.is_no_comment):
            break
    if best is None:
        raise source.error("the file is empty.")
    if not most.required and 2 * sum(map(is_value, best.row.cells)) > len(best.row.cells):
        raise source.error("there is no header. Add a first row with the columns' names.")
    return best.delimiter, best.row


def is_value(cell: str) -> bool:
    return bool(re.match(r"[+-]?[.,]?\d(?!/s)", cell))


def trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index for index, cell in enumerate(cells, 1) if cell), default=0)]


def holds_units(row: list[str]) -> bool:
    """Data loggers write the units on a row of their own."""
    cells = {cell.strip("()[]").casefold() for cell in row}
    has_number = any(re.match(r"[+-]?[.,]?\d(?!/)", cell) for cell in cells)
    return not has_number and not cells.isdisjoint({*UNITS, *headings.RADIANS_PER})
