"""The report's section on tuning: the values that were chosen, and the score along each."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pipeline.config.schema import is_logarithmic
from pipeline.metrics.scored import ScoredStudy
from pipeline.report.figures.canvas import add_legend, log_scale, panels
from pipeline.report.formatting import BLANK
from pipeline.report.gallery import Gallery
from pipeline.report.page import Section, TextTable
from pipeline.report.style import looks_of
from pipeline.store.schema import Cell
from spf.base.reprs import format_list

EDGE = 0.05  # of a range's length, on the scale on which it was searched


class Tuning:
    """A study's trials. `trials` has a row for each trial and value, and `chosen` the best's."""

    def __init__(self, study: ScoredStudy) -> None:
        self.study = study
        self.records = json.loads(study.results.attrs.get("trials", "[]"))
        rows = [
            (own["filter"], own["particles"], key, *own["ranges"][key], value, trial["score"])
            for own in self.records
            for trial in own["trials"]
            for key, value in trial["values"].items()
        ]
        headings = ["filter", "particles", "key", "low", "high", "value", "score"]
        self.trials = pd.DataFrame(rows, columns=headings).astype({"score": float}).dropna()
        best = self.trials.groupby(["filter", "particles", "key"], sort=False)["score"].idxmin()
        self.chosen = self.trials.loc[best].to_dict("records")

    def description(self) -> Iterator[str]:
        """A sentence on how the filters were tuned, if any was."""
        if self.records:
            names = dict.fromkeys(self.study.labels[own["filter"]] for own in self.records)
            trials = max(len(own["trials"]) for own in self.records)
            yield (
                f"{format_list(list(names))} {'were' if len(names) > 1 else 'was'} tuned for the "
                f"least CRPS at each particle count, by {trials} trials of a tree-structured "
                f"Parzen estimator, on {self.records[0]['runs']} runs that no score here includes."
            )

    def warnings(self) -> Iterator[str]:
        for row in self.chosen:
            if edge := _edge(row):
                who = self.study.describe(*Cell(row["filter"], row["particles"]))
                yield (
                    f"The tuned {row['key']} of {who} is {row['value']:.4g}, at the {edge} edge of "
                    "its range. If a value beyond that is valid, it may be better."
                )

    def section(self, gallery: Gallery) -> Section:
        if not self.chosen:
            return Section("Tuning")
        rows = [
            {
                "Filter": self.study.labels[row["filter"]],
                "Particles": f"{row['particles']:,}" if row["particles"] else BLANK,
                "Setting": row["key"],
                "Range": f"{row['low']:g} to {row['high']:g}",
                "Chosen": f"{row['value']:.4g}" + (" (at the edge)" if _edge(row) else ""),
            }
            for row in self.chosen
        ]
        table = TextTable(" ".join(self.description()), pd.DataFrame(rows))
        return Section("Tuning", [table, gallery.draw(tuning, self.study, self.trials)])


def _edge(row: dict) -> str:
    """Which edge of its range a value lies at, if either."""
    numbers = np.array([row["low"], row["value"], row["high"]], float)
    low, value, high = np.log(numbers) if is_logarithmic([row["low"], row["high"]]) else numbers
    place = (value - low) / (high - low)
    return "lower" if place < EDGE else "upper" if place > 1 - EDGE else ""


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
