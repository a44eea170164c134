"""A study at one particle count, and the ways to draw its values along time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from pipeline.metrics.reductions import groups_of
from pipeline.metrics.scored import Labelled, ScoredStudy
from pipeline.report.figures.canvas import Style, label_edges
from pipeline.report.formatting import with_unit
from pipeline.report.style import Look, looks_of

LONG_GAP = 10  # times the usual interval between steps
BASELINE_STYLES: dict[str, Style] = {
    "bound": {"label": "Cramér-Rao bound", "color": "black", "linestyle": ":"},
    "exact": {"label": "Exact posterior mean", "color": "0.45", "linestyle": (0, (6, 2))},
    "floor": {"label": "Independent posterior draws", "color": "0.3", "linestyle": (0, (1, 1))},
}
RUN_SETS = {"finished": "All finished runs", "tracked": "Without lost runs"}


@dataclass
class StudyView:
    """A study as the figures see it: each filter at that one of its counts nearest to `count`."""

    study: ScoredStudy
    summary: pd.DataFrame  # of all particle counts
    count: int

    @cached_property
    def looks(self) -> dict[str, Look]:
        return looks_of(self.study.labels, self.study.filter_configs)

    @property
    def has_several_steps(self) -> bool:
        return self.study.results.sizes["step"] > 1

    @cached_property
    def counts(self) -> dict[str, int]:
        nearest = {
            name: min(own, key=lambda count: abs(count - self.count))
            for name, own in self.study.counts_of.items()
        }
        return {name: count for name, count in nearest.items() if self.study.applies(name, count)}

    @cached_property
    def filters(self) -> list[str]:
        return list(self.counts)

    @property
    def tag(self) -> str:
        """The suffix that tells this view's figures from those at another particle count."""
        if all(own == self.study.counts for own in self.study.counts_of.values()):
            return str(self.count) if len(self.study.counts) > 1 else ""
        return "most" if self.count == self.study.counts[-1] else "fewest"

    def note(self, *filters: str) -> str:
        """The sentence of a caption that gives the particle counts of these filters, or of all."""
        counts = {f: self.counts[f] for f in filters or self.filters if self.study.has_particles(f)}
        if len(set(counts.values())) > 1:
            each = [f"{self.looks[name].label} {count:,}" for name, count in counts.items()]
            return f"Particles: {', '.join(each)}."
        return "".join(f"Particles: {count:,}." for count in set(counts.values()))

    def at_counts(self, values: Labelled) -> Labelled:
        """Select each filter's values at its count in this view."""
        names = self.study.filters
        counts = xr.DataArray([self.counts.get(f, self.count) for f in names], {"filter": names})
        return values.sel(filter=counts["filter"], particles=counts)

    @cached_property
    def rows(self) -> pd.DataFrame:
        shown = self.summary["filter"].map(self.counts) == self.summary["particles"]
        return self.summary[shown].set_index("filter")

    @cached_property
    def steps(self) -> xr.Dataset:
        return self.at_counts(self.study.per_step)

    @cached_property
    def first_run(self) -> xr.Dataset:
        results = self.study.results.drop_dims(["state2", "detection"], errors="ignore")
        return self.at_counts(results.isel(run=0, kept_run=0, missing_dims="ignore").compute())

    @cached_property
    def mostly_tracked(self) -> pd.Series:
        """Whether each filter kept track in most runs. If not, its tracked runs are atypical."""
        return 2 * self.rows["lost"] < self.rows["finished"]

    @cached_property
    def run_sets(self) -> list[str]:
        """The sets of runs to draw. That without the lost runs is drawn only if it says more."""
        has_both = self.rows["lost"].any() and self.mostly_tracked.any()
        return list(RUN_SETS) if has_both else ["finished"]

    def in_run_set(self, values: xr.DataArray, run_set: str) -> xr.DataArray:
        """Select one set of runs. A filter that lost most has no values without its lost runs."""
        shown = self.mostly_tracked | (run_set == "finished")
        return values.sel(run_set=run_set, filter=self.filters).where(xr.DataArray(shown))

    @cached_property
    def typical_steps(self) -> xr.Dataset:
        """The per-step scores without each filter's lost runs, unless it lost most of them."""
        run_sets = xr.DataArray(self.mostly_tracked.map({True: "tracked", False: "finished"}))
        return self.steps.sel(filter=self.filters).sel(run_set=run_sets)

    @cached_property
    def baselines(self) -> list[str]:
        """The baselines that are measured from the same reference as the filters' errors."""
        wanted = ["bound", "exact"] if self.study.has_truth else ["floor"]
        return [name for name in wanted if name in self.study.baselines]

    @cached_property
    def gaps(self) -> np.ndarray:
        """The indices of the steps that a long gap follows."""
        intervals = np.diff(self.study.results["time"].values)
        if not intervals.any():
            return np.array([], int)
        return np.flatnonzero(intervals > LONG_GAP * np.median(intervals[intervals > 0]))

    @cached_property
    def abscissa(self) -> xr.DataArray:
        """The horizontal axis: time, or the step where gaps would squeeze the steps together."""
        time = self.study.results["time"]
        squeezed = np.diff(time)[self.gaps].sum() >= 0.5 * np.ptp(time.values)
        return self.study.results["step"] if squeezed else time

    def time_axis(self, axes: Axes) -> None:
        """Label the horizontal axis, and mark the long gaps."""
        per_second = any(g["unit"].endswith("/s") for g in groups_of(self.study.results).values())
        time = "Time (s)" if per_second else "Time"
        label_edges(axes, x="Step" if self.abscissa.name == "step" else time)
        if self.abscissa.name == "step":
            axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
        if self.gaps.size:
            middles = (self.abscissa.values[self.gaps] + self.abscissa.values[self.gaps + 1]) / 2
            across = axes.get_xaxis_transform()
            axes.vlines(middles, 0, 1, "0.6", "dashdot", label="Long gap", transform=across, lw=0.8)

    def curve(self, axes: Axes, values: xr.DataArray, **style: Any) -> None:
        """Draw a line through the steps that have a value. An infinite one leaves a break."""
        known = values.notnull().values
        thin: Style = {"linewidth": 0.5} if known.sum() > 500 else {}
        axes.plot(self.abscissa.values[known], values.values[known], **thin | style)

    def curves(self, axes: Axes, values: xr.DataArray, **style: Any) -> None:
        """Draw a line for each filter that has values."""
        for index, name in enumerate(self.filters):
            line = values.sel(filter=name)
            every = max(1, int(line.count()) // 12)
            staggered = {"markevery": (index * every // len(self.filters), every)}
            if np.isfinite(line).any():
                self.curve(axes, line, **self.looks[name]._asdict() | staggered | style)
        self.time_axis(axes)

    def state_label(self, state: str, suffix: str = "") -> str:
        groups = groups_of(self.study.results).values()
        unit = next((g["unit"] for g in groups if state in g["states"] and g["unit"]), "")
        return with_unit(state + suffix, unit)
