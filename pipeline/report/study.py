"""The tables and sentences of the report on one study."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from pipeline.metrics.comparisons import compare
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import summarise
from pipeline.metrics.verdict.ranking import Ranking
from pipeline.report import notes, spreadsheets, tables
from pipeline.report.method import method
from pipeline.report.page import TextTable
from pipeline.report.tuning import Tuning
from pipeline.report.verdict import Verdict
from pipeline.system import extensions


@dataclass
class StudyReport:
    """Each part is computed when it is first needed."""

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
