"""The steps of the bootstrap filter inside the compiled loop."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.flags import Flag
from spf.compiled.equations import EquationAt, NotCompiled
from spf.compiled.loop import Recorder
from spf.compiled.particles import CompiledParticleFilter, Particles, errors_of, log_normal
from spf.compiled.plan import Derivatives, Plan
from spf.distributions.ancestry import MOVES_TO_MIX, Ancestry, emit_descend
from spf.distributions.resampling import emit_one_to_a_stratum
from spf.estimation.belief import Belief
from spf.jit import Buffer, blocks, scratch, span, when, where
from spf.jit.buffers import Reference
from spf.jit.elementary import is_finite
from spf.jit.values import from_lanes
from spf.models.model import Model
from spf.numerics.angles import may_straddle
from spf.numerics.linalg import emit_affine, emit_moments


class BootstrapState(NamedTuple):
    """The particles with their `Ancestry`, and the filter's settings."""

    particles: Particles
    parents: Annotated[Array, "int N"]
    families: Annotated[Array, "int N"]
    moves_apart: Annotated[Array, "int 1"]
    least_psi: float
    strata: int  # the uniform numbers that resampling takes


class CompiledBPF(CompiledParticleFilter):
    State = BootstrapState
    max_unrolled, long_run = 1500, 1

    @classmethod
    def derivatives(cls, filter: Any) -> Derivatives:
        return Derivatives(points=filter.particles)

    @classmethod
    def check(cls, filter: Any, model: Model, plan: Plan | None) -> None:
        super().check(filter, model, plan)
        if filter.resampling not in ("systematic", "stratified"):
            raise NotCompiled(f"{filter.resampling} resampling is done by NumPy")

    @classmethod
    def state_of(cls, run: Any, belief: Belief, rng: Any) -> BootstrapState:
        cloud, filter = belief.density, run.filter
        parents, families, apart = cloud.ancestry or Ancestry(own := np.arange(cloud.count), own)
        return BootstrapState(
            Particles.of(cloud.points, cloud.log_weights, rng, run.history),
            parents.astype(np.longlong),
            families.astype(np.longlong),
            np.array([apart], np.longlong),
            filter._least_psi,
            1 if filter.resampling == "systematic" else cloud.count,
        )

    @classmethod
    def with_state(cls, run: Any, belief: Belief, state: BootstrapState) -> Belief:
        cloud = state.particles.cloud
        cloud.ancestry = Ancestry(state.parents, state.families, state.moves_apart.item())
        return belief.replace(density=cloud)

    def predict(self, kind: Any) -> None:
        parents = self._parents()
        for move in self.moves(kind):
            normals = self.normals(move.shape.noise_rank, self.count)
            noise = emit_affine(move.noise_factor, normals, move.noise_mean)
            given = scratch(move.shape.inputs, self.count)
            for block in blocks(self.count):
                own = parents[block].lanes()
                for i in span(self.size):
                    given[i, block] = from_lanes([self.points[i, parent] for parent in own])
            self.points.set(self.moved(move, given, noise))
        families, apart = self.state.families, self.state.moves_apart
        later, apart[0] = emit_descend(families, apart[0], parents, self.points, self.weights)
        families.assign(later)

    def update(self, measurement: EquationAt, record: Recorder) -> None:
        measured = measurement.shape.noise_size  # a Likelihood has no noise
        values = measurement.at_points(self.points, (where(measured > 0, measured, 1), self.count))
        log_likelihoods = Reference(values[0])
        with when(measured > 0):
            errors = errors_of(measurement, values)
            self._find_nis(measurement, errors, record)
            log_likelihoods.set(
                log_normal(errors, measurement.noise_mean, measurement.noise_factor)
            )
        with when(self.is_weighted[0] == 0):
            self.log_weights.assign(log_likelihoods)
        with when(self.is_weighted[0] != 0):
            self._add_to_log_weights(log_likelihoods)
        self.normalise()
        self.log_likelihood.set(self.log_evidence)

    def finish(self, row: Any) -> tuple[Buffer, Buffer]:
        self.flag(Flag.COLLAPSED, self.state.moves_apart[0] > MOVES_TO_MIX)
        return super().finish(row)

    def _parents(self) -> Buffer:
        """Choose the parents, and leave the weights that their offspring will have."""
        parents = self.state.parents
        with when(resamples := self.psi < self.state.least_psi):
            places = self.generator.random(self.state.strata)
            parents.assign(emit_one_to_a_stratum(self.weights, places, self.count))
            self.set_equal_weights()
        with when(~resamples):
            for i in span(self.count):
                parents[i] = i
            with when(self.is_weighted[0] != 0):
                self._add_to_log_weights(None)
                self.normalise()
        return parents

    def _find_nis(self, measurement: EquationAt, errors: Buffer, record: Recorder) -> None:
        mean, cov = emit_moments(errors, self.weights)
        for i in span(mean.shape[0]):
            is_cut = (measurement.periods[i] > 0) & may_straddle(mean[i], cov[i, i].sqrt())
            self.step.escape_if(is_cut | ~is_finite(mean[i]))
        self.record_innovation(measurement, mean, cov, record)

    def _add_to_log_weights(self, terms: Buffer | None) -> None:
        for block in blocks(self.count):
            term = 0.0 if terms is None else terms[block]
            self.log_weights[block] = self.log_weights[block] - self.log_evidence + term
