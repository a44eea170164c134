"""Errors against a setting: the particle count, the CPU time, or whatever a sweep varied."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pipeline.metrics.summary import column
from pipeline.metrics.verdict.criterion import CRPS, MARGIN, criterion_name
from pipeline.metrics.verdict.ranking import SAME_SCORE, TRUSTED_STANDINGS
from pipeline.report.figures.canvas import Style, add_legend, label_edges, log_scale, panels
from pipeline.report.figures.view import BASELINE_STYLES, StudyView
from pipeline.report.formatting import with_unit
from pipeline.report.style import Look
from pipeline.report.tables import FROM_EXACT, RELATIVE_SCORE_LABELS, shown_rows

CPU_TIME = "CPU time per run (s)"


def _points(axes: Axes, x: ArrayLike, rows: pd.DataFrame, name: str, look: Look) -> None:
    """Draw one column of the summary against x, with its intervals."""
    rows = rows.replace(np.inf, np.nan)
    if rows[name].notna().any():
        axes.plot(x, rows[name], **look._asdict(), markersize=5)
        axes.vlines(x, rows[f"{name}_low"], rows[f"{name}_high"], color=look.color, linewidth=0.7)


def _against(
    view: StudyView, setting: str, label: str, spare: int = 0
) -> tuple[Figure, dict[str, Axes]]:
    """Draw each group's RMSE against a setting, and leave `spare` panels empty at the end.

    Returns the figure, and each panel that was drawn by the name of its column in the summary.
    """
    summary, study = view.summary.query("applicable"), view.study
    errors = {"rmse": ("RMSE" if study.has_truth else FROM_EXACT, view.baselines)}
    if "rmse_vs_exact" in summary and study.has_truth:
        errors["rmse_vs_exact"] = FROM_EXACT, ["floor"] if "floor" in study.baselines else []
    cells = [(error, group) for error in errors for group in study.units]
    figure, grid = panels(len(cells) + spare, 3 if len(cells) + spare in (3, 5, 6) else 2, 2.6)
    drawn = {}
    for axes, (error, group) in zip(grid, cells, strict=False):
        drawn[column(group, error)] = axes
        title, baselines = errors[error]
        for name, rows in summary.groupby("filter", sort=False):
            _points(axes, rows[setting], rows, column(group, error), view.looks[str(name)])
        for name in baselines:
            levels = summary.groupby("particles")[column(group, f"rmse_{name}")].first()
            if levels.nunique() == 1:
                axes.axhline(levels.iloc[0], **BASELINE_STYLES[name])
            elif setting == "particles":
                axes.plot(levels, **BASELINE_STYLES[name])
        axes.set(xlabel=label, ylabel=with_unit(f"{title}, {group}", study.units[group]))
        log_scale(axes.xaxis)
        log_scale(axes.yaxis)
    return figure, drawn


def rmse_by_particles(view: StudyView) -> Figure | None:
    """RMSE against the particle count, with each filter's fitted slope.

    Plain Monte Carlo error has the slope −0.5. A filter that has converged has the slope 0.
    """
    if len(view.study.counts) < 2 or not view.study.units:
        return None
    figure, grid = _against(view, "particles", "Particles")
    for name, axes in grid.items():
        slopes = view.summary.groupby("filter", sort=False)[f"{name}_slope"].first().dropna()
        lines = {line.get_label(): line for line in axes.lines}
        if not slopes.empty:
            handles = [lines[view.looks[f].label] for f in slopes.index]
            texts = [f"{slope:z.2f}".replace("-", "−") for slope in slopes]
            beside: Style = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
            axes.legend(handles, texts, title="Slope", **beside)
    return add_legend(figure)


def rmse_by_cpu_time(view: StudyView) -> Figure | None:
    """Error against the CPU time of one run, with a point for each of a filter's particle counts.

    Lower left is best. A ring marks a Pareto optimum: no trusted filter is both cheaper and more
    accurate. The last panel has the score that the verdict rests on, with a line at the reference.
    """
    rows = shown_rows(view.summary)
    has_score = rows["relative_score"].notna().any()
    if not (view.study.units or has_score):
        return None
    figure, grid = _against(view, "seconds", CPU_TIME, spare=int(has_score))
    if has_score:
        axes = grid["relative_score"] = figure.axes[-1]
        for name, own in rows.groupby("filter", sort=False):
            _points(axes, own["seconds"], own, "relative_score", view.looks[str(name)])
        criterion = criterion_name(view.study)
        axes.set(xlabel=CPU_TIME, ylabel=RELATIVE_SCORE_LABELS[criterion])
        axes.axhline(1 if criterion == CRPS else 0, color="0.6", linewidth=0.6, zorder=1)
        log_scale(axes.xaxis)
        if criterion == CRPS:
            log_scale(axes.yaxis)
        elif axes.dataLim.height > 1:  # differences, which may be of either sign
            axes.set_yscale("symlog", linthresh=2 * MARGIN)
            axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    for name, axes in grid.items():
        drawn = rows[np.isfinite(rows[name]) & np.isfinite(rows["seconds"])]
        _mark_counts(axes, drawn, name, view.looks)
        _mark_trade_offs(axes, drawn.sort_values("seconds"), name)
        axes.margins(0.1)
    return add_legend(figure)


def _mark_counts(axes: Axes, rows: pd.DataFrame, name: str, looks: dict[str, Look]) -> None:
    """Label each filter's smallest and largest count, or only the largest if they would overlap."""
    for filter_name, own in rows[rows["has_particles"]].groupby("filter"):
        if len(own) < 2:
            continue
        ends = [0, -1] if own["seconds"].max() > 1.5 * own["seconds"].min() else [-1]
        for _, row in own.iloc[ends].iterrows():
            style: Style = {"color": looks[str(filter_name)].color, "size": 6, "ha": "center"}
            text, place = f"{row['particles']:,}", (row["seconds"], row[name])
            axes.annotate(text, place, (0, 8), textcoords="offset points", **style)


def _mark_trade_offs(axes: Axes, rows: pd.DataFrame, name: str) -> None:
    """Mark the Pareto optima, the recommended and the untrusted. `rows` go by CPU time."""
    is_trusted = rows["standing"].isin(TRUSTED_STANDINGS)
    trusted = rows[is_trusted]
    cheaper = trusted[name].cummin().shift()
    best = trusted[~(trusted[name] >= cheaper - SAME_SCORE * abs(cheaper))]
    rings: Style = {"linestyle": "", "color": "black", "fillstyle": "none", "markeredgewidth": 0.7}
    marks: list[tuple[pd.DataFrame, Style]] = [
        (best, {"marker": "o", "markersize": 9, "label": "Pareto optimal"}),
        (rows[rows["recommended"]], {"marker": "s", "markersize": 13, "label": "Recommended"}),
        (rows[~is_trusted], {"marker": "x", "markersize": 9, "label": "Not to be trusted"}),
    ]
    for marked, style in marks:
        if len(marked):
            axes.plot(marked["seconds"], marked[name], **rings | style)


def along_setting(
    rows: pd.DataFrame, setting: str, labels: dict[str, str], looks: dict[str, Look]
) -> Figure | None:
    """The sweep's jobs along the swept setting, with 95 % intervals."""
    rows = rows.query("applicable")
    labels = {name: label for name, label in labels.items() if rows[name].notna().any()}
    if not labels:
        return None
    numeric = rows[setting].dtype.kind in "if"
    rows = rows.sort_values(setting, kind="stable")
    places = rows[setting]
    figure, grid = panels(len(labels), 2, 2.0, sharex=True)
    for axes, (name, label) in zip(grid, labels.items(), strict=True):
        axes.xaxis.update_units(places.to_numpy())
        for filter_name, own in rows.groupby("filter", sort=False):
            _points(axes, places[own.index].to_numpy(), own, name, looks[str(filter_name)])
        stored = [baseline for baseline in BASELINE_STYLES if f"{name}_{baseline}" in rows]
        for baseline in [
            y for y in stored if y != "floor"
        ] or stored:  # it alone is not from the truth
            levels = rows[f"{name}_{baseline}"].groupby(places, sort=False).first()
            axes.plot(levels.index.to_numpy(), levels.to_numpy(), **BASELINE_STYLES[baseline])
        axes.set_ylabel(label)
        label_edges(axes, x=setting)
        if name.endswith("rate"):
            axes.yaxis.set_major_formatter(lambda rate, _: f"{100 * rate:g}")
        elif name != "log_likelihood":
            log_scale(axes.yaxis)
    if numeric and places.min() > 0 and places.max() >= 30 * places.min():
        log_scale(grid[0].xaxis)
    elif numeric and places.nunique() <= 8:
        grid[0].set_xticks(places.unique())
    return add_legend(figure)
