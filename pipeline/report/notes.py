"""The sentences of a report: what was run, and what to know before trusting its averages."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import column
from pipeline.report import tables
from pipeline.store.schema import Status

REFERENCES = {
    "truth": "Errors are measured from the truth.",
    "posterior_mean": "Errors are measured from the exact posterior mean.",
    "nothing": "There is no truth to measure errors from.",
}


def description(study: ScoredStudy) -> str:
    sizes, attributes, rule = study.results.sizes, study.results.attrs, study.rule
    text = [
        f"Runs: {sizes['run']}. Steps: {sizes['step']}. Seed: {attributes['seed']}.",
        REFERENCES[attributes["scored_against"]],
    ]
    if rule.error is not None and study.units:
        text.append(f"A run is lost if its last error is above {rule.error:g}.")
    elif study.has_truth:
        text.append(f"A run is lost if its last NEES is beyond the χ² quantile {rule.quantile}.")
    if study.recorded and sizes["run"] > 1:
        text.append("The runs share one recording: intervals cover only the filters' randomness.")
    return " ".join(text)


def warnings(study: ScoredStudy, summary: pd.DataFrame) -> Iterator[str]:
    rows = summary.query("applicable")
    if pending := rows["pending"].sum():
        yield (
            f"This study is unfinished: {pending} of {rows['runs'].sum()} filter runs are "
            "pending. Quick runs finish first, so the averages may be biased."
        )
    for _, row in rows.iterrows():
        who = f"{row['filter']} with {row['particles']} particles"
        failed, lost, finished = row[["failed", "lost", "finished"]]
        if failed:
            yield f"{who} failed {failed} of {row['runs']} runs, which its averages leave out."
        if lost and lost == finished:
            hint = " It may be only overconfident: lost.error judges by the error alone."
            yield f"{who} lost every finished run.{'' if study.rule.error else hint}"
        elif lost and (share := _share_of_lost_runs(row, list(study.units))) > 0.5:
            yield (
                f"{who} lost {lost} of {finished} finished runs, "
                f"which make {100 * share:.0f} % of its squared error."
            )
    if reasons := tables.troubles(study, [Status.NOT_APPLICABLE]):
        for _, row in reasons.cells.drop_duplicates("Filter").iterrows():
            yield f"{row['Filter']} is not applicable: {row['Its reason']}"


def _share_of_lost_runs(row: pd.Series, groups: list[str]) -> float:
    """Of the squared error, in the group where it is largest."""
    errors = [(row[column(g, "rmse_tracked")], row[column(g, "rmse")]) for g in groups]
    ratios = [tracked / pooled for tracked, pooled in errors if pooled > 0 and np.isfinite(tracked)]
    return 1 - (1 - row["lost"] / row["finished"]) * min(ratios, default=1) ** 2


def provenance(study: ScoredStudy) -> str:
    attributes = study.results.attrs
    versions = json.loads(attributes["versions"]) | {"backend": attributes["backend"]}
    return attributes["config"] + "".join(f"\n# {name} {v}" for name, v in versions.items())
