"""Filters that take in the likelihood by stages, and move their particles to follow it.

They pass through the densities p(x) p(y | x)^λ, from λ = 0 to 1. What they move is each particle's
whitened noise u, so they need no transition density.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array, squared_norms
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.normal_draws import independent_normals
from spf.distributions.resampling import SCHEMES
from spf.estimation.belief import Belief
from spf.estimation.kalman import BatchedUpdate
from spf.estimation.whitened_noise import WhitenedParticles
from spf.filters.base import Generator
from spf.filters.bootstrap import BPF, with_offspring
from spf.filters.needs import EQUATIONS, SENSOR, Need
from spf.filters.presentation import PINK, WINE, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.elementary import exp, log
from spf.numerics.linalg import product

STAGE_PSI = 50.0  # the per cent of the effective particles that a stage of tempering keeps
MAX_STAGES = 100
TARGET_ACCEPTANCE = 0.3  # of the Metropolis moves


class _Memory(NamedTuple):
    """The whitened form of a cloud, which holds while the belief still has these `points`."""

    points: Array
    particles: WhitenedParticles


@dataclass(frozen=True, kw_only=True)
class _Progressive(BPF):
    """A bootstrap filter that keeps the noise of its last move, and at first the prior's too."""

    _keeps_ancestry = serves_modes = False
    needs: ClassVar[Sequence[Need]] = (EQUATIONS,)

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        u = independent_normals(model.prior.rank, self.particles, rng)
        cloud = Cloud(model.prior.from_normal(u))
        particles = WhitenedParticles(u, cloud.points[:0], model.prior)
        return Belief(model.start, cloud, memory=_Memory(cloud.points, particles))

    def predict(self, belief: Belief[Cloud], transition: Transition, rng: Generator) -> Belief:
        cloud, chosen = self._parents(belief.density, rng)
        particles = _whitened_particles(belief)
        if particles.transition is not None or cloud is not belief.density:
            particles = WhitenedParticles.fixed(cloud.points)
        transition = transition.over(cloud)
        normals = independent_normals(transition.noise.rank, cloud.count, rng)
        particles = particles.then(transition, normals)
        cloud = cloud.moved(particles.states(particles.u))
        belief = with_offspring(belief, cloud, chosen).replace(
            memory=_Memory(cloud.points, particles)
        )
        return belief.flagged(Flag.PREDICTION, not transition.is_accurate)

    def update(self, belief: Belief[Cloud], measurement: Measurement, rng: Generator) -> Belief:
        particles, belief = _whitened_particles(belief), belief.replace(memory=None)
        if not len(particles.u):
            return super().update(belief, measurement, rng)
        belief = belief.replace(nis=measurement.weigh(belief.density)[1])
        return self._correct(belief, particles, measurement, rng)

    def predict_and_update(
        self,
        belief: Belief[Cloud],
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        belief = super().predict_and_update(belief, transition, measurement, rng)
        # A later step must not call this move again, as the user's variables may have changed.
        return belief.replace(memory=None) if transition else belief

    def _correct(
        self,
        belief: Belief[Cloud],
        particles: WhitenedParticles,
        measurement: Measurement,
        rng: Generator,
    ) -> Belief:
        """The belief after the measurement, given the whitened form of its particles."""
        raise NotImplementedError


def _whitened_particles(belief: Belief[Cloud]) -> WhitenedParticles:
    memory, points = belief.memory, belief.density.points
    is_current = isinstance(memory, _Memory) and memory.points is points
    return memory.particles if is_current else WhitenedParticles.fixed(points)


@dataclass(frozen=True, kw_only=True)
class PFPF(_Progressive):
    """Particle filter with an invertible particle flow (Li and Coates, 2017).

    A particle is x = f(parent, noise(u)), for u ~ N(0, I). The flow carries each u from the prior
    to the posterior, through the densities N(u; 0, I) p(y | x(u))^λ. At each stage the sensor is
    linearised for each particle, and the flow of that Gaussian problem is integrated exactly.

    The linearisation follows an auxiliary particle, which starts from u = 0. So the whole map
    u' = T(u) is affine in the particle's own draw, and the weights are exact:

        wᵢ ∝ p(y | x(uᵢ')) N(uᵢ'; 0, I) |det ∂T/∂u| / N(uᵢ; 0, I)

    Only the last move's noise flows, and at the first step the prior's too. So that noise must be
    wide enough to reach the measurement.

    - `particles`, `resampling`, `resample_below`: as in the `BPF`.
    - `stages`: how many times the flow is linearised. A linear Gaussian model needs only one.
    """

    _presentation = Presentation(
        "PF-PF",
        WINE,
        "p",
        "--",
        source="Y. Li and M. Coates, Particle filtering with invertible particle flow, IEEE "
        "Transactions on Signal Processing 65(15), 2017.",
    )

    stages: int = 10

    needs = (SENSOR, EQUATIONS)

    def _correct(
        self,
        belief: Belief[Cloud],
        particles: WhitenedParticles,
        measurement: Measurement,
        rng: Generator,
    ) -> Belief:
        additive = measurement.as_additive(belief.density)
        particles = particles.with_fixed_components(rng)
        u, auxiliary = particles.u, np.zeros_like(particles.u)
        updates = _linearize(particles, auxiliary, additive)
        belief = belief.flagged(Flag.ROUNDING, updates.is_ill_conditioned)

        # Along the sharpest direction, the precision grows by about one factor at every stage.
        stages = 1 if additive.function.is_linear and particles.is_linear else self.stages
        sharpest = updates.singular_values.max()
        precisions = np.float_power(2 + sharpest**2, np.linspace(0, 1, stages + 1))
        log_weights = squared_norms(u) / 2
        for start, end in pairwise((precisions - 1) / (precisions[-1] - 1)):
            if start > 0:
                updates = _linearize(particles, auxiliary, additive)
            u, log_determinants = updates.transport(u, start, end)
            auxiliary, _ = updates.transport(auxiliary, start, end)
            log_weights += log_determinants

        states = particles.states(u)
        log_weights = log_weights - squared_norms(u) / 2 + measurement.log_likelihood(states)
        cloud = belief.density.moved(states).reweighted(log_weights)
        cloud.ancestry = belief.density.ancestry
        return belief.replace(density=cloud, log_likelihood=cloud.log_evidence)


def _linearize(particles: WhitenedParticles, u: Array, measurement: Measurement) -> BatchedUpdate:
    """Each particle's Kalman update of its whitened noise, linearised at its column of `u`."""
    states, state_jacobians = particles.linearize(u)
    predicted, sensor_jacobians = measurement.linearize(states)
    noise = measurement.noise.gaussian
    jacobians = product(-noise.whitener, sensor_jacobians, state_jacobians)
    errors = noise.whiten(measurement.errors(predicted)) - np.einsum("pms,sp->mp", jacobians, u)
    return BatchedUpdate.of(errors, jacobians)


@dataclass(frozen=True, kw_only=True)
class TPF(_Progressive):
    """Tempered particle filter (Herbst and Schorfheide, 2019).

    A particle is x = f(parent, noise(u)), for u ~ N(0, I). Each stage raises the power λ of the
    likelihood by the δ that halves the effective particles:

        wᵢ ∝ wᵢ p(y | xᵢ)^δ        λ ← λ + δ

    It then resamples, and moves each u by Metropolis steps that keep N(u; 0, I) p(y | x(u))^λ. The
    last stage only weighs, and reaches λ = 1. Ψ is the least of the stages'. A step is flagged if
    100 stages were too few, or if under a twentieth of its particles are distinct.

    It takes any likelihood. Only the last move's noise moves, and at the first step the prior's
    too, so that noise must be wide enough to reach the measurement.

    - `particles`, `resampling`, `resample_below`: as in the `BPF`.
    - `moves`: the Metropolis steps in each stage.
    """

    _presentation = Presentation(
        "TPF",
        PINK,
        "*",
        "--",
        source="E. Herbst and F. Schorfheide, Tempered particle filtering, Journal of Econometrics"
        " 210(1), 2019.",
    )

    moves: int = 5

    def _correct(
        self,
        belief: Belief[Cloud],
        particles: WhitenedParticles,
        measurement: Measurement,
        rng: Generator,
    ) -> Belief:
        cloud, power, log_evidence, least_psi = belief.density, 0.0, 0.0, 100.0
        log_likelihoods = np.fmax(measurement.log_likelihood(cloud.points), -np.inf)
        chains = _Chains(particles, cloud.points, log_likelihoods)
        for _ in range(MAX_STAGES):
            increment = _next_increment(cloud, chains.log_likelihoods, 1 - power)
            if increment == 1 - power:
                break
            cloud = cloud.reweighted(increment * chains.log_likelihoods)
            power += increment
            log_evidence, least_psi = log_evidence + cloud.log_evidence, min(least_psi, cloud.psi)
            chosen = SCHEMES[self.resampling](cloud.weights, self.particles, rng)
            chains = chains.take(chosen).run(self.moves, power, measurement, rng)
            ancestry, cloud = cloud.ancestry, Cloud(chains.points)
            cloud.ancestry = ancestry and ancestry.take(chosen)

        cloud = cloud.reweighted((1 - power) * chains.log_likelihoods)
        distinct = np.unique(cloud.points[:, cloud.weights > 0], axis=1).shape[1]
        return belief.replace(
            density=cloud,
            log_likelihood=log_evidence + cloud.log_evidence,
            weights_psi=min(least_psi, cloud.psi),
        ).flagged(Flag.SPARSE, increment < 1 - power or distinct < cloud.count / 20)


def _next_increment(cloud: Cloud, log_likelihoods: Array, remaining: float) -> float:
    """The power of the likelihood that halves the effective particles, or all that remains."""

    def psi(power: float) -> float:
        return cloud.reweighted(power * log_likelihoods).psi

    least = remaining * 1e-40  # which already removes the particles of likelihood zero
    wanted = STAGE_PSI / 100 * psi(least)
    if psi(remaining) >= wanted:
        return remaining
    log_power = scipy.optimize.brentq(
        lambda x: psi(exp(x)) - wanted, log(least), log(remaining), xtol=0.05
    )
    return min(float(exp(log_power)), remaining)


class _Chains(NamedTuple):
    """A Markov chain in each particle's whitened noise, with its present state and likelihood."""

    particles: WhitenedParticles
    points: Array
    log_likelihoods: Array
    step_size: float = 1.0

    def take(self, chosen: Array) -> "_Chains":
        particles, points = self.particles.take(chosen), self.points[:, chosen]
        return _Chains(particles, points, self.log_likelihoods[chosen], self.step_size)

    def run(self, moves: int, power: float, measurement: Measurement, rng: Generator) -> "_Chains":
        """Preconditioned Crank-Nicolson moves (Cotter, Roberts, Stuart and White, 2013).

        They keep the Gaussian N(cᵢ, C) of a linear regression of the uᵢ on their parents:

            u' = cᵢ + √(1 − β²) (u − cᵢ) + β ε        ε ~ N(0, C)

        The step size β is at most 1, and adapts toward `TARGET_ACCEPTANCE`.
        """
        particles, points, log_likelihoods, step_size = self
        u, parents, count = particles.u, particles.parents, len(log_likelihoods)
        if len(parents):
            parents = Cloud(parents).gaussian.whiten(parents)
        centres = u.mean(axis=1, keepdims=True) + product(product(u, parents.T) / count, parents)
        reference = Cloud(u - centres).gaussian

        def log_ratio(u: Array, log_likelihoods: Array) -> Array:
            """The log of the target's density over that of N(cᵢ, C), up to a constant."""
            whitened = product(reference.whitener, u - centres)
            return power * log_likelihoods + (squared_norms(whitened) - squared_norms(u)) / 2

        for _ in range(moves):
            normals = independent_normals(reference.rank, count, rng)
            noise = product(step_size * reference.factor, normals)
            new_u = centres + np.sqrt(1 - step_size**2) * (u - centres) + noise
            new_points = particles.states(new_u)
            new_logs = measurement.log_likelihood(new_points)
            log_acceptance = log_ratio(new_u, new_logs) - log_ratio(u, log_likelihoods)
            accepted = log(rng.random(count)) < log_acceptance
            u, points = np.where(accepted, new_u, u), np.where(accepted, new_points, points)
            log_likelihoods = np.where(accepted, new_logs, log_likelihoods)
            step_size = min(1.0, step_size * exp(2 * (accepted.mean() - TARGET_ACCEPTANCE)))
        return _Chains(replace(particles, u=u), points, log_likelihoods, step_size)
