"""Whether one filter beats another, from their scores on the same runs.

If the two are alike, each difference is as likely to have the other sign, however heavy its tails.
Chernoff's bound on the chance of the sum under random signs needs no resampling, so it reaches
the small chances that many comparisons call for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

RISK = 0.05  # that any of a family's claims is wrong
_TILTS = np.array([1, 1.2, 1.5, 2, 3, 5, 10, 30, 1e2, 1e3, 1e5, 1e8])


def evidence(differences: np.ndarray) -> float:
    """−log of a bound on the chance that random signs give a sum as large."""
    if not differences.sum() > 0 or not np.isfinite(scale := abs(differences).max()):
        return 0.0
    gaps = differences / scale
    tilted = np.outer(_TILTS * gaps.sum() / (gaps @ gaps), gaps)
    return float((np.log(2) - np.logaddexp(0, -2 * tilted)).sum(axis=1).max())


@dataclass(frozen=True)
class Family:
    """Comparisons of so many pairs, each both ways, that share the risk."""

    pairs: int

    @property
    def needed(self) -> float:
        return float(np.log(2 * max(self.pairs, 1) / RISK))

    def shows_positive(self, differences: np.ndarray) -> bool:
        return evidence(differences) >= self.needed

    def limit(
        self, differences: Callable[[float], np.ndarray], start: float, reach: float
    ) -> float:
        """The nearest x, from `start` to `start + reach`, at which they are shown positive."""
        if not self.shows_positive(differences(start + reach)):
            return np.copysign(np.inf, reach)
        near, far = start, start + reach
        for _ in range(30):
            middle = (near + far) / 2
            near, far = (
                (near, middle) if self.shows_positive(differences(middle)) else (middle, far)
            )
        return far

    def growth(self, differences: np.ndarray) -> float:
        """About how many times as many would show them positive, if they stay as they look."""
        if not differences.sum() > 0:
            return np.inf
        gaps = differences / abs(differences).max()
        with_luck = 2 * self.needed * (gaps @ gaps) / gaps.sum() ** 2  # half the time
        return float(max(1.5 * with_luck, 1.5))
