"""The unknown u: the whitened state at some past step, and every process noise since."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.protocols import Noise
from spf.estimation.gauss_newton import Fit, Residuals, sensor_residuals
from spf.estimation.linearization import tangent_prediction
from spf.filters.spfx import constants
from spf.filters.spfx.newton import Quadratic
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.linalg import product


class Leg(NamedTuple):
    transition: Transition | None
    measurement: Measurement | None


@dataclass
class Window:
    """The steps since the belief was last summarised, as a function of u.

    u is standard normal, and `origin` turns its first entries into a state. `log_evidence` covers
    the legs filtered so far.
    """

    origin: Noise
    legs: tuple[Leg, ...] = ()
    log_evidence: float = 0.0

    def extended(self, transition: Transition | None, measurement: Measurement | None) -> "Window":
        if (
            transition is not None
            and transition.is_linear
            and not self.legs
            and isinstance(self.origin, Gaussian)
            and isinstance(transition.noise, Gaussian)
        ):  # the prediction is exactly Gaussian, so u need not grow
            return Window(
                tangent_prediction(self.origin, transition), legs=(Leg(None, measurement),)
            )
        return Window(self.origin, (*self.legs, Leg(transition, measurement)), self.log_evidence)

    @cached_property
    def transitions(self) -> list[Transition]:
        return [leg.transition for leg in self.legs if leg.transition]

    @cached_property
    def measurements(self) -> list[Measurement]:
        return [leg.measurement for leg in self.legs if leg.measurement]

    @cached_property
    def size(self) -> int:
        return self.origin.rank + sum(transition.noise.rank for transition in self.transitions)

    @cached_property
    def rows(self) -> int:
        """The number of true residuals. A likelihood's stand-ins for them come after."""
        return sum(len(m.value) for m in self.measurements if m.is_additive)

    @property
    def patch_cost(self) -> int:
        """The derivatives that one patch takes: a Jacobian for each direction of u."""
        return self.size**2 * (self.origin.size + self.rows)

    @property
    def is_affordable(self) -> bool:
        return self.patch_cost <= constants.PATCH_BUDGET

    @property
    def is_additive(self) -> bool:
        return all(measurement.is_additive for measurement in self.measurements)

    @property
    def is_recorded(self) -> bool:
        return all(event.is_recorded for leg in self.legs for event in leg if event)

    @property
    def bends_above(self) -> float:
        """The slope of r from which a bent patch is worth the calls of the model that it takes."""
        if not self.is_additive or any(transition.is_simulated for transition in self.transitions):
            return np.inf
        return constants.STEEP * (1 if self.is_recorded else constants.DEAR_CALL)

    def frozen(self) -> "Window":
        """With its last leg safe to walk again, as the others are."""
        transition, measurement = self.legs[-1]
        last = Leg(transition and transition.frozen(), measurement and measurement.frozen())
        return replace(self, legs=(*self.legs[:-1], last))

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior of u would be Gaussian if the residuals were linear."""
        return all(m.is_additive and isinstance(m.noise, Gaussian) for m in self.measurements)

    @property
    def is_linear(self) -> bool:
        """Whether the state is linear in u."""
        noises = [self.origin, *(transition.noise for transition in self.transitions)]
        return all(isinstance(noise, Gaussian) for noise in noises) and all(
            transition.is_linear for transition in self.transitions
        )

    @property
    def prior(self) -> Gaussian:
        return Gaussian.standard(self.size)

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        """The present states, and log π: the prior times the exact likelihood."""
        states, measured = self._walk(u)
        log_target = standard_log_density(u)
        for measurement, then in zip(self.measurements, measured, strict=True):
            log_target += measurement.log_likelihood(then)
        return states, log_target

    def log_likelihood(self, u: Array) -> Array:
        pairs = zip(self.measurements, self._walk(u)[1], strict=True)
        return np.sum([measurement.log_likelihood(then) for measurement, then in pairs], axis=0)

    def residuals(self, u: Array) -> Array:
        """r(u): every measurement's error in standard normal units, if all are additive."""
        pairs = zip(self.measurements, self._walk(u)[1], strict=True)
        return np.concatenate([m.noise.residuals(m.errors_at(then))[0] for m, then in pairs])

    @property
    def fit(self) -> Residuals:
        """`linearize` for scouts, by a shorter way for one Gaussian measurement of a Gaussian."""
        if (
            len(self.legs) == 1
            and not self.transitions
            and self.is_gaussian
            and isinstance(self.origin, Gaussian)
        ):
            return sensor_residuals(self.measurements[0], self.origin)
        return lambda u: self.linearize(u).packed()

    def linearize(self, u: Array) -> Fit:
        """r(u), and its Jacobians (N, rows, size)."""
        used = self.origin.rank
        states = self.origin.from_normal(u[:used])
        slopes = partial(_chained, None, self.origin.jacobian(u[:used]), None)
        residuals, jacobians, quadratics = [], [], []
        for transition, measurement in self.legs:
            if transition is not None:
                noise, own = transition.noise, slice(used, used + transition.noise.rank)
                states, by_state, by_noise = transition.linearize(states, noise.from_normal(u[own]))
                pushes, used = (by_noise, noise.jacobian(u[own])), own.stop
                slopes = partial(_chained, by_state, slopes(), pushes)
            if measurement is not None and not measurement.is_additive:
                quadratics.append(Quadratic.of(measurement, states, self._in_all_of_u(slopes())))
            elif measurement is not None:
                predicted, by_state = measurement.linearize(states)
                residual, by_error = measurement.noise.residuals(measurement.errors(predicted))
                residuals.append(residual)
                jacobians.append(self._in_all_of_u(slopes(-by_error, by_state)))
        excess: Array | float = 0.0
        if quadratics:
            residual, jacobian, excess = Quadratic(
                *(np.sum(terms, axis=0) for terms in zip(*quadratics, strict=True))
            ).as_fit()
            residuals.append(residual)
            jacobians.append(jacobian)
        if len(residuals) == 1:
            return Fit(residuals[0], jacobians[0], excess)
        return Fit(np.concatenate(residuals), np.concatenate(jacobians, axis=1), excess)

    def _in_all_of_u(self, slopes: Array) -> Array:
        """With zeros for the noises that come later."""
        if (known := slopes.shape[-1]) == self.size:
            return slopes
        padded = np.zeros((*slopes.shape[:-1], self.size))
        padded[..., :known] = slopes
        return padded

    def _walk(self, u: Array) -> tuple[Array, list[Array]]:
        """The present states, and those at each measurement."""
        used = self.origin.rank
        states, measured = self.origin.from_normal(u[:used]), []
        for transition, measurement in self.legs:
            if transition is not None:
                own = slice(used, used + transition.noise.rank)
                states, used = transition(states, transition.noise.from_normal(u[own])), own.stop
            if measurement is not None:
                measured.append(states)
        return states, measured


def _chained(
    by_state: Array | None, earlier: Array, pushes: tuple[Array, Array] | None, *left: Array
) -> Array:
    """The product of `left` and the states' slopes in u. A sensor's few rows make it cheap."""
    first = [product(*left)] if left else []
    if by_state is None or pushes is None:
        return product(*first, earlier)
    return np.concatenate([product(*first, by_state, earlier), product(*first, *pushes)], axis=2)
