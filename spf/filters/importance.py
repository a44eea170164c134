"""Filters that predict a density, then draw fresh particles from a proposal and weigh them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import matched
from spf.estimation.belief import Belief
from spf.estimation.linearization import (
    Rule,
    additive_over,
    condition,
    is_strained,
    regressed_error,
    sigma_points,
    tangent_error,
    unscented_nis,
)
from spf.estimation.prediction import Predictor
from spf.estimation.proposals import Prior, importance_sample, misses_support, weigh_prior
from spf.filters.base import Filter, Generator
from spf.filters.gaussian_sum import update_bank
from spf.filters.needs import SENSOR, Need
from spf.filters.presentation import INDIGO, OLIVE, PINK, SERVADIO_2024, TEAL, WINE, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition

ENOUGH = 10  # effective particles


@dataclass(frozen=True, kw_only=True)
class Importance(Filter):
    """The frame of every filter here, and of the scout filters. They differ in `_weigh`.

    Where that breaks down, the step draws from the prediction, and is flagged. It is flagged too if
    most draws miss a bounded prior, and then draws from the prediction unless that is worse.
    """

    particles: int = 1000

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, model.prior)

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        density, is_doubted = Predictor(self.particles).gaussian(belief.density, transition, rng)
        return belief.replace(density=density).flagged(Flag.PREDICTION, is_doubted)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        prior = self._smooth(belief.density)
        safe = partial(weigh_prior, prior, measurement.log_likelihood, self.particles, rng)
        try:
            posterior = self._weigh(belief, prior, measurement, rng)
        except Breakdown:
            posterior = belief.replace(density=safe()).flagged(Flag.BREAKDOWN)
        if misses_support(posterior.density, prior):
            posterior = posterior.flagged(Flag.SUPPORT)
            with suppress(Breakdown):
                if (cloud := safe()).psi > min(posterior.psi, 100 * ENOUGH / self.particles):
                    posterior = belief.replace(density=cloud).flagged(Flag.SUPPORT)
        cloud, prediction = posterior.density, prior.gaussian
        if cloud.psi * self.particles > 200 and is_strained(prediction.cov, cloud.cov):
            posterior = posterior.flagged(Flag.ROUNDING)
        nis = unscented_nis(prediction, measurement)
        return posterior.replace(log_likelihood=cloud.log_evidence, nis=nis)

    def predict_and_update(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        belief = super().predict_and_update(belief, transition, measurement, rng)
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

    def _smooth(self, density: Cloud | Prior) -> Prior:
        """With no move since the last update, the particles must give the prior density."""
        return density.gaussian if isinstance(density, Cloud) else density

    def _weigh(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        """The belief with weighted particles as its density."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class GPF(Importance):
    """Gaussian particle filter (Kotecha and Djurić, 2003): proposes from the prediction."""

    _presentation = Presentation(
        "GPF",
        PINK,
        "<",
        "-",
        source="J. H. Kotecha and P. M. Djurić, Gaussian particle filtering, IEEE Transactions on "
        "Signal Processing 51(10), 2003.",
    )

    def _weigh(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        cloud = weigh_prior(prior, measurement.log_likelihood, self.particles, rng)
        return belief.replace(density=cloud)


@dataclass(frozen=True, kw_only=True)
class _KalmanProposal(Importance):
    """Draws from some Kalman filter's update, which `_propose` gives."""

    @property
    def needs(self) -> Sequence[Need]:
        return [SENSOR]

    def _weigh(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        proposal = self._propose(prior.gaussian, additive_over(prior.gaussian, measurement), rng)
        cloud = importance_sample(proposal, prior, measurement.log_likelihood, self.particles, rng)
        return belief.replace(density=cloud)

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class SISEKF(_KalmanProposal):
    """Importance sampling from the EKF's update."""

    _presentation = Presentation("SIS-EKF", WINE, ">", "-", SERVADIO_2024)

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        error = tangent_error(prior, measurement)
        return GaussianMixture.of(condition(prior, error, measurement.noise.gaussian).density)


@dataclass(frozen=True, kw_only=True)
class SISUKF(_KalmanProposal):
    """Importance sampling from the UKF's update."""

    _presentation = Presentation("SIS-UKF", OLIVE, "p", "-", SERVADIO_2024)

    kappa: float | None = None

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        error = regressed_error(prior, measurement, sigma_points(prior.rank, self.kappa))
        return GaussianMixture.of(condition(prior, error, measurement.noise.gaussian).density)


@dataclass(frozen=True, kw_only=True)
class SISGSF(_KalmanProposal):
    """Importance sampling from the Gaussian sum filter's update."""

    _presentation = Presentation("SIS-GSF", TEAL, "h", "-", SERVADIO_2024)

    components: int = 25

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        return update_bank(GaussianMixture.of(prior), measurement, self.components)[0]


@dataclass(frozen=True, kw_only=True)
class MCFPF(_KalmanProposal):
    """Importance sampling from a Kalman update with Monte Carlo moments."""

    _presentation = Presentation("MCFPF", INDIGO, "v", "--", SERVADIO_2024)

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        draws = Cloud(
            matched(rng.standard_normal((prior.rank, max(self.particles, 4 * prior.rank + 4))))
        )
        error = regressed_error(prior, measurement, Rule(draws.points, draws.weights))
        return GaussianMixture.of(condition(prior, error, measurement.noise.gaussian).density)
