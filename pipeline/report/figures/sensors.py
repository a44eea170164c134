"""Each sensor's innovations in the first run."""

import numpy as np
from matplotlib.figure import Figure

from pipeline.report.figures.canvas import Style, add_legend, label_edges, panels
from pipeline.report.figures.view import StudyView

MAX_NAMED = 6  # a sensor with more components has them all in one colour
LIMIT = 8.0  # standard deviations


def innovations_by_sensor(view: StudyView, name: str) -> Figure | None:
    """Each reading less its prediction, in predicted standard deviations, in the first run.

    If the model fits, nearly all lie within ±3. Any beyond ±8 are drawn there.
    """
    run = view.first_run.sel(filter=name)
    scaled = (run["innovation"] / run["innovation_std"]).clip(-LIMIT, LIMIT)
    sensors = list(dict.fromkeys(run["sensor"].values[scaled.notnull().any("step")]))
    if not sensors:
        return None
    figure, grid = panels(len(sensors), 1 if len(sensors) < 4 else 2, 1.7, sharex=True)
    for axes, sensor in zip(grid, sensors, strict=True):
        names = run["measurement"].values[run["sensor"] == sensor]
        for component in names:
            own = scaled.sel(measurement=component)
            style: Style = {"markersize": 4 if own.count() < 300 else 1.5, "linestyle": ""}
            place = int(np.flatnonzero(run["measurement"] == component)[0])
            named: Style = {"label": component, "color": f"C{place % 10}"}
            view.curve(
                axes,
                own,
                marker=".",
                **style,
                **named if len(names) <= MAX_NAMED else {"color": "C0"},
            )
            if "rejected" in run and (rejected := run["rejected"].sel(measurement=component)).any():
                crosses: Style = {"marker": "x", "color": "black", "label": "Rejected"}
                view.curve(axes, own.where(rejected == 1), **style | crosses | {"markersize": 4})
        axes.axhspan(-3, 3, color="0.9", zorder=0, label="±3σ")
        axes.set_title(sensor)
        label_edges(axes, y="Innovation ÷ σ")
        view.time_axis(axes)
    return add_legend(figure)
