"""Filters that bring in the likelihood by degrees, and move each particle's noise to follow it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array, squared_norms
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.normal_draws import independent_normals
from spf.distributions.resampling import SCHEMES
from spf.estimation.batched_updates import Tangents
from spf.estimation.belief import Belief
from spf.estimation.linearization import SHARPEST
from spf.estimation.whitened_noise import Causes
from spf.filters.base import Generator
from spf.filters.bootstrap import BPF, descended
from spf.filters.needs import EQUATIONS, SENSOR, Need
from spf.filters.presentation import PINK, WINE, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.elementary import exp, log
from spf.numerics.linalg import product

STAGE_PSI = 50.0  # that each stage of tempering keeps
MOST_STAGES = 100
ACCEPTANCE = 0.3


class _Drawn(NamedTuple):
    points: Array
    causes: Causes


@dataclass(frozen=True, kw_only=True)
class _Progressive(BPF):
    """A bootstrap filter that keeps what drew its particles: the last noise, or the prior too."""

    _keeps_ancestry = False

    @property
    def needs(self) -> Sequence[Need]:
        return [EQUATIONS]

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        u = independent_normals(model.prior.rank, self.particles, rng)
        cloud = Cloud(model.prior.from_normal(u))
        causes = Causes(u, cloud.points[:0], model.prior)
        return Belief(model.start, cloud, memory=_Drawn(cloud.points, causes))

    def predict(self, belief: Belief[Cloud], transition: Transition, rng: Generator) -> Belief:
        (cloud, chosen), causes = self._parents(belief.density, rng), _causes_of(belief)
        if causes.transition is not None or cloud is not belief.density:
            causes = Causes.of(cloud.points)
        transition = transition.over(cloud)
        causes = causes.then(
            transition, independent_normals(transition.noise.rank, cloud.count, rng)
        )
        cloud = cloud.moved(causes.states(causes.u))
        belief = descended(belief, cloud, chosen).replace(memory=_Drawn(cloud.points, causes))
        return belief.flagged(Flag.PREDICTION, not transition.is_faithful)

    def update(self, belief: Belief[Cloud], measurement: Measurement, rng: Generator) -> Belief:
        causes, belief = _causes_of(belief), belief.replace(memory=None)
        if not len(causes.u):
            return super().update(belief, measurement, rng)
        belief = belief.replace(nis=measurement.weigh(belief.density)[1])
        return self._follow(belief, causes, measurement, rng)

    def predict_and_update(
        self,
        belief: Belief[Cloud],
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        """No later step calls this move again, when the user's code may have changed."""
        belief = super().predict_and_update(belief, transition, measurement, rng)
        return belief.replace(memory=None) if transition else belief

    def _follow(
        self, belief: Belief[Cloud], causes: Causes, measurement: Measurement, rng: Generator
    ) -> Belief:
        raise NotImplementedError


def _causes_of(belief: Belief[Cloud]) -> Causes:
    drawn, points = belief.memory, belief.density.points
    is_current = isinstance(drawn, _Drawn) and drawn.points is points
    return drawn.causes if is_current else Causes.of(points)


@dataclass(frozen=True, kw_only=True)
class PFPF(_Progressive):
    """Particle filter with an invertible flow (Li and Coates, 2017), linearised for each particle.

    Each of the `stages` is integrated exactly, along a guide that starts from no noise. The guide
    does not depend on the particle's own draw, so the map is affine and the weights are exact.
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

    @property
    def needs(self) -> Sequence[Need]:
        return [SENSOR, EQUATIONS]

    def _follow(
        self, belief: Belief[Cloud], causes: Causes, measurement: Measurement, rng: Generator
    ) -> Belief:
        additive, causes = measurement.as_additive(belief.density), causes.unmixed(rng)
        u, guide = causes.u, np.zeros_like(causes.u)
        tangents = _tangents(causes, guide, additive)
        sharpest, log_weights = tangents.gains.max(), squared_norms(u) / 2
        # The precision grows by the same factor at each stage.
        stages = 1 if additive.function.is_linear and causes.is_linear else self.stages
        precisions = np.float_power(2 + sharpest**2, np.linspace(0, 1, stages + 1))
        for start, end in pairwise((precisions - 1) / (precisions[-1] - 1)):
            tangents = _tangents(causes, guide, additive) if start else tangents
            (u, log_volumes), guide = (
                tangents.carry(u, start, end),
                tangents.carry(guide, start, end)[0],
            )
            log_weights += log_volumes
        moved = belief.density.moved(states := causes.states(u))
        moved.ancestry = belief.density.ancestry
        cloud = moved.reweighted(
            log_weights - squared_norms(u) / 2 + measurement.log_likelihood(states)
        )
        belief = belief.replace(density=cloud, log_likelihood=cloud.log_evidence)
        return belief.flagged(Flag.ROUNDING, sharpest > SHARPEST)


def _tangents(causes: Causes, u: Array, measurement: Measurement) -> Tangents:
    states, by_cause = causes.linearize(u)
    noise, (predicted, by_state) = measurement.noise.gaussian, measurement.linearize(states)
    slopes = product(-noise.whitener, by_state, by_cause)
    errors = noise.whiten(measurement.errors(predicted)) - np.einsum("pms,sp->mp", slopes, u)
    return Tangents.of(errors, slopes)


@dataclass(frozen=True, kw_only=True)
class TPF(_Progressive):
    """Tempered particle filter (Herbst and Schorfheide, 2019).

    Each stage takes in as much of the likelihood as leaves half the particles effective, resamples,
    and makes `moves` Metropolis moves of each particle's noise.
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

    def _follow(
        self, belief: Belief[Cloud], causes: Causes, measurement: Measurement, rng: Generator
    ) -> Belief:
        cloud, power, log_likelihood, stride = belief.density, 0.0, 0.0, 1.0
        psi = 100.0  # the least of the stages'
        logs = np.fmax(measurement.log_likelihood(cloud.points), -np.inf)
        for _ in range(MOST_STAGES):
            if (share := _share(cloud, logs, 1 - power)) == 1 - power:
                break
            cloud, power = cloud.reweighted(share * logs), power + share
            log_likelihood, psi = log_likelihood + cloud.log_evidence, min(psi, cloud.psi)
            chosen = SCHEMES[self.resampling](cloud.weights, self.particles, rng)
            chain = _Chain(causes.take(chosen), cloud.points[:, chosen], logs[chosen], stride)
            causes, points, logs, stride = chain.run(self.moves, power, measurement, rng)
            ancestry, cloud = cloud.ancestry, Cloud(points)
            cloud.ancestry = ancestry and ancestry.take(chosen)
        cloud = cloud.reweighted((1 - power) * logs)
        log_likelihood, psi = log_likelihood + cloud.log_evidence, min(psi, cloud.psi)
        belief = belief.replace(density=cloud, log_likelihood=log_likelihood, weights_psi=psi)
        distinct = len(np.unique(cloud.points[:, cloud.weights > 0], axis=1).T)
        return belief.flagged(Flag.SPARSE, share < 1 - power or distinct < cloud.count / 20)


def _share(cloud: Cloud, logs: Array, left: float) -> float:
    """The most of the likelihood's power that halves the effective particles, at worst."""

    def psi(share: float) -> float:
        return cloud.reweighted(share * logs).psi

    least = left * 1e-40
    wanted = STAGE_PSI / 100 * psi(least)
    if psi(left) >= wanted:
        return left
    logarithm = scipy.optimize.brentq(
        lambda x: psi(exp(x)) - wanted, log(least), log(left), xtol=0.05
    )
    return min(float(exp(logarithm)), left)


class _Chain(NamedTuple):
    causes: Causes
    points: Array
    logs: Array  # of the likelihood
    stride: float  # 1 draws afresh

    def run(self, moves: int, power: float, measurement: Measurement, rng: Generator) -> "_Chain":
        """Crank-Nicolson moves about the Gaussian that fits the u, given their parents."""
        causes, points, logs, stride = self
        u, count = causes.u, len(logs)
        parents = (
            Cloud(causes.parents).gaussian.whiten(causes.parents) if len(causes.parents) else u[:0]
        )
        centres = u.mean(axis=1, keepdims=True) + product(product(u, parents.T) / count, parents)
        fit = Cloud(u - centres).gaussian

        def excess(u: Array, logs: Array) -> Array:
            return (
                power * logs
                + (squared_norms(product(fit.whitener, u - centres)) - squared_norms(u)) / 2
            )

        for _ in range(moves):
            kick = product(stride * fit.factor, independent_normals(fit.rank, count, rng))
            offered = centres + np.sqrt(1 - stride**2) * (u - centres) + kick
            states = causes.states(offered)
            offered_logs = measurement.log_likelihood(states)
            taken = log(rng.random(count)) < excess(offered, offered_logs) - excess(u, logs)
            u, points = np.where(taken, offered, u), np.where(taken, states, points)
            logs = np.where(taken, offered_logs, logs)
            stride = min(1.0, stride * exp(2 * (taken.mean() - ACCEPTANCE)))
        return _Chain(replace(causes, u=u), points, logs, stride)
