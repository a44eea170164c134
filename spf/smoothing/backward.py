"""The backward pass: from the state at one step, given all the data, to that at the step before."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import independent_normals, matched
from spf.distributions.protocols import Distribution
from spf.distributions.resampling import shuffled_columns, stratified, systematic
from spf.estimation.errors import FilterError
from spf.estimation.track import Track
from spf.models.transition import Transition
from spf.numerics.angles import wrap_rows
from spf.smoothing.bends import SETTLED
from spf.smoothing.history import History
from spf.smoothing.pairs import step_back
from spf.smoothing.rauch_tung_striebel import Link, straight_link
from spf.smoothing.support import can_be_checked, joined


class Smoothed(NamedTuple):
    state: Distribution  # a Gaussian, or a cloud with a particle for each trajectory
    is_doubted: bool = False


class BackwardPass:
    """It steps by a Gaussian link where the filter has one, or one is true, and else by pairs."""

    def __init__(self, history: History) -> None:
        history.check_whole()
        self.history = history

    def last(self) -> Smoothed:
        """The filter's own density at the last step."""
        return Smoothed(self.history.densities[-1])

    def before(self, step: int, later: Any, rng: np.random.Generator) -> Smoothed:
        """The state before this step, counted from 0, given the `later` state at it."""
        history = self.history
        state, transition = history.density_before(step), history.transition_to(step)
        if transition is None:
            return Smoothed(later)
        if link := self._link(state, transition, later):
            return Smoothed(link.back(later, rng))
        if type(later) is Gaussian:
            later = Cloud(draws_of(later, history.draws, rng))
        states = draws_of(state, history.pairs, rng)
        points, is_doubted = step_back(states, transition.over(state), later.points, rng)
        if not transition.additive and can_be_checked(transition):  # pairs only shift in a line
            projected, is_joined = joined(transition, state, points, later.points, SETTLED)
            points = np.where(is_joined, projected, points)
        return Smoothed(Cloud(points).wrapped(history.model.angles), is_doubted)

    def smoothed(self, track: Track, rng: np.random.Generator) -> Track:
        """The run's track, with each estimate given all the data."""
        estimate, covariance = track.estimate.copy(), track.covariance.copy()
        flags, last = track.flags.copy(), None
        for step, (state, is_doubted) in self._marginals(rng):
            last = last or state
            if state is last and type(state) is not Gaussian:  # the filter knows it better
                estimate[step], covariance[step] = track.estimate[-1], track.covariance[-1]
            else:
                estimate[step], covariance[step] = state.mean, state.cov
            if is_doubted:
                flags[step] |= Flag.SMOOTHING
        wrap_rows(estimate.T, self.history.model.angles)
        if not np.isfinite(estimate.sum() + covariance.sum()):
            raise FilterError("the smoothed estimate is not finite", track=track)
        fallback = track.fallback | (flags != track.flags)
        return replace(
            track, estimate=estimate, covariance=covariance, flags=flags, fallback=fallback
        )

    def _marginals(self, rng: np.random.Generator) -> Iterator[tuple[int, Smoothed]]:
        """From the last step back to the first."""
        if not (steps := len(self.history.times)):
            return
        with smoothing(steps - 1):
            later = self.last()
            if type(later.state) is not Gaussian:
                later = Smoothed(Cloud(draws_of(later.state, self.history.draws, rng)))
        yield steps - 1, later
        for step in range(steps - 1, 0, -1):
            with smoothing(step - 1):
                later = self.before(step, later.state, rng)
            yield step - 1, later

    def _link(
        self, state: Distribution, transition: Transition, later: Distribution
    ) -> Link | None:
        if type(state) is not Gaussian or not transition.has_equations:
            return None
        if link := self.history.filter._link(state, transition):
            return link
        return straight_link(state, transition.over(state), later.gaussian)


@contextmanager
def smoothing(step: int) -> Iterator[None]:
    """Turns a breakdown at this step, counted from 0, into the filter's error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (Breakdown, np.linalg.LinAlgError) as error:
        raise FilterError(f"smoothing step {step + 1}: {error}", step + 1) from error


def draws_of(
    density: Distribution, count: int, rng: np.random.Generator, is_even: bool = True
) -> Array:
    """Equally weighted draws (n, count) in no order. A Gaussian's even ones have its moments."""
    if type(density) is Gaussian:
        normals = independent_normals(density.rank, count, rng)
        return density.from_normal(matched(normals) if is_even else normals)
    if type(density) is GaussianMixture:  # its own draws come in the order of its components
        density = Mixture(density.weights, density.parts)
    if isinstance(density, Cloud):  # even strides would resonate with any order of its own
        scheme = stratified if count < density.count else systematic
        chosen = scheme(density.weights, count, rng)
        return shuffled_columns(density.points, chosen, rng.random(count))
    return density.sample(count, rng)
