"""The N particles that SPF-X reports, where its belief is a density or has more points."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.densities import image_of
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import moment_matched, sobol_normals
from spf.filters.spfx.step import Posterior, Step
from spf.geometry.space import Space
from spf.models.measurement import Measurement
from spf.numerics.elementary import log
from spf.numerics.functions import Function
from spf.numerics.linalg import product


def reported(posterior: Posterior, step: Step) -> Cloud:
    """The posterior as N particles."""
    if isinstance(posterior, Cloud) and posterior.count <= step.particles:
        return posterior
    measurement = step.measurement and step.measurement.frozen()
    sample = Subsample(posterior, step.particles, step.space, step.rng.random(), measurement)
    if step.space.is_wide(sample.cov):
        return step.space.centred(sample.copy())  # its moments depend on where the circle is cut
    return sample


class Subsample(Cloud):
    """A sample of a posterior, with the posterior's own `mean` and `cov`.

    The filter does not need it, so it is drawn only when someone asks for its particles. One
    `uniform` number seeds those draws.
    """

    def __init__(
        self,
        posterior: Posterior,
        count: int,
        space: Space,
        uniform: float,
        measurement: Measurement | None = None,
    ) -> None:
        self.posterior, self.count, self.space = posterior, count, space
        self.uniform, self.measurement = uniform, measurement
        self.mean, self.cov = self.space.normalised(posterior.mean), posterior.cov

    def __getattr__(self, name: str) -> Array:
        if name in ("points", "weights", "log_weights", "log_evidence"):
            return getattr(self._drawn, name)
        raise AttributeError(name)

    @property
    def has_collapsed(self) -> bool:
        return isinstance(self.posterior, Cloud) and self.posterior.has_collapsed

    def copy(self) -> Cloud:
        return self._drawn.copy()

    def wrapped(self, angles: Sequence[int]) -> Cloud:
        return self  # it is wrapped already

    def _image(self, function: Function) -> Cloud:
        posterior = cast(Posterior, image_of(self.posterior, function))
        return Subsample(posterior, self.count, self.space, self.uniform)

    @cached_property
    def _drawn(self) -> Cloud:
        posterior, rng = self.posterior, np.random.default_rng(int(self.uniform * 2**53))
        moments = posterior.gaussian
        if isinstance(posterior, Cloud):
            # A light but distant particle can hold much of the variance, so it is favoured.
            emphasis = np.sqrt(moments.rank + 4 + squared_norms(moments.whiten(posterior.points)))
            return _with_mean(posterior.thinned(self.count, rng, emphasis), moments, self.space)
        if isinstance(posterior, GaussianMixture):
            points = posterior.sample(self.count, rng, sobol_normals)
        else:
            normals = moment_matched(sobol_normals(posterior.rank, self.count, rng))
            points = posterior.from_normal(normals)
        log_weights = None
        if self.measurement:  # a component's tail may reach where the measurement rules out
            with np.errstate(all="ignore"):
                is_possible = np.isfinite(self.measurement.log_likelihood(points))
            log_weights = np.where(is_possible | ~is_possible.any(), 0.0, -np.inf)
        return _with_mean(Cloud(points, log_weights), moments, self.space)


def _with_mean(sample: Cloud, moments: Gaussian, space: Space) -> Cloud:
    """Give a sample with the moments x̄ and S the mean m, by a linear tilt of its weights:

        wᵢ ← wᵢ [1 + (m − x̄)ᵀ S⁻¹ (xᵢ − x̄)]

    If a weight would become negative, the points are shifted instead.
    """
    own, points, mean = sample.gaussian, sample.points, moments.mean
    tilt: Array = 1 + product(own.whiten(mean[:, None]).T, own.whiten(points))[0]
    if own.rank < moments.rank or not (tilt > 0).all():
        points = points + np.where(sample.is_integer_valued, 0.0, mean - sample.mean)[:, None]
        tilt = np.ones(sample.count)
    if not space.is_flat:
        points = points + (space.normalised(mean) - mean)[:, None]
    return Cloud(points, sample.normalised_log_weights + log(tilt))
