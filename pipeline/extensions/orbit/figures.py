"""The figures of a satellite's tracking, which show the first run."""

from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.extensions.orbit.stored import StoredOrbits
from pipeline.report.figures.canvas import Style, add_legend, label_edges, log_scale, panels
from pipeline.report.figures.view import StudyView
from pipeline.report.formatting import with_unit
from spf.filters.presentation import BLACK, BLUE, GREEN, ORANGE, PINK, RED, SKY
from spf.orbits.times import Stamp

COLOURS = BLUE, RED, GREEN, ORANGE, PINK, SKY, BLACK
AXES = "Radial", "Along-track", "Cross-track"
HOUR = 3600
EDGE = 0.9  # of an axis's limit: where a residual beyond that limit is drawn
RING: Style = {"markersize": 7, "color": BLACK, "fillstyle": "none", "markeredgewidth": 0.6}


def residuals(view: StudyView, name: str) -> Figure:
    """The post-fit residuals, by station and type, in the first run.

    A triangle at the edge stands for one beyond it, and a ring marks one that was rejected.
    """
    orbits = StoredOrbits(view.study)
    table = orbits.residuals(name)
    stations = sorted(set(table["station"]))
    looks = dict(zip(stations, cycle(product("osxD+", COLOURS)), strict=False))
    types = table.groupby(["type", "unit"], sort=False)
    figure, grid = panels(len(types), 1, 1.5, sharex=True)
    for axes, ((kind, unit), rows) in zip(grid, types, strict=True):
        sizes = rows["residual"][~rows["rejected"] | rows["rejected"].all()].abs()
        limit = min(1.1 * sizes.max(), 4 * sizes.quantile(0.9))
        for station, own in rows.groupby("station"):
            (marker, colour), hours, values = looks[station], own["time"] / HOUR, own["residual"]
            axes.plot(hours, values, marker, color=colour, markersize=1.8, label=f" {station}")
            for sign, arrow in (1, "^"), (-1, "v"):
                beyond = hours[sign * values > limit]
                axes.plot(beyond, 0 * beyond + EDGE * sign * limit, arrow, color=colour)
        if len(outliers := rows[rows["rejected"]]):
            values = outliers["residual"]
            shown = values.where(values.abs() <= limit, EDGE * limit * np.sign(values))
            axes.plot(outliers["time"] / HOUR, shown, "o", label=" Rejected", **RING)
        axes.set(ylabel=with_unit(kind.capitalize(), unit), ylim=(-limit, limit) if limit else None)
        _time_axis(axes, orbits)
    grid[0].set_title(f"{view.looks[name].label}, {orbits.kinds(name)[-1]}")
    return add_legend(figure)


def uncertainty(view: StudyView) -> Figure | None:
    """The position's standard deviation along the orbit's own axes, in the first run."""
    orbits = StoredOrbits(view.study)
    if not orbits.counts or "covariance" not in view.study.results:
        return None
    kinds = max(map(orbits.kinds, orbits.counts), key=len)
    figure, grid = panels(3 * len(kinds), len(kinds), 1.5, sharex=True, sharey="row")
    for index, name in enumerate(orbits.counts):
        for column, kind in enumerate(orbits.kinds(name)):
            states, covariances = (orbits.get(name, kind, v) for v in ("estimate", "covariance"))
            assert states is not None and covariances is not None
            every = max(1, len(states) // 8)
            look: Style = view.looks[name]._asdict() | {
                "markevery": (index * every // len(orbits.counts), every)
            }
            spreads = along_the_orbit(states, covariances).T
            for axes, spread in zip(grid[column :: len(kinds)], spreads, strict=True):
                axes.plot(orbits.times / HOUR, spread, **look)
    for axes, (direction, kind) in zip(grid, product(AXES, kinds), strict=True):
        axes.set_title(kind.capitalize() if direction == AXES[0] else "")
        label_edges(axes, y=f"{direction} σ (km)")
        log_scale(axes.yaxis)
        _time_axis(axes, orbits)
    return add_legend(figure)


def along_the_orbit(states: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The position's radial, along-track and cross-track standard deviations, (steps, 3)."""
    radial, normal = states[:, :3], np.cross(states[:, :3], states[:, 3:6])
    axes = np.stack([radial, np.cross(normal, radial), normal], axis=1)
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    return np.sqrt(np.einsum("sai,sij,saj->sa", axes, covariances[:, :3, :3], axes).clip(0))


def _time_axis(axes: Axes, orbits: StoredOrbits) -> None:
    epoch = Stamp.in_utc(orbits.metadata.epoch).text(0).replace("T", " ")
    label_edges(axes, x=f"Hours since {epoch} UTC")
