"""The N particles that SPF-X reports, where its belief is a mixture or has more points."""

from collections.abc import Sequence

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import moment_matched, sobol_normals
from spf.models.measurement import Measurement
from spf.numerics.angles import MAX_ANGLE_SPREAD, wrap_rows
from spf.numerics.elementary import log
from spf.numerics.linalg import product


class Subsample(Cloud):
    """A sample of a larger belief. Its `mean` and `cov` are set to that belief's."""

    def wrapped(self, angles: Sequence[int]) -> "Cloud":
        return self  # it is wrapped already, and a new cloud would lose the covariance


def subsample_mixture(
    mixture: GaussianMixture,
    measurement: Measurement | None,
    count: int,
    angles: tuple[int, ...],
    rng: np.random.Generator,
) -> Cloud:
    """Draws of the mixture. Those in a tail that the measurement rules out get no weight."""
    moments, has_moments = mixture.gaussian, False
    if mixture.count == 1:
        drawn = sobol_normals(moments.rank, count, rng)
        normals = moment_matched(drawn)
        points, has_moments = moments.from_normal(normals), normals is not drawn
    else:
        points = mixture.sample(count, rng, sobol_normals)
    log_weights = None
    if measurement is not None:
        is_possible = np.isfinite(measurement.log_likelihood(points))
        if is_possible.any() and not is_possible.all():
            log_weights = np.where(is_possible, 0, -np.inf)
    if has_moments and log_weights is None and not angles:
        subsample = Subsample(points)
        subsample.mean, subsample.cov = moments.mean, moments.cov
        return subsample
    return _with_moments(Cloud(points, log_weights), moments, angles)


def subsample_cloud(
    cloud: Cloud, count: int, angles: tuple[int, ...], rng: np.random.Generator
) -> Cloud:
    """At most `count` of the cloud's particles."""
    if cloud.count <= count:
        return cloud
    # A light but distant particle can hold much of the variance, so it is kept more readily.
    moments = cloud.gaussian
    emphasis = np.sqrt(moments.rank + 4 + squared_norms(moments.whiten(cloud.points)))
    return _with_moments(cloud.thinned(count, rng, emphasis), moments, angles)


def _with_moments(sample: Cloud, moments: Gaussian, angles: tuple[int, ...]) -> Cloud:
    """Give a sample with the moments x̄ and S the mean m, by a linear tilt of its weights:

        wᵢ ← wᵢ [1 + (m − x̄)ᵀ S⁻¹ (xᵢ − x̄)]

    If a weight would become negative, the points are shifted instead.
    """
    if any(moments.std[row] > MAX_ANGLE_SPREAD for row in angles):
        return sample.wrapped(angles)
    own, points, mean = sample.gaussian, sample.points, moments.mean
    tilt: Array = 1 + product(own.whiten(mean[:, None]).T, own.whiten(points))[0]
    if own.rank < moments.rank or not (tilt > 0).all():
        points = points + np.where(sample.is_integer_valued, 0.0, mean - sample.mean)[:, None]
        tilt = np.ones(sample.count)
    if angles:
        points = points + (wrap_rows(mean.copy(), angles) - mean)[:, None]
    subsample = Subsample(points, sample.normalised_log_weights + log(tilt))
    # Reading the mean caches the sample's own covariance too, so it comes first.
    subsample.mean, subsample.cov = subsample.mean, moments.cov
    return subsample
