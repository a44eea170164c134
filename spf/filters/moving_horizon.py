"""Moving-horizon estimation, which with an endless window is batch least squares."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.gaussian import Gaussian
from spf.estimation.belief import Belief
from spf.estimation.kalman import predict_linearized, with_additive_noise
from spf.filters.base import Filter, Generator
from spf.filters.needs import EQUATIONS, SENSOR
from spf.filters.presentation import OLIVE, Presentation
from spf.geometry.space import FLAT, Space
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.smoothing.history import ForwardHistory
from spf.smoothing.iterated import TOLERANCE, Iterate, IteratedPass, Step, linearized_smoother
from spf.smoothing.rauch_tung_striebel import MIN_RELATIVE_STD, RTSStep, linearized_rts_step

MAX_HALVINGS = 12  # of one Gauss-Newton step


class _Path(NamedTuple):
    """The `states` (1 + steps, n) that the first of them and the whitened `noises` lead to."""

    states: Array
    noises: Array  # (steps, q)


class _Window(NamedTuple):
    """The recent `steps`, the Gaussian that sums up all before them, and the best path so far."""

    arrival: Gaussian
    space: Space
    steps: tuple[Step, ...]
    path: _Path
    last: Gaussian  # the density that it was made for

    @classmethod
    def starting_at(cls, state: Gaussian, space: Space) -> "_Window":
        return cls(state, space, (), _Path(state.mean[None], np.zeros((0, 0))), state)

    def extended(self, move: Transition | None) -> "_Window":
        """The window with one more step, over which the path has no noise."""
        states, noises = self.path
        rank = max(noises.shape[1], move.noise.gaussian.rank if move else 0)
        noises = np.pad(noises, [(0, 1), (0, rank - noises.shape[1])])
        state = move.with_mean_noise(states[-1:].T)[:, 0] if move else states[-1]
        path = _Path(np.vstack([states, state]), noises)
        return self._replace(steps=(*self.steps, (move, None)), path=path)

    def measured(self, measurement: Measurement) -> "_Window":
        """The window with this measurement of its last state."""
        window = self if self.steps and not self.steps[-1][1] else self.extended(None)
        return window._replace(steps=(*window.steps[:-1], (window.steps[-1][0], measurement)))

    def followed(self, first: Array, noises: Array) -> _Path:
        states = [first[:, None]]
        for (move, _), normals in zip(self.steps, noises, strict=True):
            state = states[-1]
            if move:
                noise = move.noise.gaussian
                state = move(state, noise.from_normal(normals[: noise.rank, None]))
            states.append(state)
        return _Path(np.hstack(states).T.copy(), noises)

    def cost(self, path: _Path) -> float:
        """The sum of squares, which is NaN outside the model's domain."""
        first = self.space.near(path.states[0], self.arrival.mean)
        terms = [self.arrival.whiten(first[:, None]), path.noises.reshape(-1, 1)]
        for (_, measurement), state in zip(self.steps, path.states[1:], strict=True):
            if measurement:
                terms.append(
                    measurement.noise.gaussian.whiten(measurement.errors_at(state[:, None]))
                )
        return squared_norms(np.vstack(terms)).item()


@dataclass(frozen=True, kw_only=True)
class MHE(Filter):
    """Moving-horizon estimation (Rao, Rawlings and Mayne, 2003), or batch least squares.

    At each step it finds the most probable path over the last measurements. The unknowns are the
    state x₀ at the window's start, and the process noises vₖ, from which xₖ = f(xₖ₋₁, vₖ):

        minimise (x₀ − m)ᵀ P⁻¹ (x₀ − m) + Σₖ vₖᵀ Q⁻¹ vₖ + Σₖ (yₖ − h(xₖ))ᵀ R⁻¹ (yₖ − h(xₖ))

    Gauss-Newton starts from the last step's path, and halves any step that does not lower this
    cost. Each step is a Kalman smoother of the linearised model, which also gives the covariance.
    N(m, P) is that linear filter's belief at the window's start. A search that has not converged
    is flagged. The smoother is that of the `IEKF`.

    - `window`: how many measured steps it keeps. With None it keeps all, so that each estimate is a
      batch least-squares fit, and a run's time grows as the square of its steps.
    - `iterations`: the most Gauss-Newton steps for one estimate.
    """

    _presentation = Presentation(
        "MHE",
        OLIVE,
        "P",
        "-.",
        source="C. V. Rao, J. B. Rawlings and D. Q. Mayne, Constrained state estimation for "
        "nonlinear discrete-time systems: stability and moving horizon approximations, IEEE "
        "Transactions on Automatic Control 48(2), 2003.",
    )
    needs = (SENSOR, EQUATIONS)

    window: int | None = 10
    iterations: int = 50

    def predict(self, belief: Belief[Gaussian], transition: Transition, rng: Generator) -> Belief:
        window = _window_of(belief).extended(Transition.frozen(transition))  # its equation alone
        state = window.space.centred(predict_linearized(belief.density, transition))
        return belief.replace(density=state, memory=window._replace(last=state))

    def update(self, belief: Belief[Gaussian], measurement: Measurement, rng: Generator) -> Belief:
        measurement = with_additive_noise(belief.density, measurement).frozen()
        window = _window_of(belief).measured(measurement)
        path, linear, has_converged = _solved(window, self.iterations)
        state, update = linear.states[-1], linear.update
        assert update is not None
        if not has_converged:
            state = Gaussian.from_factor(path.states[-1], state.factor)
        state = window.space.centred(state)
        window = self._shortened(window._replace(path=path, last=state), linear)
        scores = {"log_likelihood": update.log_likelihood, "nis": update.nis}
        flags = Flag.FALLBACK.when(not has_converged) | Flag.ROUNDING.when(
            update.is_ill_conditioned
        )
        return belief.replace(density=state, memory=window, **scores).flagged(flags)

    def _shortened(self, window: _Window, linear: Iterate) -> _Window:
        """The window without the measured step that the next one would push out."""
        measured = [k for k, (_, measurement) in enumerate(window.steps, 1) if measurement]
        if self.window is None or len(measured) < self.window:
            return window
        first, (states, noises) = measured[0], window.path
        path = _Path(states[first:], noises[first:])
        return window._replace(
            arrival=linear.filtered[first], steps=window.steps[first:], path=path
        )

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        prior = model.prior.gaussian
        return Belief(model.start, prior, memory=_Window.starting_at(prior, model.space.in_chart))

    def _backward(self, history: ForwardHistory) -> IteratedPass:
        return IteratedPass(history, self.iterations)

    def _rts_step(self, state: Gaussian, transition: Transition) -> RTSStep:
        return linearized_rts_step(state, transition, state.mean)


def _window_of(belief: Belief[Gaussian]) -> _Window:
    """What the last step handed on, or a new window if the caller has replaced the density."""
    window, state = belief.memory, belief.density
    if not isinstance(window, _Window):
        return _Window.starting_at(state, FLAT)
    is_ours = window.last.factor is state.factor and np.array_equal(window.last.mean, state.mean)
    return window if is_ours else _Window.starting_at(state, window.space)


def _solved(window: _Window, iterations: int) -> tuple[_Path, Iterate, bool]:
    """The best path, the smoother of the model linearised about it, and whether the two agree."""
    problem, path = (window.arrival, window.space, window.steps), window.path
    linear, cost = linearized_smoother(*problem, *path), window.cost(path)
    for _ in range(iterations):
        if _is_near(window.space, path, linear):
            return path, linear, True
        if not (better := _line_search(window, path, linear, cost)):
            break
        path, cost = better
        linear = linearized_smoother(*problem, *path)
    return path, linear, _is_near(window.space, path, linear)


def _is_near(space: Space, path: _Path, linear: Iterate) -> bool:
    """Whether a further step would move no state by much of its own spread."""
    means, stds = np.array([(state.mean, state.std) for state in linear.states]).swapaxes(0, 1)
    changes = abs(space.minus(means.T, path.states.T).T)
    return bool((changes <= TOLERANCE * stds + MIN_RELATIVE_STD * abs(means)).all())


def _line_search(
    window: _Window, path: _Path, linear: Iterate, cost: float
) -> tuple[_Path, float] | None:
    shift = window.space.minus(linear.states[0].mean, path.states[0])
    for size in 0.5 ** np.arange(MAX_HALVINGS):
        with suppress(Breakdown):
            noises = path.noises + size * (linear.noises - path.noises)
            trial = window.followed(path.states[0] + size * shift, noises)
            if (lower := window.cost(trial)) < cost:
                return trial, lower
    return None
