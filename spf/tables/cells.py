"""Read cells as numbers. Where a cell could mean two things, stop and say so."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from spf.tables.source import Source

MISSING = {"", "nan", "-nan", "n/a", "na", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "-", "—"}
NUMBER = re.compile(
    r"""[+-]? (?: \d* | [1-9]\d{0,2} (?P<group>[.,' ]) \d{3} (?: (?P=group) \d{3} )* )
        (?: (?!(?P=group)) (?P<mark>[.,]) \d* )? (?: e[+-]?\d+ )?""",
    re.VERBOSE | re.IGNORECASE,
)
DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # is 1,234 about one, or a thousand?


@dataclass(frozen=True)
class Column:
    heading: str
    number: int  # from 1
    unit: str
    header_line: int
    lines: list[int]
    cells: list[str]

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else f"number {self.number}"

    @property
    def is_empty(self) -> bool:
        return not (self.heading or any(self.cells))


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def decimal_marks(cells: Iterable[str], delimiter: str) -> set[str]:
    """The decimal marks of the numbers that leave no doubt, or else the delimiter's usual one."""
    if not delimiter:  # the numbers were stored as numbers
        return {"."}
    sure = (NUMBER.fullmatch(cell) for cell in cells if not DOUBTFUL.fullmatch(cell))
    marks = {number["mark"] for number in sure if number and number["mark"]}
    return marks or {"," if delimiter == ";" else "."}


def holds_numbers(column: Column) -> bool:
    return all(is_missing(cell) or is_number(cell) for cell in column.cells)


def among(cells: Iterable[str], wanted: list[str], delimiter: str) -> dict[str, bool]:
    """For each distinct cell, whether it is one of those `wanted`, as text or as a number."""
    distinct = dict.fromkeys(cells)
    marks = decimal_marks(distinct, delimiter)

    def meaning(cell: str, marks: set[str]) -> str | Decimal:
        with suppress(ValueError):
            return Decimal(_plain(cell, marks))
        return cell.casefold() if cell.casefold() in ("true", "false") else cell

    meanings = {meaning(cell, {"."}) for cell in wanted}
    return {cell: meaning(cell, marks) in meanings for cell in distinct}


def read_numbers(source: Source, column: Column, marks: set[str]) -> np.ndarray:
    return np.array(list(map(float, read_plainly(source, column, marks))))


def read_plainly(source: Source, column: Column, marks: set[str]) -> list[str]:
    """The numbers as Python writes them."""
    texts = []
    for line, cell in zip(column.lines, column.cells, strict=True):
        try:
            texts.append("nan" if is_missing(cell) else _plain(cell, marks))
        except ValueError as error:
            raise source.error(f"{cell!r} under {column} {error}", line) from None
    return texts


def is_number(cell: str) -> bool:
    return bool(re.match(r"[+-]?[.,]?\d", cell) and NUMBER.fullmatch(cell))


def _plain(cell: str, marks: set[str]) -> str:
    if (doubt := DOUBTFUL.fullmatch(cell)) and marks != {doubt[1]}:
        raise ValueError(
            f"is ambiguous: {doubt[1]!r} may mark decimals or thousands. Use one decimal mark "
            f"and no thousands separators; write {cell}0 or {cell.replace(doubt[1], '')}."
        )
    if (number := NUMBER.fullmatch(cell)) and re.match(r"[+-]?[.,]?\d", cell):
        text = cell.replace(number["group"] or " ", "").replace(",", ".")
        if math.isfinite(float(text)) and len(text.lower().partition("e")[2]) < 6:
            return text
    raise ValueError("is not a finite number. Leave a missing value blank, or write NaN or N/A.")
