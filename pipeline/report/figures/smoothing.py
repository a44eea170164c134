"""The smoothed estimates, beside the filtered ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.report.figures.canvas import legend, log_scale, panels
from pipeline.report.figures.recorded_data import draw_state
from pipeline.report.figures.view import View, rmse_labels

MOST_STATES = 8


def smoothed_rmse(view: View) -> Figure | None:
    """RMSE at each step of all finished runs: given the data so far, and given all the data."""
    if not view.study.has_truth or view.clock.size < 2:
        return None
    labels = rmse_labels(view.study)
    figure, grid = panels(2 * len(labels), 2, 1.9, sharex=True, sharey="row")
    for axes, group, side in _sides(view, grid, labels):
        errors = side.study.by_group(side.steps["square"]).sel(group=group) ** 0.5
        side.curves(axes, side.among(errors, "finished"))
    for axes in grid[::2]:
        log_scale(axes.yaxis)
    return legend(figure)


def smoothed_estimates(view: View) -> Figure | None:
    """The first run's estimates with their 3σ bands, filtered and smoothed: up to eight states."""
    if view.clock.size < 2:
        return None
    states = view.first_run["state"].values[:MOST_STATES]
    labels = {state: view.state_label(state) for state in states}
    figure, grid = panels(2 * len(labels), 2, 1.4, sharex=True, sharey="row")
    for axes, state, side in _sides(view, grid, labels):
        draw_state(side, axes, state)
    grid[-1].fill_between([], [], color="0.85", linewidth=0, label="±3σ")
    return legend(figure)


def _sides(
    view: View, grid: Sequence[Axes], labels: dict[str, str]
) -> Iterator[tuple[Axes, str, View]]:
    """A row for each label, with filtering on the left."""
    assert view.study.smoothed is not None
    views = view, replace(view, study=view.study.smoothed)
    grid[0].set_title("Filtered")
    grid[1].set_title("Smoothed")
    for row, (name, label) in enumerate(labels.items()):
        grid[2 * row].set_ylabel(label)
        yield from zip(grid[2 * row : 2 * row + 2], [name] * 2, views, strict=True)
