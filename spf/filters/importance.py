"""Filters that predict a density, then draw fresh particles from a proposal and weigh them."""

from dataclasses import dataclass
from typing import Any

from spf.belief import Belief
from spf.densities.cloud import Cloud
from spf.densities.draws import matched
from spf.densities.gaussian import Gaussian
from spf.densities.mixtures import GaussianSum
from spf.dynamics import Transition
from spf.errors import Breakdown
from spf.filters.base import Filter, Generator
from spf.filters.gaussian_sum import update_bank
from spf.filters.parts.linearization import (
    Rule,
    condition,
    regressed_error,
    sigma_points,
    tangent_error,
    unscented_nis,
)
from spf.filters.parts.prediction import Predictor
from spf.filters.parts.proposals import Prior, importance_sample
from spf.model import Model
from spf.sensor import Measurement


@dataclass(frozen=True, kw_only=True)
class GPF(Filter):
    """Gaussian particle filter (Kotecha and Djurić, 2003): proposes from the prediction.

    It is the frame of every filter here. They differ in `_propose`, and a proposal that breaks
    down leaves this filter's update, flagged as a fallback.
    """

    particles: int = 1000

    def start(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, model.prior)

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        density, _ = Predictor(self.particles).gaussian(belief.density, transition, rng)
        return belief.replace(density=density)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        prior = self._smooth(belief.density)
        try:
            posterior = self._weigh(belief, prior, measurement, rng)
        except Breakdown:
            posterior = self._weigh_prior(belief.replace(fallback=True), prior, measurement, rng)
        nis = unscented_nis(prior.gaussian, measurement)
        return posterior.replace(log_likelihood=posterior.density.log_evidence, nis=nis)

    def _advance(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        belief = super()._advance(belief, transition, measurement, rng)
        density = belief.density
        if isinstance(density, Cloud):
            return belief
        if isinstance(density, Gaussian):  # particles to show, with the prediction's very moments
            points = density.from_normal(
                matched(rng.standard_normal((density.rank, self.particles)))
            )
        else:
            points = density.sample(self.particles, rng)
        return belief.replace(density=Cloud(points))

    def _smooth(self, density: Any) -> Prior:
        """With no move since the last update, the particles must give the prior density."""
        return density.gaussian if isinstance(density, Cloud) else density

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianSum | None:
        return None

    def _weigh(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        proposal = self._propose(prior.gaussian, measurement, rng)
        if proposal is None:
            return self._weigh_prior(belief, prior, measurement, rng)
        cloud = importance_sample(proposal, prior, measurement.log_likelihood, self.particles, rng)
        return belief.replace(density=cloud)

    def _weigh_prior(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        points = prior.sample(self.particles, rng)
        return belief.replace(density=Cloud(points, measurement.log_likelihood(points)))


@dataclass(frozen=True, kw_only=True)
class SISEKF(GPF):
    """Importance sampling from the EKF's update."""

    def _propose(self, prior: Gaussian, measurement: Measurement, rng: Generator) -> GaussianSum:
        error = tangent_error(prior, measurement)
        return GaussianSum.of(condition(prior, error, measurement.noise.gaussian).density)


@dataclass(frozen=True, kw_only=True)
class SISUKF(GPF):
    """Importance sampling from the UKF's update."""

    kappa: float | None = None

    def _propose(self, prior: Gaussian, measurement: Measurement, rng: Generator) -> GaussianSum:
        error = regressed_error(prior, measurement, sigma_points(prior.rank, self.kappa))
        return GaussianSum.of(condition(prior, error, measurement.noise.gaussian).density)


@dataclass(frozen=True, kw_only=True)
class SISGSF(GPF):
    """Importance sampling from the Gaussian sum filter's update."""

    components: int = 25

    def _propose(self, prior: Gaussian, measurement: Measurement, rng: Generator) -> GaussianSum:
        return update_bank(GaussianSum.of(prior), measurement, self.components)[0]


@dataclass(frozen=True, kw_only=True)
class MCFPF(GPF):
    """Importance sampling from a Kalman update with Monte Carlo moments."""

    def _propose(self, prior: Gaussian, measurement: Measurement, rng: Generator) -> GaussianSum:
        draws = Cloud(
            matched(rng.standard_normal((prior.rank, max(self.particles, 4 * prior.rank + 4))))
        )
        error = regressed_error(prior, measurement, Rule(draws.points, draws.weights))
        return GaussianSum.of(condition(prior, error, measurement.noise.gaussian).density)
