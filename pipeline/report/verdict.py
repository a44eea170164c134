"""The answer, in a few sentences."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.metrics.criterion import CRPS, DISTANCE, LIKELIHOOD, MARGIN
from pipeline.metrics.ranking import SAME_COST, TIES, UNDECIDED, UNSCORED, WORSE, Ranking
from pipeline.report.numbers import duration, rounded
from pipeline.store.schema import Cell
from spf.base.reprs import listed

MOST_NAMED = 4
MOST_PARTICLES = 1_000_000  # that are worth suggesting
BY_THE_MARGIN = {
    CRPS: f"its CRPS by more than {100 * MARGIN:g} %",
    DISTANCE: f"its distance from the exact posterior by more than {MARGIN:g} σ",
    LIKELIHOOD: f"its log-likelihood by more than {MARGIN:g} a step",
}


class Verdict:
    def __init__(self, ranking: Ranking) -> None:
        self.ranking, self.study = ranking, ranking.study

    def sentences(self) -> list[str]:
        """The first is the answer."""
        ranking = self.ranking
        if ranking.choice:
            answer = self._recommendation(ranking.choice)
        elif ranking.is_outdone:
            answer = self._outdone()
        else:
            answer = self._no_choice() if ranking.contenders else self._no_contender()
        return [*answer, *self._distrust(), *self._basis()]

    def _recommendation(self, choice: Cell) -> Iterator[str]:
        ranking = self.ranking
        cost = f"{duration(ranking.seconds[choice])} of CPU time a run"
        yield f"Use {self._name(choice)}."
        if len(ranking.contenders) == 1:
            which = "filter here" if len(self.study.cells) == 1 else "one that can be trusted"
            which += " and has a score" * bool(self._standing(UNSCORED))
            yield f"It is the only {which}, and takes {cost}."
        else:
            beaten = BY_THE_MARGIN[ranking.criterion.name]
            yield f"No trusted filter beats {beaten}, and it takes {cost}."
        if ties := sorted(self._standing(TIES), key=ranking.seconds.__getitem__):
            verb = "ties" if len({cell.filter for cell in ties}) == 1 else "tie"
            price = self._price(ties[0], choice) + " or more" * (len(ties) > 1)
            yield f"{self._names(ties)} {verb} with it, at {price}."
            if self._is_cheaper(ties[0], choice):
                why = ranking.trust.blemish(ties[0]) or "it failed more runs"
                yield f"{self._name(ties[0])} is passed over, as {why}."
        yield from self._others(choice)
        yield from self._starved(choice)
        yield from self._reservations(choice)

    def _others(self, choice: Cell) -> Iterator[str]:
        """Those that are cheaper or, if there are none, the nearest."""
        undecided, worse = self._standing(UNDECIDED), self._standing(WORSE)
        if cheaper := [cell for cell in undecided if self._is_cheaper(cell, choice)]:
            yield (
                f"{self._name(cheaper[0])} is cheaper, at {self._price(cheaper[0], choice)}, and "
                f"may do as well: {self._more_data(cheaper[0])}."
            )
        elif undecided:
            yield f"{self._names(undecided)} may do as well, at no great saving."
        if cheaper := [cell for cell in worse if self._is_cheaper(cell, choice)]:
            yield (
                f"{self._name(cheaper[0])} is cheaper, at {self._price(cheaper[0], choice)}, but "
                f"{self._gap(cheaper[0])}."
            )
        elif worse and not (undecided or self._standing(TIES)):
            yield f"The nearest is {self._name(worse[0])}: {self._gap(worse[0])}."

    def _starved(self, leader: Cell) -> Iterator[str]:
        """Particle filters that lose with far less CPU time have not had a fair trial."""
        ranking, level = self.ranking, {cell.filter for cell in [leader, *self.ranking.equals]}
        largest = {cell.filter: cell for cell in self.study.cells if cell.filter not in level}
        starved = [
            cell
            for cell in ranking.scored
            if cell in largest.values()
            and self.study.has_particles(cell.filter)
            and 0 < 2 * ranking.seconds[cell] < ranking.seconds[leader]
        ]
        for cell in starved[:1]:
            fair = min(
                cell.particles * ranking.seconds[leader] / ranking.seconds[cell], MOST_PARTICLES
            )
            ladder = sorted(
                {
                    *self.study.ladders[cell.filter],
                    rounded(fair),
                    rounded((fair * cell.particles) ** 0.5),
                }
            )
            counts = ",".join(map(str, ladder))
            others = f", as may {self._names(starved[1:], False)}" * (len(starved) > 1)
            yield (
                f"{self.study.labels[cell.filter]} was given only {self._price(cell, leader)} and "
                f"may catch up{others}: try filters.{cell.filter}.particles=[{counts}]."
            )

    def _reservations(self, choice: Cell) -> Iterator[str]:
        trust = self.ranking.trust
        row, found = trust.rows.loc[choice], []
        for kind, words in (
            ("failed", "failed"),
            ("lost", "lost"),
            ("overconfident", "was overconfident in"),
        ):
            if row[kind]:
                found.append(f"it {words} {row[kind]:,} of {row['runs']:,} runs")
        if row["flagged_steps"]:
            steps = int(self.study.reached.sel(choice._asdict()))
            found.append(f"{row['flagged_steps']:,} of its {steps:,} steps were flagged")
        if found := found + [trust.blemish(choice)] * bool(trust.blemish(choice)):
            yield f"Mind that {', and that '.join(found)}."

    def _outdone(self) -> Iterator[str]:
        ranking = self.ranking
        yield "No filter here is both accurate and to be trusted."
        yield (
            f"{self._name(ranking.scored[0])} comes first by {ranking.criterion.name}. Nothing "
            f"else speaks against {self._name(ranking.contenders[0])}, but "
            f"{self._gap(ranking.contenders[0])}."
        )
        yield "Suspect the model's noise, or too few particles."

    def _no_choice(self) -> Iterator[str]:
        ranking, leader = self.ranking, self.ranking.contenders[0]
        rivals = [cell for cell in ranking.contenders if not ranking.keeps_up(leader, cell)]
        yield "This study cannot tell which filter to use."
        yield (
            f"{self._name(leader)} leads by {ranking.criterion.name}, but the lead over "
            f"{self._names(rivals)} may be chance: {self._more_data(leader)}."
        )
        cheapest = min(self._standing(UNDECIDED) or [leader], key=ranking.seconds.__getitem__)
        if self._is_cheaper(cheapest, leader):
            yield f"{self._name(cheapest)} is cheaper, at {self._price(cheapest, leader)}."
        yield from self._starved(leader)

    def _no_contender(self) -> Iterator[str]:
        ranking = self.ranking
        kinds = [{word for word, _ in faults} for faults in ranking.faults.values()]
        if not self.study.cells:
            yield "No filter in this study applies to the model."
        elif ranking.trust.fit.fits_none:
            yield "No filter fits the data."
            yield "Check the model, its noise, the units and any outliers first."
        elif len(kinds) == len(self.study.cells):
            yield "No filter here can be trusted."
            if all("overconfident" in words for words in kinds):
                yield "All are overconfident: suspect the model's noise, or too few particles."
        else:
            yield "This study cannot tell which filter to use."
        if len(ranking.scored) > 1:
            yield f"{self._name(ranking.scored[0])} comes first by {ranking.criterion.name}."

    def _distrust(self) -> Iterator[str]:
        by_filter: dict[str, list[Cell]] = {}
        for cell in self.ranking.faults:
            by_filter.setdefault(cell.filter, []).append(cell)
        by_reason: dict[str, list[Cell]] = {}
        for cells in by_filter.values():
            where = f"with {cells[-1].particles:,}, " * (len(cells) > 1)
            why = "; ".join(phrase for _, phrase in self.ranking.faults[cells[-1]])
            by_reason.setdefault(where + why, []).extend(cells)
        items = [f"{self._names(cells)} ({why})" for why, cells in by_reason.items()]
        if rest := [cell for cells in list(by_reason.values())[MOST_NAMED:] for cell in cells]:
            items[MOST_NAMED:] = [self._names(rest)]
        if items:
            yield f"Do not trust {listed(items, 'or')}."

    def _basis(self) -> Iterator[str]:
        study, ranking = self.study, self.ranking
        if unscored := self._standing(UNSCORED):
            yield f"There is no {ranking.criterion.name} to judge {self._names(unscored)} by."
        is_checked = bool(ranking.trust.fit.checked)
        if ranking.criterion.name != CRPS and ranking.scored:
            ground = (
                "the exact posterior" if ranking.criterion.name == DISTANCE else "the likelihood"
            )
            truth = "so little truth" if study.has_truth else "no truth"
            yield f"With {truth}, this rests on {ground}{' and the innovations' * is_checked}."
            if study.recorded and not is_checked:
                yield "There are no innovations, so whether the model fits the data is unchecked."
        if left_out := [name for name in study.units if name not in study.ranked]:
            yield (
                f"The scenario's groups leave out {_at_most_a_few(left_out)}, so the ranking does "
                "too. The tests of consistency are of all the states."
            )
        if ranking.summary["pending"].any():
            yield "The study is unfinished, so all this may change."

    def _standing(self, standing: str) -> list[Cell]:
        """The lowest score first."""
        cells = dict.fromkeys([*self.ranking.scored, *self.study.cells])
        return [cell for cell in cells if self.ranking.standings[cell] == standing]

    def _name(self, cell: Cell) -> str:
        return self.study.called(*cell)

    def _names(self, cells: Iterable[Cell], with_counts: bool = True) -> str:
        counts: dict[str, list[int]] = {}
        for name, count in cells:
            counts.setdefault(name, []).extend([count] * with_counts)
        return _at_most_a_few(
            [self.study.called(name, *sorted(own)) for name, own in counts.items()]
        )

    def _is_cheaper(self, cell: Cell, other: Cell) -> bool:
        return SAME_COST * self.ranking.seconds[cell] < self.ranking.seconds[other]

    def _price(self, cell: Cell, other: Cell) -> str:
        ours, theirs = (max(self.ranking.seconds[each], 1e-9) for each in (cell, other))
        if 1 / SAME_COST <= (ratio := ours / theirs) <= SAME_COST:
            return "about the same CPU time"
        if ratio > 1:
            return (
                f"{ratio:.1f} times the CPU time"
                if ratio < 10
                else f"{rounded(ratio, 2):,} times the CPU time"
            )
        share = f"{100 * ratio:.0f} %" if ratio > 0.1 else f"1/{rounded(1 / ratio, 2):,}"
        return f"{share} of the CPU time"

    def _gap(self, cell: Cell) -> str:
        gap, name = self.ranking.gaps[cell], self.ranking.criterion.name
        if name != CRPS:
            unit = "σ greater" if name == DISTANCE else "a step lower"
            return f"its {name} is {gap.value:.2g} {unit}"
        value, low, high = np.exp(gap)
        limits = f" [{low:.3g}, {high:.3g}]" if np.isfinite(high) else ""
        return f"its CRPS is {value:.3g}{limits} times as large"

    def _more_data(self, cell: Cell) -> str:
        growth, criterion = self.ranking.growth(cell), self.ranking.criterion
        if not math.isfinite(growth):
            return "more data may tell"
        hedge = "about" if criterion.size >= 5 else "no fewer than"
        amount = f"{hedge} {rounded(growth * criterion.size, 2):,} {criterion.counted_in}"
        return f"{'a recording of ' * (criterion.counted_in == 'steps')}{amount} would tell"


def _at_most_a_few(names: list[str]) -> str:
    if len(names) > MOST_NAMED:
        return listed([*names[: MOST_NAMED - 1], f"{len(names) - MOST_NAMED + 1} more"])
    return listed(names)
