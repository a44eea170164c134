"""What all figures share: the page style, panels, axes and the legend."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from pipeline.metrics.scores import groups_of
from pipeline.metrics.study import ScoredStudy
from pipeline.report.style import Look

Style = dict[str, Any]

WIDTH = 7.2  # inches: both columns of a journal's page
LONG_GAP = 10  # times the usual interval between steps
STYLE = {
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
YARDSTICKS: dict[str, Style] = {
    "bound": {"label": "Cramér-Rao bound", "color": "black", "linestyle": ":"},
    "exact": {"label": "Exact posterior mean", "color": "0.45", "linestyle": (0, (6, 2))},
    "floor": {"label": "Independent posterior draws", "color": "0.3", "linestyle": (0, (1, 1))},
}
FROM_EXACT = "RMSE from the exact mean"
RUN_SETS = {"finished": "All finished runs", "tracked": "Without lost runs"}


@dataclass
class View:
    """A study at one particle count, as the figures see it."""

    study: ScoredStudy
    summary: pd.DataFrame  # of all particle counts
    looks: dict[str, Look]
    count: int

    @cached_property
    def filters(self) -> list[str]:
        return self.study.applicable(self.count)

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.summary.query("particles == @self.count and applicable").set_index("filter")

    @cached_property
    def steps(self) -> xr.Dataset:
        return self.study.steps.sel(particles=self.count)

    @cached_property
    def first_run(self) -> xr.Dataset:
        results = self.study.results.sel(particles=self.count)
        return results.isel(run=0, kept_run=0, missing_dims="ignore")

    @cached_property
    def run_sets(self) -> list[str]:
        return list(RUN_SETS) if self.rows["lost"].any() else ["finished"]

    @cached_property
    def yardsticks(self) -> list[str]:
        """Those that are measured from the same reference as the filters' errors."""
        return [
            str(name) for name in self.study.yardsticks if (name != "floor") == self.study.has_truth
        ]

    @cached_property
    def gaps(self) -> np.ndarray:
        """The indices of the steps that a long gap follows."""
        intervals = np.diff(self.study.results["time"].values)
        if not intervals.any():
            return np.array([], int)
        return np.flatnonzero(intervals > LONG_GAP * np.median(intervals[intervals > 0]))

    @cached_property
    def clock(self) -> xr.DataArray:
        """The horizontal axis: time, or the step where gaps would squeeze the steps together."""
        time = self.study.results["time"]
        squeezed = np.diff(time)[self.gaps].sum() >= 0.5 * np.ptp(time.values)
        return self.study.results["step"] if squeezed else time

    def time_axis(self, axes: Axes) -> None:
        """Label the horizontal axis, and mark the long gaps."""
        per_second = any(g["unit"].endswith("/s") for g in groups_of(self.study.results).values())
        time = "Time (s)" if per_second else "Time"
        label_edges(axes, x="Step" if self.clock.name == "step" else time)
        if self.clock.name == "step":
            axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
        if self.gaps.size:
            middles = (self.clock.values[self.gaps] + self.clock.values[self.gaps + 1]) / 2
            across = axes.get_xaxis_transform()
            axes.vlines(middles, 0, 1, "0.6", "dashdot", label="Long gap", transform=across, lw=0.8)

    def curve(self, axes: Axes, values: xr.DataArray, **style: Any) -> None:
        """A line through the steps that have a value; an infinite one leaves a break."""
        known = values.notnull().values
        axes.plot(self.clock.values[known], values.values[known], **style)

    def curves(self, axes: Axes, values: xr.DataArray, **style: Any) -> None:
        """A line for each filter that has values."""
        for index, name in enumerate(self.filters):
            line = values.sel(filter=name)
            every = max(1, int(line.count()) // 12)
            staggered = {"markevery": (index * every // len(self.filters), every)}
            if np.isfinite(line).any():
                self.curve(axes, line, **self.looks[name]._asdict() | staggered | style)
        self.time_axis(axes)

    def state_label(self, state: str, suffix: str = "") -> str:
        groups = groups_of(self.study.results).values()
        unit = next((g["unit"] for g in groups if state in g["states"] and g["unit"]), "")
        return with_unit(state + suffix, unit)


def with_unit(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text


def rmse_labels(study: ScoredStudy) -> dict[str, str]:
    """For each scored group. An error that is not from the truth says so."""
    name = "RMSE" if study.has_truth else FROM_EXACT
    return {group: with_unit(f"{name}, {group}", unit) for group, unit in study.units.items()}


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, filled row by row, each `height` inches tall."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(
        (WIDTH if columns > 1 else 0.8 * WIDTH, rows * height + 0.7), layout="constrained"
    )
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


def legend(figure: Figure) -> Figure:
    """One legend under all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for artist in [*axes.lines, *axes.collections, *axes.patches]:
            label = str(artist.get_label())
            if label and not label.startswith(("_child", "_nolegend")):
                entries.setdefault(label, artist)
    if entries:
        letters = max(map(len, entries)) + 9  # the longest label and its sample line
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
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 3) if decades < 2.2 else (1,), numticks=6)
        )
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(lambda value, _: _tick(value))


def _tick(value: float) -> str:
    if 1e-3 <= value < 1e4 or value <= 0:
        return f"{value:g}"
    digits, exponent = f"{value:.2e}".split("e")
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if float(digits) == 1 else f"{float(digits):g}×{power}"
