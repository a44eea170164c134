"""Smooths a run for `smooth=true`, without changing any bit of its filtered results."""

from dataclasses import dataclass, field

import numpy as np

import spf
from pipeline.store.schema import encoded
from pipeline.store.shard import Arrays
from pipeline.work.nees import nees
from spf.base.timing import working_seconds
from spf.models.series import Series, inputs_keyword
from spf.smoothing.history import ForwardHistory


@dataclass
class RunSmoother:
    """The smoother of one run.

    It is called with each belief of the forward pass, and `finish` then makes the backward pass.
    That sets `track`, or else `reason`. `seconds` is the CPU time that smoothing has added.
    """

    filter: spf.Filter
    scenario: spf.Scenario
    observations: np.ndarray
    track: spf.Track | None = None
    reason: str = ""
    seconds: float = 0.0
    history: ForwardHistory | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if type(self.filter).smooth is spf.Filter.smooth:
            series = Series(self.observations, self.scenario.times, self.scenario.inputs)
            self.history = ForwardHistory(self.filter, self.scenario.model, series)

    def __call__(self, belief: spf.Belief) -> None:
        if self.history is not None:
            began = working_seconds()
            self.history(belief)
            self.seconds += working_seconds() - began

    def finish(self, filtered: spf.Track, rng: np.random.Generator) -> None:
        began, model, times = working_seconds(), self.scenario.model, self.scenario.times
        try:
            if self.history is None:  # the filter has a smoother of its own
                inputs = inputs_keyword(self.scenario.inputs, self.filter.smooth)
                self.track = self.filter.smooth(model, self.observations, times, rng, **inputs)
            else:
                self.track = self.filter._backward(self.history).smoothed(filtered, rng)
        except (spf.FilterError, spf.NotApplicable) as error:
            self.reason = str(error)
        self.seconds += working_seconds() - began


def record(smoother: RunSmoother, row: int, rows: Arrays, rank: int) -> None:
    """Store a smoothed run in a cell's `rows`, which must hold the filter's own results already."""
    rows["smoothed_reason"][row] = encoded(smoother.reason)
    if (track := smoother.track) is not None:
        model, truth = smoother.scenario.model, rows["truth"][row]
        with np.errstate(invalid="ignore"):
            rows["smoothed_estimate"][row], rows["smoothed_std"][row] = track.estimate, track.std
        scored = nees(model, truth, track.estimate, track.covariance, rank)
        rows["smoothed_nees"][row], rows["smoothed_nees_freedom"][row] = scored
        if track.mode_names:
            rows["smoothed_modes"][row] = track.modes
        rows["smoothed_flags"][row] = track.flags | rows["flags"][row]
        rows["smoothed_seconds"][row] = rows["seconds"][row] + smoother.seconds
