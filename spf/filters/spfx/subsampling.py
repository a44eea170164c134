"""The N particles that SPF-X reports, where its belief is a density or has more points."""

from collections.abc import Sequence

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import moment_matched, sobol_normals
from spf.filters.spfx.step import Posterior, Step
from spf.numerics.angles import has_wide_angle, wrap_rows
from spf.numerics.elementary import log
from spf.numerics.linalg import product


def reported(posterior: Posterior, step: Step) -> Cloud:
    """The posterior as N particles."""
    if isinstance(posterior, Cloud) and posterior.count <= step.particles:
        return posterior
    sample = Subsample(posterior, step)
    if has_wide_angle(sample.cov, step.angles):
        return sample.copy().wrapped(step.angles)  # its moments depend on where the circle is cut
    return sample


class Subsample(Cloud):
    """A sample of a posterior, with the posterior's own `mean` and `cov`.

    The filter does not need it, so it is drawn only when someone asks for its particles.
    """

    def __init__(self, posterior: Posterior, step: Step) -> None:
        self.posterior, self.count, self.angles = posterior, step.particles, step.angles
        self.measurement = step.measurement and step.measurement.frozen()
        self.seed = int(step.rng.random() * 2**53)
        self.mean, self.cov = wrap_rows(posterior.mean.copy(), self.angles), posterior.cov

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

    @cached_property
    def _drawn(self) -> Cloud:
        posterior, rng = self.posterior, np.random.default_rng(self.seed)
        moments = posterior.gaussian
        if isinstance(posterior, Cloud):
            # A light but distant particle can hold much of the variance, so it is favoured.
            emphasis = np.sqrt(moments.rank + 4 + squared_norms(moments.whiten(posterior.points)))
            return _with_mean(posterior.thinned(self.count, rng, emphasis), moments, self.angles)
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
        return _with_mean(Cloud(points, log_weights), moments, self.angles)


def _with_mean(sample: Cloud, moments: Gaussian, angles: tuple[int, ...]) -> Cloud:
    """Give a sample with the moments x̄ and S the mean m, by a linear tilt of its weights:

        wᵢ ← wᵢ [1 + (m − x̄)ᵀ S⁻¹ (xᵢ − x̄)]

    If a weight would become negative, the points are shifted instead.
    """
    own, points, mean = sample.gaussian, sample.points, moments.mean
    tilt: Array = 1 + product(own.whiten(mean[:, None]).T, own.whiten(points))[0]
    if own.rank < moments.rank or not (tilt > 0).all():
        points = points + np.where(sample.is_integer_valued, 0.0, mean - sample.mean)[:, None]
        tilt = np.ones(sample.count)
    if angles:
        points = points + (wrap_rows(mean.copy(), angles) - mean)[:, None]
    return Cloud(points, sample.normalised_log_weights + log(tilt))
