"""Which value of a swept setting is best for a filter, where the jobs share truth and data."""

from collections.abc import Mapping
from math import comb
from typing import NamedTuple

import numpy as np

from pipeline.metrics.sign_flip import SequentialSignFlipTest, SignFlipTest
from pipeline.metrics.verdict.criterion import Criterion
from pipeline.store.schema import Cell


class BestValue(NamedTuple):
    """The job with the best score, and those that are not shown to be behind it."""

    best: str
    level: list[str]


def best_value(
    criterion_name: str, raw: Mapping[str, np.ndarray], is_recorded: bool, is_sequential: bool
) -> BestValue | None:
    """Compare one filter's `raw_scores` in several jobs, run by run.

    It is None if the setting makes no difference to the filter. The tests share a risk of 5 %.
    """
    cells = {Cell(job, 0): scores for job, scores in raw.items()}
    criterion = Criterion.from_raw(criterion_name, cells, is_recorded)
    if len(criterion.scores) < 2:
        return None
    best, *others = criterion.best_first()
    if not any(criterion.excess(other, best, 0.0).any() for other in others):
        return None
    test = (SequentialSignFlipTest if is_sequential else SignFlipTest)(comb(len(raw), 2))
    level = [job for job in others if not test.shows_positive(criterion.excess(job, best, 0.0))]
    return BestValue(best.filter, [job.filter for job in level])
