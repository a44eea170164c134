"""Filters that predict as the bootstrap filter does, and then shift their particles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import independent_normals, matched
from spf.distributions.resampling import systematic
from spf.estimation.batched_updates import Tangents
from spf.estimation.belief import Belief
from spf.estimation.linearization import SHARPEST
from spf.filters.base import Filter, Generator
from spf.filters.needs import SENSOR, Need
from spf.filters.presentation import INDIGO, OLIVE, TEAL, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics import factorizations
from spf.numerics.angles import gather_rows
from spf.numerics.linalg import product


@dataclass(frozen=True, kw_only=True)
class _Ensemble(Filter):
    """Equally weighted particles, which see any sensor noise as its mean and covariance."""

    particles: int = 1000

    @property
    def needs(self) -> Sequence[Need]:
        return [SENSOR]

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        normals = matched(independent_normals(model.prior.rank, self.particles, rng))
        return Belief(model.start, Cloud(model.prior.from_normal(normals)))

    def predict(self, belief: Belief[Cloud], transition: Transition, rng: Generator) -> Belief:
        moved = Cloud(transition.sample(_members(belief.density, rng), rng))
        return belief.replace(density=moved.wrapped(transition.angles), weights_psi=np.nan)


@dataclass(frozen=True, kw_only=True)
class EnKF(_Ensemble):
    """Stochastic ensemble Kalman filter (Burgers, van Leeuwen and Evensen, 1998).

    Before each update, the particles' spread is multiplied by `inflation`.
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
        # Particles outside the sensor's domain give their places to others.
        domain = cloud.reweighted(0 * measurement.errors_at(cloud.points).sum(axis=0))
        cloud = Cloud(_members(domain, rng))
        measurement = measurement.as_additive(cloud)
        errors = gather_rows(measurement.errors_at(cloud.points), measurement.angles, cloud.weights)
        noise, root = measurement.noise.gaussian, np.sqrt(cloud.count)
        whitened = noise.whiten(errors)
        innovation = whitened.mean(axis=1, keepdims=True)
        # The members' deviations are the state's factor, so u has one entry for each.
        update = Tangents.of(innovation, (whitened - innovation)[None] / root)
        deviations = (cloud.points - cloud.mean[:, None]) / root
        points = self._shifted(cloud, deviations, whitened, update, rng)
        return belief.replace(
            density=Cloud(points),
            log_likelihood=update.log_likelihoods(noise.rank)[0]
            - noise.log_volume
            + domain.log_evidence,
            nis=measurement.nis(errors, cloud.weights),
        ).flagged(Flag.ROUNDING, update.gains.max() > SHARPEST)

    def _shifted(
        self, cloud: Cloud, deviations: Array, whitened: Array, update: Tangents, rng: Generator
    ) -> Array:
        """Each particle is updated by a measurement with noise of its own."""
        axes, gains = update.axes[0], update.gains[:, 0]
        spread = product(whitened - whitened.mean(axis=1, keepdims=True), axes) / np.sqrt(
            cloud.count
        )
        gain = product(product(deviations, axes) / (1 + gains**2), spread.T)
        noise = matched(independent_normals(len(whitened), cloud.count, rng))
        return cloud.points - product(gain, whitened - noise)


@dataclass(frozen=True, kw_only=True)
class ETKF(EnKF):
    """Ensemble transform Kalman filter (Bishop, Etherton and Majumdar, 2001).

    It takes the symmetric root. `rotate` then mixes the particles at random and keeps their
    moments, so that none becomes an outlier (Sakov and Oke, 2008).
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

    def _shifted(
        self, cloud: Cloud, deviations: Array, whitened: Array, update: Tangents, rng: Generator
    ) -> Array:
        axes, variances = update.axes[0], 1 + update.gains[:, 0] ** 2
        mean = cloud.mean + product(deviations, update.carry(np.zeros((cloud.count, 1)))[0][:, 0])
        deviations = deviations - product(
            product(deviations, axes) * (1 - 1 / np.sqrt(variances)), axes.T
        )
        if self.rotate and cloud.count > 2:
            factor = Gaussian.from_deviations(mean, deviations).factor[:, : cloud.count - 1]
            normals = rng.standard_normal((cloud.count, factor.shape[1]))
            deviations = product(factor, factorizations.qr(normals - normals.mean(axis=0))[0].T)
        return mean[:, None] + np.sqrt(cloud.count) * deviations


@dataclass(frozen=True, kw_only=True)
class EnGMF(_Ensemble):
    """Ensemble Gaussian mixture filter (Anderson and Anderson, 1999).

    An EKF updates a kernel at each particle. The kernels have Silverman's bandwidth, and are drawn
    in to keep the moments.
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
        prior, nis = (
            GaussianMixture.kernel_estimate(belief.density),
            measurement.weigh(belief.density)[1],
        )
        centres, factor = prior.centres, prior.kernel.factor
        measurement = measurement.as_additive(belief.density)
        noise, (predicted, slopes) = (
            measurement.noise.gaussian,
            measurement.linearize(centres.points),
        )
        updates = Tangents.of(
            noise.whiten(measurement.errors(predicted)), product(-noise.whitener, slopes, factor)
        )
        weighed = centres.reweighted(updates.log_likelihoods(noise.rank) - noise.log_volume)
        chosen = systematic(weighed.weights, self.particles, rng)
        normals = matched(independent_normals(factor.shape[1], self.particles, rng))
        points = centres.points[:, chosen] + product(factor, updates.take(chosen).carry(normals)[0])
        belief = belief.replace(
            density=Cloud(points),
            log_likelihood=weighed.log_evidence,
            nis=nis,
            weights_psi=weighed.psi,
        )
        return belief.flagged(Flag.ROUNDING, updates.gains.max(initial=0) > SHARPEST)


def _members(cloud: Cloud, rng: Generator) -> Array:
    return (
        cloud.points
        if cloud.weights.min() == cloud.weights.max()
        else cloud.sample(cloud.count, rng)
    )
