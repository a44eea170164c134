"""The paired test, against the exact distribution of random signs and on known populations."""

import itertools

import numpy as np
import pytest
from scipy import stats

from pipeline.metrics.sign_flip import FAMILYWISE_ERROR, SignFlipTest, minus_log_p


def test_the_bound_is_above_the_exact_chance_of_random_signs():
    rng = np.random.default_rng(0)
    signs = np.array(list(itertools.product([-1, 1], repeat=12)))
    for differences in rng.standard_cauchy((200, 12)) + 2:
        chance = np.mean(signs @ differences >= differences.sum() - 1e-9)
        assert chance <= np.exp(-minus_log_p(differences)) * (1 + 1e-9)
    assert minus_log_p(np.logspace(0, 6, 12)) == pytest.approx(12 * np.log(2), rel=0.01)


@pytest.mark.parametrize("law", [stats.norm, stats.lognorm(2), stats.pareto(0.7)])
@pytest.mark.parametrize("runs", [10, 100])
def test_equals_are_seldom_told_apart_however_heavy_their_tails(law, runs):
    ours, theirs = law.rvs(size=(2, 1000, runs), random_state=0)
    calls = [
        SignFlipTest(1).shows_positive(d) or SignFlipTest(1).shows_positive(-d)
        for d in ours - theirs
    ]
    assert np.mean(calls) < FAMILYWISE_ERROR / 2


def test_a_confidence_limit_is_a_little_beyond_students():
    """For a large Gaussian sample, the bound's limit is √(2 log 40) = 2.72 standard errors away."""
    sample = np.random.default_rng(0).normal(3, 1, 1000)
    low = SignFlipTest(1).confidence_limit(lambda x: sample - x, sample.mean(), -10)
    assert (sample.mean() - low) / stats.sem(sample) == pytest.approx(2.72, abs=0.02)
    assert SignFlipTest(1).confidence_limit(lambda x: sample[:5] - x, 3, -100) == -np.inf
