"""The report that compares the jobs of a sweep along the settings that differ."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pipeline.config.schema import FIRST_RUNS, Settings
from pipeline.metrics.verdict.best_value import best_value
from pipeline.metrics.verdict.criterion import DISTANCE, raw_scores
from pipeline.report import tables
from pipeline.report.page import TextTable
from pipeline.report.study import StudyReport
from pipeline.store.schema import Cell
from spf.base.reprs import format_list

MAX_COMPARED_RUNS = 10_000


class Problem(NamedTuple):
    """What jobs must have in common for their scores to be compared run by run."""

    digest: str  # of the first runs' truth and measurements, and of what they are scored against
    criterion: str
    is_recorded: bool
    burn_in: int

    @classmethod
    def of(cls, report: StudyReport) -> "Problem | None":
        """It is None for an unfinished study."""
        study, criterion = report.study, report.ranking.criterion.name
        if report.summary["pending"].any():
            return None
        names = ["truth", "observation"]
        if criterion == DISTANCE:
            names += ["posterior_mean", "posterior_std"]
        hasher = hashlib.sha256(study.results.attrs["groups"].encode())
        for name in names:
            hasher.update(study.results[name].isel(run=slice(FIRST_RUNS)).values.tobytes())
        return cls(hasher.hexdigest(), criterion, study.is_recorded, study.burn_in)


@dataclass
class JobSummary:
    """The little that is kept of a study, so that a sweep of many fits in memory."""

    settings: dict[str, Any]
    summary: pd.DataFrame
    rmse_labels: dict[str, str]
    warnings: list[str]
    answer: str
    filter_configs: dict[str, Settings]
    is_sequential: bool
    problem: Problem | None
    scores: dict[Cell, np.ndarray]  # as `raw_scores` gives them
    faults: dict[Cell, dict[str, str]]

    @classmethod
    def of(cls, report: StudyReport) -> "JobSummary":
        swept = json.loads(report.study.results.attrs.get("overrides", "{}"))
        settings = {k: v if type(v) in (int, float) else str(v) for k, v in swept.items()}
        labels = tables.rmse_labels(report.study)
        configs = report.study.filter_configs
        raw = raw_scores(report.study).items()
        return cls(
            *(settings, report.summary, labels, report.warnings(), report.verdict[0], configs),
            is_sequential=report.study.is_sequential,
            problem=Problem.of(report),
            scores={cell: scores[:, :MAX_COMPARED_RUNS].copy() for cell, scores in raw},
            faults=report.ranking.faults,
        )

    def counts(self, name: str) -> set[int]:
        return {cell.particles for cell in self.scores if cell.filter == name}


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
        self.verdict = [*self._best_values(), "Each study has its own verdict."]
        self.verdict += [f"{format_settings(own)}: {job.answer}" for own, job in self.jobs]
        self.rmse_labels: dict[str, str] = {}
        for _, job in self.jobs:
            for group, label in job.rmse_labels.items():
                if self.rmse_labels.setdefault(group, label) != label:
                    self.rmse_labels[group] = f"RMSE, {group} (units or references differ)"

    def _best_values(self) -> Iterator[str]:
        """The best of the swept values for each filter, among jobs on the same truth and data."""
        by_problem: dict[Problem | None, dict[str, JobSummary]] = defaultdict(dict)
        for own, job in self.jobs:
            by_problem[job.problem][format_settings(own)] = job
        for (problem, jobs), name in product(by_problem.items(), self.summary["filter"].unique()):
            if problem:
                yield from self._best_value(name, problem, jobs)

    def _best_value(
        self, name: str, problem: Problem, jobs: dict[str, JobSummary]
    ) -> Iterator[str]:
        """A filter is compared at the highest count that the jobs share, or else at their own."""
        counts = {key: job.counts(name) for key, job in jobs.items() if job.counts(name)}
        shared = set.intersection(*counts.values()) if counts else set()
        cells = {key: Cell(name, max(shared or own)) for key, own in counts.items()}
        raw = {key: jobs[key].scores[cell] for key, cell in cells.items()}
        if len({len(scores) for scores in raw.values()}) != 1:  # of the groups that count
            return
        is_sequential = any(job.is_sequential for job in jobs.values())
        if found := best_value(problem.criterion, raw, problem.is_recorded, is_sequential):
            row = self.summary[self.summary["filter"] == name].iloc[0]
            who = row["label"]
            if shared and row["has_particles"]:
                who += f" with {max(shared):,} particles"
            text = f"For {who}, {found.best} has the best {problem.criterion}."
            if found.level:
                text += f" Its lead over {format_list(found.level)} may be chance."
            if faults := jobs[found.best].faults.get(cells[found.best]):
                text += f" Even so, it is not to be trusted ({'; '.join(faults.values())})."
            yield text

    def overview(self) -> TextTable:
        """Errors on different scenarios share no unit, so those get a table of standings."""
        if self.swept == ["scenario"]:
            return tables.by_scenario(self.summary)
        return self.every_row()

    def every_row(self) -> TextTable:
        keys = [key for key in self.swept if key != "particles"]
        return tables.overview(self.summary, self.rmse_labels, keys)

    def warnings(self) -> list[str]:
        return [
            f"{format_settings(own)}: {text}" for own, job in self.jobs for text in job.warnings
        ]


def format_settings(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())
