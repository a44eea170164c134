"""Measurements that arrive late, out of sequence.

The steps since the measurement's time are filtered again, with it in its place. That is exact for
any filter, unlike a retrodiction (Bar-Shalom, 2002). Each step draws from a random stream of its
own, so even a particle filter gives the very belief that it would have given in order.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.estimation.belief import Belief


class Arrival(NamedTuple):
    """What one step is given."""

    observation: Array
    time: float
    inputs: Array | None


Advance = Callable[[Belief, Arrival, np.random.Generator], Belief]


class RecentSteps(NamedTuple):
    """The `arrivals` of the last `delay`, in order of time, and the belief before each."""

    delay: float
    seed: int
    arrivals: tuple[Arrival, ...] = ()
    beliefs: tuple[Belief, ...] = ()

    def step(self, belief: Belief, arrival: Arrival, advance: Advance) -> Belief:
        """The belief after one more arrival. A late one leaves it at its own time."""
        if not arrival.time < belief.time:
            return self._filtered(belief, [arrival], advance)
        earliest = max(belief.time - self.delay, self.beliefs[0].time if self.beliefs else np.inf)
        if arrival.time < earliest - 4 * np.spacing(abs(belief.time) + self.delay):
            raise InputError(
                f"a measurement of time {arrival.time:.15g} comes too late, at {belief.time:.15g}: "
                f"it must be within the model's `delay`, {self.delay:g}, and not before the start"
            )
        first, arrivals = self._with_inserted(arrival)
        earlier = self._replace(arrivals=self.arrivals[:first], beliefs=self.beliefs[:first])
        again = earlier._filtered(self.beliefs[first], self.arrivals[first:], advance)
        if not np.array_equal(again.estimate, belief.estimate):
            raise InputError(
                "a late measurement needs the recent steps again, but they no longer give this "
                "belief. Give any control as one of the model's `inputs`, and do not change a "
                "variable that the model reads, or the belief, between steps"
            )
        return earlier._filtered(self.beliefs[first], arrivals, advance)

    def _with_inserted(self, late: Arrival) -> tuple[int, list[Arrival]]:
        """The first step that changes, and the arrivals from there on.

        The late one fills the blanks of a step at its time, or else splits the interval that it
        falls in. Either way it has that interval's inputs, and its own only where those are blank.
        """
        times = [each.time for each in self.arrivals]
        first, last = bisect_left(times, late.time), bisect_right(times, late.time)
        holding = self.arrivals[first]
        if holding.inputs is not None:
            given = holding.inputs if late.inputs is None else late.inputs
            late = late._replace(inputs=np.where(np.isnan(holding.inputs), given, holding.inputs))
        is_scan = late.observation.ndim > 1
        if first < last and not is_scan and np.isnan(holding.observation + late.observation).all():
            both = late._replace(observation=np.fmax(holding.observation, late.observation))
            return first, [both, *self.arrivals[first + 1 :]]
        return last, [late, *self.arrivals[last:]]

    def _filtered(self, belief: Belief, arrivals: Sequence[Arrival], advance: Advance) -> Belief:
        beliefs = list(self.beliefs)
        for arrival in arrivals:
            beliefs.append(belief.replace(recent=None))
            belief = advance(beliefs[-1], arrival, np.random.default_rng([self.seed, belief.step]))
        arrivals = (*self.arrivals, *arrivals)
        horizon = belief.time - self.delay
        first = max(bisect_left(arrivals, horizon, key=lambda each: each.time) - 1, 0)
        recent = self._replace(arrivals=arrivals[first:], beliefs=tuple(beliefs[first:]))
        return belief.replace(recent=recent)
