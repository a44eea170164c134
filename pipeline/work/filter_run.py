"""Runs one filter on one realization, and measures the CPU time that is the filter's own."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import spf
from pipeline.store.schema import Status
from pipeline.system.time_limit import TimedOut, time_limit
from pipeline.work.smoothing import RunSmoother
from spf.base.timing import working_seconds
from spf.filters.run import run_steps
from spf.models.series import Series, inputs_keyword

WARM_UP_SECONDS = 0.2
WARM_UP_STEPS = 2  # at least, as the first step is often unlike the rest
SAMPLE_SECONDS = 0.02  # of a compiled filter's time step by step
_BACKGROUND_SHARE = 0.25  # other threads that work less than this are Ray's, not the filter's

Watch = Callable[[spf.Belief], None]


class RunOutcome(NamedTuple):
    """How a run ended. The `track` of a filter that failed holds the steps before that."""

    status: Status
    reason: str
    track: spf.Track | None = None
    seconds: float = np.nan
    smoother: RunSmoother | None = None


class _Enough(BaseException):
    """Cuts a run short. It is not an Exception, so a filter's `except Exception` lets it by."""


def run_filter(
    filter: spf.Filter,
    scenario: spf.Scenario,
    observations: np.ndarray,
    limit: float | None,
    rng: np.random.Generator,
    watch: Watch,
    smoother: RunSmoother | None = None,
    may_compile: bool = False,
) -> RunOutcome:
    """Filter the observations, and smooth them if there is a smoother, within `limit` seconds.

    With `may_compile`, the `watch` must be a `BeliefWatcher`.
    """
    status, reason = Status.OK, ""
    track: spf.Track | None
    if smoother:
        watch = partial(_call_both, watch, smoother)
    scenario.model.tracer.notices.forget_errors()
    began, elsewhere = working_seconds(), _other_threads_seconds()
    try:
        with time_limit(limit, "the filter"):
            run = _run_compiled if may_compile else _run_watched
            track = run(filter, scenario, observations, rng, watch)
            if smoother:
                smoother.finish(track, rng)
    except spf.FilterError as error:
        status, reason, track = Status.FAILED, str(error), error.track
    except spf.NotApplicable as error:
        return RunOutcome(Status.NOT_APPLICABLE, str(error))
    except TimedOut as error:
        return RunOutcome(Status.TIMED_OUT, str(error))
    seconds, elsewhere = working_seconds() - began, _other_threads_seconds() - elsewhere
    if elsewhere > _BACKGROUND_SHARE * seconds:
        seconds += elsewhere
    if smoother:
        seconds -= smoother.seconds
        smoother.history = None  # it is large, and the task keeps every run's outcome
    return RunOutcome(status, reason, track, seconds, smoother)


def _run_watched(
    filter: spf.Filter, scenario: spf.Scenario, observations: np.ndarray, rng: Any, watch: Watch
) -> spf.Track:
    inputs = inputs_keyword(scenario.inputs, filter.run)
    return filter.run(scenario.model, observations, scenario.times, rng, watch=watch, **inputs)


def _run_compiled(
    filter: spf.Filter, scenario: spf.Scenario, observations: np.ndarray, rng: Any, watcher: Any
) -> spf.Track:
    series = Series(observations, scenario.times, scenario.inputs)
    compiled = filter._compiled_run(scenario.model, series)
    if compiled and compiled.method.is_random and watcher.row:
        compiled.history = watcher.of_particles
    return run_steps(filter, scenario.model, series, rng, watcher.between_compiled_steps, compiled)


def warm_up(run: Callable[[Watch], object]) -> None:
    """Begin a run and discard it, so that no timed run pays for imports and cold caches."""
    steps, began = 0, 0.0

    def watch(_: spf.Belief) -> None:
        nonlocal steps, began
        steps += 1
        began = began or time.thread_time()
        if steps >= WARM_UP_STEPS and time.thread_time() - began > WARM_UP_SECONDS:
            raise _Enough

    with suppress(_Enough):
        run(watch)


def stepwise_seconds(run: Callable[[Watch], RunOutcome], steps: int) -> float:
    """What a run of so many `steps` takes under a watch, from a sample of them. NaN if it fails."""
    taken, began = 0, working_seconds()

    def watch(_: spf.Belief) -> None:
        nonlocal taken
        taken += 1
        if taken % 8 == 0 and working_seconds() - began > SAMPLE_SECONDS:
            raise _Enough

    with suppress(_Enough):
        while True:
            before = taken
            run(watch)
            if taken == before:
                return np.nan
    return (working_seconds() - began) * steps / taken


def _call_both(first: Watch, second: Watch, belief: spf.Belief) -> None:
    first(belief)
    second(belief)


def _other_threads_seconds() -> float:
    return time.process_time() - time.thread_time()
