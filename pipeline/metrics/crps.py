"""The continuous ranked probability score (Gneiting and Raftery, 2007) of a state's marginal.

For a true value y, and two independent draws X and X′ from the marginal:

    CRPS = E|X − y| − ½ E|X − X′|        PIT = P(X < y)

The CRPS is the absolute error of a filter that is certain. It is a proper score: on average it is
least for the true posterior, so that neither too wide a spread nor too narrow a one gains anything.
The probability integral transform, PIT, is uniform for a calibrated filter. It is NaN for a filter
that is certain and right. Each function returns both.
"""

import numpy as np
from scipy import special

from spf.numerics.elementary import exp
from spf.numerics.linalg import product
from spf.numerics.sample_crps import sample_crps as of_points

__all__ = ["of_gaussian", "of_gaussian_sum", "of_points"]


@np.errstate(all="ignore")
def of_gaussian(error: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For X − y ~ N(error, std²), element by element. Here ½ E|X − X′| = std / √π."""
    return _mean_absolute(error, std) - std / np.sqrt(np.pi), special.ndtr(-error / std)


@np.errstate(all="ignore")
def of_gaussian_sum(
    errors: np.ndarray, stds: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For X − y ~ Σ wᵢ N(eᵢ, σᵢ²), with the components along the last axis (Grimit et al., 2006).

    With A(μ, σ) = E|N(μ, σ²)|:

        CRPS = Σᵢ wᵢ A(eᵢ, σᵢ) − ½ Σᵢ Σⱼ wᵢ wⱼ A(eᵢ − eⱼ, √(σᵢ² + σⱼ²))
    """
    between = _mean_absolute(
        errors[..., None] - errors[..., None, :], np.hypot(stds[..., None], stds[..., None, :])
    )
    score = product(_mean_absolute(errors, stds) - product(between, weights) / 2, weights)
    return score, product(special.ndtr(-errors / stds), weights)


def _mean_absolute(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """E|N(mean, std²)|."""
    z = mean / std
    value = mean * special.erf(z / np.sqrt(2)) + std * np.sqrt(2 / np.pi) * exp(-z * z / 2)
    return np.where(std == 0, abs(mean), value)
