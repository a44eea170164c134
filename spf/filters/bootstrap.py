"""Filters that move their particles through the dynamics and weigh them by the likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from spf.base.arrays import Array, squared_norms
from spf.base.errors import InputError
from spf.distributions.ancestry import Ancestry
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.hilbert import hilbert_order
from spf.distributions.normal_draws import sobol_normals
from spf.distributions.resampling import SCHEMES, Scheme
from spf.estimation.belief import Belief
from spf.filters.base import Filter, Generator
from spf.filters.needs import PROCESS_NOISE, Need
from spf.filters.presentation import ARULAMPALAM_2002, ORANGE, RED, WINE, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.angles import wrap_rows
from spf.numerics.elementary import log
from spf.numerics.linalg import product

DEFENSIVE_SHARE = 0.1  # of the auxiliary filter's parents, chosen without looking ahead


@dataclass(frozen=True, kw_only=True)
class BPF(Filter):
    """Bootstrap particle filter (Gordon, Salmond and Smith, 1993).

    It resamples before a move when the effective share of particles is under `resample_below`.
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

    _keeps_ancestry = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resample_below > 1:
            raise InputError("`resample_below` is a share of the particles, from 0 to 1")

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, Cloud(model.prior.sample(self.particles, rng)))

    def predict(self, belief: Belief[Cloud], transition: Transition, rng: Generator) -> Belief:
        cloud = belief.density
        parents, chosen = self._parents(cloud, rng)
        return descended(belief, parents.moved(transition.sample(parents.points, rng)), chosen)

    def update(self, belief: Belief[Cloud], measurement: Measurement, rng: Generator) -> Belief:
        return _weighed(belief, measurement)

    def _is_due(self, cloud: Cloud) -> bool:
        return cloud.psi < 100 * self.resample_below - 1e-9

    def _parents(self, cloud: Cloud, rng: Generator) -> tuple[Cloud, Array | None]:
        """The particles to move, and which of the cloud's they are, if they are any."""
        if not self._is_due(cloud):
            return cloud, np.arange(cloud.count)
        chosen = SCHEMES[self.resampling](cloud.weights, self.particles, rng)
        return Cloud(cloud.points.take(chosen, axis=1)), chosen


@dataclass(frozen=True, kw_only=True)
class RPF(BPF):
    """Regularised particle filter: resamples from a kernel estimate that keeps the moments.

    A state that holds whole numbers is not smoothed.
    """

    _presentation = Presentation("RPF", WINE, "^", "--", ARULAMPALAM_2002)

    _keeps_ancestry = False

    def _parents(self, cloud: Cloud, rng: Generator) -> tuple[Cloud, Array | None]:
        if not self._is_due(cloud):
            return super()._parents(cloud, rng)
        smooth = GaussianMixture.kernel_estimate(cloud)
        parents = SCHEMES[self.resampling](cloud.weights, self.particles, rng)
        points = smooth.centres.points[:, parents] + smooth.kernel.sample(self.particles, rng)
        return Cloud(np.where(cloud.is_whole[:, None], cloud.points[:, parents], points)), None


@dataclass(frozen=True, kw_only=True)
class SQMC(Filter):
    """Bootstrap filter with sequential quasi-Monte Carlo (Gerber and Chopin, 2015).

    One Sobol point chooses both a parent, along a Hilbert curve, and its noise. A simulated move
    draws its own noise.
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

    _keeps_ancestry = True

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        normals = sobol_normals(model.prior.rank, self.particles, rng)
        return Belief(model.start, Cloud(model.prior.from_normal(normals)))

    def predict(self, belief: Belief[Cloud], transition: Transition, rng: Generator) -> Belief:
        cloud = belief.density
        transition, order = transition.over(cloud), hilbert_order(cloud.points)
        rank = 0 if transition.is_simulated else transition.noise.rank
        normals = sobol_normals(1 + rank, self.particles, rng)
        masses = cloud.weights[order].cumsum()
        chosen = order[masses.searchsorted(masses[-1] * scipy.special.ndtr(normals[0]))]
        if transition.is_simulated:
            moved = transition.sample(cloud.points[:, chosen], rng)
        else:
            moved = transition(cloud.points[:, chosen], transition.noise.from_normal(normals[1:]))
        return descended(belief, Cloud(moved), chosen)

    def update(self, belief: Belief[Cloud], measurement: Measurement, rng: Generator) -> Belief:
        return _weighed(belief, measurement)


def descended(belief: Belief[Cloud], moved: Cloud, parents: Array | None) -> Belief:
    """The belief with the `moved` particles, which came from these of its own."""
    if parents is not None:
        earlier = belief.density.ancestry
        moved.ancestry = Ancestry.after(earlier, parents, moved.points, moved.weights)
    return belief.replace(density=moved)


def _weighed(belief: Belief[Cloud], measurement: Measurement) -> Belief:
    log_likelihoods, nis = measurement.weigh(belief.density)
    cloud = belief.density.reweighted(log_likelihoods)
    return belief.replace(density=cloud, log_likelihood=cloud.log_evidence, nis=nis)


@dataclass(frozen=True, kw_only=True)
class APF(BPF):
    """Auxiliary particle filter (Pitt and Shephard, 1999): looks ahead to choose the parents.

    The look-ahead widens the likelihood by the process noise. With the bare likelihood, a sharp
    sensor would leave one parent.
    """

    _presentation = Presentation(
        "APF",
        ORANGE,
        "^",
        "-",
        source="M. K. Pitt and N. Shephard, Filtering via simulation: auxiliary particle filters, "
        "Journal of the American Statistical Association 94(446), 1999.",
    )

    @property
    def needs(self) -> Sequence[Need]:
        return [PROCESS_NOISE]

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
        trial = cloud.moved(transition.sample(cloud.points, rng))
        chances = _chances(cloud, trial, transition, measurement, rng)
        if 1 / (product(chances, chances)) >= self.resample_below * cloud.count:
            return super().predict_and_update(belief, transition, measurement, rng)
        chosen = SCHEMES[self.resampling](chances, self.particles, rng)
        corrections = log(cloud.weights[chosen] / chances[chosen])
        parents = _Parents(cloud.points.take(chosen, axis=1), corrections)
        parents.chosen, parents.ancestry = chosen, cloud.ancestry
        belief = super().predict_and_update(
            belief.replace(density=parents), transition, measurement, rng
        )
        log_likelihood = belief.log_likelihood + parents.log_evidence
        return belief.replace(log_likelihood=log_likelihood, nis=measurement.weigh(trial)[1])

    def _parents(self, cloud: Cloud, rng: Generator) -> tuple[Cloud, Array | None]:
        return (cloud, cloud.chosen) if type(cloud) is _Parents else super()._parents(cloud, rng)


class _Parents(Cloud):
    """Just resampled, with weights that undo the look-ahead. `ancestry` is still the cloud's."""

    chosen: Array


def _chances(
    cloud: Cloud, trial: Cloud, transition: Transition, measurement: Measurement, rng: Generator
) -> Array:
    """Each particle's chance to be a parent, from where it goes without and with process noise."""
    if transition.is_simulated:
        expected = transition.sample(cloud.points, rng)
    else:
        expected = transition.with_mean_noise(cloud.points)
    if measurement.is_additive:
        noise, errors = measurement.noise.gaussian, measurement.errors_at(expected)
        scatter = wrap_rows(measurement.errors_at(trial.points) - errors, measurement.angles)
        scatter = np.nan_to_num(scatter, posinf=0, neginf=0) * np.sqrt(cloud.weights)
        widened = Gaussian.from_deviations(noise.mean, noise.factor, scatter)
        promise = -0.5 * squared_norms(widened.whiten(errors))
    else:  # widen the likelihood by a power, as far as the process noise changes it
        promise = measurement.log_likelihood(expected)
        changes = abs(
            np.nan_to_num(measurement.log_likelihood(trial.points) - promise, posinf=0, neginf=0)
        )
        promise = promise / (1 + product(changes, cloud.weights))
    ahead = cloud.reweighted(np.fmax(promise, -1e12)).weights
    return (1 - DEFENSIVE_SHARE) * ahead + DEFENSIVE_SHARE * cloud.weights
