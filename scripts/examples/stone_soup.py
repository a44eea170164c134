"""Another library's filter in a study: Stone Soup's unscented Kalman filter.

To run it:

    pip install stonesoup
    spf run filters=[spf2,ukf,soup] filters.soup.path=scripts/examples/stone_soup.py
"""

from dataclasses import dataclass

import numpy as np
from stonesoup.predictor.kalman import UnscentedKalmanPredictor
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import UnscentedKalmanUpdater

import spf


@dataclass(frozen=True, kw_only=True)
class StoneSoupUKF(spf.Filter):
    """Stone Soup's unscented Kalman filter, given one step of the study's model at a time."""

    alpha: float = 0.5

    def start(self, model, rng):
        if model.dynamics and not model.dynamics.additive:
            raise spf.NotApplicable("Stone Soup's unscented filter needs additive process noise")
        return super().start(model, rng)

    def predict(self, belief, transition, rng):
        noise = transition.noise.gaussian

        def move(points):
            moved = spf.Cloud(transition(points, noise.mean[:, None]))
            return moved.wrapped(transition.angles).points  # on one side of ±π, to be averaged

        predictor = UnscentedKalmanPredictor(SoupModel(move, noise), alpha=self.alpha)
        return belief.replace(density=from_soup(predictor.predict(to_soup(belief))))

    def update(self, belief, measurement, rng):
        noise = measurement.noise.gaussian

        def error(points):  # y − h(x) is what is "measured", as it has its angles wrapped already
            errors = spf.Cloud(measurement.errors(measurement.function(points)))
            return errors.wrapped(measurement.angles).points

        updater = UnscentedKalmanUpdater(SoupModel(error, noise), alpha=self.alpha)
        hypothesis = SingleHypothesis(to_soup(belief), Detection(noise.mean))
        posterior = updater.update(hypothesis)
        expected, seen = from_soup(hypothesis.measurement_prediction), noise.mean[:, None]
        return belief.replace(
            density=from_soup(posterior),
            log_likelihood=expected.log_density(seen).item(),
            nis=np.sum(expected.whiten(seen) ** 2),
        )


class SoupModel:
    """All that Stone Soup's filter asks of a transition or measurement model."""

    def __init__(self, function, noise):
        self.apply, self.noise, self.ndim_state = function, noise, noise.size

    def function(self, state, noise=False, **_):
        return StateVectors(self.apply(np.array(state.state_vector, dtype=float)))

    def covar(self, **_):
        return self.noise.cov


def to_soup(belief):
    return GaussianState(belief.estimate, belief.covariance)


def from_soup(state):
    try:
        return spf.Gaussian(np.ravel(state.mean), (state.covar + state.covar.T) / 2)
    except ValueError as error:  # this run is marked as failed, and the study goes on
        raise spf.FilterError(str(error)) from error
