"""Whether a filter's own uncertainty matches its errors."""

import numpy as np
from matplotlib.figure import Figure

from pipeline.metrics.intervals import chi2_band
from pipeline.metrics.scores import COVERAGE_LEVELS, Scores
from pipeline.report.figures.canvas import Style, add_legend, log_scale, panels
from pipeline.report.figures.view import RUN_SETS, StudyView
from pipeline.report.formatting import with_unit

CLOSE_UP = 4  # a collapsed filter's ANEES can be 10²⁰, beside which the band is invisible
MAX_DRAWN_ANEES = 1e4  # an ANEES above this says only that the covariance has collapsed
GREY_POINTS = 5000  # in a panel: 100 runs of a short study, one of a long study


def errors(view: StudyView, name: str) -> Figure | None:
    """Each state's error, with the 3σ that the filter estimates and the 3σ that its errors have.

    The curves leave out lost runs, unless most were. The grey lines are the first finished runs.
    """
    steps = view.typical_steps.sel(filter=name)
    states = steps["state"].values[steps["error"].notnull().any("step")]
    if not view.study.has_truth or not view.has_several_steps or not states.size:
        return None
    runs = int(np.clip(GREY_POINTS // view.abscissa.size, 1, 100))
    first_runs = view.study.results.sel(filter=name, particles=view.counts[name]).isel(
        run=slice(runs)
    )
    single = Scores(first_runs, view.study.lost_rule).error.compute()
    figure, grid = panels(states.size, 2 if states.size <= 4 else 3, 1.6, sharex=True)
    colour = view.looks[name].color
    for axes, state in zip(grid, states, strict=True):
        one = steps.sel(state=state)
        lines = single.sel(state=state).dropna("step", how="all")
        times = view.abscissa.sel(step=lines["step"]).values
        # A NaN after each run makes them all one line, which is far quicker to draw.
        broken = np.pad(lines.transpose("run", "step"), [(0, 0), (0, 1)], constant_values=np.nan)
        grey: Style = {"color": "0.65", "linewidth": 0.3, "scaley": False, "label": "Single runs"}
        axes.plot(np.tile(np.append(times, np.nan), len(broken)), broken.ravel(), **grey)
        view.curve(axes, one["error"], color="black", linewidth=0.8, label="Mean error")
        estimated, effective = 3 * one["variance"] ** 0.5, 3 * one["error_variance"] ** 0.5
        shade: Style = {"facecolor": (colour, 0.15), "edgecolor": colour, "label": "Estimated 3σ"}
        axes.fill_between(view.abscissa, -estimated, estimated, **shade)
        for sign in 1, -1:
            if effective.notnull().any():
                view.curve(axes, sign * effective, color="black", ls="--", label="Effective 3σ")
        reach = np.fmax.reduce([estimated, effective, abs(one["error"])])
        if (reach := reach[np.isfinite(reach) & (reach > 0)]).size:
            limit = min(1.4 * reach.max(), 6 * np.median(reach))  # zoom past a wide start
            axes.set_ylim(-limit, limit)
        axes.set_ylabel(view.state_label(state, " error"))
        view.time_axis(axes)
    figure.suptitle(view.looks[name].label)
    return add_legend(figure)


def sigma(view: StudyView) -> Figure | None:
    """Each filter's estimated σ (solid) and the effective σ of its errors (dashed).

    Lost runs are left out, unless most were. A dashed line above its solid one is overconfidence.
    """
    study = view.study
    if not study.has_truth or not study.units or not view.has_several_steps:
        return None
    steps = view.typical_steps
    estimated = study.by_group(steps["variance"]) ** 0.5
    effective = study.by_group(steps["error_variance"]) ** 0.5
    figure, grid = panels(len(study.units), 2, 2.4, sharex=True)
    for axes, (group, unit) in zip(grid, study.units.items(), strict=True):
        view.curves(axes, estimated.sel(group=group), linestyle="-")
        view.curves(axes, effective.sel(group=group), linestyle="--", markerfacecolor="white")
        axes.set_ylabel(with_unit(f"σ, {group}", unit))
        log_scale(axes.yaxis)
    if effective.notnull().any():
        grid[-1].plot([], [], "-", color="0.3", label="Estimated")
        grid[-1].plot([], [], "--", color="0.3", label="Effective")
    return add_legend(figure)


def anees(view: StudyView) -> Figure | None:
    """The average NEES per degree of freedom (ANEES) at each step. With Gaussian errors, a
    consistent filter is inside the χ² band at 95 % of the steps.

    The band is for the filter with the most runs and degrees of freedom; for one with fewer it
    would be wider. Values above 10⁴, as from a collapsed covariance, are drawn at 10⁴.
    """
    study = view.study
    if not study.has_truth or not view.has_several_steps:
        return None
    low, high = chi2_band(view.steps["anees_dof"].fillna(0).max("filter"))
    known = np.isfinite(low)
    values = view.steps["nees"].clip(1 / MAX_DRAWN_ANEES, MAX_DRAWN_ANEES)
    has_second_panel = len(view.run_sets) > 1 or (values > 10 * CLOSE_UP).any().item()
    figure, grid = panels(2 if has_second_panel else 1, 2, 2.4)
    for axes, run_set in zip(grid, ["finished", view.run_sets[-1]], strict=False):
        view.curves(axes, view.in_run_set(values, run_set))
        band: Style = {"color": "0.85", "lw": 0, "label": "95 % χ² band"}
        axes.fill_between(view.abscissa.values[known], low[known], high[known], **band)
        axes.set(ylabel="ANEES", title=RUN_SETS[run_set])
        if axes is not grid[0] and axes.dataLim.ymax > CLOSE_UP:
            axes.set(ylim=(0, CLOSE_UP), title=f"{RUN_SETS[run_set]}, close up")
        else:
            log_scale(axes.yaxis)
    return add_legend(figure)


def calibration(view: StudyView) -> Figure | None:
    """How often each state's central interval holds the truth. A calibrated filter follows the
    diagonal; an underconfident one lies above it, and an overconfident one below.
    """
    covered = view.at_counts(view.study.run_sums.mean()["coverage"])
    if covered.isnull().all():
        return None
    figure, (axes,) = panels(1, 1, 2.8)
    axes.plot([0, 100], [0, 100], color="0.8", linewidth=4, label="Calibrated")
    for index, name in enumerate(view.filters):
        if (shares := covered.sel(filter=name)).notnull().any():
            style: Style = view.looks[name]._asdict() | {"markevery": (index % 2, 2)}
            axes.plot(100 * np.array(COVERAGE_LEVELS), 100 * shares, **style)
    axes.set(xlabel="Nominal coverage (%)", ylabel="Empirical coverage (%)")
    return add_legend(figure)
