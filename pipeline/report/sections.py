"""What the report of one study says, and in which order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from pipeline.metrics.comparisons import compare
from pipeline.metrics.ranking import Ranking
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.scores import FAILURES
from pipeline.metrics.summary import summarise
from pipeline.report import notes, tables
from pipeline.report.figures import (
    accuracy,
    consistency,
    efficiency,
    one_state,
    posteriors,
    recorded_data,
    smoothing,
    sweeps,
)
from pipeline.report.figures.view import View, rmse_labels
from pipeline.report.gallery import Gallery, Picture
from pipeline.report.method import method
from pipeline.report.page import Section, Table
from pipeline.report.style import looks_of
from pipeline.report.verdict import Verdict
from pipeline.system import extensions

ON_RECORDING = recorded_data.estimates, recorded_data.innovations, recorded_data.log_likelihood


@dataclass
class StudyReport:
    study: ScoredStudy

    @cached_property
    def ranking(self) -> Ranking:
        return Ranking(self.study, summarise(self.study))

    @cached_property
    def summary(self) -> pd.DataFrame:
        return pd.concat([self.ranking.summary, self.ranking.columns], axis=1)

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        return compare(self.study)

    @cached_property
    def verdict(self) -> list[str]:
        return Verdict(self.ranking).sentences()

    @cached_property
    def extension(self) -> extensions.ExtensionReport | None:
        extension = extensions.of_results(self.study.results.attrs)
        return extension.report(self.study) if extension else None

    @property
    def title(self) -> str:
        return f"Study of {self.study.results.attrs['scenario']}"

    def overview(self) -> Table:
        return tables.overview(self.summary, rmse_labels(self.study))

    def warnings(self) -> list[str]:
        extra = self.extension.warnings() if self.extension else []
        return [*notes.warnings(self.study, self.summary), *extra]

    def sections(self, gallery: Gallery) -> list[Section]:
        """The verdict, one table and the main figures. The rest is folded."""
        study, summary = self.study, self.summary
        looks = looks_of(study.labels, study.filter_configs)
        # The counts between the ends are in the tables and the sweeps.
        ends = [View(study, summary, looks, count) for count in (study.counts[0], study.counts[-1])]
        views = ends[1:] if ends[0].note() == ends[1].note() else ends
        views = [view for view in views if view.filters]
        main = self._main_plots()

        def once(*plots: Callable, for_paper: bool = False) -> list[Picture | None]:
            return [
                gallery.draw(p, view, for_paper=for_paper) for p in plots for view in views[-1:]
            ]

        def each(*plots: Callable) -> list[Picture | None]:
            return [
                gallery.show(plot, view, for_paper=plot is consistency.calibration)
                for plot in plots
                for view in views
                if not (plot in main and view is views[-1])
            ]

        pictures = once(sweeps.rmse_by_cpu_time, for_paper=True)
        pictures += [gallery.show(p, view, for_paper=True) for p in main for view in views[-1:]]
        smoothed: list[Table | Picture | None] = []
        if study.smoothed:
            smoothed = [tables.smoothing(summary, rmse_labels(study.smoothed))]
            smoothed += each(smoothing.smoothed_rmse, smoothing.smoothed_estimates)
        extra = self.extension.sections(views[-1], gallery) if self.extension and views else []
        folded: dict[str, Sequence[Table | Picture | None]] = {
            "Estimates": each(*ON_RECORDING) if study.recorded else [],
            "Accuracy": [tables.accuracy(summary, *group) for group in study.units.items()]
            + each(accuracy.rmse, accuracy.rmse_over_time, accuracy.error_by_run)
            + once(sweeps.rmse_by_particles),
            "Paired comparisons": self._comparison_tables(),
            "Consistency and calibration": [tables.consistency(summary)]
            + each(consistency.calibration, consistency.sigma, consistency.anees)
            + [
                gallery.show(consistency.errors, view, name)
                for view in views
                for name in view.filters
                if view is views[-1] or view.note(name) != views[-1].note(name)
            ],
            "Particles and scouts": each(efficiency.psi_over_time, efficiency.scout_selection),
            "Posteriors": once(posteriors.densities)
            + each(posteriors.particles, one_state.density_over_time, one_state.first_posteriors),
            "Failures and flags": [
                tables.reliability(summary),
                tables.troubles(study, FAILURES),
                tables.flags(summary),
                *each(efficiency.fallbacks),
            ],
        }
        return [
            Section("", verdict=self.verdict),
            Section("", [self.overview()], [notes.description(study)]),
            Section("", pictures, warnings=self.warnings()),
            *extra,
            Section("Smoothing", smoothed),
            *(Section(title, parts, is_folded=True) for title, parts in folded.items()),
            Section("The method, for a paper", notes=method(self.ranking), is_folded=True),
            Section("Configuration and versions", listing=notes.provenance(study), is_folded=True),
        ]

    def _main_plots(self) -> list[Callable]:
        """Error, Ψ, consistency and scouts, each as this kind of study can show it."""
        if self.study.results.sizes["step"] < 2:
            return [accuracy.rmse, consistency.calibration]
        error: Callable = accuracy.rmse_over_time
        fit: Callable = consistency.anees
        if not self.study.has_truth:
            error, fit = recorded_data.estimates, recorded_data.innovations
        return [error, efficiency.psi_over_time, fit, efficiency.scout_selection]

    def _comparison_tables(self) -> list[Table | Picture | None]:
        ranking, found = self.ranking, list[Table | Picture | None]()
        if ranking.reference:
            reference = self.study.called(*ranking.reference)
            found.append(tables.standings(self.summary, ranking.criterion.name, reference))
        counts = {n for name, n in self.study.cells if self.study.has_particles(name)}
        for _, pairs in self.comparisons.groupby(["particles", "group"], sort=False):
            if pairs["particles"].iloc[0] in (counts or self.study.counts[:1]):
                found.append(tables.comparison(pairs, self.study))
        return found
