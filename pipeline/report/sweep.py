"""The report that compares the jobs of a sweep along the settings that differ."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.config.schema import Settings
from pipeline.metrics.summary import column
from pipeline.report import tables
from pipeline.report.figures.sweeps import along_setting
from pipeline.report.gallery import Gallery
from pipeline.report.page import Section, TextTable
from pipeline.report.sections import StudyReport
from pipeline.report.style import looks_of


@dataclass
class JobSummary:
    """The little that is kept of a study, so that a sweep of many fits in memory."""

    settings: dict[str, Any]
    summary: pd.DataFrame
    rmse_labels: dict[str, str]
    warnings: list[str]
    answer: str
    filter_configs: dict[str, Settings]

    @classmethod
    def of(cls, report: StudyReport) -> "JobSummary":
        swept = json.loads(report.study.results.attrs.get("overrides", "{}"))
        settings = {k: v if type(v) in (int, float) else str(v) for k, v in swept.items()}
        labels = tables.rmse_labels(report.study)
        configs = report.study.filter_configs
        return cls(settings, report.summary, labels, report.warnings(), report.verdict[0], configs)


def _settings(jobs: dict[Path, JobSummary]) -> pd.DataFrame:
    """What tells the jobs apart, sorted: the swept settings or, failing that, the folders."""
    table = pd.DataFrame([job.settings for job in jobs.values()], index=list(jobs))
    table = table.loc[:, table.nunique(dropna=False) > 1]
    if table.empty or table.duplicated().any() or table.isna().any(axis=None):
        names = [folder.resolve().name for folder in jobs]
        are_distinct = len(set(names)) == len(jobs)
        table = pd.DataFrame({"job": names if are_distinct else list(jobs)}, table.index)
    table = table.apply(lambda values: values if values.dtype.kind in "if" else values.map(str))
    return table.sort_values(list(table))


class SweepReport:
    """The report on several studies. `swept` names the settings in which they differ."""

    def __init__(self, jobs: dict[Path, JobSummary]) -> None:
        settings = _settings(jobs)
        self.jobs = [(own, jobs[folder]) for folder, own in settings.to_dict("index").items()]
        self.swept = [key for key in settings if key != "filters"] or ["filters"]
        parts = [
            job.summary.assign(**{key: own[key] for key in own if key not in job.summary})
            for own, job in self.jobs
        ]
        summary = pd.concat(parts, ignore_index=True)
        self.summary = summary[list(dict.fromkeys([*settings, *summary]))]
        self.title = f"Comparison of {len(jobs)} studies"
        self.verdict = ["Each study has its own verdict."]
        self.verdict += [f"{_format_settings(own)}: {job.answer}" for own, job in self.jobs]
        self.rmse_labels: dict[str, str] = {}
        for _, job in self.jobs:
            for group, label in job.rmse_labels.items():
                if self.rmse_labels.setdefault(group, label) != label:
                    self.rmse_labels[group] = f"RMSE, {group} (units or references differ)"

    def overview(self) -> TextTable:
        """Errors on different scenarios share no unit, so those get a table of standings."""
        if self.swept == ["scenario"]:
            return tables.by_scenario(self.summary)
        return self._every_row()

    def _every_row(self) -> TextTable:
        keys = [key for key in self.swept if key != "particles"]
        return tables.overview(self.summary, self.rmse_labels, keys)

    def warnings(self) -> list[str]:
        return [
            f"{_format_settings(own)}: {text}" for own, job in self.jobs for text in job.warnings
        ]

    def sections(self, gallery: Gallery) -> list[Section]:
        top = Section("", [self.overview()], warnings=self.warnings(), verdict=self.verdict)
        if self.swept != ["scenario"]:
            return [top, self._figures(gallery, is_folded=False)]
        every_row = Section("Every row", [self._every_row()], is_folded=True)
        return [top, every_row, self._figures(gallery, is_folded=True)]

    def _figures(self, gallery: Gallery, is_folded: bool) -> Section:
        """Scores along the first swept setting, with a figure for each value of the others."""
        configs = {k: v for _, job in self.jobs for k, v in job.filter_configs.items()}
        looks = looks_of(dict(self.summary[["filter", "label"]].to_numpy()), configs)
        labels = {column(g, "rmse"): label for g, label in self.rmse_labels.items()}
        if self.summary["anees"].notna().any():
            labels["anees"] = "ANEES"
        else:
            labels["log_likelihood"] = "Log-likelihood"
        labels |= {
            "psi": "Effective particles Ψ (%)",
            "failed_or_lost_rate": "Failed or lost runs (%)",
            "seconds": "CPU time per run (s)",
        }
        along, *others = self.swept
        held = [key for key in dict.fromkeys([*others, "particles"]) if key != along]
        slices = list(self.summary.groupby(held, sort=False)) if held else [((), self.summary)]
        pictures = [
            gallery.draw(
                along_setting,
                *(rows, along, labels, looks),
                suffix=f"_{index}" if len(slices) > 1 else "",
                note=f"With {_format_settings(dict(zip(held, values, strict=True)))}."
                if held
                else "",
            )
            for index, (values, rows) in enumerate(slices, 1)
        ]
        return Section(f"Along {along}", pictures, is_folded=is_folded)


def _format_settings(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())
