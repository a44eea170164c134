"""The iterated extended Kalman smoother."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Distribution
from spf.estimation.kalman import (
    KalmanUpdate,
    kalman_update,
    linearize_error,
    linearize_move,
    with_additive_noise,
)
from spf.geometry.space import Space
from spf.models.measurement import Measurement
from spf.models.transition import ExplicitTransition, Transition
from spf.numerics.linalg import product
from spf.smoothing.backward import BackwardPass, Smoothed, reporting_breakdowns
from spf.smoothing.history import ForwardHistory
from spf.smoothing.rauch_tung_striebel import MIN_RELATIVE_STD, RTSStep, linearized_rts_step

TOLERANCE = 0.03  # standard deviations, of an iteration's largest change. The next is far smaller
MAX_STALLS = 3  # iterations that move by over 1σ and do not converge, as on a lost track

Step = tuple[Transition | None, Measurement | None]


class Iterate(NamedTuple):
    """The smoother's result for one linearisation of the model."""

    states: list[Gaussian]  # from the model's start to the last step
    rts_steps: list[RTSStep | None]
    noises: Array  # (steps, q): the means of the whitened process noise, if there is room for them
    filtered: Sequence[Gaussian] = ()  # as `states`, given only the data so far
    update: KalmanUpdate | None = None  # the last


class IteratedPass(BackwardPass):
    """The iterated extended Kalman smoother (Bell, 1994), which finds the most probable path.

    For dynamics xₖ = f(xₖ₋₁, vₖ) with vₖ ~ N(0, Q), it minimises over x₀ and the noises

        (x₀ − m₀)ᵀ P₀⁻¹ (x₀ − m₀) + Σₖ vₖᵀ Q⁻¹ vₖ + Σₖ (yₖ − h(xₖ))ᵀ R⁻¹ (yₖ − h(xₖ))

    Each Gauss-Newton iteration is a Kalman smoother of the model, linearised about the path of the
    iteration before. Noise that is not additive is part of that path. With G = ∂f/∂v, its smoothed
    mean is Q Gᵀ (P⁻)⁻¹ (xˢ − x⁻). The step size is halved whenever an iteration fails to converge,
    and a state that has not converged at the end is flagged.
    """

    def __init__(self, history: ForwardHistory, iterations: int) -> None:
        super().__init__(history)
        with reporting_breakdowns(len(history.times) - 1):
            self._best, self._unconverged = _gauss_newton(history, iterations)

    def last(self) -> Smoothed:
        return Smoothed(self._best.states[-1], self._unconverged[-1])

    def before(self, step: int, later: Distribution, rng: np.random.Generator) -> Smoothed:
        rts = self._best.rts_steps[step]
        return Smoothed(rts.apply(later, rng) if rts else later, self._unconverged[step])


def _gauss_newton(history: ForwardHistory, iterations: int) -> tuple[Iterate, Array]:
    """The iterate that changed least, and which of its states have not converged."""
    model = history.model
    steps = [
        (history.transition_to(k), history.measurement_at(k)) for k in range(len(history.times))
    ]
    best = _extended_smoother(history, steps)
    path, noises = np.array([state.mean for state in best.states]), best.noises
    path_change, noise_change = np.zeros(path.shape), np.zeros(noises.shape)
    best_changes, previous = np.full(len(path), np.inf), np.inf
    step_size, stalls = 1.0, 0
    for _ in range(iterations):
        trial = path + step_size * path_change, noises + step_size * noise_change
        try:
            iterate = linearized_smoother(model.prior.gaussian, model.space.in_chart, steps, *trial)
        except Breakdown:  # the path has left the model's domain
            step_size /= 4
            continue
        path, noises = trial
        means, stds = np.array([(state.mean, state.std) for state in iterate.states]).swapaxes(0, 1)
        path_change, noise_change = (
            model.space.in_chart.minus(means.T, path.T).T,
            iterate.noises - noises,
        )
        scales = stds + MIN_RELATIVE_STD / TOLERANCE * abs(path) + 1e-300
        changes = (abs(path_change) / scales).max(axis=1)
        changes[:-1] = np.maximum(changes[:-1], abs(noise_change).max(axis=1, initial=0))
        largest = changes.max()
        if largest > max(1.0, 0.9 * best_changes.max()):
            stalls += 1
        if largest < best_changes.max():
            best, best_changes = iterate, changes
        if largest <= TOLERANCE or stalls == MAX_STALLS:
            break
        step_size = min(1.0, 1.5 * step_size) if largest < 0.9 * previous else step_size / 2
        previous = largest
    return best, ~(best_changes <= TOLERANCE)


def _extended_smoother(history: ForwardHistory, steps: Sequence[Step]) -> Iterate:
    """The first guess, linearised about the filter's estimates and the noise's mean."""
    filtered = [history.model.prior.gaussian, *cast(list[Gaussian], history.densities)]
    rts_steps = [
        linearized_rts_step(state, transition, state.mean) if transition else None
        for (transition, _), state in zip(steps, filtered[:-1], strict=True)
    ]
    ranks = [move.noise.gaussian.rank for move, _ in steps if move and not move.additive]
    noises = np.zeros((len(steps), max(ranks, default=0)))
    return Iterate(_smooth(filtered[-1], rts_steps), rts_steps, noises)


def linearized_smoother(
    state: Gaussian, space: Space, steps: Sequence[Step], path: Array, noises: Array
) -> Iterate:
    """The Kalman smoother from a `state`, linearised about a `path` and its whitened `noises`."""
    filtered, update = [state], None
    rts_steps: list[RTSStep | None] = [None] * len(steps)
    noise_gains = {}
    for k, (transition, measurement) in enumerate(steps):
        if transition is not None:
            at = space.near(path[k], state.mean)
            if transition.additive:
                predicted, jacobian = linearize_move(state, transition, at)
            else:
                predicted, jacobian = _predict_nonadditive(state, transition, at, noises[k])
            if noises.size:
                whitened = product(predicted.whitener, jacobian[:, state.rank :])
                noise_gains[k] = product(whitened.T, predicted.whitener), predicted.mean
            rts_steps[k] = RTSStep.of(state, predicted.mean, jacobian, space)
            state = predicted
        if measurement is not None:
            at = space.near(path[k + 1], state.mean)
            measurement = with_additive_noise(Gaussian.from_factor(at, state.factor), measurement)
            error = linearize_error(state, measurement, base=at)
            state = (update := kalman_update(state, error, measurement.noise.gaussian)).density
        filtered.append(state)
    states, smoothed_noises = _smooth(state, rts_steps), np.zeros(noises.shape)
    for k, (gain, mean) in noise_gains.items():
        smoothed_noises[k, : len(gain)] = product(gain, space.minus(states[k + 1].mean, mean))
    return Iterate(states, rts_steps, smoothed_noises, filtered, update)


def _predict_nonadditive(
    state: Gaussian, transition: Transition, at: Array, whitened_noise: Array
) -> tuple[Gaussian, Array]:
    """The prediction, and its Jacobian in the whitened state and noise, about the given ones."""
    noise = transition.noise.gaussian
    normals = whitened_noise[: noise.rank]
    shifted = Gaussian.from_factor(noise.mean + product(noise.factor, normals), noise.factor)
    move = ExplicitTransition(transition.function, shifted, False, transition.space)
    predicted, jacobian = linearize_move(state, move, at)
    mean = predicted.mean - product(jacobian[:, state.rank :], normals)
    return Gaussian.from_factor(mean, predicted.factor), jacobian


def _smooth(last: Gaussian, rts_steps: Sequence[RTSStep | None]) -> list[Gaussian]:
    """The smoothed states, from the model's start to the `last`."""
    states = [last]
    for rts in reversed(rts_steps):
        states.append(rts.smooth(states[-1]) if rts else states[-1])
    return states[::-1]
