"""How large the errors are."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.metrics.summary import column
from pipeline.report.figures.canvas import Style, add_legend, label_edges, log_scale, panels
from pipeline.report.figures.view import BASELINE_STYLES, RUN_SETS, StudyView
from pipeline.report.formatting import with_unit
from pipeline.report.tables import rmse_labels

WIDE_RANGE = 20  # bars start from zero unless one is this many times another


def rmse(view: StudyView) -> Figure | None:
    """RMSE over all steps of all finished runs, beside Ψ, with 95 % intervals.

    A bar that reaches far past its median run is dominated by a few bad runs.
    """
    rows, labels = view.rows, rmse_labels(view.study)
    if not labels:
        return None
    with_psi = rows["psi"].notna().any()
    figure, grid = panels(len(labels) + with_psi, 3, 0.25 * len(rows) + 0.6, sharey=True)
    places = np.arange(len(rows))
    for axes, (group, label) in zip(grid, labels.items(), strict=False):
        _bars(view, axes, column(group, "rmse"))
        marks: Style = {"color": "black", "markerfacecolor": "white", "markersize": 4}
        axes.plot(rows[column(group, "median_error")], places, "o", label="Median run", **marks)
        if "tracked" in view.run_sets:
            is_shown = view.mostly_tracked & (rows["lost"] > 0)
            tracked = rows[column(group, "rmse_tracked")].where(is_shown)
            axes.plot(tracked, places, "D", label=RUN_SETS["tracked"], **marks)
        for name in view.baselines:
            level = rows[column(group, f"rmse_{name}")].min()
            axes.plot([level, level], [-0.5, len(rows) - 0.5], **BASELINE_STYLES[name])
        axes.set_xlabel(label)
    if with_psi:
        _bars(view, grid[-1], "psi")
        grid[-1].set_xlabel("Effective particles Ψ (%)")
    for axes in grid:
        ends = np.array([bar.get_width() for bar in axes.containers[0]])
        if (ends[:, None] > WIDE_RANGE * ends).any():
            axes.margins(x=0.12)
            log_scale(axes.xaxis)
    grid[0].set_yticks(places, [_bar_label(view, name, row) for name, row in rows.iterrows()])
    grid[0].set_ylim(len(rows) - 0.5, -0.5)
    return add_legend(figure)


def _bars(view: StudyView, axes: Axes, name: str) -> None:
    rows = view.rows.replace(np.inf, np.nan)
    places = np.arange(len(rows))
    looks = [view.looks[f] for f in rows.index]
    fills = [(look.color, 0.85 if look.linestyle == "-" else 0.4) for look in looks]
    edges = [look.color for look in looks]
    axes.barh(places, rows[name], 0.7, color=fills, edgecolor=edges, lw=0.6)
    axes.hlines(places, rows[f"{name}_low"], rows[f"{name}_high"], color="black", linewidth=0.9)
    axes.grid(False, axis="y")
    axes.locator_params("x", nbins=4)


def _bar_label(view: StudyView, name: str, row: pd.Series) -> str:
    missing = ", ".join(f"{row[kind]} {kind}" for kind in ("failed", "lost") if row[kind])
    return view.looks[name].label + (f": {missing}" if missing else "")


def rmse_over_time(view: StudyView) -> Figure | None:
    """RMSE at each step, per group of states."""
    study = view.study
    if not study.units or not view.has_several_steps:
        return None
    cells = [(group, run_set) for group in study.units for run_set in view.run_sets]
    figure, grid = panels(len(cells), 2, 2.1, sharex=True)
    errors = study.by_group(view.steps["mse"]) ** 0.5
    for axes, (group, run_set) in zip(grid, cells, strict=True):
        view.curves(axes, view.in_run_set(errors.sel(group=group), run_set))
        for name in view.baselines:
            squares = study.baselines[name].broadcast_like(study.results["particles"])
            level = study.by_group(squares.sel(particles=view.count)).sel(group=group) ** 0.5
            view.curve(axes, level, **BASELINE_STYLES[name])
        axes.set_ylabel(rmse_labels(study)[group])
        axes.set_title(RUN_SETS[run_set] if len(view.run_sets) > 1 else "")
        log_scale(axes.yaxis)
    return add_legend(figure)


def error_by_run(view: StudyView) -> Figure | None:
    """The share of finished runs whose own RMSE exceeds a value. Lost tracks form a long tail."""
    study = view.study
    if not study.units or study.is_recorded or study.results.sizes["run"] < 10:
        return None
    figure, grid = panels(len(study.units), 2, 2.2, sharey=True)
    for axes, (group, unit) in zip(grid, study.units.items(), strict=True):
        for name in view.filters:
            errors = view.at_counts(study.per_run["mse"]).sel(filter=name, group=group) ** 0.5
            if runs := int(errors.count()):
                ranks = np.unique(np.geomspace(1, max(1, 0.95 * runs), 150).astype(int))
                worst_first = -np.sort(-errors.values)[ranks - 1]
                line = view.looks[name]._asdict()
                axes.plot(worst_first, 100 * ranks / runs, **line, markevery=0.15)
        axes.set_xlabel(with_unit(f"A run's RMSE, {group}", unit))
        label_edges(axes, y="Runs at least this bad (%)")
        log_scale(axes.xaxis)
    log_scale(grid[0].yaxis)
    return add_legend(figure)
