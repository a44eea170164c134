"""SPF-X's Gaussian mixture, with the measures that decide when to split or merge it."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.normal_draws import sobol_normals
from spf.filters.spfx import constants
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import exp, log, maximum
from spf.jit.matrices import dot, forward_substitute, triangular_log_det


@dataclass(eq=False, repr=False)
class AdaptiveMixture(GaussianMixture):
    """A mixture of up to thousands of Gaussians. Its measures need lower triangular factors."""

    is_gaussian: bool = False  # whether one Gaussian is known to do as well
    was_nonlinear: bool = False  # whether the last step began far from linear over a component

    @classmethod
    def of(cls, gaussian: Gaussian) -> Self:
        mixture = cls.from_log_weights(np.zeros(1), Gaussians.copies(gaussian).triangular())
        mixture.is_gaussian, mixture.gaussian = True, gaussian
        return mixture

    @property
    def log_mass(self) -> float:
        """The log of the sum of the weights as they were given."""
        return self.centres.log_evidence + math.log(self.count)

    @cached_property
    def allocation(self) -> Cloud:
        """The means with the chances aₖ ∝ √wₖ by which they are resampled, so light modes last."""
        return self.centres.tempered(0.5)

    def overlap(self, copies: int, rng: np.random.Generator) -> float:
        """The effective number of components at a typical point, after resampling to `copies`.

        Where component k has the share ρₖ of the density, that number is copies / Σ ρₖ² / aₖ.
        """
        _, concentrations = self._probe(self.sample(constants.OVERLAP_PROBES, rng, sobol_normals))
        return copies / sorted(concentrations.tolist())[len(concentrations) // 2]

    def is_nearly_gaussian(self, tolerance: float, rng: np.random.Generator) -> bool:
        """Whether one Gaussian g would cost under `tolerance` nats, and lose no light, far mode.

        The divergence is the mean of eᵈ − 1 − d over draws of this mixture p, for d = log g / p.
        """
        single = self.gaussian
        distances = squared_norms(single.whiten(self.means))
        is_far = distances > single.rank + 2 * constants.NEGLIGIBLE_NATS
        if (is_far & (self.centres.normalised_log_weights > -4 * constants.NEGLIGIBLE_NATS)).any():
            return False
        points = self.sample(constants.OVERLAP_PROBES, rng, sobol_normals)
        log_ratios = self.of(single)._probe(points)[0] - self._probe(points)[0]
        terms = [math.expm1(d) - d for d in np.clip(log_ratios, -30, 30).tolist()]
        return sum(terms) < tolerance * len(terms)

    def _probe(self, points: Array) -> tuple[Array, Array]:
        return _probe(
            *self.components, self.centres.normalised_log_weights, self.allocation.weights, points
        )


@kernel("n K", "n n K", "K", "K", "n J")
def _probe(
    means: Buffer, lowers: Buffer, log_weights: Buffer, allocation: Buffer, points: Buffer
) -> Any:
    """At each of a few points: the log density less its constant, and Σ ρₖ² / aₖ."""
    (size, count), probes = means.shape, points.shape[1]
    terms, gap = scratch(probes, count), scratch(size, wide=True)
    logs, concentrations = empty(probes), empty(probes)
    for block in blocks(count):
        mean, lower = means[..., block], lowers[..., block]
        log_peak = log_weights[block] - triangular_log_det(lower, size)
        for j in span(probes):
            for i in span(size):
                gap[i] = points[i, j] - mean[i]
            forward_substitute(lower, gap)
            terms[j, block] = log_peak - 0.5 * dot(gap, gap)
    for j in span(probes):
        peaks, totals, squares = (Variable(first, wide=True) for first in (-math.inf, 0.0, 0.0))
        for block in blocks(count):
            peaks.set(maximum(where(block.exists, terms[j, block], -math.inf), peaks))
        peak = peaks.across(maximum)
        for block in blocks(count):
            relative = terms[j, block] - peak
            matters = block.exists & (relative > -40)
            term = exp(maximum(relative, -40.0))
            totals += where(matters, term, 0.0)
            squares += where(matters, term * term / allocation[block], 0.0)
        total = totals.sum()
        logs[j], concentrations[j] = peak + log(total), squares.sum() / (total * total)
    return logs, concentrations
