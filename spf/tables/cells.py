"""Reads the numbers in a column's cells, and refuses text that could mean two numbers."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from spf.tables.source import Source

MISSING = {"", "nan", "-nan", "n/a", "na", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "-", "—"}
NUMBER = re.compile(
    r"""[+-]? (?=[.,]?\d) (?: \d* | [1-9]\d{0,2} (?P<group>[.,' ]) \d{3} (?: (?P=group) \d{3} )* )
        (?: (?!(?P=group)) (?P<mark>[.,]) \d* )? (?: e[+-]?\d{1,4} )?""",
    re.VERBOSE | re.IGNORECASE,
)
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # is 1,234 about one, or a thousand?


class UncomputedFormula(str):
    """A workbook's formula that was never computed."""


class HiddenFraction(float):
    """A fraction that a workbook shows as a whole number, which is how pandas writes days."""


@dataclass(frozen=True)
class Column:
    """A column's cells, with the line of the file that each is on."""

    heading: str
    number: int  # from 1
    unit: str
    header_line: int
    lines: list[int]
    values: list[Any]  # text, or the numbers, dates and durations of a format that has types

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else f"number {self.number}"

    @cached_property
    def cells(self) -> list[str]:
        """The values as text, for labels and messages."""
        return list(map(text, self.values))

    @property
    def key(self) -> str:
        """Its heading if a key on the command line can spell that, or else its number."""
        return (
            self.heading if re.fullmatch(r"[A-Za-z]\w*", self.heading, re.A) else str(self.number)
        )

    @property
    def words(self) -> set[str]:
        """The words of the heading, in lower case."""
        return {word.casefold() for word in re.findall(r"[A-Z]?[^\W\dA-Z_]+|[A-Z]+", self.heading)}

    @property
    def is_empty(self) -> bool:
        return not self.heading and all(value == "" for value in self.values)


def text(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return str(int(value) if isinstance(value, bool) else value)


def is_missing(value: Any) -> bool:
    return value.casefold() in MISSING if isinstance(value, str) else value != value


def is_number(value: Any) -> bool:
    if isinstance(value, str):
        return bool(NUMBER.fullmatch(value))
    return isinstance(value, int | float | Decimal)


def decimal_marks(values: Iterable[Any], delimiter: str) -> set[str]:
    """The decimal marks of the texts that leave no doubt, or else the delimiter's usual one."""
    texts = [value for value in values if isinstance(value, str) and not AMBIGUOUS.fullmatch(value)]
    marks = {number["mark"] for number in map(NUMBER.fullmatch, texts) if number and number["mark"]}
    return marks or {"," if delimiter == ";" else "."}


def are_among(cells: Iterable[str], wanted: list[str], delimiter: str) -> dict[str, bool]:
    """For each distinct cell, whether it is one of those `wanted`, as text or as a number."""
    distinct = dict.fromkeys(cells)
    marks = decimal_marks(distinct, delimiter)

    def meaning(cell: str, marks: set[str]) -> str | Decimal | int:
        with suppress(ValueError):
            return _parse(cell, marks)
        return {"true": 1, "false": 0}.get(cell.casefold(), cell)

    meanings = {meaning(cell, {"."}) for cell in wanted}
    return {cell: meaning(cell, marks) in meanings for cell in distinct}


def read_numbers(source: Source, column: Column, marks: set[str]) -> np.ndarray:
    return np.array(read_exactly(source, column, marks), float)


def read_exactly(source: Source, column: Column, marks: set[str]) -> list[Decimal | float]:
    """The numbers, with no digit of a text lost. A duration gives seconds, and a blank NaN.

    `marks` are the table's `decimal_marks`, which decide what 1,234 means.
    """
    numbers = []
    for line, value in zip(column.lines, column.values, strict=True):
        try:
            numbers.append(math.nan if is_missing(value) else _number(value, marks))
        except ValueError as error:
            raise source.error(f"{text(value)!r} under {column} {error}", line) from None
    return numbers


def _number(value: Any, marks: set[str]) -> Decimal | float:
    if isinstance(value, timedelta):
        return value / timedelta(seconds=1)
    if isinstance(value, int | float | Decimal) and math.isfinite(value):
        return value
    return _parse(text(value), marks)


def _parse(cell: str, marks: set[str]) -> Decimal:
    ambiguous = AMBIGUOUS.fullmatch(cell)
    if ambiguous and marks != {ambiguous[1]}:
        mark = ambiguous[1]
        raise ValueError(
            f"is ambiguous: {mark!r} may mark decimals or thousands. Use one decimal mark "
            f"and no thousands separators; write {cell}0 or {cell.replace(mark, '')}."
        )
    if found := NUMBER.fullmatch(cell):
        number = Decimal(cell.replace(found["group"] or " ", "").replace(",", "."))
        if math.isfinite(number):
            return number
    raise ValueError("is not a finite number. Leave a missing value blank, or write NaN or N/A.")
