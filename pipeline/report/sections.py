"""What the report of one study holds, and in which order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from pipeline.metrics.comparisons import compare
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.scores import FAILURES
from pipeline.metrics.summary import summarise
from pipeline.metrics.verdict.ranking import Ranking
from pipeline.report import notes, spreadsheets, tables
from pipeline.report.figures import (
    accuracy,
    consistency,
    efficiency,
    one_state,
    posteriors,
    recorded_data,
    sensors,
    smoothing,
    sweeps,
)
from pipeline.report.figures.view import StudyView
from pipeline.report.gallery import Gallery
from pipeline.report.method import method
from pipeline.report.page import Part, Section, TextTable
from pipeline.report.tuning import Tuning
from pipeline.report.verdict import Verdict
from pipeline.system import extensions

RECORDING_PLOTS = recorded_data.estimates, recorded_data.innovations, recorded_data.log_likelihood


@dataclass
class StudyReport:
    """The tables, sentences and figures of one study, each computed when it is first needed."""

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
        """What this kind of scenario adds to the report, if anything."""
        extension = extensions.of_results(self.study.results.attrs)
        return extension.report(self.study) if extension else None

    @cached_property
    def tuning(self) -> Tuning:
        return Tuning(self.study)

    @property
    def title(self) -> str:
        return f"Study of {self.study.results.attrs['scenario']}"

    def overview(self) -> TextTable:
        return tables.overview(self.summary, tables.rmse_labels(self.study))

    def warnings(self) -> list[str]:
        extra = self.extension.warnings() if self.extension else []
        return [*notes.warnings(self.study, self.summary), *self.tuning.warnings(), *extra]

    def write_extra_files(self, folder: Path, has_page: bool) -> None:
        """Write the files that the report of a sweep does not have."""
        study = self.study
        spreadsheets.write_csv([self.comparisons], folder / "comparisons.csv")
        if study.is_recorded or (study.smoothed and spreadsheets.has_few_rows(study.results)):
            spreadsheets.write_csv(spreadsheets.estimates(study.results), folder / "estimates.csv")
        if self.extension:
            self.extension.write_files(folder)
        if has_page:
            text = "\n\n".join(method(self.ranking)) + "\n"
            (folder / "method.txt").write_text(text, encoding="utf-8")

    def sections(self, gallery: Gallery) -> list[Section]:
        """The page opens with the verdict, one table and the main figures. The rest is folded."""
        study, summary = self.study, self.summary
        views, main = self._views(), self._main_plots()

        def once(*plots: Callable, for_paper: bool = False) -> list[Part]:
            return [gallery.draw(p, v, for_paper=for_paper) for p in plots for v in views[-1:]]

        def each(*plots: Callable) -> list[Part]:
            """At each view's particle count, unless it is already among the main figures."""
            return [
                gallery.show(plot, view, for_paper=plot is consistency.calibration)
                for plot in plots
                for view in views
                if not (plot in main and view is views[-1])
            ]

        pictures = once(sweeps.rmse_by_cpu_time, for_paper=True)
        pictures += [gallery.show(p, view, for_paper=True) for p in main for view in views[-1:]]
        smoothed: list[Part] = []
        if study.smoothed:
            smoothed = [tables.smoothing(summary, tables.rmse_labels(study.smoothed))]
            smoothed += each(smoothing.smoothed_rmse, smoothing.smoothed_estimates)
        extra = self.extension.sections(views[-1], gallery) if self.extension and views else []
        errors = [
            gallery.show(consistency.errors, view, name)
            for view in views
            for name in view.filters
            if view is views[-1] or view.note(name) != views[-1].note(name)
        ]
        folded: dict[str, Sequence[Part]] = {
            "Estimates": each(*RECORDING_PLOTS) if study.is_recorded else [],
            "Sensors": self._sensor_parts(views[-1], gallery) if views else [],
            "Accuracy": [tables.accuracy(summary, *group) for group in study.units.items()]
            + each(accuracy.rmse, accuracy.rmse_over_time, accuracy.error_by_run)
            + once(sweeps.rmse_by_particles),
            "Paired comparisons": self._comparison_tables(),
            "Consistency and calibration": [
                tables.consistency(summary),
                *each(consistency.calibration, consistency.sigma, consistency.anees),
                *errors,
            ],
            "Particles and scouts": each(efficiency.psi_over_time, efficiency.scout_selection),
            "Posteriors": once(posteriors.densities)
            + each(posteriors.particles, one_state.density_over_time, one_state.first_posteriors),
            "The worst runs": [tables.worst_runs(self.ranking)],
            "Failures and flags": [
                tables.reliability(summary),
                tables.abnormal_runs(study, FAILURES),
                tables.flags(summary),
                *each(efficiency.fallbacks),
            ],
        }
        return [
            Section("", verdict=self.verdict),
            Section("", [self.overview()], [notes.description(study)]),
            Section("", pictures, warnings=self.warnings()),
            *extra,
            self.tuning.section(gallery),
            Section("Smoothing", smoothed),
            *(Section(title, parts, is_folded=True) for title, parts in folded.items()),
            Section("The method, for a paper", notes=method(self.ranking), is_folded=True),
            Section("Configuration and versions", code=notes.provenance(study), is_folded=True),
        ]

    def _views(self) -> list[StudyView]:
        """Figures are drawn at the smallest and the largest particle count, if those differ."""
        fewest, most = (StudyView(self.study, self.summary, self.study.counts[i]) for i in (0, -1))
        views = [most] if fewest.note() == most.note() else [fewest, most]
        return [view for view in views if view.filters]

    def _main_plots(self) -> list[Callable]:
        """Error, Ψ, consistency and scouts, each as this kind of study can show it."""
        if self.study.results.sizes["step"] < 2:
            return [accuracy.rmse, consistency.calibration]
        error: Callable = accuracy.rmse_over_time
        fit: Callable = consistency.anees
        if not self.study.has_truth:
            error, fit = recorded_data.estimates, recorded_data.innovations
        return [error, efficiency.psi_over_time, fit, efficiency.scout_selection]

    def _sensor_parts(self, view: StudyView, gallery: Gallery) -> list[Part]:
        """The innovations of each sensor, unless the kind of scenario shows its own residuals."""
        if "innovation" not in self.study.results or self.extension:
            return []
        table = tables.sensors(view.first_run, self.study.labels)
        if len(set(self.study.results["sensor"].values)) == 1 and "rejected" not in view.first_run:
            return [table]
        return [
            table,
            *(gallery.show(sensors.innovations_by_sensor, view, f) for f in view.filters),
        ]

    def _comparison_tables(self) -> list[Part]:
        ranking, found = self.ranking, list[Part]()
        if ranking.reference:
            reference = self.study.describe(*ranking.reference)
            found.append(tables.standings(self.summary, ranking.criterion.name, reference))
        counts = {n for name, n in self.study.cells if self.study.has_particles(name)}
        for _, pairs in self.comparisons.groupby(["particles", "group"], sort=False):
            if pairs["particles"].iloc[0] in (counts or self.study.counts[:1]):
                found.append(tables.comparison(pairs, self.study))
        return found
