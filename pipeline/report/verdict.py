"""Puts the verdict into sentences. `pipeline.metrics.verdict` is where it is reached."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.metrics.verdict.criterion import CRPS, DISTANCE, LIKELIHOOD, MARGIN
from pipeline.metrics.verdict.ranking import SAME_COST, TIES, UNDECIDED, UNSCORED, WORSE, Ranking
from pipeline.report.formatting import format_seconds, round_to_digits
from pipeline.store.schema import Cell
from spf.base.reprs import format_count, format_list

MAX_NAMED = 4
MAX_SUGGESTED_PARTICLES = 1_000_000
CANNOT_TELL = "This study cannot tell which filter to use."
MARGINS = {
    CRPS: f"{100 * MARGIN:g} %",
    DISTANCE: f"{MARGIN:g} σ",
    LIKELIHOOD: f"{MARGIN:g} per step",
}


class Verdict:
    """The sentences that say which filter to use, why, and which not to trust."""

    def __init__(self, ranking: Ranking) -> None:
        self.ranking, self.study = ranking, ranking.study
        self.score = ranking.criterion.name

    def sentences(self) -> list[str]:
        """The answer comes first, and the reasons follow."""
        if self.ranking.recommended:
            answer = self._recommendation(self.ranking.recommended)
        elif self.ranking.all_trusted_are_outscored:
            answer = self._none_both_accurate_and_trusted()
        else:
            answer = self._undecided() if self.ranking.trusted else self._none_trusted()
        return [*answer, *self._untrusted(), *self._limitations()]

    def _recommendation(self, choice: Cell) -> Iterator[str]:
        ranking = self.ranking
        cost = f"{format_seconds(ranking.own_seconds(choice))} of CPU time per run"
        yield f"Use {self._name(choice)}."
        if len(ranking.trusted) == 1:
            which = "filter here" if len(self.study.cells) == 1 else "one that can be trusted"
            if self._with_standing(UNSCORED):
                which += " and has a score"
            yield f"It is the only {which}, and takes {cost}."
        else:
            beaten = f"its {self.score} by more than {MARGINS[self.score]}"
            yield f"No trusted filter beats {beaten}, and it takes {cost}."
        if ties := sorted(self._with_standing(TIES), key=ranking.seconds):
            verb = "ties" if len({cell.filter for cell in ties}) == 1 else "tie"
            or_more = " or more" if len(ties) > 1 else ""
            yield f"{self._names(ties)} {verb} with it, at {self._cost(ties[0], choice)}{or_more}."
            if self._is_cheaper(ties[0], choice):
                why = ranking.trust.miscalibration(ties[0]) or "it failed more runs"
                yield f"{self._name(ties[0])} is passed over, as {why}."
        yield from self._alternatives(choice)
        yield from self._given_less_time(choice)
        yield from self._reservations(choice)

    def _alternatives(self, choice: Cell) -> Iterator[str]:
        """The filters that are cheaper than the recommended one or, if none is, the nearest."""
        undecided, worse = self._with_standing(UNDECIDED), self._with_standing(WORSE)
        if cheaper := [cell for cell in undecided if self._is_cheaper(cell, choice)]:
            more_data = self._data_needed(cheaper[0])
            yield f"{self._saving(cheaper[0], choice)}, and may do as well: {more_data}."
        elif undecided:
            yield f"{self._names(undecided)} may do as well, at no great saving."
        if cheaper := [cell for cell in worse if self._is_cheaper(cell, choice)]:
            yield f"{self._saving(cheaper[0], choice)}, but {self._gap(cheaper[0])}."
        elif worse and not (undecided or self._with_standing(TIES)):
            yield f"The nearest is {self._name(worse[0])}: {self._gap(worse[0])}."

    def _given_less_time(self, leader: Cell) -> Iterator[str]:
        """Suggest more particles for filters that lost with under half the leader's CPU time."""
        study, seconds = self.study, self.ranking.seconds
        winners = {cell.filter for cell in [leader, *self.ranking.tied]} | set(study.climbing)
        largest = {cell.filter: cell for cell in study.cells if cell.filter not in winners}
        cells = [
            cell
            for cell in self.ranking.scored
            if cell in largest.values()
            and study.has_particles(cell.filter)
            and 0 < 2 * seconds(cell) < seconds(leader)
        ]
        if not cells:
            return
        cell, *rest = cells
        equal_cost = min(cell.particles * seconds(leader) / seconds(cell), MAX_SUGGESTED_PARTICLES)
        suggested = map(round_to_digits, [equal_cost, (equal_cost * cell.particles) ** 0.5])
        counts = ",".join(map(str, sorted({*study.counts_of[cell.filter], *suggested})))
        others = f", as may {_list_a_few([study.labels[c.filter] for c in rest])}" if rest else ""
        yield (
            f"{study.labels[cell.filter]} was given only {self._cost(cell, leader)} and "
            f"may catch up{others}: try filters.{cell.filter}.particles=[{counts}]."
        )

    def _reservations(self, choice: Cell) -> Iterator[str]:
        row = self.ranking.trust.rows[choice]
        verbs = {"failed": "failed", "lost": "lost", "overconfident": "was overconfident in"}
        found = [f"it {v} {row[k]:,} of {row['runs']:,} runs" for k, v in verbs.items() if row[k]]
        if row["flagged_steps"]:
            steps = int(self.study.reached_steps.sel(choice._asdict()))
            found.append(f"{row['flagged_steps']:,} of its {steps:,} steps were flagged")
        if miscalibration := self.ranking.trust.miscalibration(choice):
            found.append(miscalibration)
        if found:
            yield f"Note that {', and that '.join(found)}."
        if self.study.is_sequential and not self.study.is_recorded:
            rate = 100 * row["failed_or_lost_rate_high"]
            yield (
                f"For {self._name(choice)}, a rate of lost tracks above {rate:.2g} % is ruled out, "
                f"by {format_count(row['runs'], 'run')}."
            )

    def _none_both_accurate_and_trusted(self) -> Iterator[str]:
        best, trusted = self.ranking.scored[0], self.ranking.trusted[0]
        yield "No filter here is both accurate and to be trusted."
        yield (
            f"{self._name(best)} comes first by {self.score}. Nothing else speaks against "
            f"{self._name(trusted)}, but {self._gap(trusted)}."
        )
        yield "Suspect the model's noise, or too few particles."

    def _undecided(self) -> Iterator[str]:
        leader = self.ranking.trusted[0]
        rivals = self._names(self.ranking.unmatched_rivals(leader))
        yield CANNOT_TELL
        yield (
            f"{self._name(leader)} leads by {self.score}, but the lead over {rivals} may be "
            f"chance: {self._data_needed(leader)}."
        )
        cheapest = min(self._with_standing(UNDECIDED) or [leader], key=self.ranking.seconds)
        if self._is_cheaper(cheapest, leader):
            yield f"{self._saving(cheapest, leader)}."
        yield from self._given_less_time(leader)

    def _none_trusted(self) -> Iterator[str]:
        ranking = self.ranking
        if not self.study.cells:
            yield "No filter in this study applies to the model."
        elif ranking.trust.model_check.rejects_all:
            yield "No filter fits the data."
            yield "Check the model, its noise, the units and any outliers first."
        elif len(ranking.faults) == len(self.study.cells):
            yield "No filter here can be trusted."
            if all("overconfident" in faults for faults in ranking.faults.values()):
                yield "All are overconfident: suspect the model's noise, or too few particles."
        else:
            yield CANNOT_TELL
        if len(ranking.scored) > 1:
            yield f"{self._name(ranking.scored[0])} comes first by {self.score}."

    def _untrusted(self) -> Iterator[str]:
        """Name the filters that have faults, each with those of its largest faulty count."""
        by_filter, by_reason = defaultdict(list), defaultdict(list)
        for cell in self.ranking.faults:
            by_filter[cell.filter].append(cell)
        for cells in by_filter.values():
            where = f"with {cells[-1].particles:,}, " if len(cells) > 1 else ""
            by_reason[where + "; ".join(self.ranking.faults[cells[-1]].values())].extend(cells)
        items = [f"{self._names(cells)} ({why})" for why, cells in by_reason.items()]
        if rest := [cell for cells in list(by_reason.values())[MAX_NAMED:] for cell in cells]:
            items[MAX_NAMED:] = [self._names(rest)]
        if items:
            yield f"Do not trust {format_list(items, 'or')}."

    def _limitations(self) -> Iterator[str]:
        study, ranking = self.study, self.ranking
        if unscored := self._with_standing(UNSCORED):
            yield f"There is no {self.score} to judge {self._names(unscored)} by."
        if self.score != CRPS and ranking.scored:
            truth = "so little truth" if study.has_truth else "no truth"
            basis = "the exact posterior" if self.score == DISTANCE else "the likelihood"
            is_checked = bool(ranking.trust.model_check.passes)
            if is_checked:
                basis += " and the innovations"
            yield f"With {truth}, this rests on {basis}."
            if study.is_recorded and not is_checked:
                yield "There are no innovations, so whether the model fits the data is unchecked."
        if left_out := [name for name in study.units if name not in study.ranked]:
            reason = "the scenario's groups do"
            if "has_state" in study.results:
                reason += ", or some filter's model does"
            yield (
                f"The ranking leaves out {_list_a_few(left_out)}, as {reason}. The tests of "
                "consistency are of all the states."
            )
        if study.is_partly_compiled:
            compiled = dict.fromkeys(study.labels[cell.filter] for cell in study.compiled)
            yield (
                f"{_list_a_few(list(compiled))} ran in machine code and others did not, so this "
                "verdict compares the CPU times that they all take step by step."
            )
        limit = study.config.get("max_particles")
        if capped := [
            c.filter for c in study.cells if c.filter in study.climbing and c.particles == limit
        ]:
            names = _list_a_few([study.labels[name] for name in capped])
            yield f"{names} reached max_particles={limit}, and may do better beyond it."
        if ranking.summary["pending"].any():
            yield "The study is unfinished, so all this may change."

    def _with_standing(self, standing: str) -> list[Cell]:
        """The cells that have this standing, the best score first."""
        cells = dict.fromkeys([*self.ranking.scored, *self.study.cells])
        return [cell for cell in cells if self.ranking.standings[cell] == standing]

    def _name(self, cell: Cell) -> str:
        return self.study.describe(*cell)

    def _names(self, cells: Iterable[Cell]) -> str:
        counts = defaultdict(list)
        for name, count in cells:
            counts[name].append(count)
        return _list_a_few([self.study.describe(f, *sorted(own)) for f, own in counts.items()])

    def _is_cheaper(self, cell: Cell, other: Cell) -> bool:
        return SAME_COST * self.ranking.seconds(cell) < self.ranking.seconds(other)

    def _saving(self, cell: Cell, other: Cell) -> str:
        return f"{self._name(cell)} is cheaper, at {self._cost(cell, other)}"

    def _cost(self, cell: Cell, other: Cell) -> str:
        """The cell's CPU time as a multiple or a share of the other's."""
        ratio = max(self.ranking.seconds(cell), 1e-9) / max(self.ranking.seconds(other), 1e-9)
        if 1 / SAME_COST <= ratio <= SAME_COST:
            return "about the same CPU time"
        if ratio > 1:
            times = f"{ratio:.1f}" if ratio < 10 else f"{round_to_digits(ratio, 2):,}"
            return f"{times} times the CPU time"
        share = f"{100 * ratio:.0f} %" if ratio > 0.1 else f"1/{round_to_digits(1 / ratio, 2):,}"
        return f"{share} of the CPU time"

    def _gap(self, cell: Cell) -> str:
        gap = self.ranking.gaps[cell]
        if self.score != CRPS:
            unit = "σ greater" if self.score == DISTANCE else "lower per step"
            return f"its {self.score} is {gap.value:.2g} {unit}"
        value, low, high = np.exp(gap)
        limits = f" [{low:.3g}, {high:.3g}]" if np.isfinite(high) else ""
        return f"its CRPS is {value:.3g}{limits} times as large"

    def _data_needed(self, cell: Cell) -> str:
        factor, criterion = self.ranking.sample_size_factor(cell), self.ranking.criterion
        if not math.isfinite(factor):
            return "more data may tell"
        if self.study.is_sequential and criterion.sample_unit == "runs":
            return "more runs may tell, with runs=auto and a higher max_runs"
        hedge = "about" if criterion.sample_size >= 5 else "no fewer than"
        amount = f"{hedge} {round_to_digits(factor * criterion.sample_size, 2):,}"
        if criterion.sample_unit == "steps":
            return f"a recording of {amount} steps would tell"
        return f"{amount} runs would tell"


def _list_a_few(names: list[str]) -> str:
    if len(names) > MAX_NAMED:
        return format_list([*names[: MAX_NAMED - 1], f"{len(names) - MAX_NAMED + 1} more"])
    return format_list(names)
