"""The subdomains of the filters that use domain splitting, in the first run."""

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.report.figures.canvas import add_legend, label_edges, panels
from pipeline.report.figures.view import StudyView
from spf.base.reprs import format_count

SHOWN_STEPS = 4
SIGMAS = 2


def subdomains(view: StudyView) -> Figure | None:
    """The first run's subdomains, each out to 2σ in the first two states. Heavier ones are darker.

    With one state, each is drawn as its weighted density.
    """
    if not (runs := _split_runs(view)):
        return None
    steps = _steps_to_show(np.fmax.reduce([run["subdomain_count"].values for run in runs.values()]))
    figure, grid = panels(len(runs) * len(steps), len(steps), 1.9 if len(steps) > 1 else 3.0)
    shown = [(name, run.isel(step=step)) for name, run in runs.items() for step in steps]
    for axes, (name, at) in zip(grid, shown, strict=True):
        look, states = view.looks[name], at["state"].values
        (_draw_ellipses if len(states) == 2 else _draw_densities)(axes, at, look.color)
        count = format_count(int(at["subdomain_count"].fillna(0)), "subdomain")
        axes.set_title(f"{look.label}\nStep {int(at['step'])}: {count}")
        across, up = [*map(view.state_label, states), "Density"][:2]
        axes.set_xlabel(across)
        label_edges(axes, y=up)
        axes.locator_params(nbins=3)
    return add_legend(figure)


def subdomains_over_time(view: StudyView) -> Figure | None:
    """The number of subdomains that each step of the first run hands on."""
    if not view.has_several_steps or not _split_runs(view):
        return None
    figure, (axes,) = panels(1, 1, 1.8)
    view.curves(axes, view.first_run["subdomain_count"])
    axes.set(ylabel="Subdomains", ylim=(0, None))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    return add_legend(figure)


def _split_runs(view: StudyView) -> dict[str, xr.Dataset]:
    results = view.study.results
    if "subdomain_count" not in results:
        return {}
    names = [name for name in results.data_vars if str(name).startswith("subdomain_")]
    run = view.at_counts(results[[*names, "truth"]].isel(run=0, kept_run=0).compute())
    found = {}
    for name in view.filters:
        own = run.sel(filter=name)
        has_state = own["subdomain_mean"].notnull().any(["step", "subdomain"])  # in its own model
        if (shown := np.flatnonzero(has_state.values)[:2]).size:
            found[name] = own.isel(state=shown, state2=shown)
    return found


def _steps_to_show(counts: np.ndarray) -> np.ndarray:
    """Evenly among the steps that have several subdomains, and the one that follows them."""
    split = np.flatnonzero(counts > 1)
    steps = np.unique([*split, min(split.max(initial=-1) + 1, len(counts) - 1)])
    return np.unique(steps[np.linspace(0, len(steps) - 1, SHOWN_STEPS).round().astype(int)])


def _parts(at: xr.Dataset) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """The weight, mean and covariance of each stored subdomain."""
    arrays = (at[f"subdomain_{name}"].values for name in ("weight", "mean", "covariance"))
    return [part for part in zip(*arrays, strict=True) if np.isfinite(part[2]).all()]


def _draw_ellipses(axes: Axes, at: xr.Dataset, colour: str) -> None:
    angles, parts = np.linspace(0, 2 * np.pi, 60), _parts(at)
    circle = SIGMAS * np.stack([np.cos(angles), np.sin(angles)])
    for weight, mean, cov in parts:
        variances, vectors = np.linalg.eigh(cov)
        ellipse = mean[:, None] + vectors * np.sqrt(variances.clip(0)) @ circle
        alpha = 0.15 + 0.85 * np.sqrt(weight / parts[0][0])
        axes.plot(*ellipse, color=colour, linewidth=0.7, alpha=alpha)
    if at["truth"].notnull().all():
        axes.plot(*at["truth"].values, "k+", markersize=7, label="Truth")


def _draw_densities(axes: Axes, at: xr.Dataset, colour: str) -> None:
    normals = np.linspace(-2 * SIGMAS, 2 * SIGMAS, 81)
    for weight, mean, cov in _parts(at):
        if std := np.sqrt(cov.item()):
            density = weight * np.exp(-(normals**2) / 2) / (std * np.sqrt(2 * np.pi))
            axes.plot(mean + std * normals, density, color=colour, linewidth=0.7)
    if at["truth"].notnull().all():
        axes.axvline(at["truth"].item(), color="k", linestyle=":", label="Truth")
