"""The rows of comparisons.csv: the paired RMSE ratio of each two filters."""

from itertools import combinations, product

import numpy as np
import pandas as pd

from pipeline.metrics.batches import batch_totals, paired_runs
from pipeline.metrics.intervals import Interval, ratio_of_sums
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import interval_columns
from pipeline.metrics.verdict.ranking import SAME_COST, SCORE_ROUNDING
from pipeline.store.schema import Cell

HEADINGS = [
    *("particles", "group", "filter", "rival", *interval_columns("rmse_ratio")),
    *("verdict", "shared_runs", "rival_particles", "cpu_ratio"),
]


@np.errstate(all="ignore")
def compare(study: ScoredStudy) -> pd.DataFrame:
    """Each filter's RMSE divided by each rival's, on the runs that both finished.

    The column `verdict` comes from sign-flip tests that allow for all the rows at once. The ratio's
    own bootstrap interval makes no such allowance.
    """
    cases = list(product(study.units, _pairs(study)))
    test, rows = study.paired_test(len(cases), len(study.units)), []
    seconds = study.run_sums.mean()["seconds"]
    for group, pair in cases:
        ours, theirs = paired_runs(*(study.mse_by_run(cell, group) for cell in pair))
        ratio = ratio_of_sums(batch_totals(ours), batch_totals(theirs)).sqrt()
        inverse = Interval(*np.divide(1, [ratio.value, ratio.high, ratio.low]))
        is_ahead = test.shows_positive(theirs - (1 + SCORE_ROUNDING) * ours)
        is_behind = test.shows_positive(ours - (1 + SCORE_ROUNDING) * theirs)
        own = [seconds.sel(cell._asdict()).item() for cell in pair]
        comparable = list(map(study.comparable_seconds, pair, own))
        cost, fair = np.divide(own[0], own[1]), np.divide(comparable[0], comparable[1])
        for (cell, rival), interval, cpu_ratio, outcome in [
            (pair, ratio, cost, _outcome(is_ahead, is_behind, fair)),
            (pair[::-1], inverse, cost**-1, _outcome(is_behind, is_ahead, fair**-1)),
        ]:
            start = [cell.particles, group, cell.filter, rival.filter]
            rows.append([*start, *interval, outcome, len(ours), rival.particles, cpu_ratio])
    table = pd.DataFrame(rows, columns=HEADINGS)
    return table.sort_values("particles", kind="stable", ignore_index=True)


def _pairs(study: ScoredStudy) -> list[tuple[Cell, Cell]]:
    """Two filters meet at each count that they share or, if there is none, at their largest."""
    counts = {f: [n for n in own if study.applies(f, n)] for f, own in study.counts_of.items()}
    pairs = []
    for name, rival in combinations([name for name in counts if counts[name]], 2):
        shared = [(count, count) for count in counts[name] if count in counts[rival]]
        for ours, theirs in shared or [(counts[name][-1], counts[rival][-1])]:
            pairs.append((Cell(name, ours), Cell(rival, theirs)))
    return pairs


def _outcome(is_ahead: bool, is_behind: bool, cpu_ratio: float) -> str:
    if is_ahead:
        return "more accurate, but costlier" if cpu_ratio > SAME_COST else "better"
    if is_behind:
        return "less accurate, but cheaper" if cpu_ratio < 1 / SAME_COST else "worse"
    return "cannot tell"
