"""Filters that predict a density, then draw fresh particles from a proposal and weigh them."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import least_draws, moment_matched
from spf.estimation.belief import Belief
from spf.estimation.kalman import (
    SigmaPoints,
    extended_update,
    kalman_update,
    regress_error,
    shrinks_too_far,
    sigma_points,
    unscented_nis,
    with_additive_noise,
)
from spf.estimation.prediction import Predictor
from spf.estimation.proposals import Prior, bootstrap_sample, importance_sample, misses_support
from spf.filters.base import Filter, Generator
from spf.filters.gaussian_sum import update_mixture
from spf.filters.needs import SENSOR
from spf.filters.presentation import INDIGO, OLIVE, PINK, SERVADIO_2024, TEAL, WINE, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition

ENOUGH_EFFECTIVE = 10  # effective particles, from which the bootstrap proposal will do


@dataclass(frozen=True, kw_only=True)
class ImportanceFilter(Filter):
    """The step that these filters and the scout filters share. They differ in the proposal q.

        predict    p(x) = N(x⁻, P⁻), with the moments of draws that went through the dynamics
        update     xᵢ ~ q        wᵢ ∝ p(y | xᵢ) p(xᵢ) / q(xᵢ)

    If the proposal breaks down, the step draws from the prediction, and is flagged. It is flagged
    too if most draws miss a bounded prior, and then draws from the prediction unless that is worse.
    """

    particles: int = 1000

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, model.prior)

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        density, is_flagged = Predictor(self.particles).gaussian(belief.density, transition, rng)
        return belief.replace(density=density).flagged(Flag.PREDICTION, is_flagged)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        prior = self._prior_density(belief.density)
        bootstrap = partial(
            bootstrap_sample, prior, measurement.log_likelihood, self.particles, rng
        )
        try:
            posterior = self._sample(belief, prior, measurement, rng)
        except Breakdown:
            posterior = belief.replace(density=bootstrap()).flagged(Flag.BREAKDOWN)
        if misses_support(posterior.density, prior):
            posterior = posterior.flagged(Flag.SUPPORT)
            with suppress(Breakdown):
                cloud = bootstrap()
                if cloud.psi > min(posterior.psi, 100 * ENOUGH_EFFECTIVE / self.particles):
                    posterior = belief.replace(density=cloud).flagged(Flag.SUPPORT)
        cloud, prediction = posterior.density, prior.gaussian
        has_spread = cloud.psi * self.particles > 200  # over two effective particles
        if has_spread and shrinks_too_far(prediction.cov, cloud.cov):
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
        if isinstance(belief.density, Cloud):
            return belief
        return belief.replace(density=self._unmeasured(belief.density, rng))

    def _unmeasured(self, prediction: Prior, rng: Generator) -> Cloud:
        """The particles of a step without a measurement, which are draws of the prediction."""
        if not isinstance(prediction, Gaussian):
            return Cloud(prediction.sample(self.particles, rng))
        normals = moment_matched(rng.standard_normal((prediction.rank, self.particles)))
        return Cloud(prediction.from_normal(normals))

    def _prior_density(self, density: Cloud | Prior) -> Prior:
        """The density p(x). If nothing has moved since the last update, it is fitted to that."""
        return density.gaussian if isinstance(density, Cloud) else density

    def _sample(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        """The belief whose density is the weighted draws from this filter's proposal."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class GPF(ImportanceFilter):
    """Gaussian particle filter (Kotecha and Djurić, 2003).

    It fits a Gaussian to its weighted particles, moves draws of that through the dynamics, and fits
    N(x⁻, P⁻) to them. The new particles are drawn from this prediction:

        xᵢ ~ N(x⁻, P⁻)        wᵢ ∝ p(y | xᵢ)

    It never resamples, so it needs no process noise, but it keeps only one mode.

    - `particles`: the number of draws, in the prediction and in the update.
    """

    _presentation = Presentation(
        "GPF",
        PINK,
        "<",
        "-",
        source="J. H. Kotecha and P. M. Djurić, Gaussian particle filtering, IEEE Transactions on "
        "Signal Processing 51(10), 2003.",
    )

    def _sample(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        cloud = bootstrap_sample(prior, measurement.log_likelihood, self.particles, rng)
        return belief.replace(density=cloud)


@dataclass(frozen=True, kw_only=True)
class _KalmanProposal(ImportanceFilter):
    """An importance filter whose proposal is a Kalman filter's update, given by `_propose`."""

    needs = (SENSOR,)

    def _sample(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        additive = with_additive_noise(prior.gaussian, measurement)
        proposal = self._propose(prior.gaussian, additive, rng)
        cloud = importance_sample(proposal, prior, measurement.log_likelihood, self.particles, rng)
        return belief.replace(density=cloud)

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class SISEKF(_KalmanProposal):
    """Sequential importance sampling with an EKF proposal, as compared by Servadio (2024).

    It predicts N(x⁻, P⁻) as the `GPF` does. The proposal q is the `EKF`'s update of that, and the
    weights correct it by the exact likelihood:

        xᵢ ~ q = N(x⁻ + K (y − h(x⁻)), P⁻ − K S Kᵀ)        wᵢ ∝ p(y | xᵢ) N(xᵢ; x⁻, P⁻) / q(xᵢ)

    - `particles`: the number of draws, in the prediction and in the update.
    """

    _presentation = Presentation("SIS-EKF", WINE, ">", "-", SERVADIO_2024)

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        return GaussianMixture.of(extended_update(prior, measurement).density)


@dataclass(frozen=True, kw_only=True)
class SISUKF(_KalmanProposal):
    """Sequential importance sampling with a UKF proposal, as compared by Servadio (2024).

    It predicts N(x⁻, P⁻) as the `GPF` does. The proposal q is the `UKF`'s update of that:

        xᵢ ~ q        wᵢ ∝ p(y | xᵢ) N(xᵢ; x⁻, P⁻) / q(xᵢ)

    - `particles`: the number of draws, in the prediction and in the update.
    - `kappa`: κ, which spreads the sigma points. By default it is max(3 − n, 0).
    """

    _presentation = Presentation("SIS-UKF", OLIVE, "p", "-", SERVADIO_2024)

    kappa: float | None = None

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        return _regression_update(prior, measurement, sigma_points(prior.rank, self.kappa))


@dataclass(frozen=True, kw_only=True)
class SISGSF(_KalmanProposal):
    """Sequential importance sampling with a Gaussian sum proposal, as compared by Servadio (2024).

    It predicts N(x⁻, P⁻) as the `GPF` does. The `GSF` splits that where the sensor is nonlinear,
    and its update is the proposal:

        xᵢ ~ q = Σ αⱼ N(mⱼ, Pⱼ)        wᵢ ∝ p(y | xᵢ) N(xᵢ; x⁻, P⁻) / q(xᵢ)

    - `particles`: the number of draws, in the prediction and in the update.
    - `components`: the most Gaussians in the proposal.
    """

    _presentation = Presentation("SIS-GSF", TEAL, "h", "-", SERVADIO_2024)

    components: int = 25

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        return update_mixture(GaussianMixture.of(prior), measurement, self.components)[0]


@dataclass(frozen=True, kw_only=True)
class MCFPF(_KalmanProposal):
    """Particle filter with a Monte Carlo filter's proposal, as compared by Servadio (2024).

    It predicts N(x⁻, P⁻) as the `GPF` does. The proposal q is a Kalman update, whose moments are
    taken over random draws of that prediction in place of sigma points:

        S = Cov[h(x)] + R        K = Cov[x, h(x)] S⁻¹
        xᵢ ~ q = N(x⁻ + K (y − E[h(x)]), P⁻ − K S Kᵀ)        wᵢ ∝ p(y | xᵢ) N(xᵢ; x⁻, P⁻) / q(xᵢ)

    - `particles`: the number of draws, in the prediction, the moments and the update.
    """

    _presentation = Presentation("MCFPF", INDIGO, "v", "--", SERVADIO_2024)

    def _propose(
        self, prior: Gaussian, measurement: Measurement, rng: Generator
    ) -> GaussianMixture:
        count = max(self.particles, least_draws(prior.rank))
        draws = Cloud(moment_matched(rng.standard_normal((prior.rank, count))))
        return _regression_update(prior, measurement, SigmaPoints(draws.points, draws.weights))


def _regression_update(
    prior: Gaussian, measurement: Measurement, rule: SigmaPoints
) -> GaussianMixture:
    """The Kalman update with the sensor's moments taken over the points of the `rule`."""
    error = regress_error(prior, measurement, rule)
    return GaussianMixture.of(kalman_update(prior, error, measurement.noise.gaussian).density)
