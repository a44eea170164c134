"""A posterior as a function of u, the standard normal numbers that decide the state."""

from dataclasses import dataclass, replace

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.protocols import Density, Noise
from spf.estimation.gauss_newton import LinearizedResiduals, ResidualFunction, sensor_residuals
from spf.estimation.kalman import predict_linearized
from spf.estimation.spot_check import SpotCheck
from spf.filters.spfx.newton import LikelihoodExpansion
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.linalg import product


@dataclass
class Window:
    """A density in closed form, then at most one move, and then measurements of the new state.

    The unknown u = (u₀, u₁) is standard normal. Its first block gives the `initial` state, and its
    second the process noise. The unnormalised posterior is

        π(u) = N(u; 0, I) Πₖ p(yₖ | x(u)),        x(u) = f(x₀(u₀), v(u₁))

    `log_evidence` is log ∫ π without the last measurement.
    """

    initial: Noise
    transition: Transition | None = None
    measurements: tuple[Measurement, ...] = ()
    log_evidence: float = 0.0
    spot_check: SpotCheck | None = None  # of a kept window that calls the user's code

    @classmethod
    def of(
        cls, initial: Noise, transition: Transition | None, measurement: Measurement
    ) -> "Window":
        """The window of one step. A linear move of a Gaussian is made at once, to keep u short."""
        is_linear = transition is not None and transition.is_linear
        if transition and is_linear and type(initial) is type(transition.noise) is Gaussian:
            initial, transition = predict_linearized(initial.gaussian, transition), None
        return cls(initial, transition, (measurement,))

    def kept(self, log_likelihood: float, posterior: Density) -> "Window":
        """The window for later steps, by when the variables of the user's code may differ."""
        *earlier, last = self.measurements
        window = Window(
            self.initial, None, (*earlier, last.frozen()), self.log_evidence + log_likelihood
        )
        if not window.is_recorded:
            window.spot_check = SpotCheck.of(window._log_likelihoods, posterior)
        return window

    def extended(self, measurement: Measurement) -> "Window":
        return replace(self, measurements=(*self.measurements, measurement))

    @property
    def is_unchanged(self) -> bool:
        """Whether the user's code still returns what it did when the window was kept."""
        return self.spot_check is None or self.spot_check.agrees(self._log_likelihoods)

    @cached_property
    def size(self) -> int:
        """The length of u."""
        return self.initial.rank + (self.transition.noise.rank if self.transition else 0)

    @cached_property
    def residual_count(self) -> int:
        """The length of r(u). `linearize` adds `size` rows if a measurement has no residual."""
        return sum(len(m.value) for m in self.measurements if m.is_additive)

    @property
    def derivative_count(self) -> int:
        """The cost of one local proposal, which takes a Jacobian for each direction of u."""
        return self.size**2 * (self.initial.size + self.residual_count)

    @property
    def is_additive(self) -> bool:
        """Whether the noise of every measurement is added to it, so that it has residuals."""
        return all(measurement.is_additive for measurement in self.measurements)

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior would be Gaussian if the model were linear."""
        if not self.is_additive:
            return False
        noises = [event.noise for event in (self.transition, *self.measurements) if event]
        return all(type(noise) is Gaussian for noise in (self.initial, *noises))

    @property
    def is_recorded(self) -> bool:
        """Whether evaluating it never calls the user's code."""
        return all(event.is_recorded for event in (self.transition, *self.measurements) if event)

    def states(self, u: Array) -> Array:
        """The states x(u)."""
        rank, move = self.initial.rank, self.transition
        states = self.initial.from_normal(u[:rank])
        return move(states, move.noise.from_normal(u[rank:])) if move else states

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        """The states x(u), and log π(u)."""
        states = self.states(u)
        return states, sum(self._log_likelihoods(states), standard_log_density(u))

    def log_likelihood(self, u: Array) -> Array:
        return np.sum(self._log_likelihoods(self.states(u)), axis=0)

    def residuals(self, u: Array) -> Array:
        """r(u): the errors of all the measurements in standard normal units, if `is_additive`."""
        x = self.states(u)
        return np.concatenate([m.noise.residuals(m.errors_at(x))[0] for m in self.measurements])

    @property
    def least_squares(self) -> ResidualFunction:
        """`linearize` as `solve_least_squares` takes it, with a fast form for one update."""
        if len(self.measurements) == 1 and not self.transition and self.is_gaussian:
            return sensor_residuals(self.measurements[0], self.initial.gaussian)
        return lambda u: self.linearize(u).packed()

    def linearize(self, u: Array) -> LinearizedResiduals:
        """r(u) and its Jacobians (N, rows, size), by the chain rule through the move."""
        rank, move = self.initial.rank, self.transition
        states, dx_du = self.initial.from_normal(u[:rank]), self.initial.jacobian(u[:rank])
        if move is not None:
            states, df_dx, df_dv = move.linearize(states, move.noise.from_normal(u[rank:]))
            blocks = product(df_dx, dx_du), product(df_dv, move.noise.jacobian(u[rank:]))
            dx_du = np.concatenate(blocks, axis=2)
        residuals, jacobians, expansions = [], [], []
        for measurement in self.measurements:
            if measurement.is_additive:
                predicted, dh_dx = measurement.linearize(states)
                residual, dr_de = measurement.noise.residuals(measurement.errors(predicted))
                residuals.append(residual)
                jacobians.append(product(-dr_de, dh_dx, dx_du))
            else:
                expansions.append(LikelihoodExpansion.of(measurement, states, dx_du))
        excess: Array | float = 0.0
        if expansions:
            residual, jacobian, excess = LikelihoodExpansion.sum(expansions).as_least_squares()
            residuals.append(residual)
            jacobians.append(jacobian)
        return LinearizedResiduals(
            np.concatenate(residuals), np.concatenate(jacobians, axis=1), excess
        )

    def _log_likelihoods(self, states: Array) -> list[Array]:
        return [measurement.log_likelihood(states) for measurement in self.measurements]
