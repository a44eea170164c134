"""Which error counts as a lost track."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pipeline.metrics.scores import RESOLUTION, WHOLE_STATE, LostRule, Scores, mean, ranked_groups
from pipeline.metrics.tally import slices
from pipeline.system import extensions
from pipeline.system.errors import UserError

TIMES_TYPICAL = 10
SAMPLED_RUNS = 2000
FEW_RUNS, LAST_STEPS = 10, 10  # with fewer runs, one last error may be small by luck


def lost_rule(
    results: xr.Dataset,
    stored: dict[str, Any],
    quantile: float | None,
    error: float | None,
    is_recorded: bool,
) -> LostRule:
    """The stored rule, unless a quantile or an error threshold is asked for."""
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
    is_true = results.attrs["scored_against"] == "truth"
    typical = _typical_errors(results, is_recorded or results.sizes["run"] < FEW_RUNS)
    extension = extensions.of_results(results.attrs)
    if extension and extension.lost_groups is not None:
        typical = {group: size for group, size in typical.items() if group in extension.lost_groups}
    whose = "the best filter's median last error" if is_true else "the exact posterior's spread"
    limits = {group: TIMES_TYPICAL * size for group, size in typical.items()}
    return LostRule(level, limits, f"{TIMES_TYPICAL} times {whose}", is_relative=True)


@np.errstate(all="ignore")
def _typical_errors(results: xr.Dataset, is_few: bool) -> dict[str, float]:
    """For each group alone, since a sum of metres and radians would hide one of them.

    The best filter is that with the least RMS error: one that bets on a mode has a lower median.
    """
    found: dict[str, list[xr.DataArray]] = {"last": [], "late": [], "size": []}
    for part in slices(results.isel(run=slice(SAMPLED_RUNS))):
        scores = Scores(part, LostRule())
        if scores.is_against_exact:  # the best filter's distance from that mean can be nil
            error = part["posterior_std"].broadcast_like(scores.error)
        else:  # giving up on the hard runs must not lower the median
            error = scores.error.where(~scores.failed | scores.reference.isnull(), np.inf)
        norms = scores.error_norms(error)
        found["last"].append(scores.at_the_end(norms))
        late = norms.where(scores.steps_to_go < LAST_STEPS)
        found["late"].append(_median(late, "step") if is_few else found["last"][-1])
        found["size"].append(scores.at_the_end(scores.error_norms(scores.reference)))
    last, late, size = (xr.concat(parts, "run") for parts in found.values())
    medians = _median(last, "run").clip(min=_median(late, "run"))
    squares = mean(late.where(np.isfinite(late)) ** 2, "run").where(np.isfinite(medians))
    cells = ["filter", "particles"]
    best = medians.where(squares == squares.fillna(np.inf).min(cells)).fillna(np.inf).min(cells)
    usable = best.where(np.isfinite(best) & (best > RESOLUTION * _median(size, "run"))).dropna(
        "group"
    )
    return {g: float(usable.sel(group=g)) for g in ranked_groups(results) if g in usable["group"]}


def _median(values: xr.DataArray, over: str) -> xr.DataArray:
    """NaN, and no warning, where no value counts."""
    counts = values.notnull().any(over)
    return values.where(counts, 0).median(over).where(counts)
