"""Refuses a table whose rows are of several targets, which one filter would blend."""

from collections.abc import Sequence

import numpy as np

from spf.tables.cells import Column
from spf.tables.columns import Table
from spf.tables.times import PARTS_OF_A_DATE, TIME_OF_DAY_WORDS

CALENDAR_WORDS = PARTS_OF_A_DATE | TIME_OF_DAY_WORDS
CALENDAR_WORDS |= {"minute", "second", "weekday", "quarter", "season"}
ROUGHER = 5  # how many times rougher all the rows are than those of each target


def check_targets(
    table: Table, unused: Sequence[Column], times: np.ndarray, measurements: np.ndarray
) -> None:
    """Refuses rows that fall into several tracks, by a column or by their order at each time."""
    if table.keys.targets:
        return
    chosen = {table.find(header, "where").number for header in table.keys.where}
    order = np.argsort(times, kind="stable")
    candidates = [c for c in unused if c.number not in chosen and not c.words & CALENDAR_WORDS]
    for values in measurements.T:
        rows = order[~np.isnan(values[order])]
        at, series = times[rows], values[rows]
        for column in candidates:
            labels = np.array(column.cells, object)[rows]
            if _are_separate_tracks(labels, at, series):
                raise table.source.error(
                    f"the rows seem to be of several targets, told apart by {column}. Choose one, "
                    f"as in table.where.{column.key}={labels[0]}. If they "
                    "are all of one target, give table.targets=one."
                )
        if not chosen and _are_separate_tracks(
            np.arange(len(at)) - np.searchsorted(at, at), at, series
        ):
            raise table.source.error(
                "rows that share a time disagree steadily, as if they were of several targets, or "
                "the times were rounded. Add a column for table.where to choose by, or give finer "
                "times. If they are right as they are, give table.targets=one."
            )


def _are_separate_tracks(labels: np.ndarray, times: np.ndarray, values: np.ndarray) -> bool:
    """Whether the rows alternate between labels, and are far smoother within each.

    It must hold for the two commonest labels too, or a column that only sorts the values into
    classes would pass for targets.
    """
    _, groups, counts = np.unique(labels, return_inverse=True, return_counts=True)
    if len(counts) < 2 or np.sort(counts)[-2] < 3:
        return False
    one, other = (groups == group for group in np.argsort(-counts, kind="stable")[:2])
    is_simultaneous = np.isin(times[other], times[one]).mean() > 0.5
    is_constant = np.ptp(values[one]) == np.ptp(values[other]) == 0
    alternate = np.count_nonzero(np.diff(one[one | other])) >= other.sum()
    if not alternate or (is_constant and not is_simultaneous):
        return False
    within = max(np.mean(_roughness(times[rows], values[rows])) for rows in (one, other))
    for rows in one | other, slice(None):
        changes = np.diff(groups[rows]) != 0
        across = _roughness(times[rows], values[rows])[changes[1:] | changes[:-1]]
        if np.median(across) <= ROUGHER * within + 1e-12 * abs(values).max():
            return False
    return True


def _roughness(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each inner value is from the line through its two neighbours."""
    spans = times[2:] - times[:-2]
    shares = np.divide(times[1:-1] - times[:-2], spans, np.full(len(spans), 0.5), where=spans > 0)
    return abs(values[1:-1] - values[:-2] - shares * (values[2:] - values[:-2]))
