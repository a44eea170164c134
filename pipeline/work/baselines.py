"""Computes a study's baselines, the exact posterior and the Cramér-Rao bound, within time limits.

The mathematics is in `spf.baselines`. A baseline that does not apply, or takes too long, is
recorded with the reason, and the study goes on.
"""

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
from spf.distributions.blocks import Blocks

_MAX_DENSITY_VALUES = 2_000_000  # for each run. More would dwarf the other results
BOUND_SECONDS = 60.0
EXACT_SECONDS, EXACT_SECONDS_PER_STEP = 10.0, 0.05
COSTLY_SECONDS = 2.0  # of CPU time, spent on a run that then has no exact posterior


def bound(scenario: spf.Scenario, rng: np.random.Generator, limit: float | None) -> Arrays:
    """The posterior Cramér-Rao bound as standard deviations, or the reason why there is none."""
    with time_limit(limit, "the bound"):
        began = time.monotonic()
        try:
            with cpu_limit(BOUND_SECONDS, "it"):
                covariance = cramer_rao(scenario, rng)
        except (spf.NotApplicable, TimedOut) as reason:
            if limit and time.monotonic() - began >= limit:
                raise  # resuming with a longer limit tries again
            return no_bound(Status.NOT_APPLICABLE, str(reason))
    return {"bound_status": np.array(Status.OK, "i1"), "bound_std": _std(covariance)}


class ExactPosteriors:
    """Computes exact posteriors on one worker.

    Recorded measurements are the same in every run, so the last solution is cached. Once the costly
    failures number at least two and outnumber the successes, it stops trying.
    """

    def __init__(self) -> None:
        self._last: dict[Callable, tuple[bytes, tuple[Arrays, str]]] = {}
        self._solved = 0
        self._costly_failures: list[str] = []

    def of(
        self, scenario: spf.Scenario, runs: range, observations: np.ndarray, limit: float | None
    ) -> Arrays:
        """The variables for these runs. A run without a posterior is NaN, and has a reason."""
        arrays: Arrays = {}
        reasons = [""] * len(runs)
        kept = observations[: max(0, KEPT_RUNS - runs.start)]
        for i, measured in enumerate(observations):
            moments, reasons[i] = self._cached(_moments, scenario, measured, limit)
            _store_row(moments, arrays, i, len(runs))
            if moments and i < len(kept):
                _store_row(
                    self._cached(_densities, scenario, measured, limit)[0], arrays, i, len(kept)
                )
        return arrays | ({"posterior_reason": encoded(reasons)} if any(reasons) else {})

    def _cached(
        self, solve: Callable, scenario: spf.Scenario, observations: np.ndarray, limit: float | None
    ) -> tuple[Arrays, str]:
        key = observations.tobytes()
        if solve not in self._last or self._last[solve][0] != key:
            self._last[solve] = key, self._solve(solve, scenario, observations, limit)
        return self._last[solve][1]

    def _solve(
        self, solve: Callable, scenario: spf.Scenario, observations: np.ndarray, limit: float | None
    ) -> tuple[Arrays, str]:
        """The arrays that `solve` gives and an empty text, or no arrays and the reason."""
        if len(self._costly_failures) > max(1, self._solved):
            return {}, f"in earlier runs, {self._costly_failures[-1]}"
        began = time.process_time()
        seconds = EXACT_SECONDS + EXACT_SECONDS_PER_STEP * len(observations)
        try:
            with time_limit(limit, "it"), cpu_limit(seconds, "it"):
                arrays = solve(scenario, observations)
        except (spf.NotApplicable, TimedOut) as reason:
            is_costly = isinstance(reason, TimedOut) or time.process_time() - began > COSTLY_SECONDS
            if is_costly and solve is _moments:
                self._costly_failures.append(str(reason))
            return {}, str(reason)
        if solve is _moments:
            self._solved += 1
        return arrays, ""


def _store_row(solution: Arrays, arrays: Arrays, row: int, rows: int) -> None:
    for name, values in solution.items():
        if name not in arrays:
            arrays[name] = np.full((rows, *values.shape), np.nan)
        arrays[name][row] = values


def _moments(scenario: spf.Scenario, observations: np.ndarray) -> Arrays:
    exact = exact_posterior(scenario.model, observations, scenario.times, scenario.inputs)
    return {
        "posterior_mean": exact.mean,
        "posterior_std": _std(exact.covariance),
        "posterior_log_likelihood": exact.log_likelihood,
    }


def _densities(scenario: spf.Scenario, observations: np.ndarray) -> Arrays:
    densities = exact_densities(scenario.model, observations, scenario.times, scenario.inputs)
    if densities.posterior.size > _MAX_DENSITY_VALUES:
        return {}
    return {
        "density_axis": np.asarray(densities.axes),
        "prior_density": densities.prior,
        "likelihood_density": densities.likelihood,
        "posterior_density": densities.posterior,
    }


def _std(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))


def likelihood_peaks(scenario: spf.Scenario) -> Arrays:
    """The greatest log-likelihood that each step of a recording can have, if its noise is Gaussian.

    A predictive density is an average of shifted noise densities, so it cannot exceed their peak:

        log p(yₖ | y₁, …, yₖ₋₁) ≤ −½ log det(2π R)

    Here R is the noise covariance of the components that are measured at step k. The report uses
    this to catch a filter whose likelihood is not normalised.
    """
    noises = [
        sensor.noise.repeated(sensor.size)
        for sensor in scenario.model.sensors.values()
        if type(sensor) is spf.Sensor and type(sensor.noise) is spf.Gaussian and not sensor.scale
    ]
    if scenario.observations is None or len(noises) < len(scenario.model.sensors):
        return {}
    noise = Blocks(noises).gaussian
    present = ~np.isnan(scenario.observations)
    if scenario.available is not None:
        present = present & scenario.available
    patterns, steps = np.unique(present, axis=0, return_inverse=True)
    peaks = np.zeros(len(patterns))
    for i, pattern in enumerate(patterns):
        if pattern.any():
            measured = noise.marginal(np.flatnonzero(pattern).tolist())
            peaks[i] = measured.log_density(measured.mean[:, None])[0]
    return {"log_likelihood_peak": peaks[steps.ravel()]}
