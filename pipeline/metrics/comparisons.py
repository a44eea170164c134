"""The rows of comparisons.csv."""

from itertools import combinations, product

import numpy as np
import pandas as pd

from pipeline.metrics.intervals import Interval, ratio_of_sums
from pipeline.metrics.paired import Family
from pipeline.metrics.ranking import ROUNDING, SAME_COST
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import with_limits
from pipeline.metrics.tally import batched
from pipeline.store.schema import Cell

HEADINGS = [
    *("particles", "group", "filter", "rival"),
    *with_limits("rmse_ratio", Interval(np.nan)),
    *("verdict", "shared_runs", "rival_particles", "cpu_ratio"),
]


@np.errstate(all="ignore")
def compare(study: ScoredStudy) -> pd.DataFrame:
    """Each filter's RMSE ÷ each rival's, on the runs that both finished."""
    cases = list(product(study.units, _pairs(study)))
    family, rows = Family(len(cases)), []
    seconds = study.runs.total["seconds"].sum("batch") / study.runs.count["seconds"].sum("batch")
    for group, pair in cases:
        squares = [
            study.each_run["square"].sel(c._asdict() | {"group": group}).values for c in pair
        ]
        ours, theirs, runs = batched(*squares, 1.0)
        ratio = ratio_of_sums(ours, theirs).root()
        inverse = Interval(*np.divide(1, [ratio.value, ratio.high, ratio.low]))
        lead = int(family.shows_positive(theirs - (1 + ROUNDING) * ours))
        lead -= family.shows_positive(ours - (1 + ROUNDING) * theirs)
        cost = np.divide(*(seconds.sel(cell._asdict()).item() for cell in pair))
        for (cell, rival), found, sign in (pair, ratio, 1), (pair[::-1], inverse, -1):
            verdict = _verdict(sign * lead, cost**sign)
            start = [cell.particles, group, cell.filter, rival.filter]
            rows.append([*start, *found, verdict, int(runs.sum()), rival.particles, cost**sign])
    return pd.DataFrame(rows, columns=HEADINGS).sort_values(
        "particles", kind="stable", ignore_index=True
    )


def _pairs(study: ScoredStudy) -> list[tuple[Cell, Cell]]:
    """At each count that two filters share or, if there is none, at the largest of each."""
    ladders = {f: [n for n in ladder if study.applies(f, n)] for f, ladder in study.ladders.items()}
    pairs = []
    for name, rival in combinations([name for name in ladders if ladders[name]], 2):
        shared = [(count, count) for count in ladders[name] if count in ladders[rival]]
        for ours, theirs in shared or [(ladders[name][-1], ladders[rival][-1])]:
            pairs.append((Cell(name, ours), Cell(rival, theirs)))
    return pairs


def _verdict(lead: int, cost: float) -> str:
    if lead > 0:
        return "more accurate, but costlier" if cost > SAME_COST else "better"
    if lead < 0:
        return "less accurate, but cheaper" if cost < 1 / SAME_COST else "worse"
    return "cannot tell"
