"""Ranks the filters, and chooses the one to recommend."""

from functools import cached_property
from math import comb

import numpy as np
import pandas as pd

from pipeline.metrics.intervals import Interval
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import interval_columns
from pipeline.metrics.verdict.criterion import LIKELIHOOD, Criterion
from pipeline.metrics.verdict.trust import Trust
from pipeline.store.schema import Cell

SAME_COST = 1.25  # CPU times are no more repeatable than this ratio
SAME_SCORE = 0.01  # a smaller gap is not worth any CPU time
SCORE_ROUNDING = 1e-9
_MAX_LOG_RATIO = 30  # how far a confidence limit is sought

RECOMMENDED = "recommended"
TIES = "ties"
UNDECIDED = "undecided"
WORSE = "worse"
UNSCORED = "unscored"
TRUSTED_STANDINGS = RECOMMENDED, TIES, UNDECIDED, WORSE, UNSCORED  # the best first


class Ranking:
    """The standing of each cell (a filter at one particle count), and the one to use.

    A cell that has a fault (see `Trust`) stands under the name of that fault. The trusted cells are
    compared two at a time. With gap(a, b) for how much worse a's true score is than b's, and the
    margin δ of the `Criterion`, cell a

        ties           if gap(a, b) < δ is shown for every trusted b;
        is worse       if for some trusted b, gap(a, b) > 0 is shown and gap(a, b) < δ is not;
        is undecided   otherwise.

    "Shown" is by a `SignFlipTest` that shares a 5 % risk among all the pairs. So a tie is a test of
    non-inferiority, and needs evidence: with too few runs no cell ties, and none is recommended.
    If an untrusted cell leads all the trusted by more than δ, they are all worse, without a test.

    Attributes:
        scored: The cells that have a score, the best first.
        faults: The faults of each cell that has any.
        trusted: The scored cells without a fault, the best first.
    """

    def __init__(self, study: ScoredStudy, summary: pd.DataFrame) -> None:
        self.study, self.summary = study, summary
        self.criterion = Criterion.of(study)
        self.scored = self.criterion.best_first()
        self.trust = Trust(study, summary, next(iter(self.scored), None))
        if self.criterion.name == LIKELIHOOD:
            is_impossible = self.trust.model_check.has_impossible_likelihood
            self.scored = [cell for cell in self.scored if not is_impossible(cell)]
        self.faults: dict[Cell, dict[str, str]] = {}
        for cell in study.cells:
            if faults := dict(self.trust.faults(cell, self._is_outscored(cell))):
                self.faults[cell] = faults
        self.trusted = [cell for cell in self.scored if cell not in self.faults]
        self.test = study.paired_test(comb(len(self.trusted), 2))

    def seconds(self, cell: Cell) -> float:
        """The CPU time per run by which cells are compared: all compiled, or all step by step."""
        return self.study.comparable_seconds(cell, self.own_seconds(cell))

    def own_seconds(self, cell: Cell) -> float:
        """The mean CPU time that the cell's runs took."""
        return self.trust.rows[cell]["seconds"]

    def _is_outscored(self, cell: Cell) -> bool:
        """Whether its mean score is behind the best by more than the margin."""
        criterion = self.criterion
        return cell in self.scored and criterion.gap(cell, self.scored[0]) > criterion.margin

    @property
    def all_trusted_are_outscored(self) -> bool:
        """Whether a cell that is not trusted leads all the trusted ones by more than the margin.

        Then none is recommended, since a filter that ignores the data can still look consistent.
        """
        return bool(self.trusted) and self._is_outscored(self.trusted[0])

    def is_non_inferior(self, cell: Cell, rival: Cell) -> bool:
        """Whether the cell is shown to be ahead of the rival, or within the margin of it."""
        criterion = self.criterion
        ours, theirs = criterion.paired(cell, rival)
        if np.allclose(ours, theirs, SCORE_ROUNDING, SCORE_ROUNDING):
            return True
        return self.test.shows_positive(-criterion.excess(cell, rival, criterion.margin))

    def unmatched_rivals(self, cell: Cell) -> list[Cell]:
        """The trusted cells that may be ahead of this one by more than the margin."""
        return [rival for rival in self.trusted if not self.is_non_inferior(cell, rival)]

    @cached_property
    def tied(self) -> list[Cell]:
        """The cells that tie for the best score, among them the recommended one."""
        if self.all_trusted_are_outscored:
            return []
        return [cell for cell in self.trusted if not self.unmatched_rivals(cell)]

    @cached_property
    def recommended(self) -> Cell | None:
        """The tied cell to use, if there is any.

        The well calibrated come first, and of those the ones with the fewest failed runs. The
        cheapest of the rest wins, unless one that takes at most 1.25 times as long has a score
        that is 1 % lower.
        """
        trust = self.trust
        flaws = {c: (bool(trust.miscalibration(c)), trust.rows[c]["failed"]) for c in self.tied}
        soundest = [cell for cell in flaws if flaws[cell] == min(flaws.values())]
        least = min(map(self.seconds, soundest), default=0.0)
        cheap = [cell for cell in soundest if not self.seconds(cell) > SAME_COST * least]
        best = [cell for cell in cheap if self.criterion.gap(cell, cheap[0]) < SAME_SCORE]
        return min(best, key=self.seconds, default=None)

    @property
    def leader(self) -> Cell:
        """The trusted cell with the best score, or an untrusted one if that is far ahead of all."""
        return (self.scored if self.all_trusted_are_outscored else self.trusted or self.scored)[0]

    @property
    def reference(self) -> Cell | None:
        """The cell that scores are shown relative to: the recommended one, or else the leader."""
        return self.recommended or (self.leader if self.scored else None)

    def least_sufficient(self, name: str) -> Cell | None:
        """A filter's trusted cell with the fewest particles that is within the margin of the best.

        It must tie, or have a mean score within the margin of the leader's.
        """
        sufficient = [
            cell
            for cell in self.trusted
            if cell.filter == name
            and (
                cell in self.tied or self.criterion.gap(cell, self.leader) <= self.criterion.margin
            )
        ]
        return min(sufficient, default=None)

    @cached_property
    def standings(self) -> dict[Cell, str]:
        """Each cell's word in the column `standing`."""
        return {cell: self._standing(cell) for cell in self.study.cells}

    def _standing(self, cell: Cell) -> str:
        if cell in self.faults:
            return next(iter(self.faults[cell]))
        if cell not in self.scored:
            return UNSCORED
        if cell in self.tied:
            return RECOMMENDED if cell == self.recommended else TIES
        is_behind = any(
            self.test.shows_positive(self.criterion.excess(cell, rival, 0.0))
            for rival in self.unmatched_rivals(cell)
        )
        return WORSE if is_behind or self.all_trusted_are_outscored else UNDECIDED

    @cached_property
    def gaps(self) -> dict[Cell, Interval]:
        """Each scored cell's gap from the reference, between limits that the test does not reject.

        The intervals of all the trusted cells hold at once.
        """
        return {cell: self._gap(cell, self.reference or cell) for cell in self.scored}

    def _gap(self, cell: Cell, rival: Cell) -> Interval:
        excess, gap = self.criterion.excess, self.criterion.gap(cell, rival)
        if cell == rival or not np.isfinite(gap):
            return Interval(gap)
        span = (
            _MAX_LOG_RATIO if self.criterion.is_ratio else 2 * abs(excess(cell, rival, gap)).max()
        )
        span += SCORE_ROUNDING
        low = self.test.confidence_limit(lambda x: excess(cell, rival, x), gap, -span)
        high = self.test.confidence_limit(lambda x: -excess(cell, rival, x), gap, span)
        return Interval(gap, low, high)

    def sample_size_factor(self, cell: Cell) -> float:
        """About how many times as much data would show an undecided cell to tie, or to be worse."""
        excess, factor = self.criterion.excess, self.test.sample_size_factor
        rivals = self.unmatched_rivals(cell)
        to_tie = max(factor(-excess(cell, rival, self.criterion.margin)) for rival in rivals)
        if cell == self.reference:
            return to_tie
        return min(to_tie, *(factor(excess(cell, rival, 0.0)) for rival in rivals))

    @cached_property
    def columns(self) -> pd.DataFrame:
        """The verdict's columns of summary.csv, with a row for each row of the summary."""
        cell_of = {cell.filter: cell for cell in self.study.cells}
        rows = []
        for name, count in self.summary[["filter", "particles"]].to_numpy():
            own = Cell(name, count)
            cell = own if self.study.has_particles(name) else cell_of.get(name, own)
            gap = self.gaps.get(cell, Interval(np.nan))
            relative = np.exp(gap) if self.criterion.is_ratio else gap
            standing = self.standings.get(cell, "not applicable")
            rows.append([own == self.recommended, standing, *relative, *self._needs(name)])
        headings = ["recommended", "standing", *interval_columns("relative_score")]
        headings += ["particles_needed", "seconds_needed"]
        return pd.DataFrame(rows, columns=headings)

    def _needs(self, name: str) -> tuple[float, float]:
        """The particles and the CPU time of `least_sufficient`. A filter without any needs 0."""
        if (cell := self.least_sufficient(name)) is None:
            return np.nan, np.nan
        return cell.particles if self.study.has_particles(name) else 0, self.own_seconds(cell)
