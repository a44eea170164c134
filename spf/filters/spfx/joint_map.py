"""One move and one measurement, as the function that a bank's kernels pass through."""

from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.distributions.protocols import Noise
from spf.filters.spfx import choices, constants, second_order
from spf.jit import LANES
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.angles import periods
from spf.numerics.linalg import product


def suits_a_bank(transition: Transition | None, measurement: Measurement | None) -> bool:
    """Whether the step has equations, and noises that can be pieced together from Gaussians."""
    if transition and (transition.is_simulated or not _is_pieced(transition.noise)):
        return False
    return measurement is None or (measurement.is_additive and _is_pieced(measurement.noise))


def _is_pieced(noise: Noise) -> bool:
    return type(noise) is Gaussian or bool(gaussian_mixtures(noise))


@dataclass
class Passage:
    """Its input is the old state and the process noise or, if the move is linear, the new state."""

    transition: Transition | None
    measurement: Measurement | None
    size: int
    angles: tuple[int, ...]

    def __post_init__(self) -> None:
        move, reading = self.transition, self.measurement
        self.bent = move if move and not move.is_linear else None
        self.seen = len(reading.value) if reading else 0
        self.turns = reading.periods if reading else np.zeros(0)  # the readings' periods
        self.noises: list[list[GaussianMixture]] = [
            gaussian_mixtures(e.noise) if e else [] for e in (move, reading)
        ]
        self.is_mixed = any(map(choices.is_mixed, self.noises))

    def most_kernels(self, particles: int) -> int:
        events = [event for event in (self.transition, self.measurement) if event]
        is_dear = any(event.function.is_costly or not event.is_recorded for event in events)
        count = constants.most_kernels(particles, self.unknowns, self.seen, is_dear)
        count = max(count, LANES) if self.is_mixed else count
        # Rows whose length is a power of two would all share one set of the cache.
        return count if count % 64 else count - LANES

    @cached_property
    def unknowns(self) -> int:
        return self.size + (self.bent.noise.rank if self.bent else 0)

    def inputs(self, states: Gaussians, pushes: Gaussians) -> Gaussians:
        """From the old states, and the process noise of each."""
        joined, move = states.augmented(pushes), self.transition
        if move is None or self.bent:
            return joined
        _, by_state, by_noise = move.linearize(states.means[:, :1])
        factors = product(
            np.hstack([by_state[0], by_noise[0]]), joined.factors.reshape(len(joined.means), -1)
        )
        return Gaussians(
            move(states.means, pushes.means), factors.reshape(self.size, -1, joined.count)
        ).triangular()

    def states(self, points: Array) -> Array:
        return self.bent(points[: self.size], points[self.size :]) if self.bent else points

    def fit(self, frame: Gaussians, guess: Gaussians) -> second_order.Quadrics:
        """Of the readings and then the new state."""
        if not self.bent:
            return second_order.fit(self._readings, self.turns, frame, guess).then(frame)

        def both(points: Array) -> Array:
            return np.concatenate([self._readings(states := self.states(points)), states])

        return second_order.fit(
            both, np.concatenate([self.turns, periods(self.size, self.angles)]), frame, guess
        )

    def _readings(self, states: Array) -> Array:
        return self.measurement.function(states) if self.measurement else states[:0]
