"""The report that compares the jobs of a sweep along the settings that differ."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.metrics.summary import column
from pipeline.report import tables
from pipeline.report.figures.canvas import rmse_labels
from pipeline.report.figures.sweeps import along_setting
from pipeline.report.page import Gallery, Section, Table
from pipeline.report.sections import StudyReport
from pipeline.report.style import looks_of


@dataclass
class Job:
    """The little that is kept of a study, so that a sweep of many fits in memory."""

    settings: dict[str, Any]
    summary: pd.DataFrame
    rmse_labels: dict[str, str]
    warnings: list[str]

    @classmethod
    def of(cls, report: StudyReport) -> "Job":
        settings = {
            key: value if type(value) in (int, float) else str(value)
            for key, value in report.study.overrides.items()
        }
        return cls(settings, report.summary, rmse_labels(report.study), report.warnings())


class SweepReport:
    def __init__(self, jobs: dict[Path, Job]) -> None:
        settings = pd.DataFrame([job.settings for job in jobs.values()])
        settings = settings.loc[:, settings.nunique(dropna=False) > 1]
        if settings.empty or settings.duplicated().any() or settings.isna().any(axis=None):
            names = [folder.resolve().name for folder in jobs]  # not one sweep: go by folder
            settings = pd.DataFrame(
                {"job": names if len(set(names)) == len(names) else list(map(str, jobs))}
            )
        self.jobs = list(zip(settings.to_dict("records"), jobs.values(), strict=True))
        self.rmse_labels = {
            g: label for job in jobs.values() for g, label in job.rmse_labels.items()
        }
        parts = [
            job.summary.assign(**{k: v for k, v in own.items() if k not in job.summary})
            for own, job in self.jobs
        ]
        summary = pd.concat(parts, ignore_index=True)
        self.swept = [key for key in settings if key != "filters"] or ["filters"]
        self.summary = summary[list(dict.fromkeys([*settings, *summary]))]

    def overview(self) -> Table:
        return tables.overview(
            self.summary, self.rmse_labels, [k for k in self.swept if k != "particles"]
        )

    def warnings(self) -> list[str]:
        return [f"{_spell(own)}: {text}" for own, job in self.jobs for text in job.warnings]

    def sections(self, gallery: Gallery) -> list[Section]:
        looks = looks_of(self.summary["filter"])
        labels = {column(g, "rmse"): label for g, label in self.rmse_labels.items()}
        labels |= (
            {"anees": "ANEES"}
            if self.summary["anees"].notna().any()
            else {"log_likelihood": "Log-likelihood"}
        )
        labels |= {
            "psi": "Effective particles Ψ (%)",
            "failed_or_lost_rate": "Failed or lost runs (%)",
            "seconds": "CPU time a run (s)",
        }
        along, *others = self.swept
        held = [key for key in dict.fromkeys([*others, "particles"]) if key != along]
        slices = list(self.summary.groupby(held, sort=False)) if held else [((), self.summary)]
        pictures = [
            gallery.draw(
                along_setting,
                *(rows, along, labels, looks),
                suffix=f"_{index}" if len(slices) > 1 else "",
                note=f"With {_spell(dict(zip(held, values, strict=True)))}." if held else "",
            )
            for index, (values, rows) in enumerate(slices, 1)
        ]
        return [
            Section("Summary", [self.overview()], warnings=self.warnings()),
            Section(f"Along {along}", pictures),
        ]


def _spell(settings: dict) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())
