"""Drives the compiled loop from Python, over as many steps as it will take."""

from typing import Any

import numpy as np

from spf.base.flags import Flag
from spf.compiled.equations import NotCompiled
from spf.compiled.loop import CompiledFilter, Rows, Variant, forward_loop
from spf.compiled.plan import Sizes, numbers_of, plan_for
from spf.compiled.symbolic import DURATION, END
from spf.estimation.belief import Belief
from spf.estimation.track import Track
from spf.models.model import Model
from spf.models.series import Series

STRETCH = 4096  # the most steps in a call, since a call that stops early is made again
MAX_PAUSE = 64  # steps
_ROUNDING = int(Flag.ROUNDING)  # the one cause of a fallback that the loop knows


class CompiledRun:
    """A filter's run on a `series`, or else `NotCompiled`. It may hold several runs in a row.

    A `history` is given the belief of each step. `flags` holds all that the loop has set so far.
    """

    def __init__(
        self, filter: Any, method: type[CompiledFilter], model: Model, series: Series
    ) -> None:
        if model.sensors.cluttered:
            raise NotCompiled("a scan in Clutter has any number of detections")
        if model.modes and not method.serves_modes:
            raise NotCompiled(f"{type(filter).__name__} carries modes in Python")
        method.check(filter, model, None)
        self.filter, self.method, self.model = filter, method, model
        self.numbers = numbers_of(model, series)
        if not method.updates:
            is_taken = np.isnan(series.observations).all(axis=1) & (self.numbers[:, DURATION] > 0)
            if not is_taken.any():
                raise NotCompiled(f"the updates of {type(filter).__name__} are written in Python")
            self._left = np.append(np.flatnonzero(~is_taken), len(is_taken))
        self.plan = plan_for(model, self.numbers, method.derivatives(filter))
        method.check(filter, model, self.plan)
        self.history: Any = None
        self.flags, self.steps = 0, len(series.times)
        self._pause = self._retry_at = 0
        self._rows: Rows | None = None

    def advance(
        self, belief: Belief, track: Track, first: int, stop: int, rng: np.random.Generator
    ) -> tuple[int, Belief]:
        """Fill the track from the row `first`, up to `stop` or a step that is not an ordinary one.

        It returns the row that it has reached and, unless that is `stop`, the belief before it.
        """
        last = stop if self.method.updates else self._left.item(self._left.searchsorted(first))
        while self._retry_at <= first < last and (state := self.method.state_of(self, belief, rng)):
            end = min(first + STRETCH, last)
            drawn = rng.bit_generator.state if self.method.is_random else None
            reached, divergence = self._stretch(state, belief, track, first, end)
            if reached == stop:
                return stop, belief
            if reached < end:
                track.innovation[reached] = track.innovation_std[reached] = np.nan
                if drawn is not None:
                    rng.bit_generator.state = drawn
                # Where every step is unusual, as if a covariance is singular, try less and less.
                self._pause = min(2 * self._pause + 1, MAX_PAUSE) if reached == first else 0
                self._retry_at = reached + self._pause + (reached > first)
                if reached == first:
                    break
                state = self.method.state_of(self, belief, rng)
                _, divergence = self._stretch(state, belief, track, first, reached)
            time, step = self.numbers[reached - 1, END].item(), belief.step + reached - first
            after = belief.replace(time=time, step=step, divergence=divergence)
            first, belief = reached, self.method.with_state(self, after, state)
        return first, belief

    def all_runs(self, prior: Belief, track: Track, rng: np.random.Generator) -> list[int]:
        """Fill the track with a Kalman filter's runs, and list those that met an unusual step."""
        first, stop, left = 0, len(self.numbers), []
        while first < stop:
            state = self.method.state_of(self, prior, rng)
            if (reached := self._stretch(state, prior, track, first, stop)[0]) == stop:
                break
            left.append(reached // self.steps)
            first = (left[-1] + 1) * self.steps
        return left

    def variant(self, density: Any) -> Variant:
        """The loop that goes on from this density. A long run of a small model gets its own."""
        sizes, method = self.plan.sizes, self.method
        is_own = len(self.numbers) >= method.long_run and sizes.operations <= method.max_unrolled
        if not (is_own and getattr(density, "rank", sizes.states) == sizes.states):
            sizes = Sizes()
        return Variant(method, self.plan.interpreter, bool(self.model.rotations), sizes)

    def _stretch(
        self, state: Any, belief: Belief, track: Track, first: int, stop: int
    ) -> tuple[int, float]:
        if self._rows is None:
            columns = [getattr(track, name) for name in Rows._fields[:-1]]
            self._rows = Rows._make([*columns, np.zeros(len(track.times), np.longlong)])
        key = self.method, getattr(belief.density, "rank", 0)
        if not (loop := self.plan.loops.get(key)):
            loop = self.plan.loops[key] = forward_loop(self.variant(belief.density))
        reached, divergence, flags = loop(
            state,
            self.plan.equations,
            self._rows,
            self.numbers,
            first,
            stop,
            self.steps,
            belief.divergence,
        )
        if self.method.scouts:
            track.scouted[first:reached] = self.plan.equations.measurement_kinds[first:reached] >= 0
        if flags:
            self.flags |= flags
            track.flags[first:reached] = self._rows.flags[first:reached]
            if flags & _ROUNDING:
                track.fallback[first:reached] = track.flags[first:reached] & _ROUNDING
        return reached, divergence
