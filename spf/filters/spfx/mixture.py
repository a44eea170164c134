"""Many Gaussians side by side. The last axis of every array is the Gaussian, or *kernel*."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.normal_draws import sobol_normals
from spf.filters.spfx import constants
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import exp, larger, log
from spf.jit.matrices import dot, log_volume, substitute


@dataclass(eq=False, repr=False)
class Bank(GaussianMixture):
    """A weighted sum of Gaussians. Its density can be evaluated if their factors are lower."""

    is_gaussian: bool = False  # whether one Gaussian is known to do as well
    was_bent: bool = False  # whether its step met kernels that were far from linear

    @classmethod
    def of_one(cls, gaussian: Gaussian) -> "Bank":
        bank = cls.from_log_weights(np.zeros(1), Gaussians.copies(gaussian).triangular())
        bank.is_gaussian, bank.gaussian = True, gaussian
        return bank

    @property
    def log_mass(self) -> float:
        """Of the weights as they were given."""
        return self.centres.log_evidence + math.log(self.centres.count)

    @cached_property
    def claims(self) -> Cloud:
        """Each kernel's share of the copies: as the root of its weight, so faint modes last."""
        return self.centres.tempered(0.5)

    def cover(self, copies: int, rng: np.random.Generator) -> float:
        """How many of so many copies of the kernels would overlap at a typical point."""
        _, crowding = self._at(self.sample(constants.PROBES, rng, sobol_normals))
        return copies / sorted(crowding.tolist())[len(crowding) // 2]

    def is_nearly_gaussian(self, tolerance: float, rng: np.random.Generator) -> bool:
        """Whether one Gaussian would lose under so many nats, and no faint mode with them."""
        whole = self.gaussian
        is_far = (
            squared_norms(whole.whiten(self.centres.points)) > whole.rank + 2 * constants.FAINT_NATS
        )
        if (is_far & (self.centres.log_shares > -4 * constants.FAINT_NATS)).any():
            return False
        points = self.sample(constants.PROBES, rng, sobol_normals)
        gaps = np.clip(Bank.of_one(whole)._at(points)[0] - self._at(points)[0], -30, 30).tolist()
        return sum(math.expm1(gap) - gap for gap in gaps) < tolerance * len(gaps)

    def _at(self, points: Array) -> tuple[Array, Array]:
        return _overlap(*self.components, self.centres.log_shares, self.claims.weights, points)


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
