"""Weighted sums of densities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array, in_blocks, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import LOG_TURN, Gaussian
from spf.distributions.protocols import Noise
from spf.distributions.resampling import systematic
from spf.numerics.angles import gather_rows
from spf.numerics.elementary import log, log_sum_exp
from spf.numerics.linalg import product

MOST_KERNELS = 1000
_ALL = np.ones(1)


@dataclass
class GaussianSum:
    """A few Gaussians with weights that sum to 1."""

    parts: Sequence[Gaussian]
    weights: Array

    @classmethod
    def of(cls, gaussian: Gaussian) -> "GaussianSum":
        return cls([gaussian], _ALL)

    @classmethod
    def like(cls, noise: Noise) -> "GaussianSum":
        """One Gaussian for each part of a mixed noise."""
        weights, parts = zip(*noise.alternatives, strict=True)
        return cls([part.gaussian for part in parts], np.array(weights))

    @cached_property
    def gaussian(self) -> Gaussian:
        if len(self.parts) == 1:
            return self.parts[0]
        roots = np.sqrt(self.weights)
        mean = product(self.means, self.weights)
        spreads = [root * part.factor for root, part in zip(roots, self.parts, strict=True)]
        return Gaussian.from_deviations(mean, (self.means - mean[:, None]) * roots, *spreads)

    @property
    def mean(self) -> Array:
        return self.gaussian.mean

    @property
    def cov(self) -> Array:
        return self.gaussian.cov

    def wrapped(self, angles: Sequence[int]) -> "GaussianSum":
        means = gather_rows(self.means, angles, self.weights).T
        parts = [Gaussian.from_factor(m, p.factor) for m, p in zip(means, self.parts, strict=True)]
        return GaussianSum(parts, self.weights)

    @cached_property
    def means(self) -> Array:
        return np.column_stack([part.mean for part in self.parts])


@dataclass(frozen=True)
class KernelSum:
    """One kernel about each of many weighted centres: Σ wᵢ p(x − cᵢ)."""

    centres: Cloud
    kernel: Noise

    @classmethod
    def smoothing(cls, cloud: Cloud) -> "KernelSum":
        """A kernel estimate with Silverman's bandwidth, shrunk to keep the cloud's moments."""
        size, effective = len(cloud.points), cloud.count * cloud.psi / 100
        width = min(1.0, (4 / (effective * (size + 2))) ** (1 / (size + 4)))
        mean = cloud.mean[:, None]
        centres = cloud.moved(mean + np.sqrt(1 - width**2) * (cloud.points - mean))
        return cls(centres, Gaussian.from_factor(np.zeros(size), width * cloud.gaussian.factor))

    @cached_property
    def gaussian(self) -> Gaussian:
        centres, kernel = self.centres.gaussian, self.kernel.gaussian
        return Gaussian.from_deviations(centres.mean + kernel.mean, centres.factor, kernel.factor)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.centres.sample(count, rng) + self.kernel.sample(count, rng)

    def log_density(self, points: Array) -> Array:
        sum_kernels = self._sum_gaussians if isinstance(self.kernel, Gaussian) else self._sum_any
        return in_blocks(sum_kernels, points, max(8, 2**16 // self.centres.count))

    def thinned(self, rng: np.random.Generator) -> "KernelSum":
        """An unbiased stand-in with at most `MOST_KERNELS` centres, which bounds the N² cost."""
        centres = self.centres
        if centres.count <= MOST_KERNELS:
            return self
        spread = centres.points.std(axis=1) / self.kernel.gaussian.std
        order = np.argsort(
            centres.points[np.nan_to_num(spread).argmax()], kind="stable"
        )  # stratifies
        chosen, repeats = np.unique(
            order[systematic(centres.weights[order], MOST_KERNELS, rng)], return_counts=True
        )
        return KernelSum(Cloud(centres.points[:, chosen], log(repeats)), self.kernel)

    def _sum_any(self, points: Array) -> Array:
        gaps = points[:, None, :] - self.centres.points[:, :, None]
        logs = self.kernel.log_density(gaps.reshape(len(points), -1)).reshape(gaps.shape[1:])
        return log_sum_exp(logs + self.centres.log_shares[:, None])

    def _sum_gaussians(self, points: Array) -> Array:
        """−½|z − c|² = z·c − ½|c|² − ½|z|², so all pairs take one matrix product."""
        kernel = self.kernel.gaussian
        centres, offsets = self._whitened_centres
        z = kernel.whiten(points - self.centres.mean[:, None])
        logs = product(centres.T, z)
        logs += offsets[:, None]
        constant = 0.5 * kernel.rank * LOG_TURN + kernel.log_volume
        return log_sum_exp(logs) - 0.5 * squared_norms(z) - constant

    @cached_property
    def _whitened_centres(self) -> tuple[Array, Array]:
        centres = product(
            self.kernel.gaussian.whitener, self.centres.points - self.centres.mean[:, None]
        )
        return centres, self.centres.log_shares - 0.5 * squared_norms(centres)
