"""Many Gaussians side by side. The last axis of every array is the Gaussian, or *kernel*."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import sobol_normals
from spf.distributions.resampling import systematic
from spf.filters.spfx import constants
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import exp, larger, log
from spf.jit.matrices import dot, log_volume, substitute, triangularize


class Gaussians(NamedTuple):
    means: Array  # (n, K)
    factors: Array  # (n, r, K)

    @classmethod
    def of(cls, gaussian: Gaussian, count: int = 1) -> "Gaussians":
        return cls(
            gaussian.mean[:, None].repeat(count, 1), gaussian.factor[..., None].repeat(count, 2)
        )

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.means.shape[1]

    def take(self, chosen: Array) -> "Gaussians":
        return Gaussians(self.means.take(chosen, axis=1), self.factors.take(chosen, axis=2))

    def beside(self, other: "Gaussians") -> "Gaussians":
        """Each joined with an independent one, whose components follow its own."""
        (size, rank, count), (more, ranks, _) = self.factors.shape, other.factors.shape
        factors = np.zeros((size + more, rank + ranks, count))
        factors[:size, :rank], factors[size:, rank:] = self.factors, other.factors
        return Gaussians(np.concatenate([self.means, other.means]), factors)

    def triangular(self) -> "Gaussians":
        """The same, with square lower factors."""
        return Gaussians(self.means, _triangular(*self))

    def at(self, normals: Array) -> Array:
        """The point (n, K) of each that its column of `normals` stands for."""
        return _at(*self, normals)


@dataclass
class Bank:
    """A weighted sum of Gaussians. Its density can be evaluated if their factors are lower."""

    kernels: Gaussians
    cloud: Cloud  # their means, with the weights
    is_gaussian: bool = False  # whether one Gaussian is known to do as well
    was_bent: bool = False  # whether its step met kernels that were far from linear

    @classmethod
    def of(cls, kernels: Gaussians, log_weights: Array, angles: tuple[int, ...] = ()) -> "Bank":
        """A kernel that is not finite gets no weight."""
        is_finite = np.isfinite(kernels.factors.sum(axis=(0, 1)))
        if not is_finite.all():
            kernels = kernels._replace(factors=np.where(is_finite, kernels.factors, 0))
            log_weights = np.where(is_finite, log_weights, -np.inf)
        cloud = Cloud(kernels.means, log_weights).wrapped(angles)
        return cls(Gaussians(cloud.points, kernels.factors), cloud)

    @classmethod
    def of_one(cls, gaussian: Gaussian) -> "Bank":
        bank = cls.of(Gaussians.of(gaussian).triangular(), np.zeros(1))
        bank.is_gaussian, bank.gaussian = True, gaussian
        return bank

    @cached_property
    def gaussian(self) -> Gaussian:
        cloud, factors = self.cloud, self.kernels.factors
        own = (factors * np.sqrt(cloud.weights)).reshape(len(factors), -1)
        return Gaussian.from_deviations(cloud.mean, cloud.gaussian.factor, own)

    @property
    def log_mass(self) -> float:
        """Of the weights as they were given."""
        return self.cloud.log_evidence + math.log(self.cloud.count)

    @cached_property
    def claims(self) -> Cloud:
        """Each kernel's share of the copies: as the root of its weight, so faint modes last."""
        return self.cloud.tempered(0.5)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        chosen = self.kernels.take(systematic(self.cloud.weights, count, rng))
        return chosen.at(sobol_normals(chosen.factors.shape[1], count, rng))

    def cover(self, copies: int, rng: np.random.Generator) -> float:
        """How many of so many copies of the kernels would overlap at a typical point."""
        _, crowding = self._at(self.sample(constants.PROBES, rng))
        return copies / sorted(crowding.tolist())[len(crowding) // 2]

    def is_nearly_gaussian(self, tolerance: float, rng: np.random.Generator) -> bool:
        """Whether one Gaussian would lose under so many nats, and no faint mode with them."""
        whole = self.gaussian
        is_far = (
            squared_norms(whole.whiten(self.cloud.points)) > whole.rank + 2 * constants.FAINT_NATS
        )
        if (is_far & (self.cloud.log_shares > -4 * constants.FAINT_NATS)).any():
            return False
        points = self.sample(constants.PROBES, rng)
        gaps = np.clip(Bank.of_one(whole)._at(points)[0] - self._at(points)[0], -30, 30).tolist()
        return sum(math.expm1(gap) - gap for gap in gaps) < tolerance * len(gaps)

    def _at(self, points: Array) -> tuple[Array, Array]:
        return _overlap(*self.kernels, self.cloud.log_shares, self.claims.weights, points)


@kernel("n K", "n r K")
def _triangular(means: Buffer, factors: Buffer) -> Any:
    size, count = means.shape
    lowers = empty(size, size, count)
    for block in blocks(count):
        rows = factors[..., block]
        lowers[..., block] = triangularize(rows, rounding(means[..., block], rows))
    return lowers


def rounding(means: Buffer, rows: Buffer) -> Buffer:
    """Inside a kernel: the spread below which each row's is rounding error."""
    floors = scratch(means.shape[0], wide=True)
    for i in span(means.shape[0]):
        floors[i] = 2.0**-48 * (abs(means[i]) + dot(rows[i], rows[i]).sqrt())
    return floors


@kernel("n K", "n r K", "r K")
def _at(means: Buffer, factors: Buffer, normals: Buffer) -> Any:
    size, count = means.shape
    points = empty(size, count)
    for block in blocks(count):
        own, factor = normals[..., block], factors[..., block]
        for i in span(size):
            points[i, block] = means[i, block] + dot(own, factor[i])
    return points


@kernel("n K", "n n K", "K", "K", "n J")
def _overlap(
    means: Buffer, lowers: Buffer, log_weights: Buffer, claims: Buffer, points: Buffer
) -> Any:
    """At each point: the log density less a constant, and Σ (a kernel's share)² ÷ its claim."""
    (size, count), probes = means.shape, points.shape[1]
    terms, gap = scratch(probes, count), scratch(size, wide=True)
    logs, crowding = empty(probes), empty(probes)
    for block in blocks(count):
        mean, lower = means[..., block], lowers[..., block]
        height = log_weights[block] - log_volume(lower, size)
        for j in span(probes):
            for i in span(size):
                gap[i] = points[i, j] - mean[i]
            substitute(lower, gap)
            terms[j, block] = height - 0.5 * dot(gap, gap)
    for j in span(probes):
        peaks, totals, squares = (Variable(first, wide=True) for first in (-math.inf, 0.0, 0.0))
        for block in blocks(count):
            peaks.set(larger(where(block.exists, terms[j, block], -math.inf), peaks))
        peak = peaks.across(larger)
        for block in blocks(count):
            relative = terms[j, block] - peak
            matters = block.exists & (relative > -40)
            term = exp(larger(relative, -40.0))
            totals += where(matters, term, 0.0)
            squares += where(matters, term * term / claims[block], 0.0)
        total = totals.sum()
        logs[j], crowding[j] = peak + log(total), squares.sum() / (total * total)
    return logs, crowding
