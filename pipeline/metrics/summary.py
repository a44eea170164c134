"""The rows of summary.csv."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pipeline.metrics.intervals import Interval, log_log_slope, proportion, ratio_of_sums
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.scores import WHOLE_STATE, sum_by_group
from pipeline.metrics.smoothed import PREFIX
from spf.base.flags import Flag


def column(group: str, statistic: str) -> str:
    return statistic if group == WHOLE_STATE else f"{group}_{statistic}"


def with_limits(name: str, interval: Interval) -> dict[str, float]:
    return {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high}


def summarise(study: ScoredStudy) -> pd.DataFrame:
    """One row per filter and particle count."""
    cells = [(name, count) for name, ladder in study.ladders.items() for count in ladder]
    table = pd.DataFrame([_row(study, *cell) for cell in cells])
    if len(study.counts) > 1:
        for group, error in product([WHOLE_STATE, *study.units], ["rmse", "rmse_vs_exact"]):
            if (name := column(group, error)) in table:
                slopes = {
                    f: log_log_slope(rows["particles"], rows[name])
                    for f, rows in table.groupby("filter")
                    if study.has_particles(f)
                }
                table[f"{name}_slope"] = table["filter"].map(slopes)
    if study.smoothed:
        smoothed = _of_smoothing(study.smoothed)
        table["flagged_smoothing"] = smoothed.pop("flagged_smoothing")
        table = pd.concat([table, smoothed], axis=1)
    return table


def _of_smoothing(smoothed: ScoredStudy) -> pd.DataFrame:
    table = summarise(smoothed)
    scores = [*product([WHOLE_STATE, *smoothed.units], ["rmse", "crps"])]
    scores += [(WHOLE_STATE, name) for name in ("anees", "coverage_95", "seconds")]
    names = {
        column(group, score) + end: column(group, PREFIX + score) + end
        for (group, score), end in product(scores, ["", "_low", "_high"])
    }
    names |= {"failed": f"{PREFIX}failed", "flagged_smoothing": "flagged_smoothing"}
    return table[list(names)].rename(columns=names)


def _row(study: ScoredStudy, name: str, count: int) -> dict[str, Any]:
    cell = {"filter": name, "particles": count}
    totals, counts = study.runs.total.sel(cell), study.runs.count.sel(cell)

    def total(score: str) -> int:
        return int(totals.variables[score].values.sum())

    def average(score: str, **labels: str | float) -> Interval:
        places = {dim: totals.indexes[dim].get_loc(label) for dim, label in labels.items()}
        return ratio_of_sums(*(sums.variables[score].isel(places) for sums in (totals, counts)))

    finished, failed, lost = total("finished"), total("failed"), total("lost")
    row: dict[str, Any] = cell | {
        "applicable": study.applies(name, count),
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
        errors = study.each_run["square"].sel(cell | {"group": group}).dropna("run") ** 0.5
        found = {
            **with_limits("rmse", average("square", group=group, among="finished").root()),
            **with_limits("rmse_tracked", average("square", group=group, among="tracked").root()),
            "median_error": np.median(errors) if errors.size else np.nan,
            "bias": float(bias.sel(group=group)),
            **with_limits("crps", average("crps", group=group)),
        }
        if "square_vs_exact" in totals:
            found |= with_limits("rmse_vs_exact", average("square_vs_exact", group=group).root())
        if study.beats_the_bound:
            found["rmse_bound"] = np.nan
        for yardstick, rmse in study.pooled_yardsticks.items():
            found[f"rmse_{yardstick}"] = float(rmse.sel(group=group, particles=count))
        row |= {column(group, statistic): value for statistic, value in found.items()}
    row |= with_limits("anees", average("nees", among="finished"))
    row |= with_limits("anees_tracked", average("nees", among="tracked"))
    row |= with_limits("anis", average("nis"))
    for score in "psi", "log_likelihood", "log_likelihood_vs_exact", "seconds":
        if score in totals:
            row |= with_limits(score, average(score))
    row |= {"scouted_rate": average("scouted").value, "fallback_steps": total("fallbacks")}
    row["overconfident"] = total("overconfident")
    row |= with_limits("overconfident_rate", proportion(row["overconfident"], finished + failed))
    for percent in 50, 95:
        row |= with_limits(f"coverage_{percent}", average("covered", level=percent / 100))
    row["flagged_steps"] = int(study.flagged.sel(cell))
    causes = study.causes.sel(cell).values.sum(axis=0)
    row |= {f"flagged_{flag.word}": int(steps) for flag, steps in zip(Flag, causes, strict=True)}
    return row | {"label": study.labels[name], "has_particles": study.has_particles(name)}
