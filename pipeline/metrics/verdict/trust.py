"""What rules a filter out, however good its score."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.verdict.model_check import ModelCheck
from pipeline.store.schema import Cell

TOLERATED_RATE = 0.01  # of runs that fail, are lost or are overconfident
MAX_ANEES = 4.0
MAX_RECORDED_ANEES = 10.0  # the steps of one recording may all share one error
MAX_COVERAGE = 0.9  # of the central 50 % interval
MISCALIBRATED_ANEES = 1.5
MISCALIBRATED_COVERAGE = 0.6
COLLAPSED_ANEES = 1e6  # only a covariance of next to nothing gives more


class Trust:
    """Judges each cell by its row of the summary. A cell with any of these faults is not trusted.

        fails           It failed over 1 % of its runs.
        lost            It lost over half of its runs, or over 1 % + 2p of them.
        overconfident   It was overconfident in over 1 % of its runs, or its ANEES is above 4
                        (10 on a recording).
        timid           It is underconfident: its 50 % intervals hold over 90 % of the true states,
                        and its score is behind the best by more than the margin.
        impossible      Its likelihood is higher than the sensor's noise allows.
        misfit          Its innovations fail the `ModelCheck`.

    Here p is the rate of lost runs that cannot be avoided: where the posterior has distant modes,
    even the best filter ends on a wrong one at times. It is the rate of the `leader`, the cell with
    the best score. If the user set the threshold, it is the least rate of any cell that finished
    most of its runs.

    Apart from the half of the runs, each threshold is compared with the lower limit of a 95 %
    interval, so chance alone seldom rules a filter out. On a recording, the ANEES and the coverage
    are taken as they are. `LostRule` says when a run is lost or overconfident.
    """

    def __init__(self, study: ScoredStudy, summary: pd.DataFrame, leader: Cell | None) -> None:
        self.study = study
        by_cell = summary.set_index(["filter", "particles"])
        self.rows: dict[Cell, pd.Series] = {cell: by_cell.loc[cell] for cell in study.cells}
        self.model_check = ModelCheck(study, {cell: row["anis"] for cell, row in self.rows.items()})
        if leader and study.lost_rule.is_relative:
            self.unavoidable_loss = self.rows[leader]["lost_rate"]
        else:
            working = summary[summary["applicable"] & (summary["finished"] > summary["failed"])]
            self.unavoidable_loss = min(working["lost_rate"], default=0.0)

    def faults(self, cell: Cell, is_outscored: bool) -> Iterator[tuple[str, str]]:
        """Each fault of the cell: its word in the column `standing`, and the reason in a phrase."""
        row = self.rows[cell]
        of_runs = f"of {row['finished'] + row['failed']:,} runs"
        if row["failed_rate_low"] > TOLERATED_RATE:
            yield "fails", f"failed {row['failed']:,} {of_runs}"
        max_loss = TOLERATED_RATE + 2 * self.unavoidable_loss
        loses = row["lost_rate_low"] > max_loss or row["lost_rate"] > 0.5
        if loses and self.study.lost_rule.limits is not None:  # or else lost means overconfident
            yield "lost", f"lost {row['lost']:,} {of_runs}"
        max_anees = MAX_RECORDED_ANEES if self.study.is_recorded else MAX_ANEES
        if row["overconfident_rate_low"] > TOLERATED_RATE:
            yield "overconfident", f"overconfident in {row['overconfident']:,} {of_runs}"
        elif self._lower_limit(row, "anees") > max_anees:
            yield "overconfident", _overconfidence(row)
        if is_outscored and self._lower_limit(row, "coverage_50") > MAX_COVERAGE:
            yield "timid", _underconfidence(row)
        if self.model_check.has_impossible_likelihood(cell):
            yield "impossible", "its likelihood is higher than the sensor's noise allows"
        if self.model_check.rejects(cell):
            is_tested = cell in self.model_check.passes
            yield "misfit", _innovations(row) if is_tested else "innovations are missing"

    def miscalibration(self, cell: Cell) -> str:
        """A phrase if the cell's spread is clearly off, though not by enough to rule it out.

        That is an ANEES above 1.5, or over 60 % of the true states in its 50 % intervals.
        """
        row = self.rows[cell]
        if self.study.is_recorded:  # one recording cannot show so small an effect
            return ""
        if self._lower_limit(row, "anees") > MISCALIBRATED_ANEES:
            return _overconfidence(row)
        if self._lower_limit(row, "coverage_50") > MISCALIBRATED_COVERAGE:
            return _underconfidence(row)
        return ""

    def _lower_limit(self, row: pd.Series, name: str) -> float:
        """On a recording it is the value itself: the interval covers only the filter's draws."""
        return row[name] if self.study.is_recorded or np.isinf(row[name]) else row[f"{name}_low"]


def _overconfidence(row: pd.Series) -> str:
    if row["anees"] > COLLAPSED_ANEES:
        return "its σ collapses at times"
    return f"its errors are {_format_root(row['anees'])} times its σ"


def _underconfidence(row: pd.Series) -> str:
    percent = 100 * row["coverage_50"]
    return f"it is underconfident, with {percent:.0f} % of the true states in its 50 % intervals"


def _innovations(row: pd.Series) -> str:
    return f"its innovations are {_format_root(row['anis'])} times the size that it predicts"


def _format_root(square: float) -> str:
    return f"{float(f'{square**0.5:.2g}'):g}"
