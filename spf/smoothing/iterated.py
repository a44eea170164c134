"""The iterated Kalman smoother: Gauss and Newton's method on the whole trajectory (Bell, 1994)."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.estimation.linearization import additive_over, condition, tangent_error, tangent_move
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.smoothing.backward import BackwardPass, Smoothed, smoothing
from spf.smoothing.history import History
from spf.smoothing.rauch_tung_striebel import THINNEST, Link, tangent_link

SETTLED = 0.03  # a pass's largest shift, in standard deviations. The next would be far smaller
SETBACKS = 3  # passes that do not close in and shift by over 1σ, as on a track that is lost

Leg = tuple[Transition | None, Measurement | None]


class IteratedPass(BackwardPass):
    """The backward pass of the model's tangents along the most probable trajectory."""

    def __init__(self, history: History, passes: int) -> None:
        super().__init__(history)
        with smoothing(len(history.times) - 1):
            self._last, self._links, self._doubts = _settled(history, passes)

    def last(self) -> Smoothed:
        return Smoothed(self._last, self._doubts[-1])

    def before(self, step: int, later: Any, rng: np.random.Generator) -> Smoothed:
        link = self._links[step]
        return Smoothed(link.back(later, rng) if link else later, self._doubts[step])


def _settled(history: History, passes: int) -> tuple[Gaussian, list[Link | None], Array]:
    """The most settled pass: its last state, its links, and which states have not settled.

    A pass that does not close in shortens the stride.
    """
    model = history.model
    filtered = [model.prior.gaussian, *cast(list[Gaussian], history.densities)]
    steps = range(len(history.times))
    legs = [(history.transition_to(step), history.measurement_at(step)) for step in steps]
    links = [
        None if move is None else tangent_link(state, move, state.mean)
        for (move, _), state in zip(legs, filtered[:-1], strict=True)
    ]
    states = list(_back(filtered[-1], links))
    path, moves = _moments(states)[0], np.zeros((len(states), model.size))
    stride, before, shifts, setbacks = 1.0, np.inf, np.full(len(states), np.inf), 0
    for _ in range(passes):
        tried = path + stride * moves
        try:
            last, tried_links = _filtered(model, legs, tried)
            tried_states = list(_back(last, tried_links))
        except Breakdown:  # the path has left the model's domain
            stride /= 4
            continue
        means, stds = _moments(tried_states)
        path, moves = tried, model.difference(means.T, tried.T).T
        misses = (abs(moves) / (stds + THINNEST / SETTLED * abs(path) + 1e-300)).max(axis=1)
        setbacks += (largest := misses.max()) > max(1.0, 0.9 * shifts.max())
        if largest < shifts.max():
            states, links, shifts = tried_states, tried_links, misses
        if largest <= SETTLED or setbacks == SETBACKS:
            break
        stride, before = min(1.0, 1.5 * stride) if largest < 0.9 * before else stride / 2, largest
    return states[0], links, ~(shifts <= SETTLED)


def _moments(states: Sequence[Gaussian]) -> Array:
    """The means and the standard deviations, from the start on."""
    return np.array([(state.mean, state.std) for state in states[::-1]]).swapaxes(0, 1)


def _back(later: Gaussian, links: Sequence[Link | None]) -> Iterator[Gaussian]:
    """From the last step to the start."""
    yield later
    for link in reversed(links):
        yield (later := later if link is None else link.gaussian(later))


def _filtered(model: Model, legs: Sequence[Leg], path: Array) -> tuple[Gaussian, list[Link | None]]:
    """The Kalman filter of the tangents along the path."""
    state, links = model.prior.gaussian, list[Link | None]()
    for (transition, measurement), before, now in zip(legs, path[:-1], path[1:], strict=True):
        links.append(None)
        if transition is not None:
            predicted, slope = tangent_move(state, transition, _near(model, before, state))
            links[-1], state = Link.of(state, predicted.mean, slope, model.angles), predicted
        if measurement is not None:
            now = _near(model, now, state)
            measurement = additive_over(Gaussian.from_factor(now, state.factor), measurement)
            error = tangent_error(state, measurement, base=now)
            state = condition(state, error, measurement.noise.gaussian).density
    return state, links


def _near(model: Model, point: Array, state: Gaussian) -> Array:
    """With its angles on the same turn as the state's."""
    return state.mean + model.difference(point, state.mean) if model.angles else point
