"""The first run's weighted particles against the exact posterior, for one or two states."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from pipeline.report.figures.canvas import Style, View, legend, panels

FIRST_STEPS = 25
ESTIMATE: Style = {
    "color": "#D55E00",
    "marker": "o",
    "fillstyle": "none",
    "ls": "",
    "label": "Estimate",
}


def _first_run(view: View) -> xr.Dataset:
    run = view.study.results.sel(particles=view.count).isel(run=0)
    return (
        run.isel(kept_run=0)
        if run.sizes.get("kept_run")
        else run.drop_dims("kept_run", errors="ignore")
    )


def _clouds(view: View, run: xr.Dataset) -> dict[str, xr.Dataset]:
    """The filters whose particles were stored."""
    if "particle_weight" not in run:
        return {}
    clouds = {name: run.sel(filter=name) for name in view.filters}
    return {f: cloud for f, cloud in clouds.items() if cloud["particle_weight"][0].notnull().any()}


def _has_densities(run: xr.Dataset) -> bool:
    return "posterior_density" in run and bool(run["posterior_density"][0].max() > 0)


def _shade(axes: Axes, run: xr.Dataset, density: str, colours: str, darkest: float = 1) -> None:
    values = run[density].values.T
    levels = np.linspace(0.01, 1, 12) * values.max()
    axes.contourf(
        *run["density_axis"].values,
        values,
        levels,
        cmap=colours,
        vmin=-0.1 * levels[-1],
        vmax=levels[-1] / darkest,
    )


def _label_plane(view: View, grid: list[Axes]) -> None:
    across, up = map(view.state_label, view.study.results["state"].values)
    for axes in grid:
        axes.set(xlabel=across, ylabel=up)
        axes.grid(False)
        axes.label_outer()


def densities(view: View) -> Figure | None:
    """The prior, the likelihood and the exact posterior at the first step of the first run."""
    run = _first_run(view)
    if not _has_densities(run):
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


def particles(view: View) -> Figure | None:
    """Each filter's particles over the exact posterior (grey), at the first step of the first run.

    A particle's area grows with its weight, and those too light to see are left out.
    """
    run = _first_run(view)
    clouds = _clouds(view, run)
    if run.sizes["state"] != 2 or not clouds or not _has_densities(run):
        return None
    run = run.isel(step=0)
    figure, grid = panels(len(clouds), 3, 2.1, sharex=True, sharey=True)
    for axes, (name, cloud) in zip(grid, clouds.items(), strict=True):
        cloud = cloud.isel(step=0)
        _shade(axes, run, "posterior_density", "Greys", darkest=0.55)
        weights = cloud["particle_weight"].values
        seen = weights > 1e-3 / np.isfinite(weights).sum()
        areas = np.minimum(1500 * weights[seen], 150)
        x, y = cloud["particle_state"].values[seen].T
        axes.scatter(x, y, areas, view.looks[name].color, linewidths=0, alpha=0.8)
        axes.plot(
            *cloud["estimate"].values,
            markersize=8,
            markeredgewidth=1.5,
            **ESTIMATE,
        )
        if "posterior_mean" in run:
            axes.plot(
                *run["posterior_mean"].values, "k+", markersize=7, label="Exact posterior mean"
            )
        axes.set_title(f"{view.looks[name].label}: Ψ = {float(cloud['psi']):.3g} %")
    posterior, (across, up) = run["posterior_density"].values, run["density_axis"].values
    dense = posterior > 1e-3 * posterior.max()
    grid[0].set(xlim=_around(across[dense.any(axis=1)]), ylim=_around(up[dense.any(axis=0)]))
    _label_plane(view, grid)
    return legend(figure)


def _around(values: np.ndarray) -> tuple[float, float]:
    margin = 0.15 * np.ptp(values) or 1.0
    return values.min() - margin, values.max() + margin


def _line_range(run: xr.Dataset, clouds: dict[str, xr.Dataset]) -> tuple[float, float]:
    """Where a one-state run's particles with any weight lie."""
    heavy = run["particle_state"].where(
        run["particle_weight"] > 0.02 * run["particle_weight"].max("particle")
    )
    found = np.append(np.nanquantile(heavy, [0.002, 0.998]), run["truth"])
    return _around(found[np.isfinite(found)])


def density_over_time(view: View) -> Figure | None:
    """The posterior at each step of the first run. Darker is more probable within that step."""
    run = _first_run(view)
    clouds = _clouds(view, run)
    if run.sizes["state"] != 1 or view.clock.size < 2 or not clouds:
        return None
    edges = np.linspace(*_line_range(run, clouds), 61)
    masses = {
        view.looks[name].label: _histograms(
            cloud["particle_state"][..., 0], cloud["particle_weight"], edges
        )
        for name, cloud in clouds.items()
    }
    if _has_densities(run):
        density = run["posterior_density"]
        nodes = run["density_axis"][0].broadcast_like(density)
        masses = {"Exact posterior": _histograms(nodes, density, edges)} | masses
    figure, grid = panels(len(masses), 2, 1.6, sharex=True, sharey=True)
    for axes, (title, mass) in zip(grid, masses.items(), strict=True):
        shades = mass / np.maximum(mass.max(axis=1, keepdims=True), 1e-300)
        axes.grid(False)
        middles = (edges[1:] + edges[:-1]) / 2
        axes.pcolormesh(
            view.clock, middles, shades.T, cmap="Greys", vmin=0, vmax=1, rasterized=True
        )
        if run["truth"].notnull().any():
            view.curve(axes, run["truth"][:, 0], color="#0072B2", linewidth=0.5, label="Truth")
        axes.set(title=title, ylabel=view.state_label(run["state"].item()))
        view.time_axis(axes)
    return legend(figure)


def _histograms(places: xr.DataArray, weights: xr.DataArray, edges: np.ndarray) -> np.ndarray:
    steps = zip(places.fillna(edges[0]).values, weights.fillna(0).values, strict=True)
    return np.array([np.histogram(x, edges, weights=w)[0] for x, w in steps])


def first_posteriors(view: View) -> Figure | None:
    """The first 25 posteriors of the first run, a row each: weighted particles over the exact one.

    Heights are scaled within each row.
    """
    run = _first_run(view).isel(step=slice(FIRST_STEPS))
    clouds = _clouds(view, run)
    if run.sizes["state"] != 1 or not clouds:
        return None
    rows = run["step"].values
    figure, grid = panels(len(clouds), 4, 0.17 * rows.size + 0.8, sharex=True, sharey=True)
    for axes, (name, cloud) in zip(grid, clouds.items(), strict=True):
        if _has_densities(run):
            nodes, density = run["density_axis"].values[0], run["posterior_density"].values
            tops = rows[:, None] - 0.85 * density / density.max(axis=1, keepdims=True)
            outlines = [
                np.c_[np.r_[nodes[0], nodes, nodes[-1]], np.r_[row, top, row]]
                for row, top in zip(rows, tops, strict=True)
            ]
            axes.add_collection(
                PolyCollection(outlines, color="0.8", linewidth=0.3, label="Exact posterior")
            )
        weights = cloud["particle_weight"]
        heights = (0.85 * weights / weights.max("particle")).values
        step, particle = np.nonzero(heights > 0.01)
        places = cloud["particle_state"].values[step, particle, 0]
        axes.vlines(
            places,
            rows[step],
            rows[step] - heights[step, particle],
            view.looks[name].color,
            lw=0.4,
            rasterized=step.size > 2000,
        )
        axes.plot(run["truth"][:, 0], rows + 0.1, "k^", markersize=3, label="Truth")
        axes.plot(cloud["estimate"][:, 0], rows + 0.1, markersize=3, **ESTIMATE)
        axes.set(
            title=view.looks[name].label,
            xlabel=view.state_label(run["state"].item()),
            ylabel="Step",
        )
        axes.grid(False)
        axes.label_outer()
    grid[0].set(xlim=_line_range(run, clouds), ylim=(rows[-1] + 0.7, rows[0] - 1), yticks=rows[::4])
    return legend(figure)
