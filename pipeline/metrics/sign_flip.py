"""The sign-flip test of whether one filter beats another on the same runs (Fisher, 1935).

Let dᵢ be the difference of two filters' scores on run i. If the filters are alike, each dᵢ is as
likely to have the other sign, however heavy its tails. The p-value is the chance that random signs
εᵢ = ±1 give a sum at least as large as the one observed. Chernoff's inequality (1952) bounds it,
for every λ > 0:

    p = P(Σ εᵢ dᵢ ≥ Σ dᵢ) ≤ exp(−λ Σ dᵢ) Π cosh(λ dᵢ) = Π (1 + exp(−2 λ dᵢ)) / 2

The bound is conservative. It needs no resampling, and so reaches the small p-values that many
simultaneous comparisons call for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pipeline.metrics.batches import batch_totals

FAMILYWISE_ERROR = 0.05  # the chance that any of the simultaneous tests rejects wrongly
# The values of λ that are tried, as multiples of Σd / Σd², which is best for a Gaussian sum.
_LAMBDAS = np.array([1, 1.2, 1.5, 2, 3, 5, 10, 30, 1e2, 1e3, 1e5, 1e8])
_BISECTIONS = 30
# The sequential test's values of λ, over the RMS of the first few differences that are not zero.
_MIXED_LAMBDAS = 2.0 ** np.arange(-6, 5)
_FIRST_DIFFERENCES = 16


def minus_log_p(differences: np.ndarray) -> float:
    """−log of the bound on the one-sided p-value. It is 0 unless the sum is positive."""
    if not differences.sum() > 0 or not np.isfinite(differences).all():
        return 0.0
    d = batch_totals(differences)  # to save time
    d = d / abs(d).max()
    return float(_log_factors(_LAMBDAS * d.sum() / (d @ d), d).sum(axis=1).max())


def _log_factors(lambdas: np.ndarray, d: np.ndarray) -> np.ndarray:
    """log(exp(λ dᵢ) / cosh(λ dᵢ)), with a row for each λ."""
    return np.log(2) - np.logaddexp(0, -2 * np.outer(lambdas, d))


@dataclass(frozen=True)
class SignFlipTest:
    """The test with Bonferroni's correction for so many `pairs` of filters, each taken both ways.

    It rejects if p ≤ 0.05 / (2 × pairs). As p ≥ 2⁻ⁿ with n runs, one pair needs at least 6 runs.
    """

    pairs: int

    @property
    def threshold(self) -> float:
        """The least −log p that is significant."""
        return float(np.log(2 * max(self.pairs, 1) / FAMILYWISE_ERROR))

    def shows_positive(self, differences: np.ndarray) -> bool:
        """Whether the differences are significantly above zero."""
        return minus_log_p(differences) >= self.threshold

    def confidence_limit(
        self, differences: Callable[[float], np.ndarray], start: float, span: float
    ) -> float:
        """Invert the test: the x nearest to `start` at which `differences(x)` is shown positive.

        It is sought by bisection as far as `start + span`, and is infinite if there is none.
        """
        if not self.shows_positive(differences(start + span)):
            return np.copysign(np.inf, span)
        accepted, rejected = start, start + span
        for _ in range(_BISECTIONS):
            middle = (accepted + rejected) / 2
            if self.shows_positive(differences(middle)):
                rejected = middle
            else:
                accepted = middle
        return rejected

    def sample_size_factor(self, differences: np.ndarray) -> float:
        """About how many times as much data would show the differences to be positive.

        For a large sample, −log p ≈ (Σd)² / (2 Σd²), which grows in proportion to the sample. The
        factor that brings it to the threshold succeeds only half the time, so it is raised by half.
        """
        if not differences.sum() > 0:
            return np.inf
        d = differences / abs(differences).max()
        return float(1.5 * max(2 * self.threshold * (d @ d) / d.sum() ** 2, 1))


class SequentialSignFlipTest(SignFlipTest):
    """The form of the test that holds however the number of runs was chosen.

    Given the sizes of the differences, and if their signs are random, each of the products

        Mₙ(λ) = Π_{i ≤ n} exp(λ dᵢ) / cosh(λ dᵢ)

    is a martingale in n with the mean 1 (de la Peña, 1999), and so is their average Mₙ over several
    values of λ. By Ville's inequality, the chance that Mₙ ever reaches 1/α is at most α. The test
    rejects if Mₙ is that high now, so a rare bad run can undo what the first few seemed to show.
    The values of λ may depend on the sizes, and so suit any unit.
    """

    def shows_positive(self, differences: np.ndarray) -> bool:
        return bool(log_martingale(differences)[-1] >= self.threshold)


def log_martingale(differences: np.ndarray) -> np.ndarray:
    """log Mₙ of the `SequentialSignFlipTest`, after each difference that is not zero."""
    d = differences[differences != 0]
    if not d.size or not np.isfinite(d).all():
        return np.zeros(1)
    d = d / abs(d[:_FIRST_DIFFERENCES]).max()
    lambdas = _MIXED_LAMBDAS / np.mean(d[:_FIRST_DIFFERENCES] ** 2) ** 0.5
    log_products = _log_factors(lambdas, d).cumsum(axis=1)
    return special.logsumexp(log_products, axis=0) - np.log(len(_MIXED_LAMBDAS))
