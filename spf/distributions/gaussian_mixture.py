"""Many Gaussians in one pair of arrays, and their weighted sum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from spf.base.arrays import Array, in_blocks, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import independent_normals
from spf.distributions.protocols import Noise
from spf.distributions.resampling import systematic
from spf.jit import Buffer, blocks, empty, kernel, routine, scratch, span
from spf.jit.matrices import LOG_2PI, dot, triangularize
from spf.numerics.elementary import log, log_sum_exp
from spf.numerics.functions import Function
from spf.numerics.linalg import gram, product

FEW_COMPONENTS = 32  # for which a loop is quick enough

Normals = Callable[[int, int, np.random.Generator], Array]  # (size, count, rng) ↦ draws


class Gaussians(NamedTuple):
    """K Gaussians without weights. The kth is N(mₖ, Lₖ Lₖᵀ), and k is the last axis of each array.

    A factor L of lower rank than the others is padded with columns of zeros.
    """

    means: Array  # (n, K)
    factors: Array  # (n, r, K)

    @classmethod
    def copies(cls, gaussian: Gaussian, count: int = 1) -> "Gaussians":
        return cls(
            gaussian.mean[:, None].repeat(count, 1), gaussian.factor[..., None].repeat(count, 2)
        )

    @classmethod
    def concatenate(cls, batches: Sequence["Gaussians"]) -> "Gaussians":
        """The Gaussians of all the batches, one batch after another."""
        means = np.hstack([batch.means for batch in batches])
        rank = max(batch.factors.shape[1] for batch in batches)
        factors, first = np.zeros((len(means), rank, means.shape[1])), 0
        for batch in batches:
            factors[:, : batch.factors.shape[1], first : first + batch.count] = batch.factors
            first += batch.count
        return cls(means, factors)

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.means.shape[1]

    def take(self, chosen: Array) -> "Gaussians":
        return Gaussians(self.means.take(chosen, axis=1), self.factors.take(chosen, axis=2))

    def augmented(self, other: "Gaussians") -> "Gaussians":
        """The joint distribution of each Gaussian and the matching, independent one of `other`."""
        (size, rank, count), (other_size, other_rank, _) = self.factors.shape, other.factors.shape
        factors = np.zeros((size + other_size, rank + other_rank, count))
        factors[:size, :rank], factors[size:, rank:] = self.factors, other.factors
        return Gaussians(np.concatenate([self.means, other.means]), factors)

    def triangular(self) -> "Gaussians":
        """The same Gaussians, with square and lower triangular factors."""
        return Gaussians(self.means, _triangular(*self))

    def from_normal(self, normals: Array) -> Array:
        """The points mₖ + Lₖ zₖ (n, K), for one column zₖ of `normals` (r, K) each."""
        return self.means + (self.factors * normals).sum(axis=1)


@dataclass(eq=False, repr=False)
class GaussianMixture:
    """The density Σ wₖ N(x; mₖ, Lₖ Lₖᵀ), whose weights sum to 1.

    `centres` holds the means and the weights. `factors` is (n, r, K), or (n, r, 1) if all the
    components share one covariance, which is then stored and inverted only once.
    """

    centres: Cloud
    factors: Array

    @classmethod
    def of(cls, gaussian: Gaussian) -> Self:
        """The mixture with this one component."""
        mixture = cls(Cloud(gaussian.mean[:, None]), gaussian.factor[..., None])
        mixture.parts, mixture.gaussian = [gaussian], gaussian
        return mixture

    @classmethod
    def from_parts(cls, weights: Array, parts: Sequence[Gaussian]) -> Self:
        """The mixture of a few Gaussians, with weights that sum to 1."""
        if len(parts) == 1:
            return cls.of(parts[0])
        factors = np.zeros((parts[0].size, max(part.rank for part in parts), len(parts)))
        for k, part in enumerate(parts):
            factors[:, : part.rank, k] = part.factor
        means = np.array([part.mean for part in parts]).T.copy()
        mixture = cls(Cloud.from_weights(means, weights), factors)
        mixture.parts = parts
        return mixture

    @classmethod
    def from_weights(cls, weights: Array, components: Gaussians) -> Self:
        """The mixture of a batch of finite Gaussians, with weights that sum to 1."""
        return cls(Cloud.from_weights(components.means, weights), components.factors)

    @classmethod
    def from_log_weights(cls, log_weights: Array, components: Gaussians) -> Self:
        """The mixture with weights of any sum. A component that is not finite gets none."""
        means, factors = components
        is_finite = np.isfinite(factors.sum(axis=(0, 1)))
        if not is_finite.all():
            factors = np.where(is_finite, factors, 0)
            log_weights = np.where(is_finite, log_weights, -np.inf)
        return cls(Cloud(means, log_weights), factors)

    @classmethod
    def like(cls, noise: Noise) -> Self:
        """The mixture with one moment-matched Gaussian for each part of a prior or a noise."""
        weights, parts = zip(*noise.alternatives, strict=True)
        return cls.from_parts(np.array(weights), [part.gaussian for part in parts])

    @classmethod
    def around(cls, centres: Cloud, noise: Gaussian) -> Self:
        """The distribution of a draw from `centres` plus independent `noise`."""
        if not noise.is_centred:
            centres = centres.moved(centres.points + noise.mean[:, None])
            noise = Gaussian.from_factor(np.zeros(noise.size), noise.factor)
        mixture = cls(centres, noise.factor[..., None])
        mixture.kernel = noise
        return mixture

    @classmethod
    def kernel_estimate(cls, cloud: Cloud) -> Self:
        """A Gaussian kernel density estimate with the cloud's own mean x̄ and covariance P.

        The bandwidth h is Silverman's (1986), for n states and N effective particles. The centres
        shrink toward the mean, to make up for the kernel's spread (Liu and West, 2001):

            h = (4 / (N (n + 2)))^(1 / (n + 4))        mₖ = x̄ + √(1 − h²) (xₖ − x̄)        Pₖ = h² P
        """
        size, effective = len(cloud.points), cloud.effective
        width = bandwidth(size, effective)
        mean = cloud.mean[:, None]
        centres = cloud.moved(mean + np.sqrt(1 - width**2) * (cloud.points - mean))
        spread = Gaussian.from_factor(np.zeros(size), width * cloud.gaussian.factor)
        return cls.around(centres, spread)

    def __repr__(self) -> str:
        return f"<GaussianMixture of {self.count}, with the moments of {self.gaussian}>"

    @property
    def count(self) -> int:
        return self.centres.count

    @property
    def weights(self) -> Array:
        return self.centres.weights

    @property
    def means(self) -> Array:
        return self.centres.points

    @property
    def shares_covariance(self) -> bool:
        return self.factors.shape[2] == 1

    @cached_property
    def kernel(self) -> Gaussian:
        """The density N(0, P) that lies about each mean, if the components share one P."""
        return _unpadded(np.zeros(len(self.factors)), self.factors.squeeze(axis=2))

    @cached_property
    def components(self) -> Gaussians:
        """The components as one batch."""
        factors = self.factors
        if factors.shape[2] < self.count:
            factors = np.broadcast_to(factors, (*factors.shape[:2], self.count))
        return Gaussians(self.means, factors)

    @cached_property
    def parts(self) -> Sequence[Gaussian]:
        """The components one by one, for code that loops over a few."""
        means, factors = self.components
        return [_unpadded(means[:, k], factors[..., k]) for k in range(self.count)]

    @cached_property
    def gaussian(self) -> Gaussian:
        """The Gaussian with the same moments: m = Σ wₖ mₖ, P = Σ wₖ [Pₖ + (mₖ − m)(mₖ − m)ᵀ]."""
        if self.factors.shape[2] == self.count:
            return Gaussian.from_deviations(*_deviations(*self.components, self.weights))
        between = self.centres.gaussian
        return Gaussian.from_deviations(between.mean, between.factor, self.factors[..., 0])

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @property
    def cov(self) -> Array:
        return self._moments[1]

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        if self.factors.shape[2] < self.count:
            return self.gaussian.mean, self.gaussian.cov
        mean, deviations = _deviations(*self.components, self.weights)
        return mean, gram(deviations)

    def wrapped(self, angles: Sequence[int]) -> Self:
        """The mixture with these states moved by whole turns, to lie about their circular mean."""
        centres = self.centres.wrapped(angles)
        return self if centres is self.centres else replace(self, centres=centres)

    def sample(
        self, count: int, rng: np.random.Generator, normals: Normals = independent_normals
    ) -> Array:
        """Make draws (n, count). Systematic resampling picks their components, in order."""
        chosen = systematic(self.weights, count, rng)
        draws = normals(self.factors.shape[1], count, rng)
        if self.shares_covariance:
            return self.means.take(chosen, axis=1) + product(self.factors[..., 0], draws)
        return self.components.take(chosen).from_normal(draws)

    def log_density(self, points: Array) -> Array:
        """The log density (N,) at each column of `points`."""
        width = max(8, 2**16 // self.count)
        if self.shares_covariance:
            return in_blocks(self._log_sum_of_kernels, points, width)
        if self.factors.shape[:2] == (1, 1) and self.count > FEW_COMPONENTS:
            return in_blocks(self._log_sum_of_scalars, points, width)
        logs = np.array([part.log_density(points) for part in self.parts])
        return log_sum_exp(logs + log(self.weights)[:, None])

    def _image(self, function: Function) -> "GaussianMixture":
        means, jacobians = function.linearize(self.means)
        factors = product(jacobians, self.components.factors.transpose(2, 0, 1)).transpose(1, 2, 0)
        return GaussianMixture.from_weights(self.weights, Gaussians(means.copy(), factors.copy()))

    def _log_sum_of_kernels(self, points: Array) -> Array:
        """As −½ |z − c|² = z·c − ½ |c|² − ½ |z|², all pairs take one matrix product."""
        centres, offsets = self._whitened_centres
        z = self.kernel.whiten(points - self.centres.mean[:, None])
        logs = product(centres.T, z)
        logs += offsets[:, None]
        constant = 0.5 * self.kernel.rank * LOG_2PI + self.kernel.log_volume
        return log_sum_exp(logs) - 0.5 * squared_norms(z) - constant

    def _log_sum_of_scalars(self, points: Array) -> Array:
        stds = abs(self.factors[0].T)
        offsets = self.centres.normalised_log_weights[:, None] - log(stds) - LOG_2PI / 2
        return log_sum_exp(offsets - ((points - self.means.T) / stds) ** 2 / 2)

    @cached_property
    def _whitened_centres(self) -> tuple[Array, Array]:
        centres = self.kernel.whiten(self.means - self.centres.mean[:, None])
        return centres, self.centres.normalised_log_weights - 0.5 * squared_norms(centres)


def bandwidth(size: int, count: float) -> float:
    """Silverman's (1986) width of a Gaussian kernel for `count` points, in their own spreads."""
    return min(1.0, (4 / (count * (size + 2))) ** (1 / (size + 4)))


def _unpadded(mean: Array, factor: Array) -> Gaussian:
    return Gaussian.from_factor(mean.copy(), factor.compress(factor.any(axis=0), axis=1))


def rounding_floors(means: Buffer, factor: Buffer) -> Buffer:
    """Inside a compiled kernel: for each row, the spread below which it is rounding error."""
    floors = scratch(means.shape[0], wide=True)
    for i in span(means.shape[0]):
        floors[i] = 2.0**-48 * (abs(means[i]) + dot(factor[i], factor[i]).sqrt())
    return floors


@routine
def emit_deviations(means: Buffer, factors: Buffer, weights: Buffer) -> tuple[Buffer, Buffer]:
    """A mixture's mean m, and the columns √wₖ [Lₖ, mₖ − m], whose Gram matrix is its covariance."""
    size, rank, count = factors.shape
    mean, deviations = empty(size), empty(size, (rank + 1) * count)
    columns, roots = deviations.reshape(size, rank + 1, count), scratch(count)
    for k in span(count):
        roots[k] = weights[k].sqrt()
    for i in span(size):
        mean[i] = centre = dot(weights, means[i])
        for k in span(count):
            for j in span(rank):
                columns[i, j, k] = roots[k] * factors[i, j, k]
            columns[i, rank, k] = roots[k] * (means[i, k] - centre)
    return mean, deviations


_deviations = kernel("n K", "n r K", "K")(emit_deviations)


@kernel("n K", "n r K")
def _triangular(means: Buffer, factors: Buffer) -> Any:
    size, count = means.shape
    lowers = empty(size, size, count)
    for block in blocks(count):
        factor = factors[..., block]
        lowers[..., block] = triangularize(factor, rounding_floors(means[..., block], factor))
    return lowers
