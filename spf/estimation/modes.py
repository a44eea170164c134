"""What the filters that keep a density for each mode share: the chain's step, and their NIS."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, empty, kernel, scratch, span, where
from spf.models.innovation import Innovation
from spf.models.measurement_statistics import emit_innovation_statistics


def emit_mixing(chain: Buffer, probabilities: Buffer) -> tuple[Buffer, Buffer]:
    """Each next mode's probability cⱼ = Σ μᵢ pᵢⱼ, and in row j where it came from, μᵢ pᵢⱼ / cⱼ.

    A mode that cannot be reached has the row μ.
    """
    (count,) = probabilities.shape
    predicted, origins = empty(count), empty(count, count)
    for j in span(count):
        total = Variable(0.0)
        for i in span(count):
            total += probabilities[i] * chain[i, j]
        predicted[j] = total
        for i in span(count):
            origins[j, i] = probabilities[i] * where(total > 0, chain[i, j] / total, 1.0)
    return predicted, origins


mixing = kernel("M M", "M")(emit_mixing)


def mixed_innovation(probabilities: Array, innovations: Sequence[float]) -> float:
    """The NIS from the moments of the modes' predictions together, or NaN if any has none."""
    known = [each for each in innovations if isinstance(each, Innovation)]
    if len(known) < len(innovations):
        return math.nan
    means, covs = np.array([each.mean for each in known]), np.array([each.cov for each in known])
    return Innovation.of(*_mixed_innovation(probabilities, means, covs))


def emit_mixed_innovation(weights: Buffer, means: Buffer, covs: Buffer) -> Any:
    count, size = means.shape
    mean, cov = scratch(size).fill(0.0), scratch(size, size).fill(0.0)
    for k in span(count):
        for i in span(size):
            mean[i] = mean[i] + weights[k] * means[k, i]
    for k in span(count):
        for i in span(size):
            for j in span(size):
                spread = (means[k, i] - mean[i]) * (means[k, j] - mean[j])
                cov[i, j] = cov[i, j] + weights[k] * (covs[k, i, j] + spread)
    zeros = scratch(size, size).fill(0.0)
    return emit_innovation_statistics(mean, cov, zeros[0], zeros)


_mixed_innovation = kernel("M", "M m", "M m m")(emit_mixed_innovation)
