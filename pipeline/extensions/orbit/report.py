"""The orbit's part of a report: its section of the page, and an ephemeris for each filter."""

import json
from pathlib import Path

import pandas as pd

from pipeline.extensions.orbit import figures
from pipeline.extensions.orbit.stored import StoredOrbits
from pipeline.metrics.scored import ScoredStudy
from pipeline.report.figures.view import StudyView
from pipeline.report.files import file_name
from pipeline.report.formatting import format_number
from pipeline.report.gallery import Gallery
from pipeline.report.page import Section, TextTable
from spf.orbits.oem import ephemeris, in_utc

MAX_OUTLIERS_LISTED = 200  # for each filter


class OrbitReport:
    """The `ExtensionReport` of a study of a satellite's tracking. It shows the first run."""

    def __init__(self, study: ScoredStudy) -> None:
        self.study = study
        self.orbits = StoredOrbits(study)

    def warnings(self) -> list[str]:
        if "covariance" in self.study.results:
            return []
        return [
            "With store.covariance=false, the orbits have no covariances, and no figure of them."
        ]

    def sections(self, view: StudyView, gallery: Gallery) -> list[Section]:
        parts = [
            self._residual_table(),
            gallery.draw(figures.uncertainty, view, for_paper=True),
            *(gallery.show(figures.residuals, view, name) for name in self.orbits.counts),
        ]
        outliers = Section("Rejected measurements", [self._outlier_table()], is_folded=True)
        return [Section("The orbit", parts), outliers]

    def write_files(self, folder: Path) -> None:
        """Write the smoothed orbit as NAME.oem, and the filtered one as NAME.filtered.oem.

        Without a smoothed orbit, NAME.oem holds the filtered one.
        """
        for name in self.orbits.counts:
            kinds = reversed(self.orbits.kinds(name))
            for suffix, kind in zip([".oem", ".filtered.oem"], kinds, strict=False):
                path = folder / (file_name(name) + suffix)
                path.write_text(self._ephemeris(name, kind), encoding="utf-8")

    def _residual_table(self) -> TextTable | None:
        columns = {}
        for name in self.orbits.counts:
            table = self.orbits.residuals(name)
            table["residual"] = table["residual"].mask(table["rejected"])
            groups = table.groupby(["type", "unit", "station"])["residual"]
            columns["Count"] = groups.size().map(str)
            columns[f"{self.study.labels[name]}, {self.orbits.kinds(name)[-1]}"] = groups.agg(
                _median_and_rms
            )
        if not columns:
            return None
        cells = pd.DataFrame(columns).rename_axis(index=str.capitalize).reset_index()
        caption = (
            "The median and the RMS of the post-fit residuals in the first run, without the "
            "measurements that were rejected. While the orbit is still uncertain, a few large "
            "residuals can make most of an RMS."
        )
        return TextTable(caption, cells)

    def _outlier_table(self) -> TextTable | None:
        rows, unlisted = [], 0
        for name in self.orbits.counts:
            outliers = self.orbits.residuals(name).query("rejected")
            listed = outliers[:MAX_OUTLIERS_LISTED]
            unlisted += len(outliers) - len(listed)
            dates = in_utc(self.orbits.metadata.epoch, listed["time"].to_numpy())
            rows += [
                (
                    self.study.labels[name],
                    date,
                    r.station,
                    r.type,
                    f"{format_number(r.residual)} {r.unit}",
                )
                for date, r in zip(dates, listed.itertuples(), strict=True)
            ]
        if not rows:
            return None
        caption = (
            "The measurements that were rejected as outliers, in the first run. A small residual "
            "here means that the fault lay in the filter's prediction."
        )
        if unlisted:
            caption += f" Another {unlisted:,} are marked in results.nc, under “rejected”."
        columns = ["Filter", "Time (UTC)", "Station", "Type", "Residual"]
        return TextTable(caption, pd.DataFrame(rows, columns=columns))

    def _ephemeris(self, name: str, kind: str) -> str:
        orbits = self.orbits
        states, flags = orbits.get(name, kind, "estimate"), orbits.get(name, kind, "flags")
        assert states is not None and flags is not None
        covariances = orbits.get(name, kind, "covariance")
        origin = (
            f"The {kind} estimates of {self.study.describe(name, orbits.counts[name])}, in run 0."
        )
        comments = [origin, *json.loads(self.study.results.attrs["notes"])]
        rejected = orbits.rejected(name)
        return ephemeris(
            orbits.metadata, orbits.times, states, covariances, flags, rejected, comments
        )


def _median_and_rms(values: pd.Series) -> str:
    return f"{format_number(values.median(), 2)}; {format_number((values**2).mean() ** 0.5)}"
