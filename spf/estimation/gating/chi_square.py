"""The χ² test of an innovation, and the search for the components that fail it."""

from typing import TypeGuard

import numpy as np

from spf.models.innovation import Innovation, chi_square_quantile
from spf.numerics import factorizations
from spf.numerics.linalg import product


def passes(nis: float, size: int, probability: float) -> bool:
    """Whether νᵀ S⁻¹ ν is within its χ² quantile (Bar-Shalom, Li and Kirubarajan, 2001).

    A NIS that is NaN passes, as does one of no components.
    """
    return not (size and nis > chi_square_quantile(probability, size))


def failed_components(
    nis: float, components: tuple[int, ...], probability: float
) -> tuple[int, ...]:
    """The components at fault, by data snooping (Baarda, 1968).

    The component with the largest (S⁻¹ ν)ᵢ² / (S⁻¹)ᵢᵢ is removed, until the rest pass. If the
    filter gives only the NIS, and not ν and S, then all the components fail or none does.
    """
    if passes(nis, len(components), probability):
        return ()
    if not has_moments(nis, len(components)):
        return components
    kept, stds = list(range(len(components))), np.sqrt(nis.cov.diagonal())
    innovation, correlations = nis.mean / stds, nis.cov / stds / stds[:, None]
    while kept:
        precision = factorizations.inverse(correlations[np.ix_(kept, kept)])
        scores = product(precision, innovation[kept])
        if passes(float(product(scores, innovation[kept])), len(kept), probability):
            break
        del kept[np.argmax(scores**2 / precision.diagonal())]
    return tuple(i for row, i in enumerate(components) if row not in kept)


def has_moments(nis: float, size: int) -> TypeGuard[Innovation]:
    """Whether the NIS comes with an innovation of `size` components, and its covariance."""
    return isinstance(nis, Innovation) and len(nis.mean) == size
