"""The steps of the bootstrap filter inside the compiled loop."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np

from spf.base.arrays import BLOCK, Array
from spf.base.flags import Flag
from spf.compiled.equations import EquationAt, NotCompiled
from spf.compiled.loop import CompiledFilter
from spf.compiled.plan import Plan
from spf.distributions.ancestry import MOVES_TO_MIX, Ancestry, emit_descend
from spf.distributions.cloud import COLLAPSED_PARTICLES, Cloud, emit_normalised, emit_psi
from spf.distributions.gaussian import emit_log_density
from spf.distributions.normal_draws import FEWEST_FOR_KERNEL, emit_box_muller
from spf.distributions.resampling import emit_one_to_a_stratum
from spf.estimation.belief import Belief
from spf.jit import Buffer, Callback, Variable, blocks, scratch, span, when, where
from spf.jit.buffers import BitGenerator, Reference
from spf.jit.elementary import is_finite
from spf.jit.matrices import add_multiple, dot
from spf.models.model import Model
from spf.numerics.angles import emit_unwrap_about_mean, emit_wrapped_differences, may_straddle
from spf.numerics.linalg import emit_affine, emit_gram, emit_inverse, emit_moments
from spf.numerics.measurement_statistics import emit_innovation_statistics


class BootstrapState(NamedTuple):
    """A `Cloud` with its `Ancestry`, and then the filter's settings and its random numbers."""

    points: Annotated[Array, "n N"]
    log_weights: Annotated[Array, "N"]
    families: Annotated[Array, "int N"]
    parents: Annotated[Array, "int N"]
    counts: Annotated[Array, "int 2"]  # whether there are log weights, and the moves apart
    least_psi: float
    strata: int  # the uniform numbers that resampling takes
    generator: BitGenerator
    normals: Callback


class CompiledBPF(CompiledFilter):
    State = BootstrapState
    is_random = True

    @classmethod
    def check(cls, filter: Any, model: Model, plan: Plan | None) -> None:
        if filter.particles > 2 * BLOCK:
            raise NotCompiled(f"with over {2 * BLOCK:,} particles, their work takes all the time")
        if filter.resampling not in ("systematic", "stratified"):
            raise NotCompiled(f"{filter.resampling} resampling is done by NumPy")
        if model.rotations:
            raise NotCompiled("the mean of particles with rotations is found in Python")
        if plan and not plan.is_gaussian:
            raise NotCompiled("a noise is not a Gaussian")

    @classmethod
    def state_of(cls, filter: Any, belief: Belief, rng: Any, history: Any) -> BootstrapState:
        cloud = belief.density
        own, is_weighted = np.arange(cloud.count), cloud.log_weights is not None
        parents, families, moves_apart = cloud.ancestry or Ancestry(own, own)
        return BootstrapState(
            cloud.points.copy(),
            cloud.log_weights.copy() if is_weighted else np.empty(cloud.count),
            families.astype(np.longlong),
            parents.astype(np.longlong),
            np.array([is_weighted, moves_apart], np.longlong),
            filter._least_psi,
            1 if filter.resampling == "systematic" else cloud.count,
            rng.bit_generator.capsule,
            rng.standard_normal,
        )

    @classmethod
    def with_state(cls, belief: Belief, state: BootstrapState, model: Model) -> Belief:
        is_weighted, moves_apart = state.counts.tolist()
        cloud = Cloud(state.points, state.log_weights if is_weighted else None)
        cloud.ancestry = Ancestry(state.parents, state.families, moves_apart)
        return belief.replace(density=cloud)

    def __init__(self, state: Any, *others: Any) -> None:
        super().__init__(state, *others)
        self.points, self.parents = Reference(state.points), Reference(state.parents)
        self.log_weights, self.counts = state.log_weights, state.counts
        self.generator = state.generator
        self.size, self.count = self.points.shape
        self.equal_weights = scratch(self.count).fill(1 / self.count)
        self.weights, self.log_evidence = Reference(self.equal_weights), Variable(0.0)
        with when(self.counts[0] != 0):
            self._normalise()
        self.psi.set(emit_psi(self.weights))

    def predict(self, kind: Any) -> None:
        move, size, count = EquationAt(self.equations.moves[kind], self.step), self.size, self.count
        self._choose_parents()
        noise = emit_affine(move.noise_factor, self._normals(move.noise_factor), move.noise_mean)
        is_additive = move.shape.is_additive != 0
        given = scratch(size + where(is_additive, 0, noise.shape[0]), count)
        for i in span(size):
            children, own, parents = given[i], self.points[i], self.parents.flat
            for k in span(count):
                children[k] = own[parents[k]]
        given.flat.after(size * count).assign(noise)
        self.points.set(moved := move.at_points(given, gives=(size, count)))
        add_multiple(moved.flat, 1.0, noise.flat, size * count * is_additive)
        self.step.escape_if(~is_finite(dot(moved.flat, moved.flat)))
        earlier = self.state.families, self.counts[1]
        families, self.counts[1] = emit_descend(*earlier, self.parents, moved, self.weights)
        self.state.families.assign(families)

    def update(self, measurement: EquationAt, record: Callable[[Buffer, Buffer], None]) -> None:
        measured = measurement.noise_mean.shape[0]  # a Likelihood has no noise
        values = measurement.at_points(self.points, (where(measured > 0, measured, 1), self.count))
        log_likelihoods = Reference(values[0])
        with when(measured > 0):
            log_likelihoods.set(self._weigh(measurement, values, record))
        with when(self.counts[0] == 0):
            self.log_weights.assign(log_likelihoods)
        with when(self.counts[0] != 0):
            self._add_to_log_weights(log_likelihoods)
        self.counts[0] = 1
        self._normalise()
        self.log_likelihood.set(self.log_evidence)

    def finish(self, row: Any) -> tuple[Buffer, Buffer]:
        with when(dot(self.periods, self.periods) > 0):
            self.points.set(emit_unwrap_about_mean(self.points, self.periods, self.weights))
        self.psi.set(emit_psi(self.weights))
        is_alone = (self.count > 1) & (self.psi * self.count < 100 * COLLAPSED_PARTICLES)
        self.flag(Flag.COLLAPSED, is_alone | (self.counts[1] > MOVES_TO_MIX))
        return emit_moments(self.points, self.weights)

    def save(self) -> None:
        self.state.points.assign(self.points)
        self.state.parents.assign(self.parents)

    def _choose_parents(self) -> None:
        """Choose the parents, and leave the weights that their offspring will have."""
        with when(resamples := self.psi < self.state.least_psi):
            places = self.generator.random(self.state.strata)
            self.parents.set(emit_one_to_a_stratum(self.weights, places, self.count))
            self.weights.set(self.equal_weights)
            self.counts[0] = 0
        with when(~resamples):
            for i in span(self.count):
                self.parents[i] = i
            with when(self.counts[0] != 0):
                self._add_to_log_weights(None)
                self._normalise()

    def _normals(self, factor: Buffer) -> Buffer:
        """As `independent_normals`, a row for each column of the `factor`."""
        normals = Reference(factor.reshape(factor.shape[1], self.count))
        total = factor.shape[1] * self.count
        with when(total < FEWEST_FOR_KERNEL):
            normals.set(self.state.normals(total, gives=(total,)))
        with when(total >= FEWEST_FOR_KERNEL):
            normals.set(emit_box_muller(self.generator.random(2), *normals.shape))
        return normals

    def _weigh(self, measurement: EquationAt, predicted: Buffer, record: Callable) -> Buffer:
        """The log-likelihoods under a sensor's Gaussian noise. It finds the NIS too."""
        periods, mean, factor = (
            measurement.periods,
            measurement.noise_mean,
            measurement.noise_factor,
        )
        errors = emit_wrapped_differences(measurement.value, predicted, mean, periods)
        centre, cov = emit_moments(errors, self.weights)
        for i in span(periods.shape[0]):
            is_cut = (periods[i] > 0) & may_straddle(centre[i], cov[i, i].sqrt())
            self.step.escape_if(is_cut | ~is_finite(centre[i]))
        nis, *innovation = emit_innovation_statistics(centre, cov, mean, emit_gram(factor))
        self.nis.set(nis)
        record(*innovation)
        whitener, log_volume = emit_inverse(factor)
        return emit_log_density(whitener, mean, errors, log_volume)

    def _add_to_log_weights(self, terms: Buffer | None) -> None:
        for block in blocks(self.count):
            term = 0.0 if terms is None else terms[block]
            self.log_weights[block] = self.log_weights[block] - self.log_evidence + term

    def _normalise(self) -> None:
        weights, log_evidence = emit_normalised(self.log_weights)
        self.step.escape_if(~is_finite(log_evidence))
        self.weights.set(weights)
        self.log_evidence.set(log_evidence)
