"""What each run scores. In every score NaN means "does not count", and infinity "blew up"."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import special

from pipeline.metrics import crps
from pipeline.store.schema import Status
from spf.base.flags import Flag
from spf.estimation.belief import COLLAPSED_PARTICLES, OUTLIER_SIGMAS

FAILURES = (Status.FAILED, Status.TIMED_OUT, Status.CRASHED)
WHOLE_STATE = ""  # the group of all states, whose columns have no prefix
LEVELS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]  # of central intervals
RESOLUTION = 1e-13  # an error this small beside the state is rounding
SURPRISE = 0.01  # the chance of a surprising NIS, if the model is right


@dataclass(frozen=True)
class LostRule:
    """At its last step, a run is overconfident if its NEES passes the χ² `quantile`.

    It is lost if a group's error passes its limit or, with no `limits`, if it is overconfident.
    """

    quantile: float = 1 - 1e-6
    limits: Mapping[str, float] | None = None
    origin: str = ""  # of the limits, in words
    is_relative: bool = False  # to the study's own errors


def groups_of(results: xr.Dataset) -> dict[str, dict]:
    """Each group's `states` and `unit`, by name."""
    return json.loads(results.attrs["groups"])


def ranked_groups(results: xr.Dataset) -> dict[str, list[str]]:
    """The states of each group that the scenario gave. The others are only reported."""
    groups = groups_of(results).items()
    return {name: group["states"] for name, group in groups if group.get("ranked", True)}


def sum_by_group(squares: xr.DataArray, results: xr.Dataset) -> xr.DataArray:
    """Sum over the states of each group that have a value."""
    states = squares["state"].values
    members = {WHOLE_STATE: states} | {
        k: group["states"] for k, group in groups_of(results).items()
    }
    values = squares.variable.transpose("state", ...)
    known = ~np.isnan(values.values)
    sums = [
        np.where(known[rows].any(axis=0), np.nansum(values.values[rows], axis=0), np.nan)
        for rows in (np.isin(states, own) for own in members.values())
    ]
    coords = {name: c for name, c in squares.coords.variables.items() if "state" not in c.dims}
    return xr.DataArray(
        np.array(sums), coords | {"group": list(members)}, ("group", *values.dims[1:])
    )


def mean(values: xr.DataArray, over: str) -> xr.DataArray:
    """The mean of the values that count; NaN, and no warning, if none does."""
    return values.sum(over) / values.count(over)


@dataclass
class Scores:
    """The scores of some runs, all held in memory."""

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
        exact = self.results.attrs["scored_against"] == "posterior_mean"
        return self.results["posterior_mean" if exact else "truth"]

    def difference(self, estimate: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
        gap = estimate - reference
        if self.results["is_angle"].any():
            gap = gap.where(self.results["is_angle"] == 0, (gap + np.pi) % (2 * np.pi) - np.pi)
        return gap.fillna(np.inf).where(reference.notnull())

    @cached_property
    def error(self) -> xr.DataArray:
        return self.difference(self.results["estimate"], self.reference).where(self.finished)

    @cached_property
    def freedom(self) -> xr.DataArray:
        """The degrees of freedom of NEES: the rank of the covariance of the states with a truth.

        A covariance of nothing counts as one. Releases before 0.6.0 stored no rank.
        """
        known = self.results["truth"].count("state")
        if "nees_freedom" not in self.results:
            return known
        return self.results["nees_freedom"].clip(min=1).where(known > 0, 0)

    @cached_property
    def measured(self) -> xr.DataArray:
        """The number of components measured at each step, NaN where there was no update."""
        components = self.results["observation"].count("measurement")
        return components.where(components > 0)

    @cached_property
    def reached(self) -> xr.DataArray:
        return self.results["estimate"].notnull().any("state")

    def at_updates(self, name: str) -> xr.DataArray:
        """A stored variable at the steps that had a measurement, until the run failed."""
        return self.results[name].where(self.reached & self.measured.notnull())

    @cached_property
    def nees(self) -> xr.DataArray:
        """NEES ÷ its degrees of freedom."""
        nees = self.results["nees"].fillna(np.inf) / self.freedom
        return nees.where(self.finished & (self.freedom > 0))

    @cached_property
    def beyond_quantile(self) -> xr.DataArray:
        limits = special.chdtri(np.arange(self.results.sizes["state"] + 1), 1 - self.rule.quantile)
        return self.nees * self.freedom > self.freedom.copy(data=limits[self.freedom])

    @cached_property
    def steps_to_go(self) -> xr.DataArray:
        """Of those that have something to be scored against; NaN at the others."""
        scored = self.reference.notnull().any("state")
        return (scored.sum("step") - scored.cumsum("step")).where(scored)

    def error_norms(self, error: xr.DataArray) -> xr.DataArray:
        return sum_by_group(error**2, self.results) ** 0.5

    def at_the_end(self, values: xr.DataArray) -> xr.DataArray:
        return values.where(self.steps_to_go == 0).sum("step", min_count=1)

    @cached_property
    def overconfident(self) -> xr.DataArray:
        return (self.beyond_quantile & (self.steps_to_go == 0)).any("step")

    @cached_property
    def lost(self) -> xr.DataArray:
        if self.rule.limits is None:
            return self.overconfident
        errors = self.error_norms(self.at_the_end(self.error))
        limits = [self.rule.limits.get(group, np.inf) for group in errors["group"].values]
        return (errors > xr.DataArray(limits, dims="group")).any("group")

    @cached_property
    def among(self) -> xr.DataArray:
        """The two sets of runs that errors are pooled over: with the lost ones, and without."""
        sets = xr.concat([self.finished, self.finished & ~self.lost], "among")
        return sets.assign_coords(among=["finished", "tracked"])

    def mean_square(self, error: xr.DataArray) -> xr.DataArray:
        return sum_by_group(mean(error**2, "step"), self.results)

    @property
    def square_vs_exact(self) -> xr.DataArray:
        gap = self.difference(self.results["estimate"], self.results["posterior_mean"])
        return self.mean_square(gap).where(self.finished)

    @property
    def is_against_exact(self) -> bool:
        is_reference = self.results.attrs["scored_against"] == "posterior_mean"
        return is_reference and "posterior_std" in self.results

    @cached_property
    def marginals(self) -> xr.Dataset:
        """Each state's `crps` and `pit`. Release 0.1.0 stored neither, so there a Gaussian's."""
        if "crps" in self.results:
            scores, shares = self.results["crps"], self.results["pit"]
        else:
            pair = self.error, self.results["std"]
            scores, shares = xr.apply_ufunc(crps.of_gaussian, *pair, output_core_dims=[[], []])
        scored = self.finished & self.results["truth"].notnull()
        return xr.Dataset({"crps": scores.fillna(np.inf), "pit": shares}).where(scored)

    @property
    def covered(self) -> xr.DataArray:
        """The share of true states that lie in the belief's central interval, at each level."""
        depth = abs(2 * self.marginals["pit"] - 1)
        inside = depth <= xr.DataArray(LEVELS, {"level": LEVELS})
        return inside.sum(["step", "state"]) / depth.count(["step", "state"])

    @cached_property
    def distance(self) -> xr.DataArray:
        """Of each marginal's mean and spread from the exact posterior's, in units of its spread."""
        exact = self.results["posterior_std"]
        gaps = (self.error**2 + (self.results["std"] - exact) ** 2) ** 0.5
        states = [state for own in ranked_groups(self.results).values() for state in own]
        return mean(gaps / exact.where((exact > 0) & exact["state"].isin(states)), "state")

    @cached_property
    def flags(self) -> xr.DataArray:
        """Release 0.1.0 stored no causes, but two show in what it did store."""
        results = self.results
        if "flags" in results:
            return results["flags"]
        effective = results["psi"] * results["particles"] / 100
        return (
            results["fallback"].astype(int) * Flag.FALLBACK.value
            + (results["nis"] > OUTLIER_SIGMAS**2) * Flag.OUTLIER.value
            + ((effective < COLLAPSED_PARTICLES) & (results["particles"] > 1))
            * Flag.COLLAPSED.value
        )

    def by_run(self) -> xr.Dataset:
        """One number a run, for the tables."""
        results, finished = self.results, self.finished
        square = self.mean_square(self.error)
        scores = {
            "finished": finished,
            "failed": self.failed,
            "pending": results["status"] == Status.PENDING,
            "lost": self.lost,
            "overconfident": self.overconfident,
            "square": square.where(self.among),
            "crps": sum_by_group(mean(self.marginals["crps"], "step"), results),
            "covered": self.covered,
            "error": mean(self.error, "step"),
            "nees": mean(self.nees, "step").where(self.among),
            "nis": mean(results["nis"] / self.measured, "step").where(finished),
            "psi": mean(self.at_updates("psi"), "step").where(finished),
            "log_likelihood": results["log_likelihood"].sum("step", skipna=False).where(finished),
            "seconds": results["seconds"].where(finished),
            "scouted": mean(self.at_updates("scouted"), "step").where(finished),
            "fallbacks": results["fallback"].sum("step"),
        }
        if "posterior_mean" in results:
            scores["square_vs_exact"] = self.square_vs_exact
        if self.is_against_exact:
            scores["distance"] = mean(self.distance, "step")
        if "posterior_log_likelihood" in results:
            exact = results["posterior_log_likelihood"].sum("step", skipna=False)
            scores["log_likelihood_vs_exact"] = scores["log_likelihood"] - exact
        return xr.Dataset(scores)

    def by_step(self) -> xr.Dataset:
        """One number a run and step, for the curves."""
        results = self.results
        error, causes = self.error.where(self.among), [flag.value for flag in Flag]
        updated = self.finished & self.measured.notnull()
        limits = special.chdtri(np.arange(results.sizes["measurement"] + 1), SURPRISE)
        limits = self.measured.copy(data=limits[self.measured.fillna(0).astype(int)])
        scores = {
            "error": error,
            "square": error**2,
            "variance": (results["std"] ** 2).where(self.among),
            "nees": self.nees.where(self.among),
            "freedom": self.freedom.where(self.nees.notnull()),
            "known": self.reference.notnull(),
            "size": abs(self.reference),
            "psi": self.at_updates("psi"),
            "scouted": self.at_updates("scouted"),
            "flagged": (self.flags != 0).where(self.reached),
            "causes": (self.flags & xr.DataArray(causes, {"cause": causes})) != 0,
            "crps": self.marginals["crps"],
            "log_likelihood": results["log_likelihood"].where(updated),
            "measured": self.measured.where(updated & results["nis"].notnull()),
            "surprising": (results["nis"] > limits).where(updated & results["nis"].notnull()),
        }
        if self.is_against_exact:
            scores["distance"] = self.distance
        if "posterior_mean" in results:
            scores["exact_square"] = self.difference(results["posterior_mean"], self.reference) ** 2
        if "posterior_std" in results:
            scores["exact_variance"] = results["posterior_std"] ** 2
        return xr.Dataset(scores)
