"""The probabilities of the modes of `Switching` dynamics."""

from matplotlib.figure import Figure

from pipeline.report.figures.canvas import Style, add_legend, label_edges, panels
from pipeline.report.figures.view import StudyView


def modes(view: StudyView) -> Figure | None:
    """Each mode's probability in the first run. Where the truth is known, its mode is shaded."""
    run = view.first_run
    if "modes" not in run or run["modes"].isnull().all():
        return None
    names = run["mode"].values
    figure, grid = panels(len(names), 1 if len(names) < 5 else 2, 1.2, sharex=True, sharey=True)
    for number, (axes, name) in enumerate(zip(grid, names, strict=True)):
        if "true_mode" in run and run["true_mode"].notnull().any():
            shade: Style = {"step": "mid", "color": "0.88", "linewidth": 0, "label": "True mode"}
            axes.fill_between(view.abscissa, 1.0 * (run["true_mode"] == number), **shade)
        view.curves(axes, run["modes"].sel(mode=name))
        axes.set(title=name, ylim=(-0.05, 1.05))
        label_edges(axes, y="Probability")
    return add_legend(figure)
