"""Filters that move their particles through the dynamics and weigh them by the likelihood."""

from dataclasses import dataclass

import numpy as np
import scipy

from spf.base.arrays import Array, squared_norms
from spf.base.errors import InputError
from spf.compiled.bootstrap import CompiledBPF
from spf.distributions.ancestry import Ancestry
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.hilbert import hilbert_order
from spf.distributions.normal_draws import sobol_normals
from spf.distributions.protocols import Density
from spf.distributions.resampling import SCHEMES, Scheme, systematic
from spf.estimation.belief import Belief
from spf.filters.base import Filter, Generator
from spf.filters.needs import PROCESS_NOISE
from spf.filters.presentation import ARULAMPALAM_2002, ORANGE, RED, WINE, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.switching import Switching, SwitchingTransition
from spf.models.transition import Transition
from spf.numerics.elementary import log
from spf.numerics.linalg import product

DEFENSIVE_SHARE = 0.1  # of the auxiliary filter's parents, chosen without looking ahead


@dataclass(frozen=True, kw_only=True)
class BPF(Filter):
    """Bootstrap particle filter (Gordon, Salmond and Smith, 1993).

    At each step it chooses parents aᵢ by their weights, moves them, and weighs the result:

        aᵢ ~ w        xᵢ ~ p(x | parent aᵢ)        wᵢ ∝ p(y | xᵢ)

    If it does not resample, each particle is its own parent, and its weight is multiplied by
    p(y | xᵢ). It takes no shape for granted, but it collapses under a sensor that is much sharper
    than the prediction, or without process noise.

    - `particles`: their number, N.
    - `resampling`: "systematic", "stratified", "multinomial" or "residual".
    - `resample_below`: it resamples before a move if the effective share of the particles,
      1 / (N Σ wᵢ²), is under this. With 0 it never does.
    """

    _presentation = Presentation(
        "BPF",
        RED,
        "v",
        "-",
        source="N. J. Gordon, D. J. Salmond and A. F. M. Smith, Novel approach to nonlinear/non-"
        "Gaussian Bayesian state estimation, IEE Proceedings F 140(2), 1993.",
    )

    particles: int = 1000
    resampling: Scheme = "systematic"
    resample_below: float = 1.0

    _keeps_ancestry = serves_modes = True
    _compiled = CompiledBPF

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resample_below > 1:
            raise InputError("`resample_below` is a share of the particles, from 0 to 1")

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return _first(model, model.prior.sample(self.particles, rng), rng)

    def predict(self, belief: Belief[Cloud], transition: Transition, rng: Generator) -> Belief:
        cloud = belief.density
        parents, chosen = self._parents(cloud, rng)
        belief, transition = _switched(belief, transition, chosen, rng)
        moved = parents.moved(transition.sample(parents.points, rng))
        return with_offspring(belief, moved, None if type(parents) is _SmoothedParents else chosen)

    def update(self, belief: Belief[Cloud], measurement: Measurement, rng: Generator) -> Belief:
        return _reweighted(belief, measurement)

    def _with_modes(self, belief: Belief) -> tuple[Density, Array]:
        return belief.density, belief.memory

    @property
    def _least_psi(self) -> float:
        return 100 * self.resample_below - 1e-9

    def _needs_resampling(self, cloud: Cloud) -> bool:
        return cloud.psi < self._least_psi

    def _parents(self, cloud: Cloud, rng: Generator) -> tuple[Cloud, Array]:
        """The particles to move, and their indices in the cloud."""
        if not self._needs_resampling(cloud):
            return cloud, np.arange(cloud.count)
        chosen = SCHEMES[self.resampling](cloud.weights, self.particles, rng)
        return Cloud(cloud.points.take(chosen, axis=1)), chosen


@dataclass(frozen=True, kw_only=True)
class RPF(BPF):
    """Regularised particle filter (Musso, Oudjane and Le Gland, 2001).

    It is the `BPF`, with the same settings, but it resamples from a kernel density estimate, so
    that no two particles are equal. For particles with the mean x̄ and the covariance P,

        xᵢ ← x̄ + √(1 − h²) (parent aᵢ − x̄) + h εᵢ        εᵢ ~ N(0, P)

    h is Silverman's bandwidth. The shrinkage toward x̄ keeps the covariance at P (Liu and West,
    2001). A state that holds whole numbers is not smoothed.
    """

    _presentation = Presentation("RPF", WINE, "^", "--", ARULAMPALAM_2002)

    _keeps_ancestry = False

    def _parents(self, cloud: Cloud, rng: Generator) -> tuple[Cloud, Array]:
        if not self._needs_resampling(cloud):
            return super()._parents(cloud, rng)
        estimate = GaussianMixture.kernel_estimate(cloud)
        parents = SCHEMES[self.resampling](cloud.weights, self.particles, rng)
        points = estimate.centres.points[:, parents] + estimate.kernel.sample(self.particles, rng)
        is_whole = cloud.is_integer_valued[:, None]
        return _SmoothedParents(np.where(is_whole, cloud.points[:, parents], points)), parents


class _SmoothedParents(Cloud):
    """Particles that lie near their parents, and so have no exact ancestry."""


@dataclass(frozen=True, kw_only=True)
class SQMC(Filter):
    """Sequential quasi-Monte Carlo (Gerber and Chopin, 2015), for the bootstrap filter.

    The points (uᵢ, vᵢ) of a randomised Sobol sequence take the place of random numbers. The
    particles are sorted along a Hilbert curve, and W is their cumulative weight in that order:

        aᵢ = W⁻¹(uᵢ)        xᵢ = f(parent aᵢ, noise(vᵢ))        wᵢ ∝ p(y | xᵢ)

    In a few states it has far less Monte Carlo error than the `BPF`. It resamples before every
    move. A `Simulator` draws its own noise, so that only the choice of parents gains.

    - `particles`: their number, N.
    """

    _presentation = Presentation(
        "SQMC",
        RED,
        "^",
        "--",
        source="M. Gerber and N. Chopin, Sequential quasi Monte Carlo, Journal of the Royal "
        "Statistical Society B 77(3), 2015.",
    )

    particles: int = 1000

    _keeps_ancestry = serves_modes = True

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        normals = sobol_normals(model.prior.rank, self.particles, rng)
        return _first(model, model.prior.from_normal(normals), rng)

    def predict(self, belief: Belief[Cloud], transition: Transition, rng: Generator) -> Belief:
        cloud = belief.density
        transition, order = transition.over(cloud), hilbert_order(cloud.points)
        rank = 0 if transition.is_simulated else transition.noise.rank
        normals = sobol_normals(1 + rank, self.particles, rng)
        cumulative = cloud.weights[order].cumsum()
        chosen = order[cumulative.searchsorted(cumulative[-1] * scipy.special.ndtr(normals[0]))]
        belief, transition = _switched(belief, transition, chosen, rng)
        if transition.is_simulated:
            moved = transition.sample(cloud.points[:, chosen], rng)
        else:
            moved = transition(cloud.points[:, chosen], transition.noise.from_normal(normals[1:]))
        return with_offspring(belief, Cloud(moved), chosen)

    def update(self, belief: Belief[Cloud], measurement: Measurement, rng: Generator) -> Belief:
        return _reweighted(belief, measurement)

    def _with_modes(self, belief: Belief) -> tuple[Density, Array]:
        return belief.density, belief.memory


def with_offspring(belief: Belief[Cloud], moved: Cloud, parents: Array | None) -> Belief:
    """The belief with the `moved` particles, whose `parents` are indices of its present ones."""
    if parents is not None:
        earlier = belief.density.ancestry
        moved.ancestry = Ancestry.after(earlier, parents, moved.points, moved.weights)
    return _with_cloud(belief, moved)


def _reweighted(belief: Belief[Cloud], measurement: Measurement) -> Belief:
    log_likelihoods, nis = measurement.weigh(belief.density)
    cloud = belief.density.reweighted(log_likelihoods)
    return _with_cloud(belief, cloud, log_likelihood=cloud.log_evidence, nis=nis)


# With `Switching` dynamics, a belief's `memory` holds the mode of each particle.


def _first(model: Model, points: Array, rng: Generator) -> Belief:
    if not isinstance(model.dynamics, Switching):
        return Belief(model.start, Cloud(points))
    modes = rng.permutation(systematic(model.dynamics.start, points.shape[1], rng))
    return Belief(model.start, Cloud(points), memory=modes)


def _switched(
    belief: Belief, transition: Transition, parents: Array, rng: Generator
) -> tuple[Belief, Transition]:
    """Draw the modes of the offspring of these `parents`, and give the move in those modes."""
    if not isinstance(transition, SwitchingTransition):
        return belief, transition
    move = transition.drawn_from(belief.memory[parents], rng)
    return belief.replace(memory=move.modes), move


def _with_cloud(belief: Belief, cloud: Cloud, **changes: float) -> Belief:
    if belief.modes is not None:
        belief = belief.replace(modes=np.bincount(belief.memory, cloud.weights, len(belief.modes)))
    return belief.replace(density=cloud, **changes)


@dataclass(frozen=True, kw_only=True)
class APF(BPF):
    """Auxiliary particle filter (Pitt and Shephard, 1999).

    It is the `BPF`, with the same settings, but it looks ahead to the measurement as it chooses the
    parents. gⱼ says how well particle j would predict y, and the weights undo that preference:

        aᵢ ~ λ        λⱼ = 0.9 wⱼ gⱼ / Σ w g + 0.1 wⱼ        wᵢ ∝ p(y | xᵢ) w[aᵢ] / λ[aᵢ]

    gⱼ is the likelihood at f(xⱼ), widened by the effect of the process noise. With the bare
    likelihood, a sharp sensor would leave one parent. `resample_below` applies to λ.
    """

    _presentation = Presentation(
        "APF",
        ORANGE,
        "^",
        "-",
        source="M. K. Pitt and N. Shephard, Filtering via simulation: auxiliary particle filters, "
        "Journal of the American Statistical Association 94(446), 1999.",
    )
    needs = (PROCESS_NOISE,)

    def predict_and_update(
        self,
        belief: Belief[Cloud],
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        if transition is None or measurement is None or not self.resample_below:
            return super().predict_and_update(belief, transition, measurement, rng)
        cloud = belief.density
        transition = transition.over(cloud)
        ahead = _switched(belief, transition, np.arange(cloud.count), rng)[1]
        trial = cloud.moved(ahead.sample(cloud.points, rng))
        first_stage = _first_stage_weights(cloud, trial, ahead, measurement, rng)
        if 1 / product(first_stage, first_stage) >= self.resample_below * cloud.count:
            return super().predict_and_update(belief, transition, measurement, rng)
        chosen = SCHEMES[self.resampling](first_stage, self.particles, rng)
        corrections = log(cloud.weights[chosen] / first_stage[chosen])
        parents = _AuxiliaryParents(cloud.points.take(chosen, axis=1), corrections)
        parents.chosen, parents.ancestry = chosen, cloud.ancestry
        belief = belief.replace(density=parents)
        belief = super().predict_and_update(belief, transition, measurement, rng)
        log_likelihood = belief.log_likelihood + parents.log_evidence
        return belief.replace(log_likelihood=log_likelihood, nis=measurement.weigh(trial)[1])

    def _parents(self, cloud: Cloud, rng: Generator) -> tuple[Cloud, Array]:
        return (
            (cloud, cloud.chosen)
            if type(cloud) is _AuxiliaryParents
            else super()._parents(cloud, rng)
        )


class _AuxiliaryParents(Cloud):
    """The particles `chosen` by looking ahead, with the weights that undo it.

    Their `ancestry` is still that of the cloud from which they were chosen.
    """

    chosen: Array


def _first_stage_weights(
    cloud: Cloud, trial: Cloud, transition: Transition, measurement: Measurement, rng: Generator
) -> Array:
    """The APF's λ. `trial` is the cloud after a move with noise, which shows the noise's effect."""
    if transition.is_simulated:
        expected = transition.sample(cloud.points, rng)
    else:
        expected = transition.with_mean_noise(cloud.points)
    if measurement.is_additive:
        noise, errors = measurement.noise.gaussian, measurement.errors_at(expected)
        deviations = measurement.space.minus(measurement.errors_at(trial.points), errors)
        deviations = np.nan_to_num(deviations, posinf=0, neginf=0) * np.sqrt(cloud.weights)
        widened = Gaussian.from_deviations(noise.mean, noise.factor, deviations)
        log_ahead = -0.5 * squared_norms(widened.whiten(errors))
    else:  # widen the likelihood by a power, as far as the process noise changes it
        log_ahead = measurement.log_likelihood(expected)
        changes = measurement.log_likelihood(trial.points) - log_ahead
        changes = abs(np.nan_to_num(changes, posinf=0, neginf=0))
        log_ahead = log_ahead / (1 + product(changes, cloud.weights))
    ahead = cloud.reweighted(np.fmax(log_ahead, -1e12)).weights
    return (1 - DEFENSIVE_SHARE) * ahead + DEFENSIVE_SHARE * cloud.weights
