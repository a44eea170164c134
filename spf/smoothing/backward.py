"""The backward pass: from the state at one step, given all the data, to that at the step before."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import independent_normals, moment_matched
from spf.distributions.protocols import Distribution
from spf.distributions.resampling import shuffled_columns, stratified, systematic
from spf.estimation.errors import FilterError
from spf.estimation.track import Track
from spf.geometry import charts
from spf.models.transition import Transition
from spf.smoothing.history import MIN_DRAWS, ForwardHistory
from spf.smoothing.rauch_tung_striebel import RTSStep, nearly_linear_step, step_without_noise
from spf.smoothing.regression import SHIFT_TOLERANCE, regression_step
from spf.smoothing.support import can_be_checked, make_consistent


class Smoothed(NamedTuple):
    """The state at one step, given all the data."""

    state: Distribution  # a Gaussian, or a cloud with a particle for each trajectory
    is_flagged: bool = False  # whether the method's own test says that it may be inaccurate


class BackwardPass:
    """The backward recursion of a fixed-interval smoother (Kitagawa, 1987).

    It starts from the filter's density at the last step, and goes back by

        p(xₖ | all y) = ∫ p(xₖ | xₖ₊₁, y₁:ₖ) p(xₖ₊₁ | all y) dxₖ₊₁
        p(xₖ | xₖ₊₁, y₁:ₖ) ∝ p(xₖ₊₁ | xₖ) p(xₖ | y₁:ₖ)

    A Gaussian belief takes the Rauch-Tung-Striebel step, if the filter linearises the dynamics
    itself or if they are nearly linear there. Any other step is taken with samples, by
    `regression_step`.
    """

    def __init__(self, history: ForwardHistory) -> None:
        history.check_complete()
        self.history = history

    def last(self) -> Smoothed:
        """The state at the last step, which is the filter's own density."""
        return Smoothed(self.history.densities[-1])

    def before(self, step: int, later: Distribution, rng: np.random.Generator) -> Smoothed:
        """The smoothed state before this step, counted from 0, given the `later` one at it."""
        history = self.history
        state, transition = history.density_before(step), history.transition_to(step)
        if transition is None:
            return Smoothed(later)
        if rts := self._gaussian_step(state, transition, later):
            return Smoothed(rts.apply(later, rng))
        if type(later) is Gaussian:
            later = Cloud(equal_weight_draws(later, history.draws, rng))
        count = history.forward_draws
        if transition.additive:
            count = max(int(count / transition.function.relative_cost), MIN_DRAWS)
        states, targets = equal_weight_draws(state, count, rng), cast(Cloud, later).points
        points, is_flagged = regression_step(states, transition.over(state), targets, rng)
        if not transition.additive and can_be_checked(transition):  # the regression is only linear
            projected, is_consistent = make_consistent(
                transition, state, points, targets, SHIFT_TOLERANCE
            )
            points = np.where(is_consistent, projected, points)
        return Smoothed(transition.space.centred(Cloud(points)), is_flagged)

    def smoothed(self, track: Track, rng: np.random.Generator) -> Track:
        """The run's track, with each estimate given all the data."""
        estimate, covariance = track.estimate.copy(), track.covariance.copy()
        flags, last, space = track.flags.copy(), None, self.history.model.space
        for step, (state, is_flagged) in self._marginals(estimate, covariance, rng):
            last = last or state
            if state is last and type(state) is not Gaussian:  # spare it the draws' error
                estimate[step], covariance[step] = track.estimate[-1], track.covariance[-1]
            else:
                shown = charts.recentred(space, state, self.history.centres[step])
                estimate[step], covariance[step] = shown.mean, shown.cov
            if is_flagged:
                flags[step] |= Flag.SMOOTHING
        estimate = space.in_chart.normalised(estimate.T).T
        if not np.isfinite(estimate.sum() + covariance.sum()):
            raise FilterError("the smoothed estimate is not finite", track=track)
        fallback = track.fallback | (flags != track.flags)
        return replace(
            track, estimate=estimate, covariance=covariance, flags=flags, fallback=fallback
        )

    def _marginals(
        self, estimate: Array, covariance: Array, rng: np.random.Generator
    ) -> Iterator[tuple[int, Smoothed]]:
        """Each step and its smoothed state, from the last, but for those of `_go_back`."""
        if not (steps := len(self.history.times)):
            return
        with reporting_breakdowns(steps - 1):
            later = self._as_end(self.last(), rng)
        yield (step := steps - 1), later
        while step:
            reached, later = self._go_back(step, later, estimate, covariance)
            if reached < step:
                yield (step := reached), later
            if not step:
                break
            with reporting_breakdowns(step - 1):
                if self.history.is_lost[step - 1]:
                    later = self._as_end(Smoothed(self.history.densities[step - 1], True), rng)
                else:
                    later = self.before(step, later.state, rng)
            yield (step := step - 1), later

    def _go_back(
        self, step: int, later: Smoothed, estimate: Array, covariance: Array
    ) -> tuple[int, Smoothed]:
        """A subclass may take many steps at once, and write their moments. It returns its last."""
        return step, later

    def _as_end(self, end: Smoothed, rng: np.random.Generator) -> Smoothed:
        """A filtered density in a form that the pass can start from: a Gaussian, or draws."""
        if type(end.state) is Gaussian:
            return end
        return end._replace(state=Cloud(equal_weight_draws(end.state, self.history.draws, rng)))

    def _gaussian_step(
        self, state: Distribution, transition: Transition, later: Distribution
    ) -> RTSStep | None:
        """The Rauch-Tung-Striebel step from the filtered `state`, or None if it does not apply."""
        if not transition.has_equations:
            return None
        if type(state) is not Gaussian:
            return step_without_noise(state.gaussian, transition, later.gaussian)
        if rts := self.history.filter._rts_step(state, transition):
            return rts
        return nearly_linear_step(state, transition.over(state), later.gaussian)


@contextmanager
def reporting_breakdowns(step: int) -> Iterator[None]:
    """Turn a numerical breakdown at this step, counted from 0, into a `FilterError`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (Breakdown, np.linalg.LinAlgError) as error:
        raise FilterError(f"smoothing step {step + 1}: {error}", step + 1) from error


def equal_weight_draws(
    density: Distribution, count: int, rng: np.random.Generator, match_moments: bool = True
) -> Array:
    """Equally weighted draws (n, count), in random order.

    With `match_moments`, the draws of a Gaussian have exactly its mean and covariance.
    """
    if type(density) is Gaussian:
        normals = independent_normals(density.rank, count, rng)
        return density.from_normal(moment_matched(normals) if match_moments else normals)
    if type(density) is GaussianMixture:  # its own draws come in the order of its components
        density = Mixture(density.weights, density.parts)
    if isinstance(density, Cloud):  # systematic thinning could alias with the particles' order
        scheme = stratified if count < density.count else systematic
        chosen = scheme(density.weights, count, rng)
        return shuffled_columns(density.points, chosen, rng.random(count))
    return density.sample(count, rng)
