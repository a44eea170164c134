"""The smoothed estimates, beside the filtered ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.report.figures.canvas import add_legend, log_scale, panels
from pipeline.report.figures.recorded_data import draw_state
from pipeline.report.figures.view import StudyView
from pipeline.report.tables import rmse_labels

MAX_STATES = 8


def smoothed_rmse(view: StudyView) -> Figure | None:
    """RMSE at each step of all finished runs: given the data so far, and given all the data."""
    if not view.study.has_truth or not view.has_several_steps:
        return None
    labels = rmse_labels(view.study)
    figure, grid = panels(2 * len(labels), 2, 1.9, sharex=True, sharey="row")
    for axes, group, side in _sides(view, grid, labels):
        errors = side.study.by_group(side.steps["mse"]).sel(group=group) ** 0.5
        side.curves(axes, side.in_run_set(errors, "finished"))
    for axes in grid[::2]:
        log_scale(axes.yaxis)
    return add_legend(figure)


def smoothed_estimates(view: StudyView) -> Figure | None:
    """The first run's estimates with their 3σ bands, filtered and smoothed: up to eight states."""
    if not view.has_several_steps:
        return None
    states = view.first_run["state"].values[:MAX_STATES]
    labels = {state: view.state_label(state) for state in states}
    figure, grid = panels(2 * len(labels), 2, 1.4, sharex=True, sharey="row")
    for axes, state, side in _sides(view, grid, labels):
        draw_state(side, axes, state)
    grid[-1].fill_between([], [], color="0.85", linewidth=0, label="±3σ")
    return add_legend(figure)


def _sides(
    view: StudyView, grid: Sequence[Axes], labels: dict[str, str]
) -> Iterator[tuple[Axes, str, StudyView]]:
    """The axes, name and view of each panel: a row for each label, with filtering on the left."""
    assert view.study.smoothed is not None
    views = view, replace(view, study=view.study.smoothed)
    grid[0].set_title("Filtered")
    grid[1].set_title("Smoothed")
    for row, (name, label) in enumerate(labels.items()):
        grid[2 * row].set_ylabel(label)
        yield from zip(grid[2 * row : 2 * row + 2], [name] * 2, views, strict=True)
