"""The first run on recorded measurements. None of these figures needs a truth."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.metrics.geometry import space_of
from pipeline.metrics.intervals import chi2_band
from pipeline.metrics.scores import nis_freedom
from pipeline.report.figures.canvas import Style, add_legend, label_edges, log_scale, panels
from pipeline.report.figures.view import StudyView

MAX_CHANGES = 20  # of the χ² limits. With more, a line through them would zigzag
DOTS: Style = {"linestyle": "", "marker": ".", "markersize": 2, "markevery": 1}


def estimates(view: StudyView) -> Figure:
    """Each state's estimate with its 3σ band, in the first run."""
    run = view.first_run
    states = run["state"].values
    columns = 1 if states.size <= 3 else 2 if states.size <= 8 else 3
    figure, grid = panels(states.size, columns, 1.6, sharex=True)
    for axes, state in zip(grid, states, strict=True):
        draw_state(view, axes, state)
        axes.set_ylabel(view.state_label(state))
    grid[-1].fill_between([], [], color="0.85", linewidth=0, label="±3σ")
    return add_legend(figure)


def draw_state(view: StudyView, axes: Axes, state: str) -> None:
    """Draw each filter's estimate of one state in the first run, its 3σ band, and any truth.

    A rotation's band is in the body frame, and is drawn about its rotation vector.
    """
    run = view.first_run
    one = run[["estimate", "std", "truth"]].sel(state=state).compute()
    is_curved = state in run["state"].values[space_of(view.study.results).curved_rows]
    style = DOTS if is_curved else {}  # a line would cross at ±π
    view.curves(axes, one["estimate"], **style)
    for name in view.filters:
        middle, spread = one["estimate"].sel(filter=name), 3 * one["std"].sel(filter=name)
        colour = view.looks[name].color
        axes.fill_between(view.abscissa, middle - spread, middle + spread, fc=colour, alpha=0.15)
    if one["truth"].notnull().any():
        view.curve(axes, one["truth"], color="black", label="Truth", **{"linestyle": ":"} | style)


def innovations(view: StudyView) -> Figure:
    """The normalised innovation squared ÷ the number of components measured, in the first run.

    If the model fits the data, 95 % of the points lie between the black χ² limits, which are
    wider where fewer components are measured.
    """
    run = view.first_run
    measured = nis_freedom(run).fillna(0).astype(int)
    figure, grid = panels(len(view.filters), 3, 1.7, sharex=True, sharey=True)
    low, high = (measured.copy(data=limit) for limit in chi2_band(measured))
    for axes, name in zip(grid, view.filters, strict=True):
        nis = run["nis"].sel(filter=name) / measured.where(measured > 0)
        dots = DOTS | {"markersize": 4 if nis.count() < 300 else 1.5}
        view.curve(axes, nis, color=view.looks[name].color, **dots)
        for limit in low, high:
            line: Style = {"color": "black", "linewidth": 0.7, "label": "95 % χ² limits"}
            if np.count_nonzero(np.diff(measured)) <= MAX_CHANGES:
                view.curve(axes, limit, **line)
            else:
                for level in np.unique(limit.dropna("step")):
                    axes.axhline(level, **line)
        title = view.looks[name].label
        if nis.count():
            inside = ((nis >= low) & (nis <= high)).sum() / nis.count()
            title += f": {100 * float(inside):.0f} % inside"
        axes.set_title(title)
        label_edges(axes, y="NIS per component")
        view.time_axis(axes)
    log_scale(grid[0].yaxis)
    if grid[0].get_yscale() == "log":  # an innovation may be as near zero as it likes
        grid[0].set_ylim(bottom=max(grid[0].get_ylim()[0], 1e-5))
    return add_legend(figure)


def log_likelihood(view: StudyView) -> Figure:
    """The log-likelihood of the measurements so far, in the first run. Higher is better."""
    so_far = view.first_run["log_likelihood"].cumsum("step", skipna=False)
    figure, grid = panels(min(2, len(view.filters)), 2, 2.2)
    view.curves(grid[0], so_far)
    grid[0].set_ylabel("Log-likelihood")
    for axes in grid[1:]:
        view.curves(axes, so_far - so_far.fillna(-np.inf).max("filter"))
        axes.set_ylabel("Log-likelihood less the best filter's")
    return add_legend(figure)
