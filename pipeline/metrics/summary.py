"""The rows of summary.csv: each filter's mean scores, with their 95 % intervals."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pipeline.metrics.intervals import Interval, proportion, ratio_of_sums
from pipeline.metrics.reductions import WHOLE_STATE, sum_by_group
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.smoothed import PREFIX
from pipeline.store.schema import Cell
from spf.base.flags import Flag

MODE_SCORES = "mode_brier", "mode_accuracy"


def column(group: str, statistic: str) -> str:
    """The name of a group's column, as in "position_rmse"."""
    return statistic if group == WHOLE_STATE else f"{group}_{statistic}"


def interval_columns(name: str) -> list[str]:
    """The names of the three columns that hold an `Interval`."""
    return [name, f"{name}_low", f"{name}_high"]


def summarise(study: ScoredStudy) -> pd.DataFrame:
    """One row for each filter and each of its particle counts."""
    cells = [Cell(name, count) for name, counts in study.counts_of.items() for count in counts]
    table = pd.DataFrame([_split_intervals(_row(study, cell)) for cell in cells])
    if len(study.counts) > 1:
        by_filter = [(f, rows) for f, rows in table.groupby("filter") if study.has_particles(f)]
        for group, error in product([WHOLE_STATE, *study.units], ["rmse", "rmse_vs_exact"]):
            if (name := column(group, error)) in table:
                slopes = {f: log_log_slope(rows["particles"], rows[name]) for f, rows in by_filter}
                table[f"{name}_slope"] = table["filter"].map(slopes)
    if study.smoothed:
        smoothed = _smoothed_columns(study.smoothed)
        table["flagged_smoothing"] = smoothed.pop("flagged_smoothing")
        table = pd.concat([table, smoothed], axis=1)
    return table


def log_log_slope(x: ArrayLike, y: ArrayLike) -> float:
    """The least-squares exponent s of y ∝ xˢ, over the points that have a finite logarithm."""
    with np.errstate(all="ignore"):
        logs = np.log(np.array([x, y], float))
    logs = logs[:, np.isfinite(logs).all(axis=0)]
    return np.polyfit(logs[0], logs[1], 1)[0] if logs.shape[1] > 1 else np.nan


def _smoothed_columns(smoothed: ScoredStudy) -> pd.DataFrame:
    scores = [*product([WHOLE_STATE, *smoothed.units], ["rmse", "crps"])]
    scores += [(WHOLE_STATE, name) for name in ("anees", "coverage_95", "seconds")]
    scores += [(WHOLE_STATE, name) for name in MODE_SCORES if name in smoothed.run_sums.total]
    names = {
        column(group, name): column(group, PREFIX + name)
        for group, score in scores
        for name in interval_columns(score)
    }
    names |= {"failed": f"{PREFIX}failed", "flagged_smoothing": "flagged_smoothing"}
    return summarise(smoothed)[list(names)].rename(columns=names)


def _split_intervals(row: dict[str, Any]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, value in row.items():
        if isinstance(value, Interval):
            columns.update(zip(interval_columns(name), value, strict=True))
        else:
            columns[name] = value
    return columns


def _row(study: ScoredStudy, cell: Cell) -> dict[str, Any]:
    where = cell._asdict()
    totals, counts = study.run_sums.total.sel(where), study.run_sums.count.sel(where)

    def total(score: str) -> int:
        return int(totals.variables[score].values.sum())

    def average(score: str, **labels: str | float) -> Interval:
        places = {dim: totals.indexes[dim].get_loc(label) for dim, label in labels.items()}
        return ratio_of_sums(*(sums.variables[score].isel(places) for sums in (totals, counts)))

    finished, failed, lost = total("finished"), total("failed"), total("lost")

    def rate(events: int) -> Interval:
        return proportion(events, finished + failed, study.looks)

    row: dict[str, Any] = where | {
        "applicable": study.applies(*cell),
        "runs": study.runs_of(cell),
        "pending": total("pending"),
        "finished": finished,
        "failed": failed,
        "lost": lost,
        "failed_rate": rate(failed),
        "lost_rate": rate(lost),
        "failed_or_lost_rate": rate(failed + lost),
    }
    mean_error = totals["error"].sum("batch", skipna=False) / counts["error"].sum("batch")
    bias = sum_by_group(mean_error**2, study.results) ** 0.5
    for group in [WHOLE_STATE, *study.units]:
        mse = study.mse_by_run(cell, group)
        errors = mse[~np.isnan(mse)] ** 0.5
        found = {
            "rmse": average("mse", group=group, run_set="finished").sqrt(),
            "rmse_tracked": average("mse", group=group, run_set="tracked").sqrt(),
            "median_error": np.median(errors) if errors.size else np.nan,
            "bias": float(bias.sel(group=group)),
            "crps": average("crps", group=group),
        }
        if "mse_vs_exact" in totals:
            found["rmse_vs_exact"] = average("mse_vs_exact", group=group).sqrt()
        if study.filters_below_bound:
            found["rmse_bound"] = np.nan
        for baseline, rmse in study.baseline_rmse.items():
            found[f"rmse_{baseline}"] = float(rmse.sel(group=group, particles=cell.particles))
        row |= {column(group, statistic): value for statistic, value in found.items()}
    row["anees"] = average("nees", run_set="finished")
    row["anees_tracked"] = average("nees", run_set="tracked")
    row["anis"] = average("nis")
    for score in "psi", "log_likelihood", "log_likelihood_vs_exact", "seconds", *MODE_SCORES:
        if score in totals:
            row[score] = average(score)
    flag_counts = study.flag_counts.sel(where).sum("step").to_series()
    return row | {
        "scouted_rate": average("scouted").value,
        "fallback_steps": total("fallbacks"),
        "overconfident": total("overconfident"),
        "overconfident_rate": rate(total("overconfident")),
        "coverage_50": average("coverage", level=0.5),
        "coverage_95": average("coverage", level=0.95),
        "flagged_steps": int(study.flagged_steps.sel(where)),
        **{f"flagged_{flag.word}": int(flag_counts[flag.value]) for flag in Flag},
        "label": study.labels[cell.filter],
        "has_particles": study.has_particles(cell.filter),
        "stepwise_seconds": study.stepwise_seconds(cell),
    }
