"""Filters that carry one Gaussian. They see any noise as its mean and covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spf.base.flags import Flag
from spf.distributions.gaussian import Gaussian
from spf.estimation.belief import Belief
from spf.estimation.gauss_newton import posterior_mode
from spf.estimation.linearization import (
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
from spf.filters.base import Filter, Generator
from spf.filters.needs import EQUATIONS, SENSOR, Need
from spf.filters.presentation import BLACK, GREY, JAZWINSKI_1970, ORANGE, PINK, Presentation
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.smoothing.history import History
from spf.smoothing.iterated import IteratedPass
from spf.smoothing.rauch_tung_striebel import Link, tangent_link


@dataclass(frozen=True, kw_only=True)
class EKF(Filter):
    """Extended Kalman filter: linearises at the mean."""

    _presentation = Presentation("EKF", GREY, "s", "-.", JAZWINSKI_1970)

    @property
    def needs(self) -> Sequence[Need]:
        return [SENSOR, EQUATIONS]

    def predict(self, belief: Belief[Gaussian], transition: Transition, rng: Generator) -> Belief:
        return belief.replace(density=tangent_prediction(belief.density, transition))

    def update(self, belief: Belief[Gaussian], measurement: Measurement, rng: Generator) -> Belief:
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

    _presentation = Presentation("IEKF", BLACK, "P", "-.", JAZWINSKI_1970)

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

    _presentation = Presentation(
        "UKF",
        ORANGE,
        "D",
        "-.",
        source="S. J. Julier and J. K. Uhlmann, Unscented filtering and nonlinear estimation, "
        "Proceedings of the IEEE 92(3), 2004.",
    )

    kappa: float | None = None

    def predict(self, belief: Belief[Gaussian], transition: Transition, rng: Generator) -> Belief:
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

    _presentation = Presentation(
        "CKF",
        PINK,
        "D",
        "-.",
        source="I. Arasaratnam and S. Haykin, Cubature Kalman filters, IEEE Transactions on "
        "Automatic Control 54(6), 2009.",
    )

    kappa: float | None = field(default=0.0, init=False, repr=False)
