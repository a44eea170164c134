"""What the stations should have measured, roughly, from the prior or from a first fit."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.estimation.errors import FilterError
from spf.estimation.kalman import predict_linearized
from spf.filters.moving_horizon import MHE
from spf.models.model import Model
from spf.models.sensor import Sensor
from spf.orbits.dynamics import OrbitDynamics
from spf.orbits.schedule import TrackingSchedule

SIGMAS = 4.0
PRIOR_SLACK, FIT_SLACK = 0.2, 0.03  # of a value, for errors that a covariance does not cover


class Predictions(NamedTuple):
    """Each observation's `expected` value, and its `margin` of four standard deviations.

    Both are NaN where there is no prediction. `slack` is the least tolerance, as a share of the
    value.
    """

    expected: Array
    margin: Array
    slack: float

    @property
    def tolerance(self) -> Array:
        """How far a measurement may be from its expected value."""
        return np.maximum(self.margin, self.slack * abs(self.expected))


@dataclass(frozen=True)
class OrbitPredictor:
    """Predicts observations. Each method predicts at least those at the given `rows`."""

    prior: Gaussian  # at the epoch
    start: Gaussian  # the same, carried back to any earlier measurement
    dynamics: OrbitDynamics
    sensors: Mapping[str, Sensor]
    schedule: TrackingSchedule

    def from_prior(self, rows: Array) -> Predictions:
        return self._predictions(self._propagated(self._steps(rows)), PRIOR_SLACK)

    def from_fit(self, rows: Array, values: Array) -> Predictions:
        """Predict from the orbit that least squares fits to the `values` that are not NaN."""
        return self._predictions(self._smoothed(self._steps(rows), values), FIT_SLACK)

    def _steps(self, rows: Array) -> list[int]:
        return np.unique(np.take(self.schedule.indices[0], rows)).tolist()

    def _propagated(self, steps: list[int]) -> Iterator[tuple[int, Gaussian]]:
        """The prior at each of these steps, propagated from the epoch in both directions."""
        times = self.schedule.times.tolist()
        reached = dict.fromkeys([False, True], (0.0, self.prior))
        for step in sorted(steps, key=lambda step: abs(times[step])):
            time = times[step]
            before, state = reached[time > 0]
            state = predict_linearized(state, self.dynamics.between(before, time, state.mean))
            reached[time > 0] = time, state
            yield step, state

    def _smoothed(self, steps: list[int], values: Array) -> Iterator[tuple[int, Gaussian]]:
        model = Model(self.start, self.sensors, self.dynamics, start=min(self.schedule.times[0], 0))
        with warnings.catch_warnings(action="ignore"):
            track = MHE().smooth(model, self.schedule.table(values), self.schedule.times, 0)
        for step in steps:
            yield step, Gaussian(track.estimate[step], track.covariance[step])

    @np.errstate(all="ignore")
    def _predictions(self, states: Iterator[tuple[int, Gaussian]], slack: float) -> Predictions:
        """Measure each state, and points at its margin, as range is nonlinear in a wide prior."""
        expected, margin = (self.schedule.table(np.nan) for _ in range(2))
        with suppress(Breakdown, FilterError):  # the remaining predictions stay NaN
            for step, state in states:
                offsets = SIGMAS * np.hstack([0 * state.mean[:, None], state.factor, -state.factor])
                points, time = state.mean[:, None] + offsets, self.schedule.times[step].item()
                rows = [row for s in self.sensors.values() for row in s.measure(points, time)]
                values = np.array(np.broadcast_arrays(*rows))
                changes = np.maximum(*np.hsplit(abs(values[:, 1:] - values[:, :1]), 2))
                expected[step] = values[:, 0]
                margin[step] = np.linalg.norm(changes, axis=1)
        margin = np.hypot(
            margin, SIGMAS * np.concatenate([s.noise.std for s in self.sensors.values()])
        )
        return Predictions(expected[self.schedule.indices], margin[self.schedule.indices], slack)
