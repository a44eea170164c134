"""Draws of whole trajectories given all the data, each of which the model allows.

Backward simulation gives varied paths, but its adjusted or Gaussian draws may be impossible, so
each step is checked. Where the model does not let that be done, the paths follow a particle
filter's ancestry, in which every step is a real move.
"""

import math
from typing import cast

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.resampling import systematic
from spf.models.model import Model
from spf.models.series import Series
from spf.smoothing.backward import BackwardPass, equal_weight_draws, reporting_breakdowns
from spf.smoothing.backward_simulation import sample_parents
from spf.smoothing.history import ForwardHistory
from spf.smoothing.support import are_allowed, can_be_checked, make_consistent

MIN_POSSIBLE_SHARE = 0.9  # of the paths. Dropping more would bias the rest
MIN_PATHS = 20  # to tell that share by


def needs_ancestry(model: Model, series: Series) -> bool:
    """Whether the prior or the first move already rules out backward simulation."""
    moves = (
        model.transition(model.start, series.times[k], model.prior.mean, series.inputs_at(k))
        for k in np.flatnonzero(series.times > model.start).tolist()
    )
    return model.prior.has_atoms or not can_be_checked(next(moves, None))


def by_backward_simulation(
    backward: BackwardPass, count: int, rng: np.random.Generator
) -> Array | None:
    """Paths (count, steps, n) by backward simulation (Godsill, Doucet and West, 2004).

        xₖ ~ p(xₖ | xₖ₊₁, y₁:ₖ) ∝ p(xₖ₊₁ | xₖ) p(xₖ | y₁:ₖ),  from the last step to the first

    Paths that the model does not allow are dropped. If too many are, the result is None.
    """
    history, steps = backward.history, len(backward.history.times)
    if any(isinstance(each, Cloud) and each.is_integer_valued.any() for each in history.densities):
        return None
    spare = math.ceil(max(count, MIN_PATHS) / MIN_POSSIBLE_SHARE)
    paths, draws = np.empty((spare, steps, history.model.size)), max(spare, history.draws)
    with reporting_breakdowns(steps - 1):
        points = equal_weight_draws(backward.last().state, draws, rng, match_moments=False)
        if not (is_allowed := are_allowed(history, steps - 1, points)).any():
            return None
    points, is_possible = _replace_dropped(points, is_allowed, rng), np.ones(draws, bool)
    for step in reversed(range(steps)):
        paths[:, step] = history.states_at(step, points[:, :spare]).T
        with reporting_breakdowns(max(step - 1, 0)):
            points, is_consistent = _step_back(backward, step, points, rng)
        is_possible &= is_consistent
        if is_possible[:spare].sum() < count:
            return None
        points = _replace_dropped(points, is_possible, rng)  # or they would spoil the regression
    return paths[np.flatnonzero(is_possible)[:count]]


def _step_back(
    backward: BackwardPass, step: int, later: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The states before this step, and whether each is possible and leads to its `later` one.

    If the smoother's own step gives any impossible state, and there is a transition density, all
    are drawn again by that density from among the filter's possible states.
    """
    history = backward.history
    state, transition = history.density_before(step), history.transition_to(step)
    if transition is None:
        return later, are_allowed(history, step - 1, later)
    if not can_be_checked(transition):
        return later, np.zeros(later.shape[1], bool)
    points = cast(Cloud, backward.before(step, Cloud(later), rng).state).points
    points, is_consistent = make_consistent(transition, state, points, later)
    is_possible = is_consistent & are_allowed(history, step - 1, points)
    if is_possible.all() or not transition.has_density:
        return points, is_possible
    states = equal_weight_draws(state, history.forward_draws, rng)
    centres = transition.function(states)
    is_usable = are_allowed(history, step - 1, states) & np.isfinite(centres).all(axis=0)
    if not is_usable.any():
        return points, is_possible
    moved = transition.space.centred(Cloud(centres[:, is_usable]))
    targets = transition.space.near(later, moved.mean[:, None])
    parents, are_near = sample_parents(moved.points, transition.noise, targets, rng)
    if not are_near:
        return points, is_possible
    return make_consistent(transition, state, states[:, is_usable][:, parents], later)


def _replace_dropped(points: Array, is_kept: Array, rng: np.random.Generator) -> Array:
    """The points, with copies of the kept columns in place of the others."""
    if is_kept.all():
        return points
    copies = rng.choice(np.flatnonzero(is_kept), len(is_kept))
    return points[:, np.where(is_kept, np.arange(len(is_kept)), copies)]


def has_ancestry(history: ForwardHistory) -> bool:
    """Whether the filter has recorded the parents of its particles at every move."""
    has_moved = (history.model.dynamics is not None) & (history.times > history.model.start)
    return history.filter._keeps_ancestry and all(
        isinstance(cloud, Cloud) and (cloud.ancestry is not None or not moved)
        for cloud, moved in zip(history.densities, has_moved, strict=True)
    )


def by_ancestry(history: ForwardHistory, count: int, rng: np.random.Generator) -> Array:
    """Paths (count, steps, n) that follow the last particles' ancestors (Kitagawa, 1996).

    A path may go on through any particle in the very same state, which keeps the paths of a
    discrete model from merging.
    """
    paths = np.empty((count, len(history.times), history.model.size))
    clouds = cast(list[Cloud], history.densities)
    chosen = rng.permutation(systematic(clouds[-1].weights, count, rng))
    for step in reversed(range(len(history.times))):
        cloud = clouds[step]
        paths[:, step] = history.states_at(step, cloud.points[:, chosen]).T
        if step and history.model.dynamics and history.times[step] > history.times[step - 1]:
            assert cloud.ancestry is not None
            states = np.vstack([cloud.points, history.modes.get(step, cloud.points[:0])])
            chosen = cloud.ancestry.parents[
                _resample_among_equals(states, cloud.weights, chosen, rng)
            ]
    return paths


def _resample_among_equals(
    states: Array, weights: Array, chosen: Array, rng: np.random.Generator
) -> Array:
    """For each chosen particle, one of those in the same state, drawn by their weights."""
    labels = np.unique(states, axis=1, return_inverse=True)[1].ravel()
    order, totals = np.argsort(labels, kind="stable"), np.bincount(labels, weights)
    shares = (weights / np.where(totals > 0, totals, 1)[labels])[order]
    starts = np.cumsum(totals > 0) - 1.0  # the shares of each state with any weight sum to 1
    found = shares.cumsum().searchsorted(starts[labels[chosen]] + rng.random(len(chosen)))
    found = order.take(found, mode="clip")
    return np.where((labels[found] == labels[chosen]) & (weights[found] > 0), found, chosen)
