"""What each run scores. In every score NaN means "does not count", and infinity "blew up"."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import special

from pipeline.store.schema import Status

FAILURES = (Status.FAILED, Status.TIMED_OUT, Status.CRASHED)
WHOLE_STATE = ""  # the group of all states, whose columns have no prefix


@dataclass(frozen=True)
class LostRule:
    """A finished run is lost if its last NEES passes a χ² quantile, or its last error a limit."""

    quantile: float = 1 - 1e-6
    error: float | None = None


def groups_of(results: xr.Dataset) -> dict[str, dict]:
    """Each group's `states` and `unit`, by name."""
    return json.loads(results.attrs["groups"])


def sum_by_group(squares: xr.DataArray, results: xr.Dataset) -> xr.DataArray:
    """Sum over the states of each group that have a value."""
    members = {WHOLE_STATE: squares["state"].values}
    members |= {name: group["states"] for name, group in groups_of(results).items()}
    sums = [squares.sel(state=states).sum("state", min_count=1) for states in members.values()]
    return xr.concat(sums, "group").assign_coords(group=list(members))


def mean(values: xr.DataArray, over: str) -> xr.DataArray:
    """The mean of the values that count; NaN, and no warning, if none does."""
    return values.sum(over) / values.count(over)


def only_where_both_count(scores: xr.DataArray) -> xr.DataArray:
    """Each filter's scores on the runs that it shares with each `rival`."""
    return scores.where(scores.rename(filter="rival").notnull())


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
        """The degrees of freedom of NEES: the number of states whose truth is known."""
        return self.results["truth"].count("state")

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
    def astray(self) -> xr.DataArray:
        """The steps of finished runs that break the rule for lost runs."""
        if self.rule.error is not None:
            return (self.error**2).sum("state") ** 0.5 > self.rule.error
        limits = special.chdtri(np.arange(self.results.sizes["state"] + 1), 1 - self.rule.quantile)
        return self.nees * self.freedom > self.freedom.copy(data=limits[self.freedom])

    @cached_property
    def lost(self) -> xr.DataArray:
        """Judged at the last step that has something to be scored against."""
        step = self.results["step"]
        last = (step * self.reference.notnull().any("state")).max("step")
        return (self.astray & (step == last)).any("step")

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

    def by_run(self) -> xr.Dataset:
        """One number a run, for the tables."""
        results, finished = self.results, self.finished
        square = self.mean_square(self.error)
        scores = {
            "finished": finished,
            "failed": self.failed,
            "pending": results["status"] == Status.PENDING,
            "lost": self.lost,
            "square": square.where(self.among),
            "shared_square": only_where_both_count(square),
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
        if "posterior_log_likelihood" in results:
            exact = results["posterior_log_likelihood"].sum("step", skipna=False)
            scores["log_likelihood_vs_exact"] = scores["log_likelihood"] - exact
        return xr.Dataset(scores)

    def by_step(self) -> xr.Dataset:
        """One number a run and step, for the curves."""
        results = self.results
        error = self.error.where(self.among)
        scores = {
            "error": error,
            "square": error**2,
            "variance": (results["std"] ** 2).where(self.among),
            "nees": self.nees.where(self.among),
            "freedom": self.freedom.where(self.freedom > 0),
            "known": self.reference.notnull(),
            "psi": self.at_updates("psi"),
            "scouted": self.at_updates("scouted"),
            "fallback": results["fallback"].where(self.reached),
        }
        if "posterior_mean" in results:
            scores["exact_square"] = self.difference(results["posterior_mean"], self.reference) ** 2
        if "posterior_std" in results:
            scores["exact_variance"] = results["posterior_std"] ** 2
        return xr.Dataset(scores)
