"""What each run scores. In every score, NaN means "does not count" and infinity "diverged".

The error e of an estimate is taken from the truth or, without one, from the exact posterior mean.
With the filter's covariance P, and its innovation ν with covariance S, the tests of consistency are
those of Bar-Shalom, Li and Kirubarajan (2001):

    NEES = eᵀ P⁻¹ e        NIS = νᵀ S⁻¹ ν

Each is χ² distributed for a consistent filter of a linear Gaussian model. Here each is divided by
its degrees of freedom, so that its average (ANEES, ANIS) should be 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import special

from pipeline.metrics import crps
from pipeline.metrics.geometry import difference
from pipeline.metrics.reductions import nanmean, ranked_groups, sum_by_group
from pipeline.store.schema import Status
from spf.base.flags import Flag
from spf.distributions.cloud import COLLAPSED_PARTICLES
from spf.estimation.belief import OUTLIER_SIGMAS

FAILURES = (Status.FAILED, Status.TIMED_OUT, Status.CRASHED)
COVERAGE_LEVELS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]
RESOLUTION = 1e-13  # an error this small beside the state is rounding
NIS_TAIL = 0.01  # a NIS counts as large if the model gives it less than this chance


@dataclass(frozen=True)
class LostRule:
    """When a finished run counts as overconfident, and when as lost. Both look at its last step.

    It is overconfident if its NEES is beyond the χ² `quantile`. It is lost if the norm of a group's
    error is above that group's limit or, if `limits` is None, if it is overconfident.
    """

    quantile: float = 1 - 1e-6
    limits: Mapping[str, float] | None = None
    origin: str = ""  # of the limits, in words
    is_relative: bool = False  # whether the limits come from the study's own errors


@dataclass
class Scores:
    """The scores of some runs, whose results are all in memory."""

    results: xr.Dataset
    rule: LostRule

    @cached_property
    def finished(self) -> xr.DataArray:
        return self.results["status"] == Status.OK

    @cached_property
    def failed(self) -> xr.DataArray:
        return self.results["status"].isin(FAILURES)

    @cached_property
    def reference(self) -> xr.DataArray:
        """What errors are measured from: the truth, or else the exact posterior mean."""
        exact = self.results.attrs["scored_against"] == "posterior_mean"
        return self.results["posterior_mean" if exact else "truth"]

    @property
    def is_against_exact(self) -> bool:
        is_reference = self.results.attrs["scored_against"] == "posterior_mean"
        return is_reference and "posterior_std" in self.results

    def difference(self, estimate: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
        """Estimate ⊟ reference, in the tangent space. It is infinite if the estimate is NaN."""
        gap = difference(self.results, estimate, reference).fillna(np.inf)
        gap = gap.where(difference(self.results, reference, reference).notnull())
        return self.where_modelled(gap) if "filter" in gap.dims else gap

    def where_modelled(self, values: xr.DataArray) -> xr.DataArray:
        """The values, with NaN for a state that a filter's own model does not have."""
        if "has_state" not in self.results:
            return values
        return values.where(self.results["has_state"] == 1)

    @cached_property
    def error(self) -> xr.DataArray:
        return self.difference(self.results["estimate"], self.reference).where(self.finished)

    @cached_property
    def nees_dof(self) -> xr.DataArray:
        """The NEES's degrees of freedom: the rank of the covariance of the states with a truth.

        A covariance of zero counts as having rank one.
        """
        known = self.results["truth"].count("state")
        if "nees_freedom" not in self.results:  # releases before 0.6.0 stored no rank
            return known
        return self.results["nees_freedom"].clip(min=1).where(known > 0, 0)

    @cached_property
    def nis_dof(self) -> xr.DataArray:
        """The number of components in each step's NIS, or NaN where there was no update."""
        return nis_freedom(self.results)

    @cached_property
    def reached(self) -> xr.DataArray:
        """Whether the filter got as far as each step."""
        return self.results["estimate"].notnull().any("state")

    def at_updates(self, name: str) -> xr.DataArray:
        """A stored variable at the steps that had a measurement, until the run failed."""
        return self.results[name].where(self.reached & self.nis_dof.notnull())

    @cached_property
    def nees(self) -> xr.DataArray:
        """The NEES, divided by its degrees of freedom."""
        nees = self.results["nees"].fillna(np.inf) / self.nees_dof
        return nees.where(self.finished & (self.nees_dof > 0))

    @cached_property
    def has_large_nees(self) -> xr.DataArray:
        """Whether each step's NEES is beyond the rule's χ² quantile."""
        return self.nees * self.nees_dof > _chi2_limit(self.nees_dof, 1 - self.rule.quantile)

    @cached_property
    def steps_to_go(self) -> xr.DataArray:
        """How many later steps have a reference. It is NaN at a step that has none."""
        scored = self.reference.notnull().any("state")
        return (scored.sum("step") - scored.cumsum("step")).where(scored)

    def norms_by_group(self, values: xr.DataArray) -> xr.DataArray:
        return sum_by_group(values**2, self.results) ** 0.5

    def at_last_step(self, values: xr.DataArray) -> xr.DataArray:
        """The values at the last step that has a reference."""
        return values.where(self.steps_to_go == 0).sum("step", min_count=1)

    @cached_property
    def overconfident(self) -> xr.DataArray:
        return (self.has_large_nees & (self.steps_to_go == 0)).any("step")

    @cached_property
    def lost(self) -> xr.DataArray:
        if self.rule.limits is None:
            return self.overconfident
        errors = self.norms_by_group(self.at_last_step(self.error))
        limits = [self.rule.limits.get(group, np.inf) for group in errors["group"].values]
        return (errors > xr.DataArray(limits, dims="group")).any("group")

    @cached_property
    def run_sets(self) -> xr.DataArray:
        """Whether a run is in each set that errors are averaged over.

        The set "finished" includes the lost runs, and "tracked" leaves them out.
        """
        sets = xr.concat([self.finished, self.finished & ~self.lost], "run_set")
        return sets.assign_coords(run_set=["finished", "tracked"])

    def mean_square(self, values: xr.DataArray) -> xr.DataArray:
        """The squared norm within each group, averaged over a run's steps."""
        return sum_by_group(nanmean(values**2, "step"), self.results)

    @property
    def mse_vs_exact(self) -> xr.DataArray:
        """Each run's mean squared distance from the exact posterior mean."""
        gap = self.difference(self.results["estimate"], self.results["posterior_mean"])
        return self.mean_square(gap).where(self.finished)

    @cached_property
    def marginals(self) -> xr.Dataset:
        """Each state's `crps` and `pit`. If they were not stored, they are those of a Gaussian."""
        if "crps" in self.results:
            scores, pits = self.results["crps"], self.results["pit"]
        else:
            moments = self.error, self.results["std"]
            scores, pits = xr.apply_ufunc(crps.of_gaussian, *moments, output_core_dims=[[], []])
        scored = self.finished & self.results["truth"].notnull()
        scores = self.where_modelled(scores.fillna(np.inf))
        return xr.Dataset({"crps": scores, "pit": pits}).where(scored)

    @property
    def coverage(self) -> xr.DataArray:
        """The share of true states in the marginal's central interval: |2 PIT − 1| ≤ level."""
        least_level = abs(2 * self.marginals["pit"] - 1)
        inside = least_level <= xr.DataArray(COVERAGE_LEVELS, {"level": COVERAGE_LEVELS})
        return inside.sum(["step", "state"]) / least_level.count(["step", "state"])

    @cached_property
    def distance(self) -> xr.DataArray:
        """The distance from the exact posterior, averaged over the ranked states.

        For a marginal with moments μ and σ, where the exact ones are μ* and σ*, it is the
        Wasserstein distance between the two Gaussians in units of σ*:

            √((μ − μ*)² + (σ − σ*)²) / σ*
        """
        exact = self.results["posterior_std"]
        gaps = (self.error**2 + (self.results["std"] - exact) ** 2) ** 0.5
        states = [state for own in ranked_groups(self.results).values() for state in own]
        return nanmean(gaps / exact.where((exact > 0) & exact["state"].isin(states)), "state")

    @property
    def of_modes(self) -> dict[str, xr.DataArray]:
        """Brier's (1950) score Σⱼ (pⱼ − 1[j is true])², and whether the likeliest mode is true.

        Modes that are equally likely share that credit.
        """
        chances, truth = self.results["modes"], self.results["true_mode"]
        is_true = truth == chances["mode"].copy(data=np.arange(chances.sizes["mode"]))
        brier = ((chances - is_true) ** 2).sum("mode", skipna=False).where(truth.notnull())
        is_best = chances == chances.max("mode")
        hits = (is_best & is_true).sum("mode") / is_best.sum("mode")
        return {"mode_brier": brier, "mode_accuracy": hits.where(brier.notnull())}

    @cached_property
    def flags(self) -> xr.DataArray:
        """Each step's flags. Release 0.1.0 stored none, so three are inferred for its results."""
        results = self.results
        if "flags" in results:
            return results["flags"]
        effective = results["psi"] * results["particles"] / 100
        has_collapsed = (effective < COLLAPSED_PARTICLES) & (results["particles"] > 1)
        return (
            results["fallback"].astype(int) * Flag.FALLBACK.value
            + (results["nis"] > OUTLIER_SIGMAS**2) * Flag.OUTLIER.value
            + has_collapsed * Flag.COLLAPSED.value
        )

    def per_run(self) -> xr.Dataset:
        """The scores that have one value for each run, which the tables are made from."""
        results, finished = self.results, self.finished
        scores = {
            "finished": finished,
            "failed": self.failed,
            "pending": results["status"] == Status.PENDING,
            "lost": self.lost,
            "overconfident": self.overconfident,
            "mse": self.mean_square(self.error).where(self.run_sets),
            "crps": sum_by_group(nanmean(self.marginals["crps"], "step"), results),
            "coverage": self.coverage,
            "error": nanmean(self.error, "step"),
            "nees": nanmean(self.nees, "step").where(self.run_sets),
            "nis": nanmean(results["nis"] / self.nis_dof, "step").where(finished),
            "psi": nanmean(self.at_updates("psi"), "step").where(finished),
            "log_likelihood": results["log_likelihood"].sum("step", skipna=False).where(finished),
            "seconds": results["seconds"].where(finished),
            "scouted": nanmean(self.at_updates("scouted"), "step").where(finished),
        }
        if "true_mode" in results:
            scores |= {
                name: nanmean(own, "step").where(finished) for name, own in self.of_modes.items()
            }
        if "posterior_mean" in results:
            scores["mse_vs_exact"] = self.mse_vs_exact
        if self.is_against_exact:
            scores["distance"] = nanmean(self.distance, "step")
        if "posterior_log_likelihood" in results:
            exact = results["posterior_log_likelihood"].sum("step", skipna=False)
            scores["log_likelihood_vs_exact"] = scores["log_likelihood"] - exact
        return xr.Dataset(scores)

    def per_step(self) -> xr.Dataset:
        """The scores that have a value for each run and step, which the curves are made from."""
        results, error = self.results, self.error.where(self.run_sets)
        bits = [flag.value for flag in Flag]
        updated = self.finished & self.nis_dof.notnull()
        has_nis = updated & results["nis"].notnull()
        scores = {
            "error": error,
            "mse": error**2,
            "variance": (results["std"] ** 2).where(self.run_sets),
            "nees": self.nees.where(self.run_sets),
            "nees_dof": self.nees_dof.where(self.nees.notnull()),
            "has_reference": self.reference.notnull(),
            "magnitude": abs(self.reference),
            "psi": self.at_updates("psi"),
            "scouted": self.at_updates("scouted"),
            "flagged": (self.flags != 0).where(self.reached),
            "has_flag": (self.flags & xr.DataArray(bits, {"flag": bits})) != 0,
            "crps": self.marginals["crps"],
            "log_likelihood": results["log_likelihood"].where(updated),
            "nis_dof": self.nis_dof.where(has_nis),
            "has_large_nis": (results["nis"] > _chi2_limit(self.nis_dof, NIS_TAIL)).where(has_nis),
        }
        if self.is_against_exact:
            scores["distance"] = self.distance
        if "posterior_mean" in results:
            scores["exact_mse"] = self.difference(results["posterior_mean"], self.reference) ** 2
        if "posterior_std" in results:
            scores["exact_variance"] = results["posterior_std"] ** 2
        return xr.Dataset(scores)


def nis_freedom(results: xr.Dataset) -> xr.DataArray:
    """The components measured at each step, or NaN. A Likelihood's count only if they are alone."""
    measured = results["observation"].notnull()
    count = measured.sum("measurement")
    if "has_innovation" in results:
        innovating = (measured & (results["has_innovation"] == 1)).sum("measurement")
        count = innovating.where(innovating > 0, count)
    return count.where(count > 0)


def _chi2_limit(dof: xr.DataArray, tail: float) -> xr.DataArray:
    """The value that χ² exceeds with the chance `tail`. Each distinct one is computed only once."""
    counts = dof.fillna(0).values.astype(int)
    return dof.copy(data=special.chdtri(np.arange(counts.max() + 1), tail)[counts])
