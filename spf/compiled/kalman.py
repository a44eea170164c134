"""The steps of the Kalman filters inside the compiled loop."""

import math
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.flags import Flag
from spf.compiled.charts import ChartsAt
from spf.compiled.equations import EquationAt
from spf.compiled.loop import CompiledFilter, Recorder
from spf.compiled.plan import Derivatives
from spf.distributions.gaussian import Gaussian
from spf.estimation.belief import Belief, into_chart, out_of_chart
from spf.estimation.gauss_newton import MODE_TOLERANCE, emit_minimize, emit_sensor_residuals
from spf.estimation.kalman.linearization import emit_linearize_error, emit_linearize_move
from spf.estimation.kalman.unscented import (
    as_number,
    emit_regress_error,
    emit_regress_move,
    emit_sigma_points,
)
from spf.estimation.kalman.update import MAX_SHRINKAGE, emit_update
from spf.jit import Buffer, Value, scratch, span, when
from spf.jit.elementary import is_finite, wrap_periodic
from spf.jit.matrices import side_by_side
from spf.numerics.linalg import emit_gram, emit_inverse, emit_safe_cholesky


class GaussianRows(NamedTuple):
    """Gaussians, each in the chart with its own centre. A factor (n, rank) begins its row."""

    means: Annotated[Array, "K n"]
    factors: Annotated[Array, "K items"]
    ranks: Annotated[Array, "int K"]
    centres: Annotated[Array, "K n"]

    @classmethod
    def empty(cls, count: int, size: int) -> "GaussianRows":
        means, centres = np.empty((count, size)), np.empty((count, size))
        return cls(means, np.empty((count, size * size)), np.zeros(count, np.longlong), centres)

    @classmethod
    def of(cls, density: Any, centre: Array) -> "GaussianRows":
        gaussians = cls.empty(1, density.size)
        gaussians.put(0, density, centre)
        return gaussians

    def put(self, row: int, density: Any, centre: Array) -> None:
        self.means[row], self.ranks[row], self.centres[row] = density.mean, density.rank, centre
        self.factors[row, : density.factor.size] = density.factor.ravel()

    def density(self, row: int) -> Gaussian:
        size, rank = self.means.shape[1], int(self.ranks[row])
        factor = self.factors[row, : size * rank].reshape(size, rank)
        return Gaussian.from_factor(self.means[row], factor)


class GaussianAt:
    """Inside a kernel: one row of some `GaussianRows`. If its `size` is known, its rank is full."""

    def __init__(self, gaussians: Any, size: Value, row: Any = 0) -> None:
        self.mean = gaussians.means[row].before(size)
        self.centre = gaussians.centres[row].before(size)
        self._factor, self._rank = gaussians.factors[row], gaussians.ranks.after(row)
        self._size = size

    @property
    def factor(self) -> Buffer:
        return self._factor.reshape(self._size, self._size if self._size.known else self._rank[0])

    @property
    def has_other_rank(self) -> Value:
        return self._rank[0] != self.factor.shape[1]

    def set(self, mean: Buffer, factor: Buffer) -> None:
        self._rank[0] = factor.shape[1]
        self.mean.assign(mean)
        self.factor.assign(factor)


class KalmanState(NamedTuple):
    first: GaussianRows
    belief: GaussianRows
    history: GaussianRows  # with a row for each step, or with none
    kappa: float
    iterations: int


_NO_HISTORY = GaussianRows.empty(0, 0)


class CompiledEKF(CompiledFilter):
    """The `EKF`. Its `linearize_move` serves the smoother too."""

    State: ClassVar[type] = KalmanState
    smooths = True
    max_unrolled = 1500

    @classmethod
    def derivatives(cls, filter: Any) -> Derivatives:
        return Derivatives(of_all=True)

    @classmethod
    def state_of(cls, run: Any, belief: Belief, rng: Any) -> KalmanState:
        belief, centre = into_chart(belief)
        return KalmanState(
            GaussianRows.of(belief.density, centre),
            GaussianRows.empty(1, len(centre)),
            _NO_HISTORY if run.history is None else run.history,
            *settings_of(run.filter),
        )

    @classmethod
    def with_state(cls, run: Any, belief: Belief, state: KalmanState) -> Belief:
        belief = belief.replace(density=state.belief.density(0))
        centre, model = state.belief.centres[0], run.model
        return out_of_chart(belief, model.space, centre) if model.rotations else belief

    def __init__(self, state: Any, *others: Any) -> None:
        super().__init__(state, *others)
        (size,) = self.periods.shape
        if self.has_rotations:
            self.charts = ChartsAt(self.equations, self.step, size)
        self.belief = GaussianAt(state.belief, size)
        self.zeros = scratch(size).fill(0.0)
        self.restart()

    def restart(self) -> None:
        first = GaussianAt(self.state.first, self.periods.shape[0])
        self.belief.set(first.mean, first.factor)
        self.belief.centre.assign(first.centre)
        if self.has_rotations:
            self.charts.source.assign(first.centre)

    def predict(self, kind: Any) -> None:
        if self.has_rotations:
            self.charts.follow(kind, self.belief.mean)
        for move in self.moves(kind):
            moved, deviations = self.linearize_move(move, self.belief)
            factor, is_safe = emit_safe_cholesky(emit_gram(deviations), moved)
            self.step.escape_if(~is_safe)
            self.belief.set(moved, factor)
        if self.has_rotations:
            self.belief.centre.assign(self.charts.arrive())

    def update(self, measurement: EquationAt, record: Recorder) -> None:
        error, jacobian, residual_factor = self._linearize(measurement)
        noise = measurement.noise_mean, measurement.noise_factor
        mean, factor, log_likelihood, nis, innovation, cov, shrinkage = emit_update(
            self.belief.mean, self.belief.factor, error, jacobian, residual_factor, *noise
        )
        self.step.escape_if(~is_finite(shrinkage))
        self.belief.set(mean, factor)
        self.nis.set(nis)
        self.log_likelihood.set(log_likelihood)
        self.flag(Flag.ROUNDING, shrinkage > MAX_SHRINKAGE)
        record(innovation, cov)

    def finish(self, row: Any) -> tuple[Buffer, Buffer]:
        mean, history = self.belief.mean, self.state.history
        for i in span(mean.shape[0]):
            mean[i] = wrap_periodic(mean[i], self.periods[i])
        with when(row < history.ranks.shape[0]):
            kept = GaussianAt(history, mean.shape[0], row)
            kept.set(mean, self.belief.factor)
            kept.centre.assign(self.belief.centre)
        return self.moments()

    def moments(self) -> tuple[Buffer, Buffer]:
        """The belief's mean and covariance, in the chart centred on that mean."""
        mean, factor = self.belief.mean, self.belief.factor
        if not self.has_rotations:
            return mean, emit_gram(factor)
        shown, image = self.charts.image(self.charts.centred_on(mean), mean, factor)
        cov = emit_gram(image)
        self.charts.require_centred(shown, cov)
        return shown, cov

    def linearize_move(self, move: EquationAt, state: GaussianAt) -> tuple[Buffer, Buffer]:
        """The predicted mean, and its deviations in the whitened state and the whitened noise."""
        noise = move.noise_mean, move.noise_factor, move.shape.is_additive
        return emit_linearize_move(move.at_point, state.mean, state.factor, state.mean, *noise)

    def _linearize(self, measurement: EquationAt) -> Any:
        mean, factor = self.belief.mean, self.belief.factor
        sensor = measurement.at_point, *measurement.reading
        shift = self._shift(measurement)
        errors, jacobian = emit_linearize_error(*sensor, mean, factor, mean, shift)
        return errors, jacobian, jacobian.reshape(errors.shape[0], 0)

    def _shift(self, measurement: EquationAt) -> Buffer:
        """Where to linearise the sensor, in the whitened coordinates of the prediction."""
        return self.zeros.before(self.belief.factor.shape[1])


class CompiledIEKF(CompiledEKF):
    max_unrolled = 700

    def _shift(self, measurement: EquationAt) -> Buffer:
        mean, factor, value = self.belief.mean, self.belief.factor, measurement.value
        whitener, _ = emit_inverse(measurement.noise_factor)
        sensor = measurement.at_point, value, measurement.periods, measurement.noise_mean, whitener
        anchor = self.zeros.reshape(factor.shape[1], 1)
        target = scratch(value.shape[0], 1).fill(0.0)

        def residuals(u: Buffer, gives: Any) -> Buffer:
            return emit_sensor_residuals(*sensor, mean, factor, u)

        limits = self.state.iterations, MODE_TOLERANCE, math.inf
        return emit_minimize(residuals, anchor, target, *limits)[0].flat


class CompiledUKF(CompiledEKF):
    max_unrolled = 700

    @classmethod
    def derivatives(cls, filter: Any) -> Derivatives:
        return Derivatives()

    def linearize_move(self, move: EquationAt, state: GaussianAt) -> tuple[Buffer, Buffer]:
        moments = state.mean, state.factor, move.noise_mean, move.noise_factor
        settings = self.periods, move.shape.is_additive, self.state.kappa
        *moved, is_done = emit_regress_move(move.within_chart, *moments, *settings)
        self.step.escape_if(~is_done)
        return moved[0], side_by_side(*moved[1:])

    def _linearize(self, measurement: EquationAt) -> Any:
        mean, factor = self.belief.mean, self.belief.factor
        sensor = measurement.within_chart, *measurement.reading
        rule = emit_sigma_points(factor.shape[1], self.state.kappa)
        *error, is_done = emit_regress_error(*sensor, mean, factor, *rule)
        self.step.escape_if(~is_done)
        return error


def settings_of(filter: Any) -> tuple[float, int]:
    """A Kalman filter's `kappa` and `iterations`, where it has them."""
    return as_number(getattr(filter, "kappa", None)), getattr(filter, "iterations", 0)
