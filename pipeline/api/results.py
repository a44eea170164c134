"""A study's results, for a script or a notebook."""

import html
import os
import warnings
from functools import cached_property
from pathlib import Path

import pandas as pd
import xarray as xr

import spf
from pipeline.api.replay import replay
from pipeline.metrics.scored import ScoredStudy
from pipeline.report.study import StudyReport
from pipeline.report.writing import write_files
from pipeline.store import open_results, study_folders
from pipeline.store.reading import folder_of
from pipeline.study.design import Design
from pipeline.system.errors import UserError, as_input_errors
from spf.base.reprs import format_array, format_count

MAX_LOADED_BYTES = 1_000_000_000  # larger results stay on the disk, and are read as needed


class Results:
    """The results of a study, as `spf.study` and `spf.load` return them.

    Attributes:
        dataset: An xarray Dataset with every stored variable, like `results.nc`.
    """

    def __init__(
        self, dataset: xr.Dataset, folder: Path | None, design: Design | None = None
    ) -> None:
        self.dataset, self._folder, self._design = dataset, folder, design

    @classmethod
    @as_input_errors()
    def load(cls, path: Path) -> "Results":
        """Open the study in a folder, or the one that a file in such a folder belongs to."""
        folder, *others = study_folders(folder_of(path))
        if others:
            raise UserError(f"{path} holds several studies: load one, such as {folder}")
        dataset = open_results(folder)
        if dataset.nbytes <= MAX_LOADED_BYTES:
            dataset.load().close()
        return cls(dataset, folder.resolve())

    @cached_property
    def _report(self) -> StudyReport:
        return StudyReport(ScoredStudy(self.dataset))

    @property
    def verdict(self) -> str:
        """Which filter to use and why, in a few sentences."""
        return " ".join(self._report.verdict)

    @property
    def summary(self) -> pd.DataFrame:
        """The scores of each filter at each particle count, like `summary.csv`."""
        return self._report.summary.copy()

    @property
    def warnings(self) -> list[str]:
        """Failed runs, flagged steps and whatever else the report warns of, a sentence each."""
        return self._report.warnings()

    @as_input_errors()
    def report(self, folder: str | os.PathLike | None = None) -> Path:
        """Write the report, by default beside the results. Returns the path of `report.html`."""
        folder = folder or self._folder
        if folder is None:
            raise UserError("this study has no `out`, so say where: report('folder')")
        return write_files(self._report, Path(folder).expanduser(), figures=True)

    @as_input_errors()
    def replay(self, name: str, run: int, particles: int | None = None) -> spf.Track:
        """Run one filter on one run again, in this process, and return its `Track`.

        `particles` is needed if the filter ran with several counts. It warns if the filter fails,
        or if the bits are not the stored ones, as after an edit to the filter.
        """
        again = replay(self.dataset, name, run, particles, self._design)
        for message in filter(None, [again.failure, again.difference]):
            warnings.warn(message, spf.FilterWarning, stacklevel=3)
        return again.track

    def __repr__(self) -> str:
        runs, names = (
            format_count(self.dataset.sizes["run"], "run"),
            format_array(self._report.study.filters),
        )
        return f"<Results of {runs} of {names}: {self._report.verdict[0]}>"

    def _repr_html_(self) -> str:
        answer, *reasons = map(html.escape, self._report.verdict)
        table = self._report.overview().cells.to_html(index=False)
        items = "".join(f"<li>{html.escape(warning)}</li>" for warning in self.warnings)
        return f"<p><b>{answer}</b> {' '.join(reasons)}</p>{table}<ul>{items}</ul>"
