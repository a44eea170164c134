"""What the particle filters share inside the compiled loop: weights, draws and likelihoods."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from spf.base.arrays import BLOCK, Array
from spf.base.flags import Flag
from spf.compiled.equations import EquationAt, NotCompiled
from spf.compiled.loop import CompiledFilter, Recorder
from spf.compiled.plan import Plan
from spf.distributions.cloud import Cloud, emit_normalised, emit_psi, has_one_particle
from spf.distributions.gaussian import emit_log_density
from spf.distributions.normal_draws import FEWEST_FOR_KERNEL, emit_box_muller
from spf.jit import Buffer, Callback, Variable, empty, scratch, when
from spf.jit.buffers import BitGenerator, Reference
from spf.jit.elementary import is_finite
from spf.jit.matrices import add_multiple, dot
from spf.models.measurement_statistics import emit_innovation_statistics
from spf.models.model import Model
from spf.numerics.angles import emit_unwrap_about_mean, emit_wrapped_differences
from spf.numerics.linalg import emit_gram, emit_inverse, emit_moments


class Particles(NamedTuple):
    """A `Cloud`, the random numbers that make the next one, and any watch that is shown each."""

    points: Annotated[Array, "n N"]
    log_weights: Annotated[Array, "N"]
    is_weighted: Annotated[Array, "int 1"]
    generator: BitGenerator
    normals: Callback
    watch: Callback
    is_watched: int

    @classmethod
    def of(cls, points: Array, log_weights: Array | None, rng: Any, watch: Any) -> "Particles":
        return cls(
            np.array(points, float, order="C"),
            np.empty(points.shape[1]) if log_weights is None else log_weights.copy(),
            np.array([log_weights is not None], np.longlong),
            rng.bit_generator.capsule,
            rng.standard_normal,
            watch,
            watch is not None,
        )

    @property
    def cloud(self) -> Cloud:
        return Cloud(self.points, self.log_weights if self.is_weighted[0] else None)


class CompiledParticleFilter(CompiledFilter):
    """Its state has the field `particles`. Its history is called with a row, points and weights.

    A particle that is not finite spoils the step's moments, which hands the step back to Python.
    """

    is_random = True

    @classmethod
    def check(cls, filter: Any, model: Model, plan: Plan | None) -> None:
        if filter.particles > 2 * BLOCK:
            raise NotCompiled(f"with over {2 * BLOCK:,} particles, their work takes all the time")
        if model.rotations:
            raise NotCompiled("the mean of particles with rotations is found in Python")
        if plan and not plan.is_gaussian:
            raise NotCompiled("a noise is not a Gaussian")

    def __init__(self, state: Any, *others: Any) -> None:
        super().__init__(state, *others)
        self.particles = particles = state.particles
        (self.size,), self.count = self.periods.shape, particles.points.shape[1]
        self.points = Reference(particles.points.reshape(self.size, self.count))
        self.log_weights = particles.log_weights
        self.is_weighted, self.generator = particles.is_weighted, particles.generator
        self.equal_weights = scratch(self.count).fill(1 / self.count)
        self.weights, self.log_evidence = Reference(self.equal_weights), Variable(0.0)
        with when(self.is_weighted[0] != 0):
            self.normalise()
        self.psi.set(emit_psi(self.weights))

    def finish(self, row: Any) -> tuple[Buffer, Buffer]:
        self.points.set(self.centred(self.points, self.weights))
        self.psi.set(emit_psi(self.weights))
        self.flag(Flag.COLLAPSED, has_one_particle(self.psi, self.count))
        with when(self.particles.is_watched != 0):
            shown = (empty(*each.shape).assign(each) for each in (self.points, self.weights))
            self.particles.watch(row, *shown)
        return emit_moments(self.points, self.weights)

    def save(self) -> None:
        self.particles.points.assign(self.points)

    def set_equal_weights(self) -> None:
        self.weights.set(self.equal_weights)
        self.is_weighted[0] = 0

    def normalise(self) -> None:
        """Find the weights and the evidence from the log weights."""
        weights, log_evidence = emit_normalised(self.log_weights)
        self.step.escape_if(~is_finite(log_evidence))
        self.weights.set(weights)
        self.log_evidence.set(log_evidence)
        self.is_weighted[0] = 1

    def record_innovation(
        self, measurement: EquationAt, mean: Buffer, cov: Buffer, record: Recorder
    ) -> None:
        """Set the NIS, from the mean and covariance of y − h(x)."""
        noise = measurement.noise_mean, emit_gram(measurement.noise_factor)
        nis, *innovation = emit_innovation_statistics(mean, cov, *noise)
        self.nis.set(nis)
        record(*innovation)

    def centred(self, points: Buffer, weights: Buffer) -> Buffer:
        """The points, with any angles about their circular mean."""
        result = Reference(points)
        with when(dot(self.periods, self.periods) > 0):
            result.set(emit_unwrap_about_mean(points, self.periods, weights))
        return result

    def normals(self, size: Any, count: Any) -> Buffer:
        """As `independent_normals`."""
        normals, total = Reference(self.equal_weights.reshape(size, count)), size * count
        with when(total < FEWEST_FOR_KERNEL):
            normals.set(self.particles.normals(total, gives=(total,)))
        with when(total >= FEWEST_FOR_KERNEL):
            normals.set(emit_box_muller(self.generator.random(2), size, count))
        return normals

    def moved(self, move: EquationAt, given: Buffer, noise: Buffer) -> Buffer:
        """The next states. `given` begins with the states, with room for any noise after."""
        size, count = self.size, given.shape[1]
        given.flat.after(size * count).assign(noise)
        moved = move.at_points(given, gives=(size, count))
        add_multiple(moved.flat, 1.0, noise.flat, size * count * move.shape.is_additive)
        return moved


def errors_of(measurement: EquationAt, predicted: Buffer) -> Buffer:
    """y − h(x) for the `predicted` measurements, with the angles wrapped."""
    return emit_wrapped_differences(
        measurement.value, predicted, measurement.noise_mean, measurement.periods
    )


def log_normal(points: Buffer, mean: Buffer, factor: Buffer) -> Buffer:
    """The log density of a Gaussian of full rank at each column."""
    whitener, log_volume = emit_inverse(factor)
    return emit_log_density(whitener, mean, points, log_volume)
