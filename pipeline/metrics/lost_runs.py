"""Chooses the error beyond which a run counts as lost."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pipeline.metrics.batches import slices_of_runs
from pipeline.metrics.reductions import WHOLE_STATE, nanmean, nanmedian, ranked_groups
from pipeline.metrics.scores import RESOLUTION, LostRule, Scores
from pipeline.system import extensions
from pipeline.system.errors import UserError

TIMES_TYPICAL = 10
SAMPLED_RUNS = 2000
FEW_RUNS = 10  # with fewer, the median of the last errors may be small by luck
LATE_STEPS = 10


def choose_lost_rule(
    results: xr.Dataset,
    stored: dict[str, Any],
    quantile: float | None,
    error: float | None,
    is_recorded: bool,
) -> LostRule:
    """The rule for lost runs, which is the first of these that exists.

    1. `error`, a limit on the norm of the whole state's last error.
    2. `quantile`, by which the overconfident runs are the lost ones.
    3. The scenario's `lost_error`.
    4. For each ranked group, ten times a typical last error of this study.

    `stored` is the `lost` section of the study's config. It stands in for an `error` or a
    `quantile` that is not given, except that a given quantile also overrules a stored error.
    """
    if quantile is None:
        quantile = stored.get("quantile")
        error = stored.get("error") if error is None else error
    if quantile is not None and not 0 < float(quantile) < 1:
        raise UserError(f"The lost-run quantile must lie between 0 and 1, not {quantile}.")
    if error is not None and not float(error) > 0:
        raise UserError(f"The lost-run error threshold must be positive, not {error}.")
    level = LostRule.quantile if quantile is None else float(quantile)
    if error is not None:
        return LostRule(level, {WHOLE_STATE: float(error)}, "lost.error")
    if quantile is not None:
        return LostRule(level)
    if limits := json.loads(results.attrs.get("lost_error", "{}")):
        return LostRule(level, limits, "the scenario's lost_error")
    if results.attrs["scored_against"] == "nothing":
        return LostRule(level, {})
    typical = _typical_errors(results, is_recorded or results.sizes["run"] < FEW_RUNS)
    extension = extensions.of_results(results.attrs)
    if extension and extension.lost_groups is not None:
        typical = {group: size for group, size in typical.items() if group in extension.lost_groups}
    has_truth = results.attrs["scored_against"] == "truth"
    whose = "the best filter's median last error" if has_truth else "the exact posterior's spread"
    limits = {group: TIMES_TYPICAL * size for group, size in typical.items()}
    return LostRule(level, limits, f"{TIMES_TYPICAL} times {whose}", is_relative=True)


@np.errstate(all="ignore")
def _typical_errors(results: xr.Dataset, has_few_runs: bool) -> dict[str, float]:
    """The best filter's median last error in each group, or else the exact posterior's spread.

    Groups are kept apart, since a sum of metres and radians would hide one of them. The best filter
    is that with the least RMS error, because one that commits to a single mode has a lower median.
    With few runs, the median over the last ten steps is a floor. A group whose typical error is
    infinite, or mere rounding, is left out.
    """
    lasts, lates, magnitudes = [], [], []
    for part in slices_of_runs(results.isel(run=slice(SAMPLED_RUNS))):
        scores = Scores(part, LostRule())
        if scores.is_against_exact:  # the best filter's distance from that mean can be zero
            error = part["posterior_std"].broadcast_like(scores.error)
        else:  # failing on the hard runs must not lower the median
            error = scores.error.where(~scores.failed | scores.reference.isnull(), np.inf)
        norms = scores.norms_by_group(error)
        lasts.append(scores.at_last_step(norms))
        late_norms = norms.where(scores.steps_to_go < LATE_STEPS)
        lates.append(nanmedian(late_norms, "step") if has_few_runs else lasts[-1])
        magnitudes.append(scores.at_last_step(scores.norms_by_group(scores.reference)))
    last, late, magnitude = (xr.concat(parts, "run") for parts in (lasts, lates, magnitudes))
    medians = nanmedian(last, "run").clip(min=nanmedian(late, "run"))
    mse = nanmean(late.where(np.isfinite(late)) ** 2, "run").where(np.isfinite(medians))
    cells = ["filter", "particles"]
    best = medians.where(mse == mse.fillna(np.inf).min(cells)).fillna(np.inf).min(cells)
    usable = (best < np.inf) & (best > RESOLUTION * nanmedian(magnitude, "run"))
    return {g: float(best.sel(group=g)) for g in ranked_groups(results) if usable.sel(group=g)}
