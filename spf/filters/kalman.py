"""Filters that carry one Gaussian. They see any noise as its mean and covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spf.belief import Belief
from spf.densities.gaussian import Gaussian
from spf.filters.base import Filter, Generator
from spf.filters.needs import EQUATIONS, SENSOR, Need
from spf.filters.parts.gauss_newton import posterior_mode
from spf.filters.parts.linearization import (
    Linear,
    additive_over,
    as_gaussian,
    condition,
    regressed_error,
    sigma_points,
    tangent_error,
    tangent_prediction,
    unscented_move,
)
from spf.flags import Flag
from spf.measurement import Measurement
from spf.smoothing.history import History
from spf.smoothing.iterated import IteratedPass
from spf.smoothing.link import Link, tangent_link
from spf.transition import Transition


@dataclass(frozen=True, kw_only=True)
class EKF(Filter):
    """Extended Kalman filter: linearises at the mean."""

    @property
    def needs(self) -> Sequence[Need]:
        return [SENSOR, EQUATIONS]

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        return belief.replace(density=tangent_prediction(belief.density, transition))

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        prior = belief.density
        measurement = additive_over(prior, measurement)
        error = self._linearize(prior, measurement)
        density, log_likelihood, nis, is_strained = condition(
            prior, error, measurement.noise.gaussian
        )
        belief = belief.replace(density=density, log_likelihood=log_likelihood, nis=nis)
        return belief.flagged(Flag.ROUNDING) if is_strained else belief

    def _linearize(self, prior: Gaussian, measurement: Measurement) -> Linear:
        return tangent_error(prior, measurement)

    def _link(self, state: Gaussian, transition: Transition) -> Link:
        return tangent_link(state, transition, state.mean)


@dataclass(frozen=True, kw_only=True)
class IEKF(EKF):
    """Iterated extended Kalman filter: linearises the sensor at the posterior's mode.

    Its smoother linearises all the steps along the smoothed trajectory, until that settles.
    """

    iterations: int = 20

    def _linearize(self, prior: Gaussian, measurement: Measurement) -> Linear:
        return tangent_error(
            prior, measurement, posterior_mode(measurement, prior, self.iterations)
        )

    def _backward(self, history: History) -> IteratedPass:
        return IteratedPass(history, self.iterations)


@dataclass(frozen=True, kw_only=True)
class UKF(EKF):
    """Unscented Kalman filter: linearises over sigma points.

    `kappa` is 3 − n by default, and at least 0.
    """

    kappa: float | None = None

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        moved = unscented_move(belief.density, transition.over(belief.density), self.kappa)
        return belief.replace(density=as_gaussian(moved))

    def _linearize(self, prior: Gaussian, measurement: Measurement) -> Linear:
        return regressed_error(prior, measurement, sigma_points(prior.rank, self.kappa))

    def _link(self, state: Gaussian, transition: Transition) -> Link:
        value, slope, scatter = unscented_move(state, transition.over(state), self.kappa)
        return Link.of(state, value, np.concatenate([slope, scatter], axis=1), transition.angles)


@dataclass(frozen=True, kw_only=True)
class CKF(UKF):
    """Cubature Kalman filter (Arasaratnam and Haykin, 2009): 2n points of equal weight."""

    kappa: float | None = field(default=0.0, init=False, repr=False)
