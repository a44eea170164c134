"""A table's columns, by the names that are wanted."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spf.base.arrays import Array
from spf.tables import cells, headings
from spf.tables.cells import Column, HiddenFraction, UncomputedFormula
from spf.tables.formats import read_file
from spf.tables.keys import Keys
from spf.tables.source import Source


@dataclass(frozen=True)
class Table:
    """All the `columns` of a file, of which some are `named`: matched to a name that is wanted."""

    source: Source
    columns: list[Column]
    delimiter: str
    named: dict[str, Column]
    keys: Keys
    blanks: Sequence[int]  # the lines of rows that hold nothing
    takes_keys: bool  # the user can give `table.*` keys for it, so messages may name them

    @classmethod
    def read(
        cls,
        source: Source,
        required: Sequence[str],
        optional: Sequence[str] = (),
        keys: Keys | None = None,
    ) -> "Table":
        """Reads the file, and names its `required` and `optional` columns.

        A table with `keys`, even empty ones, is a table of measurements and may have times.
        """
        given = keys or Keys()
        sheet = read_file(source, [given.columns.get(name, name) for name in required], keys)
        lines, columns = [row.line for row in sheet.rows], []
        for index, text in enumerate(sheet.header.cells):
            values = [row.cells[index] if index < len(row.cells) else "" for row in sheet.rows]
            unit = headings.unit(text)
            columns.append(Column(text, index + 1, unit, sheet.header.line, lines, values))
        table = cls(source, columns, sheet.delimiter, {}, given, sheet.blanks, keys is not None)
        for header, values in given.where.items():
            table = table._where(header, values)
        table = replace(table, named=table._match_names([*required, *optional]))
        for name in required:
            if name not in table.named:
                advice = f"The table needs a header with these columns: {', '.join(required)}."
                if table.takes_keys:
                    advice += f" If it has another name, give table.columns.{name}=NAME."
                raise table.missing_column_error(name, advice)
        return table

    @property
    def lines(self) -> list[int]:
        return self.columns[0].lines

    @property
    def others(self) -> list[Column]:
        """The columns that hold something, and are not `named`."""
        taken = {column.number for column in self.named.values()}
        return [c for c in self.columns if c.number not in taken and not c.is_empty]

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks of the columns that are read."""
        values = (value for column in self.named.values() for value in column.values)
        return cells.decimal_marks(values, self.delimiter)

    @cached_property
    def units(self) -> dict[int, str]:
        """The units that `table.units` declares, by the columns' numbers."""
        return {self.find(h, f"units.{h}").number: unit for h, unit in self.keys.units.items()}

    def find(self, header: str, key: str) -> Column:
        """The column with this header or this number from 1, which `table.<key>` asks for."""
        for found in (
            [c for c in self.columns if c.heading == header],
            [c for c in self.columns if headings.match(c.heading, [header])],
            [c for c in self.columns if str(c.number) == header],
        ):
            if len(found) > 1:
                raise self._duplicate_error(found[0], found[1], header)
            if found:
                return found[0]
        listed = ", ".join(map(str, self.columns[:30]))
        advice = f"It is given as table.{key}, and the columns are {listed}."
        raise self.missing_column_error(header, advice)

    def missing_column_error(self, name: str, advice: str) -> Exception:
        near = difflib.get_close_matches(name, [column.heading for column in self.others], n=1)
        hint = f" (rename {near[0]!r}?)" if near else ""
        line = self.columns[0].header_line
        return self.source.error(f"no column is headed {name!r}{hint}. {advice}", line)

    def numbers(self, name: str, is_required: bool = False) -> Array:
        """The numbers under a name: NaN for a blank, and throughout if there is no such column."""
        if (column := self.named.get(name)) is None:
            return np.full(len(self.lines), np.nan)
        values = cells.read_numbers(self.source, self.checked(column), self.marks)
        if is_required and np.isnan(values).any():
            line = self.lines[np.isnan(values).argmax()]
            raise self.source.error(f"there is no value under {column}.", line)
        return values

    def checked(self, column: Column, is_time: bool = False) -> Column:
        """The column with `table.missing` blanked, and with a workbook's durations in seconds.

        Refuses a formula without a value, and fractions that may be durations in days.
        """
        if self.keys.missing and not is_time:
            is_code = cells.are_among(column.cells, self.keys.missing, self.delimiter)
            pairs = zip(column.cells, column.values, strict=True)
            column = replace(column, values=["" if is_code[cell] else v for cell, v in pairs])
        types, unit = list(map(type, column.values)), self.units.get(column.number)
        if UncomputedFormula in types:
            raise self.source.error(
                f"a formula has no value under {column}. Open the workbook in a spreadsheet "
                "program, recalculate it and save it.",
                column.lines[types.index(UncomputedFormula)],
            )
        if unit == "duration" and not is_time:
            seconds = 86400 * cells.read_numbers(self.source, column, self.marks)
            return replace(column, values=seconds.round(6).tolist())
        is_declared = self.keys.time_unit if is_time else unit
        if HiddenFraction in types and self.takes_keys and not is_declared:
            days = np.array([value for value in column.values if isinstance(value, HiddenFraction)])
            microseconds = days * 864e8
            are_whole = np.allclose(microseconds, microseconds.round(), rtol=0, atol=0.01)
            if is_time or (are_whole and any(days != days.round(8))):
                key = "time_unit" if is_time else f"units.{column.key}"
                raise self.source.error(
                    f"{column} has fractions that are shown as whole numbers, which is how pandas "
                    f"writes durations, in days. To have those in seconds, give table.{key}="
                    f"{'day' if is_time else 'duration'}. If not, give their unit, as in "
                    f"table.{key}=s.",
                    column.lines[types.index(HiddenFraction)],
                )
        return column

    def with_rows(self, rows: Sequence[int]) -> "Table":
        lines = [self.lines[row] for row in rows]

        def cut(column: Column) -> Column:
            return replace(column, lines=lines, values=[column.values[row] for row in rows])

        named = {name: cut(column) for name, column in self.named.items()}
        return replace(self, columns=list(map(cut, self.columns)), named=named)

    def _where(self, header: str, values: list[str]) -> "Table":
        """The rows that have one of these values under this header."""
        column = self.find(header, f"where.{header}")
        loose = [value for value in values if value not in column.cells]  # or 1.1 would take 1.10
        is_wanted = cells.are_among(column.cells, loose, self.delimiter)
        rows = [row for row, cell in enumerate(column.cells) if cell in values or is_wanted[cell]]
        if not rows:
            listed = ", ".join(map(repr, list(is_wanted)[:10]))
            raise self.source.error(
                f"no row has {' or '.join(values)} under {column}, only {listed}."
            )
        return self.with_rows(rows)

    def _match_names(self, names: list[str]) -> dict[str, Column]:
        for name in self.keys.columns.keys() - set(names):
            known = ", ".join(names)
            raise self.source.error(f"table.columns.{name} is none of the model's names: {known}.")
        named = {name: self.find(h, f"columns.{name}") for name, h in self.keys.columns.items()}
        given = {column.number for column in named.values()}
        for column in self.columns:
            heading = headings.match(column.heading, names)
            if heading and heading.name not in self.keys.columns and column.number not in given:
                if heading.name in named:
                    raise self._duplicate_error(named[heading.name], column, heading.name)
                named[heading.name] = replace(column, unit=heading.unit)
        return {n: replace(c, unit=self.units.get(c.number, c.unit)) for n, c in named.items()}

    def _duplicate_error(self, first: Column, second: Column, name: str) -> Exception:
        return self.source.error(
            f"both {first} and {second} could be the column {name!r}. Rename or remove one.",
            first.header_line,
        )
