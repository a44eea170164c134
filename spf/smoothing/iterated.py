"""The iterated Kalman smoother: Gauss and Newton's method on the whole trajectory (Bell, 1994)."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spf.arrays import Array
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian
from spf.errors import Breakdown
from spf.filters.parts.linearization import additive_over, condition, tangent_error, tangent_move
from spf.measurement import Measurement
from spf.model import Model
from spf.smoothing.history import History, Row
from spf.smoothing.link import THINNEST, Link, tangent_link
from spf.transition import Transition

SETTLED = 0.03  # a pass's largest shift, in standard deviations. The next would be far smaller
SETBACKS = 3  # passes that do not close in and shift by over 1σ, as on a track that is lost

Leg = tuple[Transition | None, Measurement | None]


def iterated_way_back(
    history: History, passes: int, count: int | None, rng: np.random.Generator
) -> Iterator[Row]:
    """A pass that does not close in shortens the stride.

    The most settled pass is kept, and its steps that are not settled are doubted.
    """
    model, filtered = history.model, [history.model.prior.gaussian, *history.densities]
    steps = range(len(history.times))
    legs = [(history.transition_to(step), history.measurement_at(step)) for step in steps]
    links = [
        None if move is None else tangent_link(state, move, state.mean)
        for (move, _), state in zip(legs, filtered[:-1], strict=True)
    ]
    states = list(_back(filtered[-1], links, rng))
    path, moves = _moments(states)[0], np.zeros((len(states), model.size))
    stride, before, shifts, setbacks = 1.0, np.inf, np.full(len(states), np.inf), 0
    for _ in range(passes):
        tried = path + stride * moves
        try:
            last, tried_links = _filtered(model, legs, tried)
            tried_states = list(_back(last, tried_links, rng))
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
    found = _back(Cloud(states[0].sample(count, rng)), links, rng) if count else states
    return map(Row, found, ~(shifts[:0:-1] <= SETTLED))


def _moments(states: Sequence[Gaussian]) -> Array:
    """The means and the standard deviations, from the start on."""
    return np.array([(state.mean, state.std) for state in states[::-1]]).swapaxes(0, 1)


def _back(later: Any, links: Sequence[Link | None], rng: np.random.Generator) -> Iterator[Any]:
    """From the last step to the start."""
    yield later
    for link in reversed(links):
        yield (later := later if link is None else link.back(later, rng))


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
