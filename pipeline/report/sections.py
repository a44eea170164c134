"""What the report of one study says, and in which order."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from pipeline.metrics.scores import FAILURES
from pipeline.metrics.study import ScoredStudy
from pipeline.metrics.summary import column, compare, summarise
from pipeline.report import tables
from pipeline.report.figures import (
    accuracy,
    consistency,
    efficiency,
    one_state,
    posteriors,
    recording,
    sweeps,
)
from pipeline.report.figures.canvas import View, rmse_labels
from pipeline.report.page import Gallery, Picture, Section, Table
from pipeline.report.style import looks_of
from pipeline.store.schema import Status

REFERENCES = {
    "truth": "Errors are measured from the truth.",
    "posterior_mean": "Errors are measured from the exact posterior mean.",
    "nothing": "There is no truth to measure errors from.",
}


@dataclass
class StudyReport:
    study: ScoredStudy

    @cached_property
    def summary(self) -> pd.DataFrame:
        return summarise(self.study)

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        return compare(self.study)

    def overview(self) -> Table:
        return tables.overview(self.summary, rmse_labels(self.study))

    def description(self) -> list[str]:
        study, sizes = self.study, self.study.results.sizes
        text = (
            f"Runs: {sizes['run']}. Steps: {sizes['step']}. Seed: {study.results.attrs['seed']}. "
        )
        text += REFERENCES[study.results.attrs["scored_against"]]
        if study.rule.error is not None and study.units:
            text += f" A run is lost if its last error is above {study.rule.error:g}."
        elif study.has_truth:
            text += (
                f" A run is lost if its last NEES is beyond the χ² quantile {study.rule.quantile}."
            )
        if study.recorded and sizes["run"] > 1:
            text += "  The runs share one recording: intervals cover only the filters' randomness."
        return [text]

    def warnings(self) -> list[str]:
        """What a reader must know before trusting the averages."""
        rows, found = self.summary.query("applicable"), []
        if pending := rows["pending"].sum():
            found.append(
                f"This study is unfinished: {pending} of {rows['runs'].sum()} filter runs are "
                "pending. Quick runs finish first, so the averages may be biased."
            )
        for _, row in rows.iterrows():
            who = f"{row['filter']} with {row['particles']} particles"
            if row["failed"]:
                found.append(
                    f"{who} failed {row['failed']} of {row['runs']} runs, "
                    "which its averages leave out."
                )
            if row["lost"] and (share := self._share_of_lost_runs(row)) > 0.5:
                found.append(
                    f"{who} lost {row['lost']} of {row['finished']} finished runs, "
                    f"which make {100 * share:.0f} % of its squared error."
                )
        reasons = tables.troubles(self.study, [Status.NOT_APPLICABLE])
        for _, row in reasons.cells.drop_duplicates("Filter").iterrows() if reasons else ():
            found.append(f"{row['Filter']} is not applicable: {row['Its reason']}")
        return found

    def _share_of_lost_runs(self, row: pd.Series) -> float:
        """In the group where it is largest."""
        kept = 1 - row["lost"] / row["finished"]
        if kept == 0:
            return 1.0
        ratios = [row[column(g, "rmse_tracked")] / row[column(g, "rmse")] for g in self.study.units]
        return 1 - kept * min(ratios) ** 2

    def sections(self, gallery: Gallery) -> list[Section]:
        study, summary = self.study, self.summary
        looks = looks_of(study.filters)
        counts = [count for count in study.counts if study.applicable(count)]
        ends = sorted({*counts[:1], *counts[-1:]})  # the counts between are in tables and sweeps
        views = [View(study, summary, looks, count) for count in ends]

        def once(*plots: Callable) -> list[Picture | None]:
            return [gallery.draw(plot, view) for plot in plots for view in views[-1:]]

        def each(*plots: Callable) -> list[Picture | None]:
            return [gallery.show(plot, view) for plot in plots for view in views]

        on_recording = recording.estimates, recording.innovations, recording.log_likelihood
        return [
            Section("Summary", [self.overview()], self.description(), self.warnings()),
            Section("Estimates", each(*on_recording) if study.recorded else []),
            Section(
                "Accuracy",
                [tables.accuracy(summary, *group) for group in study.units.items()]
                + each(accuracy.rmse, accuracy.rmse_over_time, accuracy.error_by_run),
            ),
            Section("Paired comparisons", self._comparison_tables()),
            Section("Cost", once(sweeps.rmse_by_particles, sweeps.rmse_by_cpu_time)),
            Section("Effective particles", each(efficiency.psi_over_time)),
            Section("Scout selection", each(efficiency.scout_selection)),
            Section(
                "Consistency",
                [tables.consistency(summary), *each(consistency.sigma, consistency.anees)]
                + [
                    gallery.show(consistency.errors, view, name)
                    for view in views
                    for name in view.filters
                    if study.has_particles(name) or view is views[-1]
                ],
            ),
            Section(
                "Posteriors",
                once(posteriors.densities)
                + each(
                    posteriors.particles, one_state.density_over_time, one_state.first_posteriors
                ),
            ),
            Section(
                "Failures and fallbacks",
                [
                    tables.reliability(summary),
                    tables.troubles(study, FAILURES),
                    *each(efficiency.fallbacks),
                ],
            ),
            Section("Provenance", listing=self.provenance()),
        ]

    def _comparison_tables(self) -> list[Table]:
        runs = self.study.results.sizes["run"]
        return [
            tables.comparison(pairs, self.study.applicable(pairs["particles"].iloc[0]), runs)
            for _, pairs in self.comparisons.groupby(["particles", "group"], sort=False)
        ]

    def provenance(self) -> str:
        attributes = self.study.results.attrs
        versions = json.loads(attributes["versions"]) | {"backend": attributes["backend"]}
        return attributes["config"] + "\n" + "\n".join(f"# {k} {v}" for k, v in versions.items())
