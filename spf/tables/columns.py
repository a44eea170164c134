"""A table's columns, by the names that are wanted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spf.arrays import Array
from spf.tables import cells, headings
from spf.tables.cells import Column
from spf.tables.sheet import read_sheet
from spf.tables.source import Source


@dataclass(frozen=True)
class Table:
    source: Source
    columns: dict[str, Column]
    others: dict[str, Column]  # that have none of the names, by what a message calls them
    delimiter: str

    @classmethod
    def read(cls, source: Source, required: Sequence[str], optional: Sequence[str] = ()) -> "Table":
        sheet = read_sheet(source, required)
        columns: dict[str, Column] = {}
        others, lines, header = {}, [row.line for row in sheet.rows], sheet.header
        for index, text in enumerate(header.cells):
            heading = headings.match(text, [*required, *optional])
            below = [row.cells[index] if index < len(row.cells) else "" for row in sheet.rows]
            column = Column(text, heading.unit if heading else "", header.line, lines, below)
            if heading is None:
                if text or any(below):
                    others[repr(text) if text else f"number {index + 1}"] = column
            elif (first := columns.setdefault(heading.name, column)) is not column:
                raise source.error(
                    f"both {first.heading!r} and {text!r} could be the column {heading.name!r}. "
                    "Rename or remove one.",
                    header.line,
                )
        return cls(source, columns, others, sheet.delimiter)

    @property
    def lines(self) -> list[int]:
        return next(iter(self.columns.values())).lines

    @cached_property
    def marks(self) -> set[str]:
        """Its decimal marks."""
        every = (cell for column in self.columns.values() for cell in column.cells)
        return cells.decimal_marks(every, self.delimiter)

    def numbers(self, name: str, is_required: bool = False) -> Array:
        """NaN for a blank, and throughout if there is no such column."""
        if (column := self.columns.get(name)) is None:
            return np.full(len(self.lines), np.nan)
        values = cells.read_numbers(self.source, column, self.marks)
        if is_required and np.isnan(values).any():
            line = self.lines[np.isnan(values).argmax()]
            raise self.source.error(f"there is no value under {column.heading!r}.", line)
        return values
