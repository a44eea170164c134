"""The χ² test of an innovation, and the search for the components that fail it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np

from spf.models.innovation import Innovation, chi_square_quantile
from spf.numerics import factorizations
from spf.numerics.linalg import product


class ChiSquareTest(NamedTuple):
    """The `gates` of a model's sensors: the probability and the components of each.

    Each sensor's part of the innovation is tested by itself.
    """

    gates: tuple[tuple[float, range], ...]

    def by_gate(self, components: Sequence[int]) -> Iterator[tuple[float, list[int]]]:
        """The probability of each gate that has any of these components, and their rows."""
        for probability, own in self.gates:
            if rows := [row for row, component in enumerate(components) if component in own]:
                yield probability, rows

    def failed(self, nis: float, components: tuple[int, ...]) -> tuple[int, ...]:
        """Those of the measured `components` that are at fault.

        If the filter gives only the NIS, and not ν and S, the whole measurement is tested.
        """
        failed = []
        for probability, rows in self.by_gate(components):
            if not has_moments(nis, len(components)):
                failed += [] if _passes(nis, len(components), probability) else rows
            elif len(rows) < len(components) or not _passes(nis, len(rows), probability):
                failed += _snooped(nis, rows, probability)
        return tuple(components[row] for row in failed)

    def cost(self, rejected: Sequence[int]) -> float:
        """The NIS that these components would add if each lay on its gate's edge."""
        return sum(len(rows) * chi_square_quantile(p, 1) for p, rows in self.by_gate(rejected))


def _passes(nis: float, size: int, probability: float) -> bool:
    """Whether νᵀ S⁻¹ ν is within its χ² quantile (Bar-Shalom, Li and Kirubarajan, 2001).

    A NIS that is NaN passes.
    """
    return not nis > chi_square_quantile(probability, size)


def _snooped(innovation: Innovation, rows: list[int], probability: float) -> list[int]:
    """The rows at fault, by data snooping (Baarda, 1968).

    The component with the largest (S⁻¹ ν)ᵢ² / (S⁻¹)ᵢᵢ is removed, until the rest pass.
    """
    kept, stds = rows.copy(), np.sqrt(innovation.cov.diagonal())
    scaled, correlations = innovation.mean / stds, innovation.cov / stds / stds[:, None]
    while kept:
        precision = factorizations.inverse(correlations[np.ix_(kept, kept)])
        scores = product(precision, scaled[kept])
        if _passes(float(product(scores, scaled[kept])), len(kept), probability):
            break
        del kept[np.argmax(scores**2 / precision.diagonal())]
    return [row for row in rows if row not in kept]


def has_moments(nis: float, size: int) -> TypeGuard[Innovation]:
    """Whether the NIS comes with an innovation of `size` components, and its covariance."""
    return isinstance(nis, Innovation) and len(nis.mean) == size
