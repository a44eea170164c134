"""Weighted points plus an additive noise of any kind: the exact prediction of a particle set."""

from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array, in_blocks
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.protocols import Noise
from spf.distributions.resampling import systematic
from spf.numerics.elementary import log, log_sum_exp

MAX_CENTRES = 1000


@dataclass(frozen=True)
class Convolution:
    """The density Σ wᵢ p(x − cᵢ), for weighted `centres` cᵢ and the density p of the `noise`.

    Its moments, and all of it if the noise is Gaussian, are those of a `GaussianMixture`.
    """

    centres: Cloud
    noise: Noise

    @cached_property
    def _mixture(self) -> GaussianMixture:
        return GaussianMixture.around(self.centres, self.noise.gaussian)

    @property
    def gaussian(self) -> Gaussian:
        return self._mixture.gaussian

    @property
    def mean(self) -> Array:
        return self._mixture.mean

    @property
    def cov(self) -> Array:
        return self._mixture.cov

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.centres.sample(count, rng) + self.noise.sample(count, rng)

    def log_density(self, points: Array) -> Array:
        if isinstance(self.noise, Gaussian):
            return self._mixture.log_density(points)
        return in_blocks(self._log_sum_over_centres, points, max(8, 2**16 // self.centres.count))

    def thinned(self, rng: np.random.Generator) -> "Convolution":
        """An unbiased estimate of it with at most `MAX_CENTRES`, which bounds the N² cost."""
        centres = self.centres
        if centres.count <= MAX_CENTRES:
            return self
        # Sorting along the state that is widest against the noise stratifies the choice.
        spread = centres.points.std(axis=1) / self.noise.gaussian.std
        order = np.argsort(centres.points[np.nan_to_num(spread).argmax()], kind="stable")
        drawn = order[systematic(centres.weights[order], MAX_CENTRES, rng)]
        chosen, repeats = np.unique(drawn, return_counts=True)
        return Convolution(Cloud(centres.points[:, chosen], log(repeats)), self.noise)

    def _log_sum_over_centres(self, points: Array) -> Array:
        gaps = points[:, None, :] - self.centres.points[:, :, None]
        logs = self.noise.log_density(gaps.reshape(len(points), -1)).reshape(gaps.shape[1:])
        return log_sum_exp(logs + self.centres.normalised_log_weights[:, None])
