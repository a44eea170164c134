"""The steps of SPF-2 inside the compiled loop. `filter` has the same steps, with their reasons."""

import math
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from spf.base.flags import Flag
from spf.compiled.equations import EquationAt, NotCompiled
from spf.compiled.kalman import GaussianAt, GaussianRows
from spf.compiled.loop import Recorder
from spf.compiled.particles import CompiledParticleFilter, Particles, errors_of, log_normal
from spf.compiled.plan import Derivatives, Plan
from spf.distributions.cloud import Cloud, emit_psi
from spf.distributions.gaussian import Gaussian, emit_standard_log_density
from spf.distributions.normal_draws import emit_matched, is_enough_to_match
from spf.estimation.belief import Belief
from spf.estimation.kalman.linearization import emit_linearize_move
from spf.estimation.kalman.unscented import emit_regress_error, emit_sigma_points
from spf.estimation.kalman.update import emit_shrinks_too_far, emit_update
from spf.estimation.proposals import emit_log_weights
from spf.filters.scout.inverse_map import emit_make_square
from spf.filters.scout.proposal import emit_as_measurement
from spf.filters.scout.scouts import emit_scouts, emit_targets
from spf.jit import Buffer, Variable, scratch, span, when
from spf.jit.buffers import Reference
from spf.jit.elementary import is_finite
from spf.jit.matrices import side_by_side
from spf.models.model import Model
from spf.numerics.linalg import (
    emit_affine,
    emit_gram,
    emit_inverse,
    emit_moments,
    emit_safe_cholesky,
    emit_std_from_cov,
)
from spf.numerics.taylor_map import MAX_CONDITION, emit_evaluate, emit_invert
from spf.tracing.program import emit_taylor_coefficients

# Any other setting must have its default.
FREE_SETTINGS = {"particles", "prediction_particles", "scouts", "order", "fictitious", "fuse"}
FREE_SETTINGS |= {"prediction_order", "check_map"}


class ScoutState(NamedTuple):
    """The particles, the Gaussian that is fitted to them, and the filter's settings."""

    particles: Particles
    gaussian: GaussianRows
    has_particles: int  # the prior has none
    prediction_particles: int
    scouts: int
    is_conditional: int
    fuses: int


class CompiledSPF2(CompiledParticleFilter):
    State = ScoutState
    scouts = True

    @classmethod
    def derivatives(cls, filter: Any) -> Derivatives:
        return Derivatives(of_linear_moves=True, order=filter.order, points=filter.particles)

    @classmethod
    def check(cls, filter: Any, model: Model, plan: Plan | None) -> None:
        super().check(filter, model, plan)
        for setting in () if plan else fields(filter):
            value = getattr(filter, setting.name)
            if setting.name not in FREE_SETTINGS and value not in (setting.default, "direct"):
                raise NotCompiled(f"with {setting.name}={value!r}, the steps are written in Python")
        if type(model.prior) is not Gaussian or model.prior.rank < model.size:
            raise NotCompiled("the prior is not a Gaussian of full rank")
        if any(getattr(sensor, "fictitious", None) for sensor in model.sensors.values()):
            raise NotCompiled("a sensor has fictitious measurements of its own")

    @classmethod
    def state_of(cls, run: Any, belief: Belief, rng: Any) -> ScoutState:
        density, gaussian, filter = belief.density, belief.density.gaussian, run.filter
        if has_particles := isinstance(density, Cloud):
            points, log_weights = density.points, density.log_weights
        else:
            points, log_weights = np.empty((gaussian.size, filter.particles)), None
        return ScoutState(
            Particles.of(points, log_weights, rng, run.history),
            GaussianRows.of(gaussian, gaussian.mean),
            has_particles,
            filter.prediction_particles or filter.particles,
            filter.scouts,
            filter.fictitious == "conditional",
            bool(filter.fuse),
        )

    @classmethod
    def with_state(cls, run: Any, belief: Belief, state: ScoutState) -> Belief:
        return belief.replace(density=state.particles.cloud)

    def __init__(self, state: Any, *others: Any) -> None:
        super().__init__(state, *others)
        self.gaussian = GaussianAt(state.gaussian, self.size)
        self.is_fitted = Variable(self.gaussian.factor.shape[1] == self.size)
        self.has_particles = Variable(state.has_particles != 0)

    def predict(self, kind: Any) -> None:
        self.step.escape_if(~self.is_fitted)
        move, size = EquationAt(self.equations.moves[kind], self.step), self.size
        mean, factor = self.gaussian.mean, self.gaussian.factor
        with when(is_linear := move.equation.has_derivatives != 0):
            noise = move.noise_mean, move.noise_factor, move.shape.is_additive
            moved, deviations = emit_linearize_move(move.at_point, mean, factor, mean, *noise)
            self.gaussian.set(moved, self._root(emit_gram(deviations), moved))
        with when(~is_linear):
            count, rank = self.state.prediction_particles, move.shape.noise_rank
            normals = self._matched(self.normals(size + rank, count))
            given = scratch(move.shape.inputs, count)
            given.reshape(size, count).assign(
                emit_affine(factor, normals.reshape(size, count), mean)
            )
            draws = emit_affine(
                move.noise_factor, normals[size].reshape(rank, count), move.noise_mean
            )
            weights = scratch(count).fill(1 / count)
            points = self.centred(self.moved(move, given, draws), weights)
            self.gaussian.set(*self._fit(points, weights))
        self.has_particles.set(False)

    def update(self, measurement: EquationAt, record: Recorder) -> None:
        self.step.escape_if(~self.is_fitted)
        mean, factor, size, count = self.gaussian.mean, self.gaussian.factor, self.size, self.count
        cov = emit_gram(factor)
        centre, root = self._proposal(*self._scout(measurement, cov))
        normals = self.normals(size, count)
        self.points.set(points := emit_affine(root, normals, centre))
        predicted = measurement.at_points(points, gives=(measurement.shape.noise_size, count))
        noise = measurement.noise_mean, measurement.noise_factor
        log_likelihoods = log_normal(errors_of(measurement, predicted), *noise)
        log_proposal = emit_standard_log_density(normals, emit_inverse(root)[1])
        log_prior = log_normal(points, mean, factor)
        self.log_weights.assign(emit_log_weights(log_likelihoods, log_prior, log_proposal))
        self.normalise()
        self.log_likelihood.set(self.log_evidence)
        self.has_particles.set(True)
        with when(emit_psi(self.weights) * count > 200):
            self.flag(
                Flag.ROUNDING, emit_shrinks_too_far(cov, emit_moments(points, self.weights)[1])
            )
        self._find_nis(measurement, record)

    def finish(self, row: Any) -> tuple[Buffer, Buffer]:
        with when(~self.has_particles):  # there was no measurement, so they are draws
            total, mean = self.size * self.count, self.gaussian.mean
            normals = self.particles.normals(total, gives=(total,)).reshape(self.size, self.count)
            self.points.set(emit_affine(self.gaussian.factor, self._matched(normals), mean))
            self.set_equal_weights()
            self.has_particles.set(True)
        mean, cov = super().finish(row)
        factor, is_safe = emit_safe_cholesky(cov, mean)
        self.gaussian.set(mean, factor)
        self.is_fitted.set(is_safe)
        return mean, cov

    def _scout(self, measurement: EquationAt, cov: Buffer) -> tuple[Buffer, Buffer]:
        """The scouts, and the Jacobian of the real measurements that were inverted."""
        expansion, count = self.equations.expansions[self.kind], self.state.scouts
        mean, factor, measured = (
            self.gaussian.mean,
            self.gaussian.factor,
            measurement.shape.noise_size,
        )
        normals = self.normals(measured, count)
        noise = emit_affine(measurement.noise_factor, normals, measurement.noise_mean)
        series = EquationAt(expansion.series, self.step).at_point
        real, is_sound = emit_taylor_coefficients(series, mean, measured, expansion.factorials)
        noise_stds = emit_std_from_cov(emit_gram(measurement.noise_factor))
        chosen, real_count, predicted, square, jacobian = emit_make_square(
            real, real.reshape(0, real.shape[1]), noise_stds, cov, expansion.selection
        )
        inverse, transform, condition = emit_invert(expansion.factors, expansion.products, square)
        self.step.escape_if(~(is_sound & (real_count > 0) & (condition < MAX_CONDITION)))
        centre = scratch(square.shape[0])
        for i in span(square.shape[0]):
            inverse[i, 0] = centre[i] = square[i, 0]

        def invert(outputs: Buffer, gives: Any) -> Buffer:
            return emit_evaluate(expansion.factors, inverse, centre, transform, outputs)

        real_count = real_count.now()
        targets = emit_targets(errors_of(measurement, predicted), noise, chosen.before(real_count))
        draws = mean, factor, self.normals(self.size, count)
        is_conditional = self.state.is_conditional & (real_count < self.size)
        scouts = emit_scouts(
            invert, mean, expansion.selection, jacobian, targets, *draws, is_conditional
        )
        return scouts, jacobian.reshape(real_count, self.size)

    def _proposal(self, scouts: Buffer, jacobian: Buffer) -> tuple[Buffer, Buffer]:
        prediction, count = (self.gaussian.mean, self.gaussian.factor), scouts.shape[1]
        mean, factor = map(Reference, self._fit(scouts, scratch(count).fill(1 / count)))
        with when(self.state.fuses != 0):
            error, slopes, zeros, deviations = emit_as_measurement(
                jacobian, mean, factor, *prediction
            )
            noise = zeros, self._root(emit_gram(deviations), zeros)
            fused = emit_update(
                *prediction, error, slopes, slopes.reshape(error.shape[0], 0), *noise
            )
            self.step.escape_if(~is_finite(fused[-1]))
            mean.set(fused[0])
            factor.set(fused[1])
        return mean, factor

    def _find_nis(self, measurement: EquationAt, record: Recorder) -> None:
        sensor = measurement.at_points, *measurement.reading
        prediction, rule = (
            (self.gaussian.mean, self.gaussian.factor),
            emit_sigma_points(self.size, math.nan),
        )
        error, *deviations, is_done = emit_regress_error(*sensor, *prediction, *rule)
        self.step.escape_if(~is_done)
        self.record_innovation(measurement, error, emit_gram(side_by_side(*deviations)), record)

    def _fit(self, points: Buffer, weights: Buffer) -> tuple[Buffer, Buffer]:
        mean, cov = emit_moments(points, weights)
        return mean, self._root(cov, mean)

    def _root(self, cov: Buffer, mean: Buffer) -> Buffer:
        factor, is_safe = emit_safe_cholesky(cov, mean)
        self.step.escape_if(~is_safe)
        return factor

    def _matched(self, normals: Buffer) -> Buffer:
        result = Reference(normals)
        with when(is_enough_to_match(*normals.shape)):
            result.set(emit_matched(normals))
        return result
