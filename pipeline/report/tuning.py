"""What the report says of tuning: the values that were chosen, and any at an edge."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pipeline.config.schema import is_logarithmic
from pipeline.metrics.scored import ScoredStudy
from pipeline.report.formatting import BLANK
from pipeline.report.page import TextTable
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

    def table(self) -> TextTable:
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
        return TextTable(" ".join(self.description()), pd.DataFrame(rows))


def _edge(row: dict) -> str:
    """Which edge of its range a value lies at, if either."""
    numbers = np.array([row["low"], row["value"], row["high"]], float)
    low, value, high = np.log(numbers) if is_logarithmic([row["low"], row["high"]]) else numbers
    place = (value - low) / (high - low)
    return "lower" if place < EDGE else "upper" if place > 1 - EDGE else ""
