"""What filters are measured against: the exact posterior and the Cramér-Rao bound."""

from collections.abc import Callable

import numpy as np

import spf
from pipeline.store.schema import KEPT_RUNS, Status
from pipeline.store.shard import Arrays
from pipeline.work.time_limit import time_limit
from spf.bound import cramer_rao
from spf.exact import exact_densities, exact_posterior

_LARGEST_DENSITY = 2_000_000  # values a run; beyond it, they would dwarf the results


def bound(scenario: spf.Scenario, rng: np.random.Generator, limit: float | None) -> Arrays:
    try:
        with time_limit(limit, "the bound"):
            covariance = cramer_rao(scenario, rng)
    except spf.NotApplicable:
        return {"bound_status": np.array(Status.NOT_APPLICABLE, "i1")}
    return {"bound_status": np.array(Status.OK, "i1"), "bound_std": _deviations(covariance)}


class Posteriors:
    """Exact posteriors. Fixed measurements are the same in every run, so the last is remembered."""

    def __init__(self) -> None:
        self._last: dict[Callable, tuple[bytes, Arrays]] = {}

    def of(
        self, scenario: spf.Scenario, runs: range, observations: np.ndarray, limit: float | None
    ) -> Arrays:
        """Arrays over `runs`: NaN for a run that has no exact posterior, absent if none has."""
        arrays: Arrays = {}
        kept = observations[: max(0, KEPT_RUNS - runs.start)]
        for solve, batch in (_moments, observations), (_densities, kept):
            for i, measured in enumerate(batch):
                with time_limit(limit, "the exact posterior"):
                    solution = self._solve(solve, scenario, measured)
                for name, values in solution.items():
                    if name not in arrays:
                        arrays[name] = np.full((len(batch), *values.shape), np.nan)
                    arrays[name][i] = values
        return arrays

    def _solve(self, solve: Callable, scenario: spf.Scenario, observations: np.ndarray) -> Arrays:
        key = observations.tobytes()
        if solve not in self._last or self._last[solve][0] != key:
            try:
                self._last[solve] = key, solve(scenario, observations)
            except spf.NotApplicable:
                self._last[solve] = key, {}
        return self._last[solve][1]


def _moments(scenario: spf.Scenario, observations: np.ndarray) -> Arrays:
    exact = exact_posterior(scenario.model, observations, scenario.times)
    return {
        "posterior_mean": exact.mean,
        "posterior_std": _deviations(exact.covariance),
        "posterior_log_likelihood": exact.log_likelihood,
    }


def _densities(scenario: spf.Scenario, observations: np.ndarray) -> Arrays:
    densities = exact_densities(scenario.model, observations, scenario.times)
    if densities.posterior.size > _LARGEST_DENSITY:
        return {}
    return {
        "density_axis": np.asarray(densities.axes),
        "prior_density": densities.prior,
        "likelihood_density": densities.likelihood,
        "posterior_density": densities.posterior,
    }


def _deviations(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))
