"""The report's notes on what was run, and its warnings about the averages."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.metrics.reductions import WHOLE_STATE
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import column
from pipeline.report import tables
from pipeline.report.spreadsheets import MAX_ROWS, has_few_rows
from pipeline.store.schema import Status
from pipeline.system.versions import PROJECT
from spf.base.flags import MEANINGS, Flag
from spf.base.reprs import format_list

REFERENCES = {
    "truth": "Errors are measured from the truth.",
    "posterior_mean": "Errors are measured from the exact posterior mean.",
    "nothing": "There is no truth to measure errors from.",
}
SEARCHED_RUNS = 10_000  # for a text to quote


def description(study: ScoredStudy) -> str:
    """The note under the main table."""
    sizes, attributes = study.results.sizes, study.results.attrs
    text = [
        f"Runs: {range_of_runs(study)}. Steps: {sizes['step']}. Seed: {attributes['seed']}.",
        REFERENCES[attributes["scored_against"]],
        *burn_in(study),
        *lost_run_rules(study),
    ]
    if study.is_recorded and sizes["run"] > 1:
        text.append("The runs share one recording: intervals cover only the filters' randomness.")
    return " ".join([*text, *_about_the_bound(study)])


def range_of_runs(study: ScoredStudy) -> str:
    """The number of runs, as in "100", or as in "16 to 128" if the cells differ."""
    runs = [study.runs_of(cell) for cell in study.cells] or [study.results.sizes["run"]]
    return " to ".join(f"{count:,}" for count in sorted({min(runs), max(runs)}))


def burn_in(study: ScoredStudy) -> Iterator[str]:
    if study.burn_in:
        first = "step" if study.burn_in == 1 else f"{study.burn_in:,} steps"
        yield f"Scores that pool the steps leave out the first {first}."


def lost_run_rules(study: ScoredStudy) -> Iterator[str]:
    rule = study.lost_rule
    if rule.limits and study.units:
        limits = []
        for group, limit in rule.limits.items():
            if group == WHOLE_STATE:
                limits.append(f"{limit:.3g}")
            elif group in study.units:
                limits.append(f"{limit:.3g} {study.units[group]}".strip() + f" in {group}")
        thresholds = format_list(limits, "or")
        yield f"A run is lost if its last error is above {thresholds} ({rule.origin})."
    if study.has_truth:
        kinds = "overconfident, and counts as lost," if rule.limits is None else "overconfident"
        yield f"A run is {kinds} if its last NEES is beyond the χ² quantile {rule.quantile}."


def _about_the_bound(study: ScoredStudy) -> Iterator[str]:
    results = study.results
    if not study.has_truth or study.filters_below_bound:
        return
    if "bound_std" not in results and "bound_reason" in results:
        yield f"There is no Cramér-Rao bound: {results['bound_reason'].item()}."
    elif "bound_std" in results and json.loads(results.attrs["versions"]).get(PROJECT) == "0.1.0":
        yield (
            "Release 0.1.0 computed this Cramér-Rao bound, which is only an estimate unless "
            "additive process noise reaches every state."
        )


def warnings(study: ScoredStudy, summary: pd.DataFrame) -> Iterator[str]:
    """What a reader should know before trusting the averages, a sentence each."""
    rows = tables.shown_rows(summary)
    if pending := rows["pending"].sum():
        yield (
            f"This study is unfinished: {pending} of {rows['runs'].sum()} filter runs are "
            "pending. Quick runs finish first, so the averages may be biased."
        )
    for _, row in rows.iterrows():
        who = study.describe(row["filter"], row["particles"])
        failed, lost, finished = row[["failed", "lost", "finished"]]
        if failed:
            yield f"{who} failed {failed} of {row['runs']} runs, which its averages leave out."
        if 0 < lost < finished and (share := _share_of_lost_runs(row, list(study.units))) > 0.5:
            yield (
                f"{who} lost {lost} of {finished} finished runs, "
                f"which make {100 * share:.0f} % of its squared error."
            )
    yield from _flags(study)
    if study.smoothed:
        yield from _smoothing_warnings(study.smoothed, rows)
    if reasons := tables.abnormal_runs(study, [Status.NOT_APPLICABLE]):
        for _, row in reasons.cells.drop_duplicates("Filter").iterrows():
            yield f"{row['Filter']} is not applicable: {row['Its reason']}"
    if below := [study.labels[name] for name in study.filters_below_bound]:
        yield f"The stored Cramér-Rao bound is not shown, since {format_list(below)} beat it."
    yield from _missing_posteriors(study)
    yield from json.loads(study.results.attrs.get("notes", "[]"))


def _flags(study: ScoredStudy) -> Iterator[str]:
    """A sentence for each filter that flagged any step, over all its particle counts."""
    for name in study.filters:
        counts = [cell.particles for cell in study.cells if cell.filter == name]
        where = {"filter": name, "particles": counts}
        if not (flagged := int(study.flagged_steps.sel(where).sum())):
            continue
        flag_counts, found = study.flag_counts.sel(where).sum("particles"), []
        for flag in Flag:
            steps = flag_counts.sel(flag=flag.value)
            if not steps.any():
                continue
            first = int(steps["step"][int(np.argmax(steps.values > 0))])
            meaning = (
                _first_warning(study, name, counts) if flag is Flag.WARNING else MEANINGS[flag]
            )
            found.append(f"{meaning} ({int(steps.sum()):,}, first at step {first})")
        reached = int(study.reached_steps.sel(where).sum())
        yield f"{study.labels[name]} flagged {flagged:,} of {reached:,} steps: {'; '.join(found)}."


def _smoothing_warnings(smoothed: ScoredStudy, rows: pd.DataFrame) -> Iterator[str]:
    for _, row in rows.iterrows():
        who = smoothed.describe(row["filter"], row["particles"])
        if failed := row["smoothed_failed"] - row["failed"]:
            cell = smoothed.results["reason"].sel(filter=row["filter"], particles=row["particles"])
            reason = _first_text(cell)
            yield f"{who} could not smooth {failed} of {row['finished']} finished runs: {reason}."
        if steps := row["flagged_smoothing"]:
            yield f"{who} flagged {steps:,} smoothed steps: {MEANINGS[Flag.SMOOTHING]}."
    if not (smoothed.is_recorded or has_few_rows(smoothed.results)):
        yield f"There is no estimates.csv, as it would pass {MAX_ROWS:,} rows: read results.nc."


def _first_text(texts: xr.DataArray) -> str:
    return next(filter(None, texts.isel(run=slice(SEARCHED_RUNS)).values.flat), "")


def _first_warning(study: ScoredStudy, name: str, counts: list[int]) -> str:
    text = _first_text(study.results["warning"].sel(filter=name, particles=counts))
    return f"a warning, “{text}”" if text else MEANINGS[Flag.WARNING]


def _missing_posteriors(study: ScoredStudy) -> Iterator[str]:
    if "posterior_reason" in study.results:
        reasons = study.results["posterior_reason"].isel(run=slice(SEARCHED_RUNS)).values
        if given := [reason for reason in reasons if reason]:
            yield (
                f"There is no exact posterior for {len(given):,} of {len(reasons):,} runs: "
                f"{given[0]}. exact=false skips it."
            )


def _share_of_lost_runs(row: pd.Series, groups: list[str]) -> float:
    """The lost runs' share of the total squared error, in the group where it is largest."""
    errors = [(row[column(g, "rmse_tracked")], row[column(g, "rmse")]) for g in groups]
    ratios = [tracked / pooled for tracked, pooled in errors if pooled > 0 and np.isfinite(tracked)]
    return 1 - (1 - row["lost"] / row["finished"]) * min(ratios, default=1) ** 2


def provenance(study: ScoredStudy) -> str:
    """The study's config, with the versions that ran it as comments."""
    attributes = study.results.attrs
    versions = json.loads(attributes["versions"]) | {"backend": attributes["backend"]}
    return attributes["config"] + "".join(f"\n# {name} {v}" for name, v in versions.items())
