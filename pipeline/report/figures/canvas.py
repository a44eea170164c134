"""What all figures share: the page style, panels, axes and the legend."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib import rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from rich.cells import cell_len

Style = dict[str, Any]  # keyword arguments or settings of matplotlib

WIDTH, COLUMN_WIDTH = 7.2, 3.4  # inches: both columns of a journal's page, and one
COLUMN_STYLE: Style = {"figure.figsize": (COLUMN_WIDTH, 2), "font.size": 7, "axes.titlesize": 7}
STYLE: Style = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titley": 1.0,  # a fixed place spares measuring every tick label again
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 5),
    "grid.color": "0.92",
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "savefig.dpi": 170,
    "text.parse_math": False,  # a user's names stay text
}


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, filled row by row, each `height` inches tall."""
    columns = min(columns, count)
    width = WIDTH if columns > 1 else 0.8 * WIDTH
    if rcParams["figure.figsize"][0] == COLUMN_WIDTH:
        columns, width, height = 1, COLUMN_WIDTH, 0.75 * height
    rows = math.ceil(count / columns)
    figure = Figure((width, rows * height + 0.7), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def label_edges(axes: Axes, x: str = "", y: str = "") -> None:
    """Label x if no panel lies below this one, and y if none lies to its left."""
    grid, columns = axes.figure.axes, axes.get_gridspec().ncols  # type: ignore[union-attr]
    if x and axes in grid[-columns:]:
        axes.set_xlabel(x)
        axes.tick_params(labelbottom=True)
    if y and axes in grid[::columns]:
        axes.set_ylabel(y)


def add_legend(figure: Figure) -> Figure:
    """Finish a figure with one legend under all panels, and no label taller than its panel."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        axes.set_ylabel(textwrap.fill(axes.get_ylabel(), 32))
        for artist in [*axes.lines, *axes.collections, *axes.patches]:
            label = str(artist.get_label())
            if label and not label.startswith(("_child", "_nolegend")):
                entries.setdefault(label, artist)
    if entries:
        letters = max(map(cell_len, entries)) + 9  # the longest label and its sample line
        rows = math.ceil(len(entries) / max(1, int(17 * figure.get_figwidth() / letters)))
        columns = math.ceil(len(entries) / rows)
        figure.set_figheight(figure.get_figheight() + 0.17 * (rows - 1))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    return figure


def log_scale(axis: Axis) -> None:
    """Make an axis logarithmic, with plain-text ticks. Call it after drawing."""
    if not np.isfinite(axis.get_minpos()):
        return  # nothing positive to show
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    low, high = axis.get_view_interval()
    decades = abs(math.log10(high) - math.log10(low))
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(4))
    else:
        multiples = (1, 3) if decades < 2.2 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=6))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(lambda value, _: _tick(value))


def _tick(value: float) -> str:
    if 1e-3 <= value < 1e4 or value <= 0:
        return f"{value:g}"
    digits, exponent = f"{value:.2e}".split("e")
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if float(digits) == 1 else f"{float(digits):g}×{power}"
