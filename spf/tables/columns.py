"""A table's columns, by the names that are wanted."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spf.base.arrays import Array
from spf.tables import cells, headings
from spf.tables.cells import Column, Formula, Rounded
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
        sheet = read_any(source, wanted, (given.time or ["time"]) * has_keys, given)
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
        every = (cell for column in self.named.values() for cell in column.values)
        return cells.decimal_marks(every, self.delimiter)

    @cached_property
    def units(self) -> dict[int, str]:
        """Those that `table.units` declares, by the columns' numbers."""
        return {self.find(h, f"units.{h}").number: unit for h, unit in self.keys.units.items()}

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
        values = cells.read_numbers(self.source, self.checked(column), self.marks)
        if is_required and np.isnan(values).any():
            line = self.lines[np.isnan(values).argmax()]
            raise self.source.error(f"there is no value under {column}.", line)
        return values

    def checked(self, column: Column, is_time: bool = False) -> Column:
        """The column as it is meant: codes are blanks, and a workbook's days are durations."""
        if self.keys.missing and not is_time:
            is_code = cells.among(column.cells, self.keys.missing, self.delimiter)
            pairs = zip(column.cells, column.values, strict=True)
            column = replace(column, values=["" if is_code[cell] else v for cell, v in pairs])
        types, unit = list(map(type, column.values)), self.units.get(column.number)
        if Formula in types:
            raise self.source.error(
                f"a formula has no value under {column}. Open the workbook in a spreadsheet "
                "program, recalculate it and save it.",
                column.lines[types.index(Formula)],
            )
        if unit == "duration" and not is_time:
            seconds = 86400 * cells.read_numbers(self.source, column, self.marks)
            return replace(column, values=seconds.round(6).tolist())
        if Rounded in types and not (self.keys.time_unit if is_time else unit):
            days = np.array([value for value in column.values if isinstance(value, Rounded)])
            are_whole = np.allclose(days * 864e8, (days * 864e8).round(), rtol=0, atol=0.01)  # µs
            if is_time or (are_whole and any(days != days.round(8))):
                key = "time_unit" if is_time else f"units.{column.key}"
                raise self.source.error(
                    f"{column} has fractions that are shown as whole numbers, which is how pandas "
                    f"writes durations, in days. To have those in seconds, give table.{key}="
                    f"{'day' if is_time else 'duration'}. If not, give their unit, as in "
                    f"table.{key}=s.",
                    column.lines[types.index(Rounded)],
                )
        return column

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
        every = [
            replace(c, lines=lines, values=[c.values[row] for row in rows]) for c in self.every
        ]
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
        return {n: replace(c, unit=self.units.get(c.number, c.unit)) for n, c in named.items()}

    def _twins(self, first: Column, second: Column, name: str) -> Exception:
        return self.source.error(
            f"both {first} and {second} could be the column {name!r}. Rename or remove one.",
            first.header_line,
        )
