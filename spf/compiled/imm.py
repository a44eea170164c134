"""The steps of the IMM inside the compiled loop: those of a Kalman filter, once for each mode."""

from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.compiled.equations import EquationAt, NotCompiled
from spf.compiled.kalman import CompiledEKF, GaussianAt, GaussianRows, settings_of
from spf.compiled.loop import CompiledFilter, Recorder
from spf.distributions.cloud import emit_normalised
from spf.distributions.gaussian_mixture import GaussianMixture, emit_deviations
from spf.estimation.belief import Belief
from spf.estimation.modes import emit_mixed_innovation, emit_mixing
from spf.jit import Buffer, scratch, span, when
from spf.jit.elementary import is_finite, log
from spf.jit.matrices import dot
from spf.numerics.angles import emit_unwrap_about_mean
from spf.numerics.linalg import emit_gram, emit_safe_cholesky


class ModesState(NamedTuple):
    """As a `KalmanState`, with a row of Gaussians for each mode."""

    first: GaussianRows
    belief: GaussianRows
    first_modes: Annotated[Array, "M"]
    modes: Annotated[Array, "M"]
    chain: Annotated[Array, "M M"]
    kappa: float
    iterations: int


@cache
def with_modes(kalman: type[CompiledEKF]) -> type[CompiledFilter]:
    """The IMM over this Kalman filter."""
    return type(f"IMM{kalman.__name__}", (_Modes, kalman), {})


class _Modes(CompiledEKF):
    State = ModesState
    serves_modes, smooths = True, False

    @classmethod
    def check(cls, filter: Any, model: Any, plan: Any) -> None:
        if model.rotations:
            raise NotCompiled("the mean of several modes with rotations is found in Python")

    @classmethod
    def state_of(cls, run: Any, belief: Belief, rng: Any) -> Any:
        density, modes, size = belief.density, np.array(belief.modes), run.model.size
        parts = density.parts if isinstance(density, GaussianMixture) else [density] * len(modes)
        if any(part.rank < size for part in parts):
            return None
        first, room = (GaussianRows.empty(len(modes), size) for _ in range(2))
        for row, part in enumerate(parts):
            first.put(row, part, part.mean)
        settings = settings_of(run.filter)
        return ModesState(first, room, modes, modes.copy(), run.model.dynamics.chain, *settings)

    @classmethod
    def with_state(cls, run: Any, belief: Belief, state: Any) -> Belief:
        parts = [state.belief.density(row) for row in range(len(state.modes))]
        mixture = GaussianMixture.from_parts(state.modes, parts)
        return belief.replace(density=mixture, modes=state.modes)

    def __init__(self, state: Any, *others: Any) -> None:
        self.modes = state.modes
        super().__init__(state, *others)

    def restart(self) -> None:
        self.modes.assign(self.state.first_modes)
        for mode in self._each_mode():
            first = GaussianAt(self.state.first, self.periods.shape[0], mode)
            self.belief.set(first.mean, first.factor)

    def predict(self, kind: Any) -> None:
        components = self._components()
        predicted, origins = emit_mixing(self.state.chain, self.modes)
        for mode in self._each_mode():
            mean, deviations = emit_deviations(*components, origins[mode])
            mean = mean.before(self.periods.shape[0])
            factor, is_safe = emit_safe_cholesky(emit_gram(deviations), mean)
            self.step.escape_if(~is_safe)
            self.belief.set(mean, factor)
            super().predict(self.equations.mode_moves[kind, mode])
        self._weigh(predicted)

    def update(self, measurement: EquationAt, record: Recorder) -> None:
        (count,), size = self.modes.shape, measurement.shape.noise_size
        logs, means, covs = scratch(count), scratch(count, size), scratch(count, size, size)
        for mode in self._each_mode():

            def keep(innovation: Buffer, cov: Buffer, mode: Any = mode) -> None:
                means[mode].assign(innovation)
                covs[mode].assign(cov)

            super().update(measurement, keep)
            logs[mode] = log(self.modes[mode]) + self.log_likelihood
        nis, *innovation = emit_mixed_innovation(self.modes, means, covs)
        weights, log_evidence = emit_normalised(logs)
        self.step.escape_if(~is_finite(log_evidence))
        self.nis.set(nis)
        self.log_likelihood.set(log_evidence + log(1.0 * count))
        record(*innovation)
        self._weigh(weights)

    def finish(self, row: Any) -> tuple[Buffer, Buffer]:
        mean, deviations = emit_deviations(*self._components(), self.modes)
        return mean, emit_gram(deviations)

    def _each_mode(self) -> Any:
        """Loop over the modes, with the Gaussian of each in turn as the `belief`."""
        for mode in span(self.modes.shape[0]):
            self.belief = GaussianAt(self.state.belief, self.periods.shape[0], mode)
            yield mode

    def _components(self) -> tuple[Buffer, Buffer]:
        """The means (n, M) and the factors (n, n, M)."""
        (size,), (count,) = self.periods.shape, self.modes.shape
        means, factors = scratch(size, count), scratch(size, size, count)
        for mode in self._each_mode():
            factor = self.belief.factor
            for i in span(size):
                means[i, mode] = self.belief.mean[i]
                for j in span(size):
                    factors[i, j, mode] = factor[i, j]
        return means, factors

    def _weigh(self, probabilities: Buffer) -> None:
        """Give the modes these probabilities, and put their angles about the circular mean."""
        self.modes.assign(probabilities)
        with when(dot(self.periods, self.periods) > 0):
            means = emit_unwrap_about_mean(self._components()[0], self.periods, self.modes)
            for mode in self._each_mode():
                for i in span(self.periods.shape[0]):
                    self.belief.mean[i] = means[i, mode]
