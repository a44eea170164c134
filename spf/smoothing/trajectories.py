"""Draws of the whole trajectory, each of which the model allows.

Backward simulation (Godsill, Doucet and West, 2004) gives varied paths, but its shifted or Gaussian
draws may be impossible, so each step is checked. Where the model does not let that be done, the
paths follow a particle filter's ancestry (Kitagawa, 1996), whose every step is a real move.
"""

import math
from typing import cast

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.resampling import systematic
from spf.models.model import Model
from spf.numerics.angles import wrap_rows
from spf.smoothing.backward import BackwardPass, draws_of, smoothing
from spf.smoothing.backward_simulation import weighed_parents
from spf.smoothing.history import History
from spf.smoothing.support import are_allowed, can_be_checked, joined

FEWEST_POSSIBLE = 0.9  # of the paths. Dropping more would bias the rest
FEWEST_PATHS = 20  # to tell that share by


def needs_ancestry(model: Model, times: Array) -> bool:
    """Whether the prior or the first move already rules out backward simulation."""
    moves = (model.transition(model.start, t, model.prior.mean) for t in times[times > model.start])
    return model.prior.has_atoms or not can_be_checked(next(moves, None))


def by_backward_simulation(
    backward: BackwardPass, count: int, rng: np.random.Generator
) -> Array | None:
    """(count, steps, n), or None if too many of the paths are impossible."""
    history, steps = backward.history, len(backward.history.times)
    if any(isinstance(each, Cloud) and each.is_whole.any() for each in history.densities):
        return None
    spare = math.ceil(max(count, FEWEST_PATHS) / FEWEST_POSSIBLE)
    paths, draws = np.empty((spare, steps, history.model.size)), max(spare, history.draws)
    with smoothing(steps - 1):
        points = draws_of(backward.last().state, draws, rng, is_even=False)
        if not (is_allowed := are_allowed(history, steps - 1, points)).any():
            return None
    points, is_possible = _replaced(points, is_allowed, rng), np.ones(draws, bool)
    for step in reversed(range(steps)):
        paths[:, step] = points[:, :spare].T
        with smoothing(max(step - 1, 0)):
            points, is_joined = _step_back(backward, step, points, rng)
        is_possible &= is_joined
        if is_possible[:spare].sum() < count:
            return None
        points = _replaced(points, is_possible, rng)  # so that the others' regressions hold
    paths = paths[np.flatnonzero(is_possible)[:count]]
    return wrap_rows(paths.T, history.model.angles).T


def _step_back(
    backward: BackwardPass, step: int, later: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The states before this step, and whether each is possible and leads to its `later` one.

    If the smoother's own step gives any that is not, and the move has a density, they are drawn by
    that density from among the filter's possible states.
    """
    history = backward.history
    state, transition = history.density_before(step), history.transition_to(step)
    if transition is None:
        return later, are_allowed(history, step - 1, later)
    if not can_be_checked(transition):
        return later, np.zeros(later.shape[1], bool)
    points = cast(Cloud, backward.before(step, Cloud(later), rng).state).points
    points, is_joined = joined(transition, state, points, later)
    is_possible = is_joined & are_allowed(history, step - 1, points)
    if is_possible.all() or not transition.has_density:
        return points, is_possible
    states = draws_of(state, history.pairs, rng)
    centres = transition.function(states)
    is_usable = are_allowed(history, step - 1, states) & np.isfinite(centres).all(axis=0)
    if not is_usable.any():
        return points, is_possible
    moved = Cloud(centres[:, is_usable]).wrapped(transition.angles)
    targets = moved.mean[:, None] + history.model.difference(later, moved.mean[:, None])
    parents, are_near = weighed_parents(moved.points, transition.noise, targets, rng)
    if not are_near:
        return points, is_possible
    return joined(transition, state, states[:, is_usable][:, parents], later)


def _replaced(points: Array, is_kept: Array, rng: np.random.Generator) -> Array:
    """With copies of the kept columns in place of the others."""
    if is_kept.all():
        return points
    copies = rng.choice(np.flatnonzero(is_kept), len(is_kept))
    return points[:, np.where(is_kept, np.arange(len(is_kept)), copies)]


def has_ancestry(history: History) -> bool:
    """Whether the filter has recorded the parents of its particles at every move."""
    has_moved = (history.model.dynamics is not None) & (history.times > history.model.start)
    return history.filter._keeps_ancestry and all(
        isinstance(cloud, Cloud) and (cloud.ancestry is not None or not moved)
        for cloud, moved in zip(history.densities, has_moved, strict=True)
    )


def by_ancestry(history: History, count: int, rng: np.random.Generator) -> Array:
    """(count, steps, n), back along the parents of the last step's particles.

    A path may go on through any particle in the very same state, which keeps the paths of a
    discrete model from merging.
    """
    paths = np.empty((count, len(history.times), history.model.size))
    clouds = cast(list[Cloud], history.densities)
    chosen = rng.permutation(systematic(clouds[-1].weights, count, rng))
    for step in reversed(range(len(history.times))):
        cloud = clouds[step]
        paths[:, step] = cloud.points[:, chosen].T
        if step and history.model.dynamics and history.times[step] > history.times[step - 1]:
            assert cloud.ancestry is not None
            chosen = cloud.ancestry.parents[_equals(cloud, chosen, rng)]
    return wrap_rows(paths.T, history.model.angles).T


def _equals(cloud: Cloud, chosen: Array, rng: np.random.Generator) -> Array:
    """For each chosen particle, one of those in the same state, drawn by their weights."""
    kinds = np.unique(cloud.points, axis=1, return_inverse=True)[1].ravel()
    order, totals = np.argsort(kinds, kind="stable"), np.bincount(kinds, cloud.weights)
    shares = (cloud.weights / np.where(totals > 0, totals, 1)[kinds])[order]
    starts = np.cumsum(totals > 0) - 1.0  # each kind that has any weight has shares that sum to 1
    found = shares.cumsum().searchsorted(starts[kinds[chosen]] + rng.random(len(chosen)))
    found = order.take(found, mode="clip")
    return np.where((kinds[found] == kinds[chosen]) & (cloud.weights[found] > 0), found, chosen)
