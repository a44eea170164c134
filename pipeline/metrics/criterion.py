"""The one score that a study's filters are ranked by. Lower is better."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.scores import RESOLUTION, mean, sum_by_group
from pipeline.metrics.tally import BATCHES
from pipeline.store.schema import Cell

MARGIN = 0.05  # within which two filters are equals: a share of the CRPS, σ, or nats a step
FAILURE = 10  # times the best score of that run
WHOLE = 0.9  # of the steps, that a filter must give a number for
FEWEST_TRUTHS = 8  # steps of a recording; with fewer, its measurements say more
STRETCHES = 30  # of one recording, which stand in for independent runs

CRPS, DISTANCE, LIKELIHOOD = "CRPS", "distance from the exact posterior", "log-likelihood"


def criterion_of(study: ScoredStudy) -> str:
    truths = int((study.steps["known"] > 0).any("state").sum())
    is_sparse = study.recorded and truths < FEWEST_TRUTHS <= study.results.sizes["step"]
    if study.has_truth and study.ranked and not is_sparse:
        return CRPS
    return DISTANCE if "distance" in study.each_run else LIKELIHOOD


@dataclass(frozen=True)
class Criterion:
    """`scores` has one for each independent unit, the same units for every cell that has any."""

    name: str
    scores: dict[Cell, np.ndarray]
    size: int = 0
    counted_in: str = "runs"

    @classmethod
    def of(cls, study: ScoredStudy) -> "Criterion":
        name, source = criterion_of(study), study.steps if study.recorded else study.each_run
        if name == CRPS:
            crps = sum_by_group(source["crps"], study.results) if study.recorded else source["crps"]
            sizes = sum_by_group(mean(study.steps["size"], "step"), study.results)
            scores = _unitless(crps.sel(group=study.ranked), RESOLUTION * sizes)
        else:
            scores = source["distance"] if name == DISTANCE else -study.steps["log_likelihood"]
        rows = {cell: scores.sel(cell._asdict()).values for cell in study.cells}
        counts = {cell: np.isfinite(row).sum() for cell, row in rows.items()}
        # A filter must not choose the steps that all are compared on.
        least = WHOLE * max(counts.values(), default=0) if "step" in scores.dims else 0
        rows = {cell: row for cell, row in rows.items() if counts[cell] > least}
        if not rows:
            return cls(name, {})
        table = np.array(list(rows.values()))
        if "step" in scores.dims:
            return cls(
                name, dict(zip(rows, _by_stretch(table), strict=True)), table.shape[1], "steps"
            )
        pending = np.any([source["pending"].sel(cell._asdict()) for cell in rows], axis=0)
        table = table[:, ~pending]
        return cls(name, dict(zip(rows, _by_batch(table), strict=True)), table.shape[1], "runs")

    @property
    def is_ratio(self) -> bool:
        return self.name == CRPS

    @property
    def tie(self) -> float:
        """The margin, in the terms of `gap`."""
        return float(np.log1p(MARGIN)) if self.is_ratio else MARGIN

    def gap(self, cell: Cell, rival: Cell) -> float:
        """How much worse than the rival: the log of the ratio, or the difference."""
        ours, theirs = self.scores[cell].mean(), self.scores[rival].mean()
        with np.errstate(all="ignore"):
            return (
                0.0 if ours == theirs else np.log(ours / theirs) if self.is_ratio else ours - theirs
            )

    def beyond(self, cell: Cell, rival: Cell, gap: float) -> np.ndarray:
        """Differences that are positive on average if the true gap is larger than this one."""
        ours, theirs = self.scores[cell], self.scores[rival]
        return ours - np.exp(gap) * theirs if self.is_ratio else ours - theirs - gap


def _unitless(crps: xr.DataArray, rounding: xr.DataArray) -> xr.DataArray:
    """Each group in units of its best filter's mean, so that no unit outweighs another.

    A group that is known exactly has no such unit, and is left out.
    """
    unit = "step" if "step" in crps.dims else "run"
    with np.errstate(all="ignore"):
        means = mean(crps.where(np.isfinite(crps)), unit)
        best = means.fillna(np.inf).min(["filter", "particles"])
        is_uncertain = best > rounding.sel(group=crps["group"])
        return mean(crps / (best.where(is_uncertain) if is_uncertain.any() else 1), "group")


def _by_batch(table: np.ndarray) -> list[np.ndarray]:
    """A run that a filter gave up on counts as lost, or it would gain by dodging the hard ones."""
    table = np.where(np.isfinite(table), table, np.nan)
    table = table[:, ~np.isnan(table).all(axis=0)]
    penalty = np.maximum(FAILURE * np.fmin.reduce(table), np.fmax.reduce(table))
    return _means(np.where(np.isnan(table), penalty, table), np.arange(len(penalty)) % BATCHES)


def _by_stretch(table: np.ndarray) -> list[np.ndarray]:
    """The steps of one recording are not independent, but long stretches of them nearly are."""
    table = table[:, np.isfinite(table).all(axis=0)]
    steps = table.shape[1]
    return _means(table, np.arange(steps) * min(STRETCHES, steps) // max(steps, 1))


def _means(table: np.ndarray, units: np.ndarray) -> list[np.ndarray]:
    return [np.bincount(units, row) / np.bincount(units) for row in table]
