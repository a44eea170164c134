"""A table's columns, by the names that are wanted."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spf.arrays import Array
from spf.tables import cells, headings
from spf.tables.cells import Column
from spf.tables.formats import read_any
from spf.tables.keys import Keys
from spf.tables.source import Source


@dataclass(frozen=True)
class Table:
    """Of `every` column, some are `named`."""

    source: Source
    every: list[Column]
    delimiter: str
    named: dict[str, Column]
    keys: Keys
    blanks: Sequence[int]  # the lines of rows that hold nothing

    @classmethod
    def read(
        cls,
        source: Source,
        required: Sequence[str],
        optional: Sequence[str] = (),
        keys: Keys | None = None,
    ) -> "Table":
        """With `keys`, it may have a time, and its messages name the keys that would help."""
        given, has_keys = keys or Keys(), keys is not None
        wanted = [given.columns.get(name, name) for name in required]
        sheet = read_any(source, wanted, (given.time or ["time"]) * has_keys, given.sheet)
        lines, every = [row.line for row in sheet.rows], []
        for index, text in enumerate(sheet.header.cells):
            below = [row.cells[index] if index < len(row.cells) else "" for row in sheet.rows]
            every.append(
                Column(text, index + 1, headings.unit(text), sheet.header.line, lines, below)
            )
        table = cls(source, every, sheet.delimiter, {}, given, sheet.blanks)
        for header, values in given.where.items():
            table = table._where(header, values)
        table = replace(table, named=table._matched([*required, *optional]))
        for name in required:
            if name not in table.named:
                needs = f"The table needs a header with these columns: {', '.join(required)}."
                key = f" If it has another name, give table.columns.{name}=NAME." * has_keys
                raise table.lacks(name, needs + key)
        return table

    @property
    def lines(self) -> list[int]:
        return self.every[0].lines

    @property
    def others(self) -> list[Column]:
        """Those that hold something, and have none of the names."""
        taken = {column.number for column in self.named.values()}
        return [c for c in self.every if c.number not in taken and not c.is_empty]

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks of the columns that are read."""
        every = (cell for column in self.named.values() for cell in column.cells)
        return cells.decimal_marks(every, self.delimiter)

    def find(self, header: str, key: str) -> Column:
        """By the file's own header, which this `key` gave, or else by its number from 1."""
        for found in (
            [c for c in self.every if c.heading == header],
            [c for c in self.every if headings.match(c.heading, [header])],
            [c for c in self.every if str(c.number) == header],
        ):
            if len(found) > 1:
                raise self._twins(found[0], found[1], header)
            if found:
                return found[0]
        listed = ", ".join(map(str, self.every[:30]))
        raise self.lacks(header, f"It is given as table.{key}, and the columns are {listed}.")

    def lacks(self, name: str, advice: str) -> Exception:
        near = difflib.get_close_matches(name, [column.heading for column in self.others], n=1)
        hint = f" (rename {near[0]!r}?)" if near else ""
        line = self.every[0].header_line
        return self.source.error(f"no column is headed {name!r}{hint}. {advice}", line)

    def numbers(self, name: str, is_required: bool = False) -> Array:
        """NaN for a blank, and throughout if there is no such column."""
        if (column := self.named.get(name)) is None:
            return np.full(len(self.lines), np.nan)
        values = cells.read_numbers(self.source, self.blanked(column), self.marks)
        if is_required and np.isnan(values).any():
            line = self.lines[np.isnan(values).argmax()]
            raise self.source.error(f"there is no value under {column}.", line)
        return values

    def blanked(self, column: Column) -> Column:
        """Without the codes that stand for a blank."""
        if not self.keys.missing:
            return column
        is_code = cells.among(column.cells, self.keys.missing, self.delimiter)
        return replace(column, cells=["" if is_code[cell] else cell for cell in column.cells])

    def _where(self, header: str, values: list[str]) -> "Table":
        column = self.find(header, f"where.{header}")
        loose = [value for value in values if value not in column.cells]  # or 1.1 would take 1.10
        is_wanted = cells.among(column.cells, loose, self.delimiter) | dict.fromkeys(
            set(values) - set(loose), True
        )
        if not (rows := [row for row, cell in enumerate(column.cells) if is_wanted[cell]]):
            listed = ", ".join(map(repr, list(is_wanted)[:10]))
            raise self.source.error(
                f"no row has {' or '.join(values)} under {column}, only {listed}."
            )
        lines = [self.lines[row] for row in rows]
        every = [replace(c, lines=lines, cells=[c.cells[row] for row in rows]) for c in self.every]
        return replace(self, every=every)

    def _matched(self, names: list[str]) -> dict[str, Column]:
        for name in self.keys.columns.keys() - set(names):
            known = ", ".join(names)
            raise self.source.error(f"table.columns.{name} is none of the model's names: {known}.")
        named = {name: self.find(h, f"columns.{name}") for name, h in self.keys.columns.items()}
        given = {column.number for column in named.values()}
        for column in self.every:
            heading = headings.match(column.heading, names)
            if heading and heading.name not in self.keys.columns and column.number not in given:
                if heading.name in named:
                    raise self._twins(named[heading.name], column, heading.name)
                named[heading.name] = replace(column, unit=heading.unit)
        return named

    def _twins(self, first: Column, second: Column, name: str) -> Exception:
        return self.source.error(
            f"both {first} and {second} could be the column {name!r}. Rename or remove one.",
            first.header_line,
        )
