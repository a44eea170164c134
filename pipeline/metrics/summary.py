"""The rows of summary.csv and comparisons.csv."""

from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.metrics.intervals import Interval, log_log_slope, proportion, ratio_of_sums
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.scores import WHOLE_STATE, sum_by_group


def column(group: str, statistic: str) -> str:
    return statistic if group == WHOLE_STATE else f"{group}_{statistic}"


def with_limits(name: str, interval: Interval) -> dict[str, float]:
    return {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high}


def summarise(study: ScoredStudy) -> pd.DataFrame:
    """One row per filter and particle count."""
    table = pd.DataFrame([_row(study, *cell) for cell in product(study.filters, study.counts)])
    if len(study.counts) > 1:
        for group, error in product([WHOLE_STATE, *study.units], ["rmse", "rmse_vs_exact"]):
            if (name := column(group, error)) in table:
                slopes = {
                    f: log_log_slope(rows["particles"], rows[name])
                    for f, rows in table.groupby("filter")
                    if study.has_particles(f)
                }
                table[f"{name}_slope"] = table["filter"].map(slopes)
    return table


def _row(study: ScoredStudy, name: str, count: int) -> dict[str, Any]:
    cell = {"filter": name, "particles": count}
    totals, counts = study.runs.total.sel(cell), study.runs.count.sel(cell)

    def total(score: str) -> int:
        return int(totals[score].values.sum())

    def average(score: str, **labels: str) -> Interval:
        return ratio_of_sums(totals[score].sel(labels), counts[score].sel(labels))

    finished, failed, lost = total("finished"), total("failed"), total("lost")
    row: dict[str, Any] = cell | {
        "applicable": name in study.applicable(count),
        "runs": study.results.sizes["run"],
        "pending": total("pending"),
        "finished": finished,
        "failed": failed,
        "lost": lost,
        **with_limits("failed_rate", proportion(failed, finished + failed)),
        **with_limits("lost_rate", proportion(lost, finished + failed)),
        **with_limits("failed_or_lost_rate", proportion(failed + lost, finished + failed)),
    }
    mean_error = totals["error"].sum("batch", skipna=False) / counts["error"].sum("batch")
    bias = sum_by_group(mean_error**2, study.results) ** 0.5
    for group in [WHOLE_STATE, *study.units]:
        errors = study.run_errors.sel(cell | {"group": group}).dropna("run")
        found = {
            **with_limits("rmse", average("square", group=group, among="finished").root()),
            **with_limits("rmse_tracked", average("square", group=group, among="tracked").root()),
            "median_error": np.median(errors) if errors.size else np.nan,
            "bias": float(bias.sel(group=group)),
        }
        if "square_vs_exact" in totals:
            found |= with_limits("rmse_vs_exact", average("square_vs_exact", group=group).root())
        for yardstick in map(str, study.yardsticks):
            rmse = study.pooled_yardstick(yardstick).broadcast_like(study.results["particles"])
            found[f"rmse_{yardstick}"] = float(rmse.sel(group=group, particles=count))
        row |= {column(group, statistic): value for statistic, value in found.items()}
    row |= with_limits("anees", average("nees", among="finished"))
    row |= with_limits("anees_tracked", average("nees", among="tracked"))
    row |= with_limits("anis", average("nis"))
    for score in "psi", "log_likelihood", "log_likelihood_vs_exact", "seconds":
        if score in totals:
            row |= with_limits(score, average(score))
    return row | {"scouted_rate": average("scouted").value, "fallback_steps": total("fallbacks")}


def compare(study: ScoredStudy) -> pd.DataFrame:
    """Each filter's RMSE ÷ each rival's, on the runs that both finished."""
    rows = []
    for count, group in product(study.counts, study.units):
        cell = {"particles": count, "group": group}
        squares: xr.DataArray = study.runs.total["shared_square"].sel(cell)
        shared = study.runs.count["shared_square"].sel(cell).sum("batch")
        for name, rival in combinations(study.applicable(count), 2):
            pair, mirror = {"filter": name, "rival": rival}, {"filter": rival, "rival": name}
            ratio = ratio_of_sums(squares.sel(pair), squares.sel(mirror)).root()
            with np.errstate(divide="ignore"):
                inverse = Interval(*np.divide(1, [ratio.value, ratio.high, ratio.low]))
            for who, found in (pair, ratio), (mirror, inverse):
                verdict = {"verdict": _verdict(found), "shared_runs": int(shared.sel(pair))}
                rows.append(cell | who | with_limits("rmse_ratio", found) | verdict)
    ratios = with_limits("rmse_ratio", Interval(np.nan))
    headings = ["particles", "group", "filter", "rival", *ratios, "verdict", "shared_runs"]
    return pd.DataFrame(rows, columns=headings)


def _verdict(ratio: Interval) -> str:
    rounding = 1e-9  # two filters that agree but for rounding are not told apart
    if ratio.high < 1 - rounding:
        return "better"
    return "worse" if ratio.low > 1 + rounding else "cannot tell"
