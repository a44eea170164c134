"""The trials by which filters were tuned."""

import pandas as pd
from matplotlib.figure import Figure

from pipeline.config.schema import is_logarithmic
from pipeline.metrics.scored import ScoredStudy
from pipeline.report.figures.canvas import add_legend, log_scale, panels
from pipeline.report.style import looks_of


def tuning(study: ScoredStudy, trials: pd.DataFrame) -> Figure:
    """The CRPS of each trial on the runs for tuning, against each tuned value.

    A ring marks the chosen trial. Where a filter has several tuned values, the others vary from one
    point to the next.
    """
    looks = looks_of(study.labels, study.filter_configs)
    by_panel = trials.groupby(["filter", "particles", "key"], sort=False)
    figure, grid = panels(len(by_panel), 3, 2.0)
    for axes, (_, rows) in zip(grid, by_panel, strict=True):
        best = rows.loc[rows["score"].idxmin()]
        look = looks[best["filter"]]
        axes.plot(rows["value"], rows["score"], look.marker, color=look.color)
        axes.plot(
            best["value"], best["score"], "ko", fillstyle="none", markersize=9, label="Chosen"
        )
        title = study.describe(best["filter"], best["particles"])
        axes.set(title=title, xlabel=best["key"], ylabel="CRPS")
        axes.update_datalim([(best["low"], best["score"]), (best["high"], best["score"])])
        if is_logarithmic([best["low"], best["high"]]):
            log_scale(axes.xaxis)
        log_scale(axes.yaxis)
    return add_legend(figure)
