"""The one score that a study's filters are ranked by, and its margin. Lower is better.

The score is the first of these that the study allows:

    the study has          score                                      margin
    a truth                CRPS (see `metrics.crps`)                  5 % of the score
    an exact posterior     distance from it (see `Scores.distance`)   0.05 σ
    neither                negative log-likelihood                    0.05 per measured step

The paired tests need independent samples of the score. Simulated runs are such samples. The runs on
one recording all share its data, so 30 consecutive blocks of steps take their place: the steps are
correlated, but the means of long blocks are nearly independent.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pipeline.metrics.batches import MAX_BATCHES
from pipeline.metrics.reductions import nanmean, sum_by_group
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.scores import RESOLUTION
from pipeline.store.schema import Cell

CRPS = "CRPS"
DISTANCE = "distance from the exact posterior"
LIKELIHOOD = "log-likelihood"

MARGIN = 0.05
FAILURE_PENALTY = 10  # times the best score on that run
MIN_STEP_SHARE = 0.9  # a filter must report more than this share of the steps to be compared
MIN_TRUE_STEPS = 8  # a recording with fewer true states is better judged by its measurements
BLOCKS = 30


def criterion_name(study: ScoredStudy) -> str:
    """Which of CRPS, DISTANCE and LIKELIHOOD the study is ranked by."""
    true_steps = int(study.has_reference.any("state").sum())
    is_sparse = study.is_recorded and true_steps < MIN_TRUE_STEPS <= study.results.sizes["step"]
    if study.has_truth and study.ranked and not is_sparse:
        return CRPS
    return DISTANCE if "distance" in study.per_run else LIKELIHOOD


@dataclass(frozen=True)
class Criterion:
    """The score of each cell that has one, as paired samples: the same runs or blocks for all.

    `sample_size` is how many runs or steps (`sample_unit`) the samples were made from.
    """

    name: str
    scores: dict[Cell, np.ndarray]
    sample_size: int = 0
    sample_unit: str = "runs"

    @classmethod
    def of(cls, study: ScoredStudy) -> "Criterion":
        name = criterion_name(study)
        source = study.per_step if study.is_recorded else study.per_run
        if name == CRPS:
            scores = _normalised_crps(study)
        else:
            scores = source["distance"] if name == DISTANCE else -study.per_step["log_likelihood"]
        is_by_step = "step" in scores.dims
        rows = {cell: scores.sel(cell._asdict()).values for cell in study.cells}
        counts = {cell: np.isfinite(row).sum() for cell, row in rows.items()}
        # Only steps that all report are compared, so one filter must not be able to choose them.
        least = MIN_STEP_SHARE * max(counts.values(), default=0) if is_by_step else 0
        cells = [cell for cell in rows if counts[cell] > least]
        if not cells:
            return cls(name, {})
        table = np.array([rows[cell] for cell in cells])
        if is_by_step:
            samples, unit = _means_by_block(table), "steps"
        else:
            pending = np.any([source["pending"].sel(cell._asdict()) for cell in cells], axis=0)
            table = table[:, ~pending]
            samples, unit = _means_by_batch(table), "runs"
        return cls(name, dict(zip(cells, samples, strict=True)), table.shape[1], unit)

    @property
    def is_ratio(self) -> bool:
        """Whether scores are compared by their ratio, and not by their difference."""
        return self.name == CRPS

    @property
    def margin(self) -> float:
        """The largest `gap` at which two cells tie."""
        return float(np.log1p(MARGIN)) if self.is_ratio else MARGIN

    @np.errstate(all="ignore")
    def gap(self, cell: Cell, rival: Cell) -> float:
        """How much worse the cell is: log(s̄ / r̄) or s̄ − r̄, for its mean score and the rival's."""
        ours, theirs = self.scores[cell].mean(), self.scores[rival].mean()
        if ours == theirs:
            return 0.0
        return np.log(ours / theirs) if self.is_ratio else ours - theirs

    def excess(self, cell: Cell, rival: Cell, gap: float) -> np.ndarray:
        """The paired differences that test whether the true gap is above a given one, g.

        They are sᵢ − exp(g) rᵢ for a ratio, or else sᵢ − rᵢ − g, and have a positive mean if it is.
        """
        ours, theirs = self.scores[cell], self.scores[rival]
        return ours - np.exp(gap) * theirs if self.is_ratio else ours - theirs - gap


@np.errstate(all="ignore")
def _normalised_crps(study: ScoredStudy) -> xr.DataArray:
    """The mean over the ranked groups of each one's CRPS, divided by its best filter's mean CRPS.

    So the choice of metres or kilometres decides nothing. A group that is known exactly would be
    divided by rounding errors, and is left out unless all the groups are.
    """
    if study.is_recorded:
        crps, dim = sum_by_group(study.per_step["crps"], study.results), "step"
    else:
        crps, dim = study.per_run["crps"], "run"
    crps = crps.sel(group=study.ranked)
    best = nanmean(crps.where(np.isfinite(crps)), dim).fillna(np.inf).min(["filter", "particles"])
    magnitude = sum_by_group(nanmean(study.per_step["magnitude"], "step"), study.results)
    is_uncertain = best > RESOLUTION * magnitude.sel(group=study.ranked)
    return nanmean(crps / (best.where(is_uncertain) if is_uncertain.any() else 1), "group")


def _means_by_batch(table: np.ndarray) -> list[np.ndarray]:
    """From scores (cells, runs). A run that no cell finished is left out.

    A failed run scores ten times the best score on that run, or the worst if that is more.
    Otherwise a filter would gain by failing on the hard runs.
    """
    table = np.where(np.isfinite(table), table, np.nan)
    table = table[:, ~np.isnan(table).all(axis=0)]
    penalty = np.maximum(FAILURE_PENALTY * np.fmin.reduce(table), np.fmax.reduce(table))
    return _means(np.where(np.isnan(table), penalty, table), np.arange(len(penalty)) % MAX_BATCHES)


def _means_by_block(table: np.ndarray) -> list[np.ndarray]:
    """From scores (cells, steps). A step that any cell lacks is left out."""
    table = table[:, np.isfinite(table).all(axis=0)]
    steps = table.shape[1]
    return _means(table, np.arange(steps) * min(BLOCKS, steps) // max(steps, 1))


def _means(table: np.ndarray, sample_of_column: np.ndarray) -> list[np.ndarray]:
    return [np.bincount(sample_of_column, row) / np.bincount(sample_of_column) for row in table]
