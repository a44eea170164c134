"""What speaks against a filter, whatever its score."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pipeline.metrics.fit import Fit
from pipeline.metrics.scored import ScoredStudy
from pipeline.store.schema import Cell

TOLERATED = 0.01  # the share of runs that may go wrong
BOLD, RECKLESS = 1.5, 4.0  # ANEES
COLLAPSED = 1e6  # an ANEES that only a covariance of next to nothing can give
WIDE, TIMID = 0.6, 0.9  # how often the truth is in the central 50 % interval
RECKLESS_ONCE = 10.0  # on one recording, whose steps may all share one error


class Trust:
    """Judges the rows of a summary, by cell."""

    def __init__(self, study: ScoredStudy, summary: pd.DataFrame, leader: Cell | None) -> None:
        self.study, self.rows = study, summary.set_index(["filter", "particles"])
        self.fit = Fit(study, {cell: self.rows.loc[cell]["anis"] for cell in study.cells})
        # Where the posterior has distant modes, even the best filter ends on a wrong one at times.
        whole = summary[summary["applicable"] & (summary["finished"] > summary["failed"])]
        self.unavoidable = min(whole["lost_rate"], default=0.0)
        if leader and study.rule.is_relative:
            self.unavoidable = self.rows.loc[leader]["lost_rate"]

    def faults(self, cell: Cell, is_outscored: bool) -> Iterator[tuple[str, str]]:
        """Each as a word and a phrase. Any one of them rules the cell out."""
        row = self.rows.loc[cell]
        ended = f"of {row['finished'] + row['failed']:,} runs"
        if row["failed_rate_low"] > TOLERATED:
            yield "fails", f"failed {row['failed']:,} {ended}"
        loses = row["lost_rate_low"] > TOLERATED + 2 * self.unavoidable or row["lost_rate"] > 0.5
        if loses and self.study.rule.limits is not None:
            yield "lost", f"lost {row['lost']:,} {ended}"
        if row["overconfident_rate_low"] > TOLERATED:
            yield "overconfident", f"overconfident in {row['overconfident']:,} {ended}"
        elif self._least(row, "anees") > (RECKLESS_ONCE if self.study.recorded else RECKLESS):
            yield "overconfident", _boldness(row)
        if is_outscored and self._least(row, "coverage_50") > TIMID:
            yield "timid", _coverage(row)
        if self.fit.overclaims(cell):
            yield "impossible", "its likelihood is higher than the sensor's noise allows"
        if self.fit.misfits(cell):
            yield (
                "misfit",
                _innovations(row) if cell in self.fit.checked else "innovations are missing",
            )

    def blemish(self, cell: Cell) -> str:
        """How its spread is clearly off, though not by enough to rule it out."""
        row = self.rows.loc[cell]
        if self.study.recorded:  # it cannot show so little
            return ""
        if self._least(row, "anees") > BOLD:
            return _boldness(row)
        return _coverage(row) if self._least(row, "coverage_50") > WIDE else ""

    def _least(self, row: pd.Series, name: str) -> float:
        """The lower limit. One recording has none worth the name, but many steps."""
        return row[name] if self.study.recorded or np.isinf(row[name]) else row[f"{name}_low"]


def _boldness(row: pd.Series) -> str:
    if row["anees"] > COLLAPSED:
        return "its σ collapses at times"
    return f"its errors are {_times(row['anees'])} times its σ"


def _times(square: float) -> str:
    return f"{float(f'{square**0.5:.2g}'):g}"


def _coverage(row: pd.Series) -> str:
    return f"it is timid, with {100 * row['coverage_50']:.0f} % of truths in its 50 % intervals"


def _innovations(row: pd.Series) -> str:
    return f"its innovations are {_times(row['anis'])} times the size that it predicts"
