"""The first run's weighted particles against the exact posterior, for one or two states."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.report.figures.canvas import Style, add_legend, label_edges, panels
from pipeline.report.figures.view import StudyView

ESTIMATE: Style = {"color": "k", "marker": "o", "fillstyle": "none", "ls": "", "label": "Estimate"}


def stored_particles(view: StudyView, run: xr.Dataset) -> dict[str, xr.Dataset]:
    """The run of each filter whose particles were stored."""
    if "particle_weight" not in run:
        return {}
    runs = {name: run.sel(filter=name) for name in view.filters}
    return {name: own for name, own in runs.items() if own["particle_weight"][0].notnull().any()}


def has_densities(run: xr.Dataset) -> bool:
    return "posterior_density" in run and bool(run["posterior_density"][0].max() > 0)


def _shade(axes: Axes, run: xr.Dataset, density: str, colours: str, darkest: float = 1) -> None:
    values = run[density].values.T
    levels = np.linspace(0.01, 1, 12) * values.max()
    scale: Style = {"cmap": colours, "vmin": -0.1 * levels[-1], "vmax": levels[-1] / darkest}
    axes.contourf(*run["density_axis"].values, values, levels, **scale)


def _label_plane(view: StudyView, grid: list[Axes]) -> None:
    across, up = map(view.state_label, view.study.results["state"].values)
    for axes in grid:
        label_edges(axes, across, up)
        axes.grid(False)


def densities(view: StudyView) -> Figure | None:
    """The prior, the likelihood and the exact posterior at the first step of the first run."""
    run = view.first_run
    if not has_densities(run):
        return None
    run, plane = run.isel(step=0), run.sizes["state"] == 2
    figure, grid = panels(3, 3, 1.9, sharex=True, sharey=plane)
    for axes, name in zip(grid, ["prior", "likelihood", "posterior"], strict=True):
        axes.set_title(name.capitalize())
        if plane:
            _shade(axes, run, f"{name}_density", "Blues")
        else:
            axes.fill_between(run["density_axis"][0], run[f"{name}_density"], color="0.6")
            axes.set(xlabel=view.state_label(run["state"].item()), ylabel="Density")
    if plane:
        _label_plane(view, grid)
    return figure


def particles(view: StudyView) -> Figure | None:
    """Each filter's particles over the exact posterior (grey), at the first step of the first run.

    A particle's area grows with its weight, and those too light to see are left out.
    """
    run = view.first_run
    particle_sets = stored_particles(view, run)
    if run.sizes["state"] != 2 or not particle_sets or not has_densities(run):
        return None
    run = run.isel(step=0)
    figure, grid = panels(len(particle_sets), 3, 2.1, sharex=True, sharey=True)
    for axes, (name, particle_set) in zip(grid, particle_sets.items(), strict=True):
        particle_set = particle_set.isel(step=0)
        _shade(axes, run, "posterior_density", "Greys", darkest=0.55)
        weights = particle_set["particle_weight"].values
        seen = weights > 1e-3 / np.isfinite(weights).sum()
        areas = np.minimum(1500 * weights[seen], 150)
        x, y = particle_set["particle_state"].values[seen].T
        axes.scatter(x, y, areas, view.looks[name].color, linewidths=0, alpha=0.8)
        axes.plot(*particle_set["estimate"].values, markersize=8, markeredgewidth=1.5, **ESTIMATE)
        if "posterior_mean" in run:
            axes.plot(
                *run["posterior_mean"].values, "k+", markersize=7, label="Exact posterior mean"
            )
        axes.set_title(f"{view.looks[name].label}: Ψ = {float(particle_set['psi']):.3g} %")
    posterior, (across, up) = run["posterior_density"].values, run["density_axis"].values
    dense = posterior > 1e-3 * posterior.max()
    grid[0].set(
        xlim=padded_range(across[dense.any(axis=1)]), ylim=padded_range(up[dense.any(axis=0)])
    )
    _label_plane(view, grid)
    return add_legend(figure)


def padded_range(values: np.ndarray) -> tuple[float, float]:
    margin = 0.15 * np.ptp(values) or 1.0
    return values.min() - margin, values.max() + margin
