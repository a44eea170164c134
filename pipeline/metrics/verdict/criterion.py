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

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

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
    true_steps = int(study.after_burn_in(study.has_reference).any("state").sum())
    is_sparse = study.is_recorded and true_steps < MIN_TRUE_STEPS <= study.results.sizes["step"]
    if study.has_truth and study.ranked and not is_sparse:
        return CRPS
    return DISTANCE if "distance" in study.per_run else LIKELIHOOD


def raw_scores(study: ScoredStudy) -> dict[Cell, np.ndarray]:
    """Each cell's scores (groups, runs or steps), which are not finite where it has none.

    Only the CRPS has several groups. One that is known exactly has mere rounding for a score, and
    is left out unless all the groups are. A run that is pending for any cell is left out too.
    """
    name = criterion_name(study)
    source = study.after_burn_in(study.per_step) if study.is_recorded else study.per_run
    if name == CRPS:
        scores = (
            sum_by_group(source["crps"], study.results) if study.is_recorded else source["crps"]
        )
        scores = scores.sel(group=_uncertain_groups(study, scores))
    elif name == DISTANCE:
        scores = source["distance"].expand_dims("group")
    else:
        scores = -study.after_burn_in(study.per_step)["log_likelihood"].expand_dims("group")
    rows = {cell: scores.sel(cell._asdict()).transpose("group", ...).values for cell in study.cells}
    if "step" in scores.dims or not rows:
        return rows
    is_ready = ~np.any([source["pending"].sel(cell._asdict()) for cell in rows], axis=0)
    own_runs = {cell: slice(study.runs_of(cell)) for cell in rows}
    return {c: row[:, own_runs[c]][:, is_ready[own_runs[c]]] for c, row in rows.items()}


@dataclass(frozen=True)
class Criterion:
    """The score of each cell that has one, as samples that are paired by their position.

    A cell that was given fewer runs has the first few samples alone, so two cells are compared on
    those that both have. `sample_size` is how many runs or steps (`sample_unit`) there are in all.
    """

    name: str
    scores: dict[Cell, np.ndarray]
    sample_size: int = 0
    sample_unit: str = "runs"

    @classmethod
    def of(cls, study: ScoredStudy) -> "Criterion":
        return cls.from_raw(criterion_name(study), raw_scores(study), study.is_recorded)

    @classmethod
    def from_raw(cls, name: str, raw: Mapping[Cell, np.ndarray], is_recorded: bool) -> "Criterion":
        """The criterion of these `raw_scores`, which may come from several studies of one truth."""
        is_by_step = is_recorded or name == LIKELIHOOD
        rows = _normalised(raw) if name == CRPS else {cell: row[0] for cell, row in raw.items()}
        counts = {cell: np.isfinite(row).sum() for cell, row in rows.items()}
        # Only steps that all report are compared, so one filter must not be able to choose them.
        least = MIN_STEP_SHARE * max(counts.values(), default=0) if is_by_step else 0
        rows = {cell: row for cell, row in rows.items() if counts[cell] > least}
        if not rows:
            return cls(name, {})
        to_samples = _means_by_block if is_by_step else _with_failures_penalised
        samples = dict(zip(rows, to_samples(list(rows.values())), strict=True))
        samples = {cell: row for cell, row in samples.items() if row.size}
        return cls(name, samples, max(map(len, rows.values())), "steps" if is_by_step else "runs")

    @property
    def is_ratio(self) -> bool:
        """Whether scores are compared by their ratio, and not by their difference."""
        return self.name == CRPS

    @property
    def margin(self) -> float:
        """The largest `gap` at which two cells tie."""
        return float(np.log1p(MARGIN)) if self.is_ratio else MARGIN

    def paired(self, cell: Cell, rival: Cell) -> tuple[np.ndarray, np.ndarray]:
        """The scores of the two on the samples that both have."""
        ours, theirs = self.scores[cell], self.scores[rival]
        return ours[: len(theirs)], theirs[: len(ours)]

    def best_first(self) -> list[Cell]:
        """The cells in order of their gap from one that has the most samples."""
        anchor = max(self.scores, key=lambda cell: len(self.scores[cell]), default=None)
        return sorted(self.scores, key=lambda c: (self.gap(c, anchor or c), self.scores[c].mean()))

    @np.errstate(all="ignore")
    def gap(self, cell: Cell, rival: Cell) -> float:
        """How much worse the cell is: log(s̄ / r̄) or s̄ − r̄, for its mean score and the rival's."""
        ours, theirs = map(np.mean, self.paired(cell, rival))
        if ours == theirs:
            return 0.0
        return float(np.log(ours / theirs) if self.is_ratio else ours - theirs)

    def excess(self, cell: Cell, rival: Cell, gap: float) -> np.ndarray:
        """The paired differences that test whether the true gap is above a given one, g.

        They are sᵢ − exp(g) rᵢ for a ratio, or else sᵢ − rᵢ − g, and have a positive mean if it is.
        """
        ours, theirs = self.paired(cell, rival)
        return ours - np.exp(gap) * theirs if self.is_ratio else ours - theirs - gap

    @np.errstate(all="ignore")
    def standard_error(self, cell: Cell, rival: Cell) -> float:
        """The standard error of `gap`, by the delta method."""
        residuals = self.excess(cell, rival, self.gap(cell, rival))
        error = residuals.std() / len(residuals) ** 0.5
        return float(error / self.paired(cell, rival)[0].mean() if self.is_ratio else error)


@np.errstate(all="ignore")
def _uncertain_groups(study: ScoredStudy, crps: xr.DataArray) -> list[str]:
    """The ranked groups in which even the best filter's CRPS is more than rounding, or else all."""
    means = nanmean(crps.where(np.isfinite(crps)), "step" if study.is_recorded else "run")
    best = means.fillna(np.inf).min(["filter", "particles"])
    magnitude = sum_by_group(nanmean(study.per_step["magnitude"], "step"), study.results)
    is_uncertain = best > RESOLUTION * magnitude
    return [group for group in study.ranked if is_uncertain.sel(group=group)] or study.ranked


@np.errstate(all="ignore")
def _normalised(crps: Mapping[Cell, np.ndarray]) -> dict[Cell, np.ndarray]:
    """The mean over the groups of each one's CRPS, divided by its best cell's mean CRPS.

    So the choice of metres or kilometres decides nothing.
    """
    means = [np.ma.masked_invalid(row).mean(axis=1).filled(np.inf) for row in crps.values()]
    best = np.min(means, axis=0, initial=np.inf, keepdims=True).T
    scaled = {cell: row / np.where(best > 0, best, 1) for cell, row in crps.items()}
    return {c: np.nansum(row, axis=0) / (~np.isnan(row)).sum(axis=0) for c, row in scaled.items()}


def _with_failures_penalised(rows: list[np.ndarray]) -> list[np.ndarray]:
    """From each cell's scores by run. A run that no cell finished is left out.

    A failed run scores ten times the best score on that run, or the worst if that is more.
    Otherwise a filter would gain by failing on the hard runs.
    """
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = np.where(np.isfinite(row), row, np.nan)
    penalty = np.maximum(FAILURE_PENALTY * np.fmin.reduce(table), np.fmax.reduce(table))
    penalised = np.where(np.isnan(table), penalty, table)
    own = [padded[: len(row)] for padded, row in zip(penalised, rows, strict=True)]
    return [row[~np.isnan(row)] for row in own]


def _means_by_block(rows: list[np.ndarray]) -> list[np.ndarray]:
    """From each cell's scores by step. A step that any cell lacks is left out."""
    table = np.array(rows)
    table = table[:, np.isfinite(table).all(axis=0)]
    steps = table.shape[1]
    blocks = np.arange(steps) * min(BLOCKS, steps) // max(steps, 1)
    return [np.bincount(blocks, row) / np.bincount(blocks) for row in table]
