"""The summary on the terminal."""

from collections.abc import Iterable

import rich.box
import rich.console
import rich.table
from rich.text import Text

from pipeline.report.page import TextTable


def show(table: TextTable, warnings: Iterable[str] = (), ending: Iterable[str] = ()) -> None:
    """Print a table, never so narrow that a number is cut short, and then the text below it."""
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in table.cells.columns:
        grid.add_column(Text(heading), overflow="fold")
    for row in table.cells.values:
        grid.add_row(*map(Text, row))
    console = rich.console.Console()
    words = [" ".join([heading, *table.cells[heading]]).split() for heading in table.cells]
    least_width = sum(max(map(len, column), default=0) + 2 for column in words)
    console.width = max(console.width, least_width) if console.is_terminal else 240
    console.print(grid)
    for text in [*(Text(warning, "yellow") for warning in warnings), *map(Text, ending)]:
        console.print(text, soft_wrap=True)
