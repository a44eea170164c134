"""What the report of one study says, and in which order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.scores import FAILURES
from pipeline.metrics.summary import compare, summarise
from pipeline.report import notes, tables
from pipeline.report.figures import (
    accuracy,
    consistency,
    efficiency,
    one_state,
    posteriors,
    recorded_data,
    sweeps,
)
from pipeline.report.figures.view import View, rmse_labels
from pipeline.report.page import Gallery, Picture, Section, Table
from pipeline.report.style import looks_of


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

    def warnings(self) -> list[str]:
        return list(notes.warnings(self.study, self.summary))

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

        on_recording = (
            recorded_data.estimates,
            recorded_data.innovations,
            recorded_data.log_likelihood,
        )
        return [
            Section("Summary", [self.overview()], [notes.description(study)], self.warnings()),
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
            Section("Provenance", listing=notes.provenance(study)),
        ]

    def _comparison_tables(self) -> list[Table]:
        runs = self.study.results.sizes["run"]
        return [
            tables.comparison(pairs, self.study.applicable(pairs["particles"].iloc[0]), runs)
            for _, pairs in self.comparisons.groupby(["particles", "group"], sort=False)
        ]
