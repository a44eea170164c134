"""SPF-X's moves between measurements, inside the compiled loop."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.compiled.charts import ChartsAt
from spf.compiled.equations import EquationAt, NotCompiled
from spf.compiled.loop import CompiledFilter, Recorder
from spf.compiled.plan import Derivatives, Plan
from spf.distributions.gaussian_mixture import Gaussians, emit_deviations
from spf.estimation.belief import Belief, into_chart, out_of_chart
from spf.filters.spfx.gaussian_sum.whole_move import (
    Rule,
    emit_move,
    posterior_of,
    rule_for,
    with_square_factors,
)
from spf.filters.spfx.state import state_of
from spf.filters.spfx.subsampling import Subsample
from spf.jit import Buffer, scratch, span
from spf.jit.buffers import BitGenerator
from spf.jit.elementary import wrap_periodic
from spf.jit.matrices import dot
from spf.numerics.angles import MAX_ANGLE_SPREAD
from spf.numerics.linalg import emit_gram


class MixtureState(NamedTuple):
    means: Annotated[Array, "n K"]
    factors: Annotated[Array, "n n K"]
    weights: Annotated[Array, "K"]
    centre: Annotated[Array, "n"]  # of the chart
    memory: Annotated[Array, "1"]
    is_linear: Annotated[Array, "int 1"]  # of the last move
    uniform: Annotated[Array, "1"]  # the seed of the last `Subsample`
    rule: Rule
    generator: BitGenerator


class CompiledSPFX(CompiledFilter):
    """The steps that `whole_move` takes."""

    State = MixtureState
    is_random, updates = True, False

    @classmethod
    def derivatives(cls, filter: Any) -> Derivatives:
        return Derivatives(of_linear_moves=True)

    @classmethod
    def check(cls, filter: Any, model: Any, plan: Plan | None) -> None:
        if not plan:
            return
        if any(move.has_derivatives for move in plan.equations.moves):
            raise NotCompiled("SPF-X makes a linear move in Python")
        if not plan.has_gaussian_moves or len(_unknowns(plan)) != 1:
            raise NotCompiled("the process noise is not a Gaussian of one rank")

    @classmethod
    def state_of(cls, run: Any, belief: Belief, rng: Any) -> MixtureState | None:
        belief, centre = into_chart(belief)
        state = state_of(belief)
        if state.window or not (mixture := with_square_factors(state.posterior)):
            return None
        return MixtureState(
            np.array(mixture.means, order="C"),
            mixture.factors,
            np.array(mixture.weights),
            np.array(centre),
            np.array([state.memory]),
            np.zeros(1, np.longlong),
            np.zeros(1),
            rule_for(*_unknowns(run.plan), run.filter.particles),
            rng.bit_generator.capsule,
        )

    @classmethod
    def with_state(cls, run: Any, belief: Belief, state: MixtureState) -> Belief:
        before = state_of(into_chart(belief)[0])
        components = Gaussians(state.means, state.factors)
        posterior = posterior_of(state.weights, components, state.is_linear[0])
        cloud = Subsample(posterior, run.filter.particles, before.space, state.uniform.item())
        after = before._replace(cloud=cloud, posterior=posterior, memory=state.memory.item())
        belief, model = belief.replace(density=cloud, memory=after, chart=None), run.model
        return out_of_chart(belief, model.space, state.centre) if model.rotations else belief

    def __init__(self, state: Any, *others: Any) -> None:
        super().__init__(state, *others)
        self.means, self.factors, self.weights = state.means, state.factors, state.weights
        self.size, self.count = self.means.shape
        self.mean = scratch(self.size).assign(self._moments(self.means, self.factors)[0])
        self.psi.set(100.0)
        if self.has_rotations:
            self.charts = ChartsAt(self.equations, self.step, self.size)
            self.charts.source.assign(state.centre)

    def predict(self, kind: Any) -> None:
        if self.has_rotations:
            self.charts.follow(kind, self.mean)
        memory = self.state.memory
        memory[0] = 1 + memory[0]
        for move in self.moves(kind):
            belief = self.means, self.factors, self.weights, self.periods
            given = move.at_points, move.noise_mean, move.noise_factor, move.shape.is_additive
            means, factors, is_accurate, is_linear = emit_move(
                *belief, *given, self.state.rule, memory[0]
            )
            self.step.escape_if(~is_accurate)
            self.means.assign(means)
            self.factors.assign(factors)
            self.state.is_linear[0] = is_linear
        if self.has_rotations:
            self.state.centre.assign(self.charts.arrive())
        self.state.uniform.assign(self.state.generator.random(1))

    def update(self, measurement: EquationAt, record: Recorder) -> None:
        """It is given no step with a measurement."""

    def finish(self, row: Any) -> tuple[Buffer, Buffer]:
        mean, deviations = self._moments(self.means, self.factors)
        self.mean.assign(mean)
        for i in span(self.size):
            is_wide = dot(deviations[i], deviations[i]) > MAX_ANGLE_SPREAD**2
            is_singular = (self.count == 1) & (self.factors[i, i, 0] == 0)  # and so loses a column
            self.step.escape_if((is_wide & (self.periods[i] > 0)) | is_singular)
        if not self.has_rotations:
            return mean, emit_gram(deviations)
        mean, deviations = self._moments(*self._images(self.charts.centred_on(mean)))
        cov = emit_gram(deviations)
        self.charts.require_centred(mean, cov)
        return mean, cov

    def _moments(self, means: Buffer, factors: Buffer) -> tuple[Buffer, Buffer]:
        mean, deviations = emit_deviations(means, factors, self.weights)
        for i in span(self.size):
            mean[i] = wrap_periodic(mean[i], self.periods[i])
        return mean, deviations

    def _images(self, change: EquationAt) -> tuple[Buffer, Buffer]:
        """The means and the factors of the components in another chart."""
        size, count = self.size, self.count
        means, factors = scratch(size, count), scratch(size, size, count)
        own = scratch(size), scratch(size, size)
        for k in span(count):
            for part, batch in zip(own, (self.means, self.factors), strict=True):
                for i in span(part.flat.shape[0]):
                    part.flat[i] = batch.flat[i * count + k]
            for part, batch in zip(self.charts.image(change, *own), (means, factors), strict=True):
                for i in span(part.flat.shape[0]):
                    batch.flat[i * count + k] = part.flat[i]
        return means, factors


def _unknowns(plan: Plan) -> set[int]:
    sizes = plan.sizes
    return {sizes.states + (0 if move.is_additive else move.noise_rank) for move in sizes.moves}
