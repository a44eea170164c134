"""A study's statistics, gathered in one pass over its results."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
import yaml

from pipeline.errors import UserError
from pipeline.metrics.scores import LostRule, Scores, groups_of, mean, sum_by_group
from pipeline.metrics.tally import BATCHES, Tally, slices
from pipeline.store.schema import Status

MEDIAN_RUNS = 100_000  # a median cannot be summed, so it is taken over this many runs at most


@dataclass
class Trouble:
    """The runs of one filter and particle count that ended with one status other than ok."""

    first_run: int
    runs: int = 0


class ScoredStudy:
    """`runs` tallies the per-run scores, and `steps` holds the per-step scores' means."""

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
        self.rule = lost_rule(self.config.get("lost") or {}, lost_quantile, lost_error)
        self.troubles: dict[tuple[str, int, Status], Trouble] = {}
        self.runs, steps = Tally(min(BATCHES, results.sizes["run"])), Tally(1)
        squares = []
        with np.errstate(all="ignore"):
            for part in slices(results):
                scores = Scores(part, self.rule)
                by_run = scores.by_run()
                self.runs.add(by_run)
                steps.add(scores.by_step())
                self._note_troubles(part["status"])
                if part["run"][0] < MEDIAN_RUNS:
                    squares.append(by_run["square"].sel(among="finished", drop=True).copy())
            self.steps = self._across_runs(steps)
        self.run_errors = xr.concat(squares, "run").isel(run=slice(MEDIAN_RUNS)) ** 0.5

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
                if flag:
                    key = self.filters[i], int(status["particles"][j]), Status(flag)
                    self.troubles.setdefault(key, Trouble(int(status["run"][first]))).runs += runs

    def has_particles(self, name: str) -> bool:
        return bool(self.results["has_particles"].sel(filter=name))

    def applicable(self, count: int) -> list[str]:
        return [f for f in self.filters if (f, count, Status.NOT_APPLICABLE) not in self.troubles]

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
            if "bound_std" in self.results:
                found["bound"] = self.results["bound_std"] ** 2
            if "exact_square" in self.steps:
                found["exact"] = self.steps["exact_square"]
        if "exact_variance" in self.steps:
            found["floor"] = self.steps["exact_variance"] / self.results["particles"]
        return found

    def pooled_yardstick(self, name: str) -> xr.DataArray:
        """A yardstick as an RMSE over all steps, per group."""
        squares = self.yardsticks[name]
        scored = squares if name == "floor" else squares.where(self.steps["known"] > 0)
        return sum_by_group(mean(scored, "step"), self.results) ** 0.5


def _has_same_observations(results: xr.Dataset) -> bool:
    if "same_observations" in results.attrs:
        return bool(results.attrs["same_observations"])
    two = results["observation"].isel(run=slice(2)).values  # release 0.1.0 did not say
    return bool(np.isfinite(two[0]).any() and np.array_equal(two[0], two[-1], equal_nan=True))


def lost_rule(stored: dict[str, Any], quantile: float | None, error: float | None) -> LostRule:
    """The stored rule, unless a quantile or an error threshold is asked for."""
    if quantile is None:
        quantile = stored.get("quantile", LostRule.quantile)
        error = stored.get("error") if error is None else error
    if not 0 < float(quantile) < 1:
        raise UserError(f"The lost-run quantile must lie between 0 and 1, not {quantile}.")
    if error is not None and not float(error) > 0:
        raise UserError(f"The lost-run error threshold must be positive, not {error}.")
    return LostRule(float(quantile), None if error is None else float(error))
