"""Which filter to use: the cheapest that can be trusted, and that no other can beat by much."""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
import pandas as pd

from pipeline.metrics.criterion import LIKELIHOOD, Criterion
from pipeline.metrics.intervals import Interval
from pipeline.metrics.paired import Family
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.trust import Trust
from pipeline.store.schema import Cell

SAME_COST = 1.25  # CPU times are no more repeatable than this
SAME_SCORE = 0.01
ROUNDING = 1e-9
STANDINGS = RECOMMENDED, TIES, UNDECIDED, WORSE, UNSCORED = (
    "recommended",
    "ties",
    "undecided",
    "worse",
    "unscored",
)


@dataclass
class Ranking:
    study: ScoredStudy
    summary: pd.DataFrame

    def __post_init__(self) -> None:
        self.criterion = Criterion.of(self.study)
        scores = {cell: row.mean() for cell, row in self.criterion.scores.items() if row.size}
        self.scored = sorted(scores, key=scores.__getitem__)
        self.trust = Trust(self.study, self.summary, next(iter(self.scored), None))
        if self.criterion.name == LIKELIHOOD:
            self.scored = [cell for cell in self.scored if not self.trust.fit.overclaims(cell)]
        self.seconds = {cell: self.trust.rows.loc[cell]["seconds"] for cell in self.study.cells}
        self.faults = {
            cell: found
            for cell in self.study.cells
            if (found := list(self.trust.faults(cell, self._is_outscored(cell))))
        }
        self.contenders = [cell for cell in self.scored if cell not in self.faults]
        self.family = Family(comb(len(self.contenders), 2))

    def _is_outscored(self, cell: Cell) -> bool:
        return cell in self.scored and self.criterion.gap(cell, self.scored[0]) > self.criterion.tie

    def keeps_up(self, cell: Cell, rival: Cell) -> bool:
        """Whether it is shown to be within the margin of the rival, or ahead."""
        ours, theirs = self.criterion.scores[cell], self.criterion.scores[rival]
        return np.allclose(ours, theirs, ROUNDING, ROUNDING) or self.family.shows_positive(
            -self.criterion.beyond(cell, rival, self.criterion.tie)
        )

    @property
    def is_outdone(self) -> bool:
        """Whether the trusted are only what is left when the accurate have been ruled out."""
        return bool(self.contenders) and self._is_outscored(self.contenders[0])

    @cached_property
    def equals(self) -> list[Cell]:
        if self.is_outdone:
            return []
        return [c for c in self.contenders if all(self.keeps_up(c, r) for r in self.contenders)]

    @cached_property
    def choice(self) -> Cell | None:
        """Among equals: an honest spread first, then the fewest failures, the cost, the score."""
        marks = {
            c: (bool(self.trust.blemish(c)), self.trust.rows.loc[c]["failed"]) for c in self.equals
        }
        pool = [cell for cell in marks if marks[cell] == min(marks.values())]
        least = min((self.seconds[cell] for cell in pool), default=0.0)
        cheap = [cell for cell in pool if not self.seconds[cell] > SAME_COST * least]
        alike = [cell for cell in cheap if self.criterion.gap(cell, cheap[0]) < SAME_SCORE]
        return min(alike, key=self.seconds.__getitem__, default=None)

    @property
    def reference(self) -> Cell | None:
        """The choice or, failing that, the cell with the lowest score."""
        leaders = self.scored if self.is_outdone else self.contenders or self.scored
        return self.choice or next(iter(leaders), None)

    @cached_property
    def standings(self) -> dict[Cell, str]:
        return {cell: self._standing(cell) for cell in self.study.cells}

    def _standing(self, cell: Cell) -> str:
        if cell in self.faults:
            return self.faults[cell][0][0]
        if cell not in self.scored:
            return UNSCORED
        if cell in self.equals:
            return RECOMMENDED if cell == self.choice else TIES
        is_behind = any(
            self.family.shows_positive(self.criterion.beyond(cell, rival, 0.0))
            and not self.keeps_up(cell, rival)
            for rival in self.contenders
        )
        return WORSE if is_behind or self.is_outdone else UNDECIDED

    @cached_property
    def gaps(self) -> dict[Cell, Interval]:
        """From the reference, with limits that hold for all the contenders at once."""
        return {cell: self._gap(cell, self.reference or cell) for cell in self.scored}

    def _gap(self, cell: Cell, rival: Cell) -> Interval:
        criterion, gap = self.criterion, self.criterion.gap(cell, rival)
        if cell == rival or not np.isfinite(gap):
            return Interval(gap)
        reach = 30 if criterion.is_ratio else 2 * abs(criterion.beyond(cell, rival, gap)).max()
        reach += ROUNDING
        return Interval(
            gap,
            self.family.limit(lambda x: criterion.beyond(cell, rival, x), gap, -reach),
            self.family.limit(lambda x: -criterion.beyond(cell, rival, x), gap, reach),
        )

    def growth(self, cell: Cell) -> float:
        """About how many times the data would settle this cell, one way or the other."""
        beyond, tie = self.criterion.beyond, self.criterion.tie
        rivals = [rival for rival in self.contenders if not self.keeps_up(cell, rival)]
        to_win = max(self.family.growth(-beyond(cell, rival, tie)) for rival in rivals)
        if cell == self.reference:
            return to_win
        return min(to_win, *(self.family.growth(beyond(cell, rival, 0.0)) for rival in rivals))

    @cached_property
    def columns(self) -> pd.DataFrame:
        """For each row of the summary."""
        first = {cell.filter: cell for cell in self.study.cells}
        rows = []
        for name, count in self.summary[["filter", "particles"]].to_numpy():
            own = Cell(name, count)
            cell = own if self.study.has_particles(name) else first.get(name, own)
            gap = self.gaps.get(cell, Interval(np.nan))
            relative = np.exp(gap) if self.criterion.is_ratio else gap
            rows.append([own == self.choice, self.standings.get(cell, "not applicable"), *relative])
        relatives = [f"relative_score{end}" for end in ("", "_low", "_high")]
        return pd.DataFrame(rows, columns=["recommended", "standing", *relatives])
