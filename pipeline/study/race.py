"""Plans the next round of a study with runs=auto or particles=auto.

It is a race (Maron and Moore, 1994): every cell starts with a few runs, and only those that could
still change the verdict get more. Each round asks three things, and does the first that applies.

1. Could more particles change the verdict? Then that filter climbs to its next count.
2. Is a cell undecided? Then it, and the rivals that would decide it, have their runs doubled.
3. Have the recommended cell and its close rivals had enough runs to show a rare lost track?

The verdict's tests hold at any stopping time (see `SequentialSignFlipTest`), so they may be looked
at after every round.
"""

import math
from collections.abc import Iterator
from enum import Enum, auto

from pipeline.config.schema import doubled_runs, ladder_up_to
from pipeline.metrics.verdict.ranking import TIES, UNDECIDED, WORSE, Ranking
from pipeline.store.schema import Cell, Status
from pipeline.study.design import Design, Plan

RUNS_FOR_RARE_LOSSES = 128  # with none lost, these rule out a rate of 4 %
MAX_RUNS_TO_CLIMB = 64  # the most runs that are spent on deciding whether to climb
MAX_RUNS_ASIDE = 128  # and on a cell that is too costly to be recommended
_OUT_OF_TIME_OR_MEMORY = Status.TIMED_OUT, Status.CRASHED


class Move(Enum):
    """What a filter does about its particle count."""

    CLIMB = auto()
    STAY = auto()
    MORE_RUNS = auto()  # to tell which of those


class Race:
    """Decides what a study is to compute next, from its ranking so far."""

    def __init__(self, design: Design, ranking: Ranking) -> None:
        self.design, self.ranking, self.criterion = design, ranking, ranking.criterion
        # The ranking stores a filter without particles under some count, where the plan has 0.
        study = ranking.study
        self.in_plan = {
            c: c if study.has_particles(c.filter) else Cell(c.filter, 0) for c in study.cells
        }
        plan = design.plan
        self.runs = {cell: plan[planned] for cell, planned in self.in_plan.items()}
        self.has_auto_runs = "runs" in design.config.auto

    def next_plan(self) -> Plan:
        """The cells and runs of the next round. It is the present plan if the race is over."""
        plan = self.design.plan
        for question in self._more_particles, self._more_runs, self._runs_for_rare_losses:
            wanted = [(self.in_plan.get(cell, cell), runs) for cell, runs in question()]
            more = [(cell, runs) for cell, runs in wanted if runs > plan.get(cell, 0)]
            if more:  # sorted, so that the largest of several wishes for a cell is the one kept
                return plan | dict(sorted(more))
        return plan

    def _doubled(self, *cells: Cell) -> Iterator[tuple[Cell, int]]:
        """Twice the runs that these cells share, for each of them."""
        if self.has_auto_runs:
            runs = doubled_runs(min(self.runs[cell] for cell in cells), self.design.config.max_runs)
            yield from ((cell, runs) for cell in cells if not self.design.recipes[cell.filter].runs)

    def _more_particles(self) -> Iterator[tuple[Cell, int]]:
        config, abnormal = self.design.config, self.ranking.study.abnormal_runs
        for name in self.design.climbing:
            top = Cell(name, max(self.design.recipes[name].counts(config.particles)))
            higher = [n for n in ladder_up_to(config.max_particles) if n >= 2 * top.particles]
            is_too_costly = any((*top, status) in abnormal for status in _OUT_OF_TIME_OR_MEMORY)
            if top not in self.runs or is_too_costly or not higher:
                continue
            cells = [cell for cell in self.runs if cell.filter == name]
            move = self._next_move(cells, len(higher))
            if move is Move.CLIMB:
                yield Cell(name, higher[0]), self.design.first_runs(name)
            elif move is Move.MORE_RUNS:
                yield from self._doubled(*cells[-2:])

    def _next_move(self, cells: list[Cell], counts_left: int) -> Move:
        """A filter climbs if its next count could change the verdict.

        It could in two ways. A filter that is behind may catch up, and still be cheaper than the
        present choice. Or its score may go on falling, to over the margin below the leader's.

        The fall still to come is judged from the last one, g, between the two highest counts. Near
        the leader, the error of a particle filter falls at least as N^(−1/2), so that at most
        another g is left. Further behind, it may gain as much again at each of the counts left.
        """
        ranking, criterion = self.ranking, self.criterion
        if len(cells) < 2 or not set(cells[-2:]) <= set(ranking.scored):
            return Move.CLIMB
        lower, top = cells[-2:]
        leader = ranking.leader
        gap = criterion.gap(top, leader)
        is_behind = top not in ranking.trusted or gap > criterion.margin / 2
        next_seconds = ranking.seconds(top) * max(ranking.seconds(top) / ranking.seconds(lower), 1)
        if is_behind and next_seconds < self._seconds_of_choice():
            return Move.CLIMB
        needed_gain = (gap + criterion.margin) / (counts_left if is_behind else 1)
        gain = criterion.gap(lower, top)
        is_unclear = abs(gain - needed_gain) < criterion.standard_error(lower, top)
        shared = min(self.runs[lower], self.runs[top])
        may_double = any(runs > self.runs[cell] for cell, runs in self._doubled(lower, top))
        if is_unclear and may_double and shared < MAX_RUNS_TO_CLIMB:
            return Move.MORE_RUNS
        return Move.CLIMB if gain > needed_gain else Move.STAY

    def _seconds_of_choice(self) -> float:
        """The cost of the cheapest trusted cell that looks as if it will tie."""
        return min(map(self.ranking.seconds, filter(self._may_tie, self.runs)), default=math.inf)

    def _may_tie(self, cell: Cell) -> bool:
        """Whether the cell ties, or is trusted and so far within half the margin of the leader."""
        ranking = self.ranking
        if cell not in ranking.trusted:
            return False
        gap = self.criterion.gap(cell, ranking.leader)
        return cell in ranking.tied or gap < self.criterion.margin / 2

    def _more_runs(self) -> Iterator[tuple[Cell, int]]:
        ranking, criterion = self.ranking, self.criterion
        if ranking.all_trusted_are_outscored:  # unless that is chance, none can be recommended
            best, trusted = ranking.scored[0], ranking.trusted[0]
            if not ranking.test.shows_positive(criterion.excess(trusted, best, 0.0)):
                yield from self._doubled(trusted, best)
            return
        seconds_of_choice = self._seconds_of_choice()
        for cell in self._open_cells():
            rivals = ranking.unmatched_rivals(cell)
            gaps = {rival: criterion.gap(cell, rival) for rival in rivals}
            looks_worse = max(gaps.values()) > criterion.margin
            if looks_worse:  # one rival can show that, so take a cheap one
                ahead = [rival for rival in rivals if gaps[rival] >= 0.75 * max(gaps.values())]
                rivals = [min(ahead, key=ranking.seconds)]
            is_aside = ranking.seconds(cell) > seconds_of_choice and not looks_worse
            is_aside &= ranking.recommended is not None
            for rival in rivals:
                if not (is_aside and min(self.runs[cell], self.runs[rival]) >= MAX_RUNS_ASIDE):
                    yield from self._doubled(cell, rival)

    def _open_cells(self) -> Iterator[Cell]:
        """Each filter's undecided cells, up to the lowest count that ties or looks as if it will.

        A cell that is shown to be behind stays open while it is within half the margin.
        """
        standings = self.ranking.standings
        for name in self.ranking.study.filters:
            for cell in (cell for cell in self.runs if cell.filter == name):
                may_tie = self._may_tie(cell)
                if standings[cell] == UNDECIDED or (standings[cell] == WORSE and may_tie):
                    yield cell
                if may_tie:
                    break

    def _runs_for_rare_losses(self) -> Iterator[tuple[Cell, int]]:
        """A tie on a few runs is blind to rare ones, so its strongest rivals get as many."""
        choice, standings = self.ranking.recommended, self.ranking.standings
        if not (choice and self.has_auto_runs):
            return
        level = [cell for cell in self.runs if standings[cell] in (TIES, UNDECIDED)]
        strongest = {cell.filter: cell for cell in level}  # each filter's highest count
        for cell in choice, *strongest.values():
            if not self.design.recipes[cell.filter].runs:
                yield cell, min(RUNS_FOR_RARE_LOSSES, self.design.config.max_runs)
