"""A study's scores, gathered in one pass over its results."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, TypeVar

import numpy as np
import xarray as xr
import yaml
from scipy import special

from pipeline.config.presentation import labels_of
from pipeline.metrics.batches import MAX_BATCHES, BatchSums, slices_of_runs
from pipeline.metrics.lost_runs import choose_lost_rule
from pipeline.metrics.reductions import groups_of, nanmean, ranked_groups, sum_by_group
from pipeline.metrics.scores import Scores
from pipeline.metrics.sign_flip import SequentialSignFlipTest, SignFlipTest
from pipeline.metrics.smoothed import smoothed_results
from pipeline.store.schema import Cell, Status
from pipeline.store.stepwise import StepwiseTimes
from pipeline.system.errors import UserError
from spf.base.reprs import format_list

BOUND_SLACK = 0.85  # on the squared Cramér-Rao bound, which has a Monte Carlo error of its own
MAX_PAIRED_RUNS = 100_000  # medians and paired tests need each run's own score in memory
KEPT_BY_RUN = "mse", "crps", "distance", "pending", "failed", "lost"

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


@dataclass
class AbnormalRuns:
    """The runs of one filter and particle count that ended with one status other than OK."""

    first_run: int
    count: int = 0


class ScoredStudy:
    """A study's results, with all the scores that its report needs.

    Attributes:
        burn_in: How many of the first steps are left out of every score that pools the steps.
        run_sums: Each score of `Scores.per_run`, summed over batches of runs.
        per_run: The few of those that are also kept for each run, up to `MAX_PAIRED_RUNS`.
        per_step: Each score of `Scores.per_step`, averaged over the runs.
        flag_counts: How many runs raised each flag at each step.
        flagged_steps: How many steps of all the runs have any flag, out of `reached_steps`.
        abnormal_runs: The runs that did not finish, by filter, particle count and status.
    """

    def __init__(
        self,
        results: xr.Dataset,
        lost_quantile: float | None = None,
        lost_error: float | None = None,
        burn_in: int | None = None,
    ) -> None:
        self.results = results
        self.config: dict[str, Any] = yaml.safe_load(results.attrs["config"]) or {}
        self.burn_in = int(results.attrs.get("burn_in", 0) if burn_in is None else burn_in)
        if not 0 <= self.burn_in < (steps := results.sizes["step"]):
            raise UserError(f"the burn-in must be from 0 to {steps - 1} steps, not {self.burn_in}")
        self._sequential = self.config.get("sequential") or {}
        self.filters: list[str] = results["filter"].values.tolist()
        self.counts: list[int] = sorted(results["particles"].values.tolist())
        self.has_truth: bool = results.attrs["scored_against"] == "truth"
        sections = self.config.get("filters") or {}
        self.filter_configs = {name: sections.get(name) or {} for name in self.filters}
        self.labels = labels_of(self.filter_configs)
        self.lost_rule = choose_lost_rule(
            results, self.config.get("lost") or {}, lost_quantile, lost_error, self.is_recorded
        )
        self.abnormal_runs: dict[tuple[str, int, Status], AbnormalRuns] = {}
        self.run_sums = BatchSums(min(MAX_BATCHES, results.sizes["run"]))
        step_sums, kept = BatchSums(1), []
        with np.errstate(all="ignore"):
            for part in slices_of_runs(results):
                scores = Scores(part, self.lost_rule)
                pooled = (
                    Scores(self.after_burn_in(part), self.lost_rule) if self.burn_in else scores
                )
                per_run = pooled.per_run().assign(fallbacks=part["fallback"].sum("step"))
                self.run_sums.add(per_run)
                step_sums.add(scores.per_step())
                self._count_abnormal_runs(part["status"])
                if part["run"][0] < MAX_PAIRED_RUNS:
                    names = [name for name in KEPT_BY_RUN if name in per_run]
                    kept.append(per_run[names].sel(run_set="finished", drop=True).copy(deep=True))
            self.per_step = self._step_statistics(step_sums)
        self.per_run = xr.concat(kept, "run").isel(run=slice(MAX_PAIRED_RUNS))
        self.flag_counts = step_sums.total["has_flag"].sum("batch")
        self.flagged_steps = step_sums.total["flagged"].sum(["batch", "step"])
        self.reached_steps = step_sums.count["flagged"].sum(["batch", "step"])

    def after_burn_in(self, values: Labelled) -> Labelled:
        return values.isel(step=slice(self.burn_in, None))

    def _step_statistics(self, sums: BatchSums) -> xr.Dataset:
        """The means over the runs, with the errors' sample variance and the ANEES's dof."""
        steps, counts = sums.mean(), sums.count.sum("batch")
        runs, variance = counts["error"], (steps["mse"] - steps["error"] ** 2).clip(0)
        steps["error_variance"] = variance * runs / (runs - 1).where(runs > 1)
        steps["anees_dof"] = steps["nees_dof"] * counts["nees_dof"]
        if self.is_recorded:  # such runs are not independent, and differ only by the filters' draws
            steps["error_variance"] *= np.nan
            steps["anees_dof"] = steps["nees_dof"]
        return steps

    def _count_abnormal_runs(self, status: xr.DataArray) -> None:
        codes = status.transpose("filter", "particles", "run").values
        for i, j in np.argwhere(codes.any(axis=-1)):
            name, count = self.filters[i], int(status["particles"][j])
            found = np.unique(codes[i, j], return_index=True, return_counts=True)
            for code, first, runs in zip(*found, strict=True):
                if code != Status.OK and count in self.counts_of[name]:
                    new = AbnormalRuns(int(status["run"][first]))
                    self.abnormal_runs.setdefault((name, count, Status(code)), new).count += runs

    @cached_property
    def is_recorded(self) -> bool:
        """Whether all the runs filter one and the same series of measurements."""
        if self.config.get("data") or self.results.attrs["scored_against"] == "nothing":
            return True
        return _has_same_observations(self.results) and self.results.sizes["step"] > 1

    @cached_property
    def smoothed(self) -> "ScoredStudy | None":
        """The same scores of the smoothed estimates, if the study has those."""
        if "smoothed_estimate" not in self.results:
            return None
        return ScoredStudy(smoothed_results(self.results), burn_in=self.burn_in)

    def has_particles(self, name: str) -> bool:
        return bool(self.results["has_particles"].sel(filter=name))

    @cached_property
    def counts_of(self) -> dict[str, list[int]]:
        """Each filter's particle counts. One without particles is stored under all of them."""
        if "asked" not in self.results:
            return dict.fromkeys(self.filters, self.counts)
        asked = self.results["asked"].compute()
        return {
            name: [count for count in self.counts if asked.sel(filter=name, particles=count)]
            for name in self.filters
        }

    def applies(self, name: str, count: int) -> bool:
        """Whether the filter was asked to run with this count, and accepted the model."""
        is_refused = (name, count, Status.NOT_APPLICABLE) in self.abnormal_runs
        return count in self.counts_of[name] and not is_refused

    @cached_property
    def cells(self) -> list[Cell]:
        """Each filter at each count that applies. One without particles has the first alone."""
        return [
            Cell(name, count)
            for name, counts in self.counts_of.items()
            for count in (counts if self.has_particles(name) else counts[:1])
            if self.applies(name, count)
        ]

    def stepwise_seconds(self, cell: Cell) -> float:
        """What a run would take step by step, or NaN unless the cell ran in machine code."""
        own = cell if self.has_particles(cell.filter) else Cell(cell.filter, 0)
        return self._stepwise.get(own, math.nan)

    @cached_property
    def _stepwise(self) -> dict[Cell, float]:
        return StepwiseTimes.of(self.results["seconds"].attrs)

    @cached_property
    def compiled(self) -> list[Cell]:
        return [cell for cell in self.cells if math.isfinite(self.stepwise_seconds(cell))]

    @property
    def is_partly_compiled(self) -> bool:
        return 0 < len(self.compiled) < len(self.cells)

    def comparable_seconds(self, cell: Cell, seconds: float) -> float:
        """A cell's `seconds`, or its time step by step if only some cells ran in machine code."""
        stepwise = self.stepwise_seconds(cell)
        return stepwise if self.is_partly_compiled and math.isfinite(stepwise) else seconds

    def runs_of(self, cell: Cell) -> int:
        """How many runs a cell was given. They are the study's first."""
        skipped = self.abnormal_runs.get((*cell, Status.SKIPPED))
        return skipped.first_run if skipped else self.results.sizes["run"]

    @property
    def is_sequential(self) -> bool:
        """Whether the study chose its own runs or particle counts, from its results."""
        return bool(self._sequential.get("candidates"))

    @property
    def climbing(self) -> list[str]:
        """The filters that had particles=auto."""
        return json.loads(self.results.attrs.get("climbing", "[]"))

    @property
    def looks(self) -> int:
        """How often a cell's results may have been looked at, as its runs were doubled."""
        return self._sequential.get("looks") or 1

    def paired_test(self, pairs: int, groups: int = 1) -> SignFlipTest:
        """The test for so many `pairs` of cells.

        In a sequential study it allows for every pair that might have been run, in each of so many
        `groups` of states.
        """
        if self.is_sequential:
            return SequentialSignFlipTest(
                max(pairs, groups * math.comb(self._sequential["candidates"], 2))
            )
        return SignFlipTest(pairs)

    def describe(self, name: str, *counts: int) -> str:
        """A filter in words, as in "BPF with 100 or 1,000 particles"."""
        if not (counts and self.has_particles(name)):
            return self.labels[name]
        return f"{self.labels[name]} with {format_list([f'{n:,}' for n in counts], 'or')} particles"

    @cached_property
    def has_reference(self) -> xr.DataArray:
        """Whether any run has something to measure errors from, by step and state."""
        return self.per_step["has_reference"] > 0

    @cached_property
    def units(self) -> dict[str, str]:
        """The physical unit of each group of states that has errors to report."""
        known = self.has_reference.any("step")
        groups = groups_of(self.results).items()
        return {name: g["unit"] for name, g in groups if known.sel(state=g["states"]).any()}

    @cached_property
    def ranked(self) -> list[str]:
        """The groups that have errors, and that the filters are ranked on."""
        return [name for name in self.units if name in ranked_groups(self.results)]

    def by_group(self, squares: xr.DataArray) -> xr.DataArray:
        """Sum per-step squares over each group. It is NaN where only part has a reference."""
        known = self.has_reference
        missing = sum_by_group(known.any("step") & ~known, self.results)
        return sum_by_group(squares.where(known), self.results).where(missing == 0)

    @cached_property
    def baselines(self) -> xr.Dataset:
        """Mean squared errors to compare the filters with, by step and state, where they exist.

        `bound` is the posterior Cramér-Rao bound, and `exact` is the error of the exact posterior
        mean. Both are from the truth. `floor` is σ² / N: the error of the mean of N independent
        draws from the exact posterior, from that posterior's own mean.
        """
        found = xr.Dataset()
        if self.has_truth:
            if "bound_std" in self.results and not self.filters_below_bound:
                found["bound"] = self.results["bound_std"] ** 2
            if "exact_mse" in self.per_step:
                found["exact"] = self.per_step["exact_mse"]
        if "exact_variance" in self.per_step:
            found["floor"] = self.per_step["exact_variance"] / self.results["particles"]
        return found

    @cached_property
    def baseline_rmse(self) -> dict[str, xr.DataArray]:
        """Each of the baselines as an RMSE over all steps, by group and particle count."""
        found = {}
        for name, squares in self.baselines.items():
            mse = self._pool_steps(
                squares if name == "floor" else squares.where(self.has_reference)
            )
            found[str(name)] = (mse**0.5).broadcast_like(self.results["particles"])
        return found

    @cached_property
    def filters_below_bound(self) -> list[str]:
        """The filters whose errors are below the stored Cramér-Rao bound by more than chance.

        Such a bound does not hold for the model, and is withheld. Each step has a χ² test, at a
        joint level of 10⁻⁴. The mean over all steps, which fewer runs can settle, has a sign-flip
        test at a hundredth of the usual level.
        """
        if "bound_std" not in self.results or not self.has_truth:
            return []
        bound, runs = self.results["bound_std"] ** 2, self.results.sizes["run"]
        mse = self.by_group(self.per_step["mse"].sel(run_set="finished"))
        all_finished = self.run_sums.total["finished"].sum("batch") == runs
        dof = 1 if self.is_recorded else runs
        least = BOUND_SLACK * special.chdtri(dof, 1 - 1e-4 / mse.size) / dof
        is_below = all_finished & (mse < least * self.by_group(bound))
        names = {name for name in self.filters if is_below.sel(filter=name).any()}
        pooled = BOUND_SLACK * self._pool_steps(bound.where(self.has_reference))
        cases = [] if self.is_recorded else list(product(self.cells, self.units))
        test = SignFlipTest(100 * len(cases))
        for cell, group in cases:
            if test.shows_positive(float(pooled.sel(group=group)) - self.mse_by_run(cell, group)):
                names.add(cell.filter)
        return [name for name in self.filters if name in names]

    def mse_by_run(self, cell: Cell, group: str) -> np.ndarray:
        """Each run's mean squared error in a group. It is NaN if the run did not finish."""
        return self.per_run["mse"].sel(cell._asdict() | {"group": group}).values

    def _pool_steps(self, squares: xr.DataArray) -> xr.DataArray:
        return sum_by_group(nanmean(self.after_burn_in(squares), "step"), self.results)


def _has_same_observations(results: xr.Dataset) -> bool:
    if "same_observations" in results.attrs:
        return bool(results.attrs["same_observations"])
    two = results["observation"].isel(run=slice(2)).values  # release 0.1.0 did not say
    return bool(np.isfinite(two[0]).any() and np.array_equal(two[0], two[-1], equal_nan=True))
