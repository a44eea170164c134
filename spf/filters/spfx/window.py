"""The last few steps as one function of u, the standard normal numbers that decide them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.protocols import Noise
from spf.estimation.gauss_newton import LinearizedResiduals, ResidualFunction, sensor_residuals
from spf.estimation.kalman import predict_linearized
from spf.filters.spfx import constants
from spf.filters.spfx.newton import LikelihoodExpansion
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.linalg import product


class WindowStep(NamedTuple):
    transition: Transition | None
    measurement: Measurement | None


@dataclass
class Window:
    """The steps since the belief last had a closed form, which is `initial`.

    The unknown u = (u₀, u₁, …) is standard normal. Its first block gives the initial state, and
    each later block the process noise of one move. The unnormalised posterior is

        π(u) = N(u; 0, I) Πₖ p(yₖ | xₖ(u)),        x₀ = x₀(u₀),  xₖ = f(xₖ₋₁, vₖ(uₖ))

    `log_evidence` is log ∫ π for the steps that have been filtered so far.
    """

    initial: Noise
    steps: tuple[WindowStep, ...] = ()
    log_evidence: float = 0.0

    def extended(self, transition: Transition | None, measurement: Measurement | None) -> "Window":
        if (
            transition is not None
            and transition.is_linear
            and not self.steps
            and isinstance(self.initial, Gaussian)
            and isinstance(transition.noise, Gaussian)
        ):  # the prediction is exactly Gaussian, so u need not grow
            prediction = predict_linearized(self.initial, transition)
            return Window(prediction, (WindowStep(None, measurement),))
        steps = (*self.steps, WindowStep(transition, measurement))
        return Window(self.initial, steps, self.log_evidence)

    def frozen(self) -> "Window":
        """The window with its last step made safe to evaluate later, as the others already are."""
        transition, measurement = self.steps[-1]
        last = WindowStep(transition and transition.frozen(), measurement and measurement.frozen())
        return replace(self, steps=(*self.steps[:-1], last))

    @cached_property
    def transitions(self) -> list[Transition]:
        return [step.transition for step in self.steps if step.transition]

    @cached_property
    def measurements(self) -> list[Measurement]:
        return [step.measurement for step in self.steps if step.measurement]

    @cached_property
    def size(self) -> int:
        """The length of u."""
        return self.initial.rank + sum(transition.noise.rank for transition in self.transitions)

    @cached_property
    def residual_count(self) -> int:
        """The length of r(u). `linearize` adds `size` rows if a measurement has no residual."""
        return sum(len(m.value) for m in self.measurements if m.is_additive)

    @property
    def prior(self) -> Gaussian:
        return Gaussian.standard(self.size)

    @property
    def derivative_count(self) -> int:
        """The cost of one local proposal, which takes a Jacobian for each direction of u."""
        return self.size**2 * (self.initial.size + self.residual_count)

    @property
    def is_affordable(self) -> bool:
        return self.derivative_count <= constants.MAX_DERIVATIVES

    @property
    def is_additive(self) -> bool:
        """Whether the noise of every measurement is added to it, so that it has residuals."""
        return all(measurement.is_additive for measurement in self.measurements)

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior of u would be Gaussian if the residuals were linear."""
        return all(m.is_additive and isinstance(m.noise, Gaussian) for m in self.measurements)

    @property
    def is_linear(self) -> bool:
        """Whether the state is linear in u."""
        return isinstance(self.initial, Gaussian) and all(
            isinstance(move.noise, Gaussian) and move.is_linear for move in self.transitions
        )

    @property
    def is_recorded(self) -> bool:
        """Whether evaluating it never calls the user's code."""
        return all(event.is_recorded for step in self.steps for event in step if event)

    @property
    def steep_slope(self) -> float:
        """The slope of r above which shearing a proposal is worth its calls of the model."""
        if not self.is_additive or any(transition.is_simulated for transition in self.transitions):
            return np.inf
        return constants.STEEP * (1 if self.is_recorded else constants.COSTLY_CALL)

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        """The present states, and log π(u)."""
        states, measured = self._propagate(u)
        log_target = standard_log_density(u)
        for measurement, x in measured:
            log_target += measurement.log_likelihood(x)
        return states, log_target

    def log_likelihood(self, u: Array) -> Array:
        return np.sum([m.log_likelihood(x) for m, x in self._propagate(u)[1]], axis=0)

    def residuals(self, u: Array) -> Array:
        """r(u): the errors of all the measurements in standard normal units, if `is_additive`."""
        measured = self._propagate(u)[1]
        return np.concatenate([m.noise.residuals(m.errors_at(x))[0] for m, x in measured])

    @property
    def least_squares(self) -> ResidualFunction:
        """`linearize` as `solve_least_squares` takes it, with a fast form for one update."""
        is_one_update = len(self.steps) == 1 and not self.transitions
        if is_one_update and self.is_gaussian and isinstance(self.initial, Gaussian):
            return sensor_residuals(self.measurements[0], self.initial)
        return lambda u: self.linearize(u).packed()

    def linearize(self, u: Array) -> LinearizedResiduals:
        """r(u) and its Jacobians (N, rows, size), by the chain rule through the moves."""
        used = self.initial.rank
        states = self.initial.from_normal(u[:used])
        dx_du = _StateJacobian(self.initial.jacobian(u[:used]))
        residuals, jacobians, expansions = [], [], []
        for transition, measurement in self.steps:
            if transition is not None:
                noise = transition.noise
                normals, used = u[used : used + noise.rank], used + noise.rank
                states, df_dx, df_dv = transition.linearize(states, noise.from_normal(normals))
                dx_du = _StateJacobian(dx_du.times(), (df_dx, df_dv, noise.jacobian(normals)))
            if measurement is None:
                continue
            if measurement.is_additive:
                predicted, dh_dx = measurement.linearize(states)
                residual, dr_de = measurement.noise.residuals(measurement.errors(predicted))
                residuals.append(residual)
                jacobians.append(self._padded(dx_du.times(-dr_de, dh_dx)))
            else:
                jacobian = self._padded(dx_du.times())
                expansions.append(LikelihoodExpansion.of(measurement, states, jacobian))
        excess: Array | float = 0.0
        if expansions:
            residual, jacobian, excess = LikelihoodExpansion.sum(expansions).as_least_squares()
            residuals.append(residual)
            jacobians.append(jacobian)
        if len(residuals) == 1:
            return LinearizedResiduals(residuals[0], jacobians[0], excess)
        return LinearizedResiduals(
            np.concatenate(residuals), np.concatenate(jacobians, axis=1), excess
        )

    def _padded(self, jacobians: Array) -> Array:
        """Add columns of zeros for the noises of later moves."""
        columns = jacobians.shape[-1]
        if columns == self.size:
            return jacobians
        padded = np.zeros((*jacobians.shape[:-1], self.size))
        padded[..., :columns] = jacobians
        return padded

    def _propagate(self, u: Array) -> tuple[Array, list[tuple[Measurement, Array]]]:
        """The present states, and each measurement with the states at its time."""
        used = self.initial.rank
        states, measured = self.initial.from_normal(u[:used]), []
        for transition, measurement in self.steps:
            if transition is not None:
                noise = transition.noise
                normals, used = u[used : used + noise.rank], used + noise.rank
                states = transition(states, noise.from_normal(normals))
            if measurement is not None:
                measured.append((measurement, states))
        return states, measured


class _StateJacobian(NamedTuple):
    """∂x/∂u = [∂f/∂x · earlier,  ∂f/∂v · ∂v/∂u], kept as its factors.

    Multiplying from the left is far cheaper, as a sensor has few rows.
    """

    earlier: Array
    move: tuple[Array, Array, Array] | None = None  # ∂f/∂x, ∂f/∂v and ∂v/∂u of the last move

    def times(self, *left: Array) -> Array:
        """The product of the matrices `left`, if any, and ∂x/∂u."""
        first = [product(*left)] if left else []
        if self.move is None:
            return product(*first, self.earlier)
        df_dx, df_dv, dv_du = self.move
        blocks = product(*first, df_dx, self.earlier), product(*first, df_dv, dv_du)
        return np.concatenate(blocks, axis=2)
