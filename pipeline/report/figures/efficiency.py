"""The effective sample size, and how often steps used scouts or were flagged."""

from matplotlib.figure import Figure

from pipeline.report.figures.canvas import add_legend, log_scale, panels
from pipeline.report.figures.view import StudyView


def psi_over_time(view: StudyView) -> Figure | None:
    """The effective sample size as a share of N, Ψ = 100 / (N Σw²), averaged over the runs.

    Particles that collapse onto one point have equal weights, so a lost filter can score high.
    """
    if not view.has_several_steps or view.steps["psi"].isnull().all():
        return None
    figure, (axes,) = panels(1, 1, 2.4)
    view.curves(axes, view.steps["psi"])
    axes.set_ylabel("Effective particles Ψ (%)")
    axes.update_datalim([(0, 10), (0, 100)], updatex=False)  # a flat line should look flat
    log_scale(axes.yaxis)
    return add_legend(figure)


def scout_selection(view: StudyView) -> Figure | None:
    """How often each step used the scout update, for the filters that ever did."""
    return _frequency(view, "scouted", "Scout update chosen (% of runs)")


def fallbacks(view: StudyView) -> Figure | None:
    """How often each step was flagged, for the filters that ever flagged one."""
    return _frequency(view, "flagged", "Step flagged (% of runs)")


def _frequency(view: StudyView, flag: str, label: str) -> Figure | None:
    percent = 100 * view.steps[flag]
    if not view.has_several_steps or not (percent > 0).any():
        return None
    figure, (axes,) = panels(1, 1, 2.2)
    view.curves(axes, percent.where((percent > 0).any("step")))
    axes.set(ylabel=label, ylim=(-4, 104))
    return add_legend(figure)
