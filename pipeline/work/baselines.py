"""What filters are measured against: the exact posterior and the Cramér-Rao bound."""

import time
from collections.abc import Callable

import numpy as np

import spf
from pipeline.store.schema import KEPT_RUNS, Status, encoded
from pipeline.store.shard import Arrays
from pipeline.system.time_limit import TimedOut, cpu_limit, time_limit
from pipeline.work.task import no_bound
from spf.baselines.cramer_rao import cramer_rao
from spf.baselines.exact import exact_densities, exact_posterior

_LARGEST_DENSITY = 2_000_000  # values a run; beyond it, they would dwarf the results
BOUND_SECONDS = 60.0
EXACT_SECONDS, EXACT_SECONDS_A_STEP = 10.0, 0.05
COSTLY_SECONDS = 2.0  # for a run that gives no exact posterior in the end


def bound(scenario: spf.Scenario, rng: np.random.Generator, limit: float | None) -> Arrays:
    with time_limit(limit, "the bound"):
        began = time.monotonic()
        try:
            with cpu_limit(BOUND_SECONDS, "it"):
                covariance = cramer_rao(scenario, rng)
        except (spf.NotApplicable, TimedOut) as reason:
            if limit and time.monotonic() - began >= limit:
                raise  # resuming with a longer limit tries again
            return no_bound(Status.NOT_APPLICABLE, str(reason))
    return {"bound_status": np.array(Status.OK, "i1"), "bound_std": _deviations(covariance)}


class Posteriors:
    """Exact posteriors. Fixed measurements are the same in every run, so the last is remembered."""

    def __init__(self) -> None:
        self._last: dict[Callable, tuple[bytes, tuple[Arrays, str]]] = {}
        self._solved = 0
        self._wasted: list[str] = []

    def of(
        self, scenario: spf.Scenario, runs: range, observations: np.ndarray, limit: float | None
    ) -> Arrays:
        """Arrays over `runs`: NaN for a run that has no exact posterior, absent if none has."""
        arrays: Arrays = {}
        reasons = [""] * len(runs)
        kept = observations[: max(0, KEPT_RUNS - runs.start)]
        for i, measured in enumerate(observations):
            moments, reasons[i] = self._recall(_moments, scenario, measured, limit)
            _put(moments, arrays, i, len(runs))
            if moments and i < len(kept):
                _put(self._recall(_densities, scenario, measured, limit)[0], arrays, i, len(kept))
        return arrays | ({"posterior_reason": encoded(reasons)} if any(reasons) else {})

    def _recall(
        self, solve: Callable, scenario: spf.Scenario, observations: np.ndarray, limit: float | None
    ) -> tuple[Arrays, str]:
        key = observations.tobytes()
        if solve not in self._last or self._last[solve][0] != key:
            self._last[solve] = key, self._solve(solve, scenario, observations, limit)
        return self._last[solve][1]

    def _solve(
        self, solve: Callable, scenario: spf.Scenario, observations: np.ndarray, limit: float | None
    ) -> tuple[Arrays, str]:
        """The arrays, or why there are none. Effort that is mostly in vain is not kept up."""
        if len(self._wasted) > max(1, self._solved):
            return {}, f"in earlier runs, {self._wasted[-1]}"
        began, seconds = (
            time.process_time(),
            EXACT_SECONDS + EXACT_SECONDS_A_STEP * len(observations),
        )
        try:
            with time_limit(limit, "it"), cpu_limit(seconds, "it"):
                arrays = solve(scenario, observations)
        except (spf.NotApplicable, TimedOut) as reason:
            is_costly = isinstance(reason, TimedOut) or time.process_time() - began > COSTLY_SECONDS
            if is_costly and solve is _moments:
                self._wasted.append(str(reason))
            return {}, str(reason)
        self._solved += solve is _moments
        return arrays, ""


def _put(solution: Arrays, arrays: Arrays, row: int, rows: int) -> None:
    for name, values in solution.items():
        if name not in arrays:
            arrays[name] = np.full((rows, *values.shape), np.nan)
        arrays[name][row] = values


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


def likelihood_peaks(scenario: spf.Scenario) -> Arrays:
    """For a recording with plain Gaussian noise: that noise's log density at its mean."""
    sensor = scenario.model.sensor
    noise = getattr(sensor, "noise", None)
    if scenario.observations is None or not isinstance(noise, spf.Gaussian):
        return {}
    if getattr(sensor, "scale", None) is not None:
        return {}
    present = ~np.isnan(scenario.observations) & (
        True if scenario.available is None else scenario.available
    )
    patterns, steps = np.unique(present, axis=0, return_inverse=True)
    parts = [
        noise.repeated(sensor.size).marginal(np.flatnonzero(rows).tolist()) if rows.any() else None
        for rows in patterns
    ]
    peaks = [part.log_density(part.mean[:, None])[0] if part else 0.0 for part in parts]
    return {"log_likelihood_peak": np.array(peaks)[steps.ravel()]}
