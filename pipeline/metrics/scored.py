"""A study's statistics, gathered in one pass over its results."""

import json
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
import yaml
from scipy import special

from pipeline.config.presentation import labels_of
from pipeline.metrics.lost import lost_rule
from pipeline.metrics.paired import Family
from pipeline.metrics.scores import Scores, groups_of, mean, ranked_groups, sum_by_group
from pipeline.metrics.smoothed import as_a_study
from pipeline.metrics.tally import BATCHES, Tally, slices
from pipeline.store.schema import Cell, Status
from spf.base.reprs import listed

BEATEN = 0.85  # of the bound's square, which has a Monte Carlo error of its own
MEDIAN_RUNS = 100_000  # medians and pairs cannot be summed, so they take this many runs at most


@dataclass
class Trouble:
    """The runs of one filter and particle count that ended with one status other than ok."""

    first_run: int
    runs: int = 0


class ScoredStudy:
    """`runs` tallies the per-run scores, and `each_run` keeps a few of them whole.

    `steps` holds the per-step scores' means, and `causes` counts each step's flags.
    """

    def __init__(
        self,
        results: xr.Dataset,
        lost_quantile: float | None = None,
        lost_error: float | None = None,
    ) -> None:
        self.results = results
        self.config: dict[str, Any] = yaml.safe_load(results.attrs["config"]) or {}
        self.overrides: dict[str, Any] = json.loads(results.attrs.get("overrides", "{}"))
        self.filters: list[str] = results["filter"].values.tolist()
        self.counts: list[int] = sorted(results["particles"].values.tolist())
        sections = self.config.get("filters") or {}
        self.filter_configs = {name: sections.get(name) or {} for name in self.filters}
        self.labels = labels_of(self.filter_configs)
        stored = self.config.get("lost") or {}
        self.rule = lost_rule(results, stored, lost_quantile, lost_error, self.recorded)
        self.troubles: dict[tuple[str, int, Status], Trouble] = {}
        self.runs, steps = Tally(min(BATCHES, results.sizes["run"])), Tally(1)
        kept = []
        with np.errstate(all="ignore"):
            for part in slices(results):
                scores = Scores(part, self.rule)
                by_run = scores.by_run()
                self.runs.add(by_run)
                steps.add(scores.by_step())
                self._note_troubles(part["status"])
                if part["run"][0] < MEDIAN_RUNS:
                    names = [k for k in ("square", "crps", "distance", "pending") if k in by_run]
                    kept.append(by_run[names].sel(among="finished", drop=True).copy(deep=True))
            self.steps = self._across_runs(steps)
        self.each_run = xr.concat(kept, "run").isel(run=slice(MEDIAN_RUNS))
        self.causes = steps.total["causes"].sum("batch").transpose(..., "step", "cause")
        self.flagged = steps.total["flagged"].sum(["batch", "step"])
        self.reached = steps.count["flagged"].sum(["batch", "step"])

    def _across_runs(self, tally: Tally) -> xr.Dataset:
        """The per-step means, with the errors' variance and the degrees of freedom of ANEES."""
        steps = tally.mean()
        counts = tally.count.sum("batch")
        spread = (steps["square"] - steps["error"] ** 2).clip(0)
        steps["error_variance"] = (
            spread * counts["error"] / (counts["error"] - 1).where(counts["error"] > 1)
        )
        steps["total_freedom"] = steps["freedom"] * counts["freedom"]
        if self.recorded:  # such runs are not independent, and differ only by the filters' draws
            steps["error_variance"] *= np.nan
            steps["total_freedom"] = steps["freedom"]
        return steps

    def _note_troubles(self, status: xr.DataArray) -> None:
        flags = status.transpose("filter", "particles", "run").values
        for i, j in np.argwhere(flags.any(axis=-1)):
            found = np.unique(flags[i, j], return_index=True, return_counts=True)
            for flag, first, runs in zip(*found, strict=True):
                if flag and int(status["particles"][j]) in self.ladders[self.filters[i]]:
                    key = self.filters[i], int(status["particles"][j]), Status(flag)
                    self.troubles.setdefault(key, Trouble(int(status["run"][first]))).runs += runs

    @cached_property
    def smoothed(self) -> "ScoredStudy | None":
        """The same scores of the smoothed estimates, if the study has those."""
        if "smoothed_estimate" not in self.results:
            return None
        return ScoredStudy(as_a_study(self.results))

    def has_particles(self, name: str) -> bool:
        return bool(self.results["has_particles"].sel(filter=name))

    @cached_property
    def ladders(self) -> dict[str, list[int]]:
        """The counts that each filter stands under: all of them, if it has no particles."""
        if "asked" not in self.results:
            return dict.fromkeys(self.filters, self.counts)
        asked = self.results["asked"].compute()
        return {
            name: [count for count in self.counts if asked.sel(filter=name, particles=count)]
            for name in self.filters
        }

    def applies(self, name: str, count: int) -> bool:
        is_refused = (name, count, Status.NOT_APPLICABLE) in self.troubles
        return count in self.ladders[name] and not is_refused

    @cached_property
    def cells(self) -> list[Cell]:
        """Those that apply. A filter without particles comes once, under the first count."""
        return [
            Cell(name, count)
            for name, ladder in self.ladders.items()
            for count in (ladder if self.has_particles(name) else ladder[:1])
            if self.applies(name, count)
        ]

    def called(self, name: str, *counts: int) -> str:
        """As in "BPF with 100 or 1,000 particles"."""
        if not (counts and self.has_particles(name)):
            return self.labels[name]
        return f"{self.labels[name]} with {listed([f'{n:,}' for n in counts], 'or')} particles"

    def first_runs(self, name: str, count: int, runs: int) -> Scores:
        """The scores of one filter's first few runs, for figures that show single runs."""
        few = self.results.sel(filter=name, particles=count).isel(run=slice(runs))
        return Scores(few, self.rule)

    @cached_property
    def units(self) -> dict[str, str]:
        """The unit of each group that has something to be scored against."""
        known = self.steps["known"].any("step")
        groups = groups_of(self.results).items()
        return {name: g["unit"] for name, g in groups if known.sel(state=g["states"]).any()}

    @cached_property
    def ranked(self) -> list[str]:
        """Those of them that the filters are ranked on."""
        return [name for name in self.units if name in ranked_groups(self.results)]

    @cached_property
    def has_truth(self) -> bool:
        return self.results.attrs["scored_against"] == "truth"

    @cached_property
    def recorded(self) -> bool:
        """Whether all runs filter one and the same series of measurements."""
        if self.config.get("data") or self.results.attrs["scored_against"] == "nothing":
            return True
        return _has_same_observations(self.results) and self.results.sizes["step"] > 1

    def by_group(self, squares: xr.DataArray) -> xr.DataArray:
        """Per-step squares summed over each group, at the steps that know all its scored states."""
        known = self.steps["known"] > 0
        missing = sum_by_group(known.any("step") & ~known, self.results)
        return sum_by_group(squares.where(known), self.results).where(missing == 0)

    @cached_property
    def yardsticks(self) -> xr.Dataset:
        """Mean squared errors to hold a filter against, per step and state, where they exist.

        `bound` is Cramér-Rao's and `exact` the exact posterior mean's, both from the truth.
        `floor` is that of independent draws from the posterior, from the posterior's mean.
        """
        found = xr.Dataset()
        if self.has_truth:
            if "bound_std" in self.results and not self.beats_the_bound:
                found["bound"] = self.results["bound_std"] ** 2
            if "exact_square" in self.steps:
                found["exact"] = self.steps["exact_square"]
        if "exact_variance" in self.steps:
            found["floor"] = self.steps["exact_variance"] / self.results["particles"]
        return found

    @cached_property
    def beats_the_bound(self) -> list[str]:
        """The filters whose errors are below the stored bound by more than chance allows."""
        if "bound_std" not in self.results or not self.has_truth:
            return []
        squares = self.by_group(self.steps["square"].sel(among="finished"))
        whole = self.runs.total["finished"].sum("batch") == (runs := self.results.sizes["run"])
        freedom = 1 if self.recorded else runs
        least = BEATEN * special.chdtri(freedom, 1 - 1e-4 / squares.size) / freedom
        beaten = whole & (squares < least * self.by_group(self.results["bound_std"] ** 2))
        names = {name for name in self.filters if beaten.sel(filter=name).any()}
        bound = self._pooled(self.results["bound_std"] ** 2)
        cases = [] if self.recorded else list(product(self.cells, self.units))
        for cell, group in cases:  # over all steps, which fewer runs can show
            own = self.each_run["square"].sel(cell._asdict() | {"group": group}).values
            if Family(100 * len(cases)).shows_positive(
                BEATEN * float(bound.sel(group=group)) - own
            ):
                names.add(cell.filter)
        return [name for name in self.filters if name in names]

    def _pooled(self, squares: xr.DataArray, at_every_step: bool = False) -> xr.DataArray:
        scored = squares if at_every_step else squares.where(self.steps["known"] > 0)
        return sum_by_group(mean(scored, "step"), self.results)

    @cached_property
    def pooled_yardsticks(self) -> dict[str, xr.DataArray]:
        """Each as an RMSE over all steps, by group and particle count."""
        pooled = {}
        for name, squares in self.yardsticks.items():
            rmse = self._pooled(squares, at_every_step=name == "floor") ** 0.5
            pooled[str(name)] = rmse.broadcast_like(self.results["particles"])
        return pooled


def _has_same_observations(results: xr.Dataset) -> bool:
    if "same_observations" in results.attrs:
        return bool(results.attrs["same_observations"])
    two = results["observation"].isel(run=slice(2)).values  # release 0.1.0 did not say
    return bool(np.isfinite(two[0]).any() and np.array_equal(two[0], two[-1], equal_nan=True))
