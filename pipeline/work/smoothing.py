"""Smooths a run beside its filtering, which keeps the bits that it has without."""

from dataclasses import dataclass, field

import numpy as np

import spf
from pipeline.store.schema import REASON_BYTES, SMOOTHED, encoded
from pipeline.store.shard import Arrays
from pipeline.work.scoring import nees
from spf.base.timing import working_seconds
from spf.smoothing.history import History


@dataclass
class Smoother:
    """Of one run. It watches the filter, and then `finish` goes back."""

    chosen: spf.Filter
    scenario: spf.Scenario
    observations: np.ndarray
    track: spf.Track | None = None
    reason: str = ""
    seconds: float = 0.0
    history: History | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if type(self.chosen).smooth is spf.Filter.smooth:
            model, times = self.scenario.model, self.scenario.times
            self.history = History(self.chosen, model, self.observations, times)

    def __call__(self, belief: spf.Belief) -> None:
        if self.history is not None:
            began = working_seconds()
            self.history(belief)
            self.seconds += working_seconds() - began

    def finish(self, filtered: spf.Track, rng: np.random.Generator) -> None:
        began, model, times = working_seconds(), self.scenario.model, self.scenario.times
        try:
            if self.history is None:  # the filter has a smoother of its own
                self.track = self.chosen.smooth(model, self.observations, times, rng)
            else:
                self.track = self.chosen._backward(self.history).smoothed(filtered, rng)
        except (spf.FilterError, spf.NotApplicable) as error:
            self.reason = str(error)
        self.seconds += working_seconds() - began


def blank_results(cells: int, runs: int, steps: int, size: int) -> Arrays:
    sizes = {"run": runs, "step": steps, "state": size}
    return {
        name: np.full(
            (cells, *(sizes[dim] for dim in variable.dims if dim in sizes)),
            {"f": np.nan, "i": 0, "S": b""}[variable.dtype[0]],
            f"S{REASON_BYTES}" if variable.is_text else variable.dtype,
        )
        for name, variable in SMOOTHED.items()
    }


def record(smoother: Smoother, row: int, rows: Arrays, rank: int) -> None:
    """After the filter's own results."""
    rows["smoothed_reason"][row] = encoded(smoother.reason)
    if (track := smoother.track) is not None:
        model, truth = smoother.scenario.model, rows["truth"][row]
        with np.errstate(invalid="ignore"):
            rows["smoothed_estimate"][row], rows["smoothed_std"][row] = track.estimate, track.std
        scored = nees(model, truth, track.estimate, track.covariance, rank)
        rows["smoothed_nees"][row], rows["smoothed_nees_freedom"][row] = scored
        rows["smoothed_flags"][row] = track.flags | rows["flags"][row]
        rows["smoothed_seconds"][row] = rows["seconds"][row] + smoother.seconds
