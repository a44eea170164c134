"""The ensemble filters, which move their members through the dynamics, and then shift them."""

from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import independent_normals, moment_matched
from spf.distributions.resampling import systematic
from spf.estimation.belief import Belief
from spf.estimation.kalman import BatchedUpdate
from spf.filters.base import Filter, Generator
from spf.filters.needs import SENSOR
from spf.filters.presentation import INDIGO, OLIVE, TEAL, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics import factorizations
from spf.numerics.linalg import product


@dataclass(frozen=True, kw_only=True)
class _Ensemble(Filter):
    """The prediction of an ensemble. Its update sees any sensor noise as a mean and a covariance.

    The members have no weights, so a step's Ψ is NaN unless its update sets one.
    """

    particles: int = 1000

    needs = (SENSOR,)

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        normals = moment_matched(independent_normals(model.prior.rank, self.particles, rng))
        return Belief(model.start, Cloud(model.prior.from_normal(normals)), weights_psi=np.nan)

    def predict(self, belief: Belief[Cloud], transition: Transition, rng: Generator) -> Belief:
        moved = Cloud(transition.sample(_members(belief.density, rng), rng))
        return belief.replace(density=transition.space.centred(moved))

    def predict_and_update(
        self,
        belief: Belief[Cloud],
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        belief = belief.replace(weights_psi=np.nan)
        return super().predict_and_update(belief, transition, measurement, rng)


@dataclass(frozen=True, kw_only=True)
class EnKF(_Ensemble):
    """Stochastic ensemble Kalman filter (Burgers, van Leeuwen and Evensen, 1998).

    Each member xᵢ moves through the dynamics, and then takes a Kalman update with a draw wᵢ of the
    sensor's noise of its own. The gain comes from the covariances over the ensemble:

        K = Cov[x, h(x)] (Cov[h(x)] + R)⁻¹        xᵢ ← xᵢ + K (y − h(xᵢ) − wᵢ)

    It needs no derivatives, and suits many states with a posterior near a Gaussian. It does not
    localise. Its members have no weights, so it has no Ψ.

    - `particles`: the number of members.
    - `inflation`: a factor on the members' deviations from their mean, before each update. Small
      ensembles need about 1.01 to 1.1.
    """

    _presentation = Presentation(
        "EnKF",
        OLIVE,
        "o",
        ":",
        source="G. Burgers, P. J. van Leeuwen and G. Evensen, Analysis scheme in the ensemble "
        "Kalman filter, Monthly Weather Review 126(6), 1998.",
    )

    inflation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.inflation:
            raise InputError("`inflation` is a factor on the spread, such as 1.05")

    def update(self, belief: Belief[Cloud], measurement: Measurement, rng: Generator) -> Belief:
        mean = belief.estimate[:, None]
        cloud = belief.density.moved(mean + self.inflation * (belief.density.points - mean))
        # Members outside the sensor's domain get a NaN weight, and give their places to others.
        in_domain = cloud.reweighted(0 * measurement.errors_at(cloud.points).sum(axis=0))
        cloud = Cloud(_members(in_domain, rng))
        measurement = measurement.as_additive(cloud)
        errors = measurement.space.about_mean(measurement.errors_at(cloud.points), cloud.weights)
        noise, root = measurement.noise.gaussian, np.sqrt(cloud.count)

        # The deviations X are a square root of P, so x = x̄ + X u has a u for each member.
        deviations = (cloud.points - cloud.mean[:, None]) / root
        whitened = noise.whiten(errors)
        innovation = whitened.mean(axis=1, keepdims=True)
        update = BatchedUpdate.of(innovation, (whitened - innovation)[None] / root)
        log_likelihood = update.log_likelihoods(noise.rank)[0] - noise.log_volume
        return belief.replace(
            density=Cloud(self._analysis(cloud, deviations, whitened, update, rng)),
            log_likelihood=log_likelihood + in_domain.log_evidence,
            nis=measurement.nis(errors, cloud.weights),
        ).flagged(Flag.ROUNDING, update.is_ill_conditioned)

    def _analysis(
        self, cloud: Cloud, deviations: Array, errors: Array, update: BatchedUpdate, rng: Generator
    ) -> Array:
        """The updated members, given their whitened `errors` y − h(xᵢ)."""
        axes, variances = update.axes[0], 1 + update.singular_values[:, 0] ** 2
        centred = errors - errors.mean(axis=1, keepdims=True)
        outputs = product(centred, axes) / np.sqrt(cloud.count)
        gain = product(product(deviations, axes) / variances, outputs.T)  # −K, for whitened errors
        noise = moment_matched(independent_normals(len(errors), cloud.count, rng))
        return cloud.points - product(gain, errors - noise)


@dataclass(frozen=True, kw_only=True)
class ETKF(EnKF):
    """Ensemble transform Kalman filter (Bishop, Etherton and Majumdar, 2001).

    It is the `EnKF` with a deterministic update. The mean x̄ takes the Kalman update, and the
    deviations X = [xᵢ − x̄] / √N shrink by a symmetric root. With Y and ȳ the same for h(xᵢ),

        x̄ ← x̄ + X Yᵀ (Y Yᵀ + R)⁻¹ (y − ȳ)        X ← X (I + Yᵀ R⁻¹ Y)^(−1/2)

    - `particles`, `inflation`: as in the `EnKF`.
    - `rotate`: mix the members at random after each update, keeping their mean and covariance, so
      that none becomes an outlier (Sakov and Oke, 2008).
    """

    _presentation = Presentation(
        "ETKF",
        TEAL,
        "s",
        ":",
        source="C. H. Bishop, B. J. Etherton and S. J. Majumdar, Adaptive sampling with the "
        "ensemble transform Kalman filter. Part I, Monthly Weather Review 129(3), 2001.",
    )

    rotate: bool = True

    def _analysis(
        self, cloud: Cloud, deviations: Array, errors: Array, update: BatchedUpdate, rng: Generator
    ) -> Array:
        axes, variances = update.axes[0], 1 + update.singular_values[:, 0] ** 2
        shift, _ = update.transport(np.zeros((cloud.count, 1)))
        mean = cloud.mean + product(deviations, shift[:, 0])
        removed = product(deviations, axes) * (1 - 1 / np.sqrt(variances))
        deviations = deviations - product(removed, axes.T)
        if self.rotate and cloud.count > 2:
            factor = Gaussian.from_deviations(mean, deviations).factor[:, : cloud.count - 1]
            normals = rng.standard_normal((cloud.count, factor.shape[1]))
            deviations = product(factor, factorizations.qr(normals - normals.mean(axis=0))[0].T)
        return mean[:, None] + np.sqrt(cloud.count) * deviations


@dataclass(frozen=True, kw_only=True)
class EnGMF(_Ensemble):
    """Ensemble Gaussian mixture filter (Anderson and Anderson, 1999).

    The moved members give a kernel density estimate Σ N(mᵢ, B) / N. It has Silverman's bandwidth,
    and its centres shrink to keep the members' covariance. Each component takes an EKF update:

        Sᵢ = Hᵢ B Hᵢᵀ + R        Kᵢ = B Hᵢᵀ Sᵢ⁻¹        wᵢ ∝ N(y; h(mᵢ), Sᵢ)
        xᵢ ~ Σ wⱼ N(mⱼ + Kⱼ (y − h(mⱼ)), B − Kⱼ Sⱼ Kⱼᵀ)

    Its Ψ is that of the components' weights w. A step without a measurement has no such weights,
    and no Ψ.

    - `particles`: the number of members, N.
    """

    _presentation = Presentation(
        "EnGMF",
        INDIGO,
        "h",
        ":",
        source="J. L. Anderson and S. L. Anderson, A Monte Carlo implementation of the nonlinear "
        "filtering problem to produce ensemble assimilations and forecasts, Monthly Weather"
        " Review 127(12), 1999.",
    )

    def update(self, belief: Belief[Cloud], measurement: Measurement, rng: Generator) -> Belief:
        prior = GaussianMixture.kernel_estimate(belief.density)
        _, nis = measurement.weigh(belief.density)
        measurement = measurement.as_additive(belief.density)
        noise, factor = measurement.noise.gaussian, prior.kernel.factor

        predicted, jacobians = measurement.linearize(prior.means)
        errors = noise.whiten(measurement.errors(predicted))
        updates = BatchedUpdate.of(errors, product(-noise.whitener, jacobians, factor))
        weighted = prior.centres.reweighted(updates.log_likelihoods(noise.rank) - noise.log_volume)

        chosen = systematic(weighted.weights, self.particles, rng)
        normals = moment_matched(independent_normals(factor.shape[1], self.particles, rng))
        u, _ = updates.take(chosen).transport(normals)
        return belief.replace(
            density=Cloud(prior.means[:, chosen] + product(factor, u)),
            log_likelihood=weighted.log_evidence,
            nis=nis,
            weights_psi=weighted.psi,
        ).flagged(Flag.ROUNDING, updates.is_ill_conditioned)


def _members(cloud: Cloud, rng: Generator) -> Array:
    """The cloud's points, resampled if their weights differ."""
    if cloud.weights.min() == cloud.weights.max():
        return cloud.points
    return cloud.sample(cloud.count, rng)
