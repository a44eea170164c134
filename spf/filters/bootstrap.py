"""Filters that move their particles through the dynamics and weigh them by the likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spf.angles import wrap_rows
from spf.arrays import Array, squared_norms
from spf.belief import Belief
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian
from spf.densities.mixtures import KernelSum
from spf.densities.resampling import SCHEMES, Scheme
from spf.errors import InputError
from spf.filters.base import Filter, Generator
from spf.filters.needs import PROCESS_NOISE, Need
from spf.measurement import Measurement
from spf.model import Model
from spf.transition import Transition

DEFENSIVE_SHARE = 0.1  # of the auxiliary filter's parents, chosen without looking ahead


@dataclass(frozen=True, kw_only=True)
class BPF(Filter):
    """Bootstrap particle filter (Gordon, Salmond and Smith, 1993).

    It resamples before a move when the effective share of particles is under `resample_below`.
    """

    particles: int = 1000
    resampling: Scheme = "systematic"
    resample_below: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resample_below > 1:
            raise InputError("`resample_below` is a share of the particles, from 0 to 1")

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, Cloud(model.prior.sample(self.particles, rng)))

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        cloud = belief.density
        if cloud.psi < 100 * self.resample_below - 1e-9:
            moved = Cloud(transition.sample(self._resample(cloud, rng), rng))
        else:
            moved = cloud.moved(transition.sample(cloud.points, rng))
        return belief.replace(density=moved)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        errors = measurement.errors_at(belief.density.points)
        cloud = belief.density.reweighted(measurement.noise.log_density(errors))
        nis = measurement.nis(errors, belief.density.weights)
        return belief.replace(density=cloud, log_likelihood=cloud.log_evidence, nis=nis)

    def _resample(self, cloud: Cloud, rng: Generator) -> Array:
        return cloud.sample(self.particles, rng, self.resampling)


@dataclass(frozen=True, kw_only=True)
class RPF(BPF):
    """Regularised particle filter: resamples from a kernel estimate that keeps the moments."""

    def _resample(self, cloud: Cloud, rng: Generator) -> Array:
        smooth = KernelSum.smoothing(cloud)
        return super()._resample(smooth.centres, rng) + smooth.kernel.sample(self.particles, rng)


@dataclass(frozen=True, kw_only=True)
class APF(BPF):
    """Auxiliary particle filter (Pitt and Shephard, 1999): looks ahead to choose the parents.

    The look-ahead widens the likelihood by the process noise. With the bare likelihood, a sharp
    sensor would leave one parent.
    """

    @property
    def needs(self) -> Sequence[Need]:
        return [PROCESS_NOISE]

    def predict_and_update(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        if transition is None or measurement is None or not self.resample_below:
            return super().predict_and_update(belief, transition, measurement, rng)
        cloud = belief.density
        expected = measurement.errors_at(transition.with_mean_noise(cloud.points))
        trial = measurement.errors_at(transition.sample(cloud.points, rng))
        chances = _chances(cloud, expected, trial, measurement)
        if 1 / (chances @ chances) >= self.resample_below * cloud.count:
            return super().predict_and_update(belief, transition, measurement, rng)
        parents = SCHEMES[self.resampling](chances, self.particles, rng)
        points = transition.sample(cloud.points.take(parents, axis=1), rng)
        corrections = np.log(cloud.weights[parents] / chances[parents])
        children = Cloud(points, corrections + measurement.log_likelihood(points))
        nis = measurement.nis(trial, cloud.weights)
        return belief.replace(density=children, log_likelihood=children.log_evidence, nis=nis)


def _chances(cloud: Cloud, expected: Array, trial: Array, measurement: Measurement) -> Array:
    """Each particle's chance to be a parent, from its errors without and with process noise."""
    noise = measurement.noise.gaussian
    scatter = np.nan_to_num(wrap_rows(trial - expected, measurement.angles), posinf=0, neginf=0)
    widened = Gaussian.from_deviations(noise.mean, noise.factor, scatter * np.sqrt(cloud.weights))
    promise = np.fmax(-0.5 * squared_norms(widened.whiten(expected)), -1e12)
    ahead = cloud.reweighted(promise).weights
    return (1 - DEFENSIVE_SHARE) * ahead + DEFENSIVE_SHARE * cloud.weights
