"""The first run of a one-state problem: each filter's posterior, step by step."""

import numpy as np
import xarray as xr
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from pipeline.report.figures.canvas import add_legend, label_edges, panels
from pipeline.report.figures.posteriors import (
    ESTIMATE,
    has_densities,
    padded_range,
    stored_particles,
)
from pipeline.report.figures.view import StudyView
from spf.filters.presentation import BLUE

FIRST_STEPS = 25


def _edges(run: xr.Dataset, bins: int) -> np.ndarray:
    """The edges of bins that span the truth, and the particles that have some weight."""
    weights = run["particle_weight"]
    heavy = run["particle_state"].where(weights > 0.02 * weights.max("particle"))
    span = np.append(np.nanquantile(heavy, [0.002, 0.998]), run["truth"])
    return np.linspace(*padded_range(span[np.isfinite(span)]), bins + 1)


def _scaled(masses: np.ndarray) -> np.ndarray:
    return masses / np.maximum(masses.max(axis=1, keepdims=True), 1e-300)


def _binned_particles(particle_set: xr.Dataset, edges: np.ndarray) -> np.ndarray:
    """The weight in each bin at each step, with 1 for the step's heaviest bin."""
    places = particle_set["particle_state"].fillna(0).values
    weights = particle_set["particle_weight"].fillna(0).values
    steps = zip(places[..., 0], weights, strict=True)
    return _scaled(np.array([np.histogram(x, edges, weights=w)[0] for x, w in steps]))


def _binned_posterior(run: xr.Dataset, edges: np.ndarray) -> np.ndarray:
    """The exact posterior's mass in each bin at each step, scaled as the particles' weights are."""
    nodes, density = run["density_axis"].values[0], run["posterior_density"].values
    below = density.cumsum(axis=1) - density / 2
    return _scaled(np.diff([np.interp(edges, nodes, step) for step in below]))


def density_over_time(view: StudyView) -> Figure | None:
    """The posterior at each step of the first run. Darker is more probable within that step."""
    run = view.first_run
    particle_sets = stored_particles(view, run)
    if run.sizes["state"] != 1 or not view.has_several_steps or not particle_sets:
        return None
    edges = _edges(run, 60)
    shades = {"Exact posterior": _binned_posterior(run, edges)} if has_densities(run) else {}
    shades |= {
        view.looks[f].label: _binned_particles(own, edges) for f, own in particle_sets.items()
    }
    figure, grid = panels(len(shades), 2, 1.6, sharex=True, sharey=True)
    middles = (edges[1:] + edges[:-1]) / 2
    for axes, (title, shade) in zip(grid, shades.items(), strict=True):
        axes.grid(False)
        axes.pcolormesh(
            view.abscissa, middles, shade.T, cmap="Greys", vmin=0, vmax=1, rasterized=True
        )
        if view.study.has_truth:
            view.curve(axes, run["truth"][:, 0], color=BLUE, linewidth=0.5, label="Truth")
        axes.set_title(title)
        label_edges(axes, y=view.state_label(run["state"].item()))
        view.time_axis(axes)
    return add_legend(figure)


def first_posteriors(view: StudyView) -> Figure | None:
    """The first 25 posteriors of the first run, a row each: the particles' weights over the exact
    posterior. Heights are scaled within each row.
    """
    run = view.first_run.isel(step=slice(FIRST_STEPS))
    particle_sets = stored_particles(view, run)
    if run.sizes["state"] != 1 or not particle_sets:
        return None
    rows, edges = run["step"].values, _edges(run, 100)
    middles = (edges[1:] + edges[:-1]) / 2
    figure, grid = panels(len(particle_sets), 4, 0.17 * rows.size + 0.8, sharex=True, sharey=True)
    for axes, (name, particle_set) in zip(grid, particle_sets.items(), strict=True):
        if has_densities(run):
            tops = rows[:, None] - 0.85 * np.pad(_binned_posterior(run, edges), [(0, 0), (1, 1)])
            outlines = [np.c_[np.r_[edges[0], middles, edges[-1]], top] for top in tops]
            axes.add_collection(
                PolyCollection(outlines, color="0.8", lw=0.3, label="Exact posterior")
            )
        heights = 0.85 * _binned_particles(particle_set, edges)
        step, place = np.nonzero(heights > 0.01)
        tops = rows[step] - heights[step, place]
        axes.vlines(middles[place], rows[step], tops, view.looks[name].color, linewidth=0.7)
        if view.study.has_truth:
            axes.plot(run["truth"][:, 0], rows + 0.1, "k^", markersize=3, label="Truth")
        axes.plot(particle_set["estimate"][:, 0], rows + 0.1, markersize=3, **ESTIMATE)
        axes.set_title(view.looks[name].label)
        label_edges(axes, view.state_label(run["state"].item()), "Step")
        axes.grid(False)
    grid[0].set(xlim=edges[[0, -1]], ylim=(rows[-1] + 0.7, rows[0] - 1), yticks=rows[::4])
    return add_legend(figure)
