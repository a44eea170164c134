"""The filters' orbits in a study of a satellite's tracking, and their ephemerides."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.smoothed import PREFIX
from pipeline.report.gallery import file_name
from pipeline.report.numbers import number
from pipeline.report.page import Table
from pipeline.store.schema import Status
from spf.orbits.oem import ephemeris, in_utc
from spf.orbits.tracking import Legend

MOST_LISTED = 200  # of each filter's rejected measurements


@dataclass
class Orbits:
    """Of the first run. A `kind` is "filtered" or "smoothed"."""

    study: ScoredStudy

    @cached_property
    def legend(self) -> Legend:
        return Legend.from_json(self.study.results.attrs["orbit"])

    @cached_property
    def times(self) -> np.ndarray:
        return self.study.results["time"].values

    @cached_property
    def cells(self) -> dict[str, int]:
        """Each filter that finished, with the most particles that it did so with."""
        status = self.study.results["status"].isel(run=0).compute()
        return {
            name: count
            for name, ladder in self.study.ladders.items()
            for count in ladder
            if status.sel(filter=name, particles=count) == Status.OK
        }

    def kinds(self, name: str) -> list[str]:
        """The best last."""
        smoothed = self.values(name, "smoothed", "estimate")
        return [
            "filtered",
            *["smoothed"] * (smoothed is not None and np.isfinite(smoothed).all().item()),
        ]

    def values(self, name: str, kind: str, variable: str) -> np.ndarray | None:
        """None if the study did not store it."""
        stored = self.study.results.get(PREFIX * (kind == "smoothed") + variable)
        if stored is None:
            return None
        cell = stored.sel(filter=name, particles=self.cells[name])
        return cell.isel(run=0, kept_run=0, missing_dims="ignore").values

    def rejected(self, name: str) -> np.ndarray:
        """(steps, m): what the gate set aside. A study with no gate stores none."""
        stored = self.values(name, "filtered", "rejected")
        shape = len(self.times), len(self.legend.measurements)
        return np.zeros(shape, bool) if stored is None else stored == 1

    def residuals(self, name: str) -> pd.DataFrame:
        """Of its best kind."""
        values = self.values(name, self.kinds(name)[-1], "residual")
        assert values is not None
        return self.legend.table(self.times, values, self.rejected(name))

    def residual_table(self) -> Table | None:
        columns = {}
        for name in self.cells:
            table = self.residuals(name)
            table["residual"] = table["residual"].mask(table["rejected"])
            groups = table.groupby(["type", "unit", "station"])["residual"]
            columns["Count"] = groups.size().map(str)
            columns[f"{self.study.labels[name]}, {self.kinds(name)[-1]}"] = groups.agg(
                lambda some: f"{number(some.median(), 2)}; {number((some**2).mean() ** 0.5)}"
            )
        if not columns:
            return None
        cells = pd.DataFrame(columns).rename_axis(index=str.capitalize).reset_index()
        caption = (
            "The median and the RMS of each measurement less that of the estimate, in the first "
            "run, without those that were rejected. While the orbit is still wide, a few large "
            "residuals can make most of an RMS."
        )
        return Table(caption, cells)

    def outlier_table(self) -> Table | None:
        rows, unlisted = [], 0
        for name in self.cells:
            outliers = self.residuals(name).query("rejected")
            listed, unlisted = outliers[:MOST_LISTED], unlisted + len(outliers[MOST_LISTED:])
            dates = in_utc(self.legend.epoch, listed["time"].to_numpy())
            rows += [
                (self.study.labels[name], date, r.station, r.type, f"{number(r.residual)} {r.unit}")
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
        return Table(caption, pd.DataFrame(rows, columns=columns))

    def write_ephemerides(self, out: Path) -> None:
        """`<filter>.oem` has the best kind. Beside a smoothed one is `<filter>.filtered.oem`."""
        for name in self.study.filters:
            stem = file_name(name)
            paths = [out / f"{stem}.oem", out / f"{stem}.filtered.oem"]
            kinds = self.kinds(name) if name in self.cells else []
            for path, kind in zip(paths, reversed(kinds), strict=False):
                path.write_text(self._ephemeris(name, kind), encoding="utf-8")

    def _ephemeris(self, name: str, kind: str) -> str:
        states, flags = (self.values(name, kind, variable) for variable in ("estimate", "flags"))
        assert states is not None and flags is not None
        origin = f"The {kind} estimates of {self.study.called(name, self.cells[name])}, in run 0."
        comments = [origin, *json.loads(self.study.results.attrs["notes"])]
        covariances = self.values(name, kind, "covariance")
        rejected = self.rejected(name)
        return ephemeris(self.legend, self.times, states, covariances, flags, rejected, comments)
