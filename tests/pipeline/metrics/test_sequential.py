"""The sign-flip test in its form for any stopping time."""

import numpy as np
import pytest

from pipeline.metrics.sign_flip import SequentialSignFlipTest, SignFlipTest, log_martingale

NOISES = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "cauchy": lambda rng, size: rng.standard_cauchy(size),
    "rare and large": lambda rng, size: (
        rng.standard_normal(size) * 1000 ** (rng.random(size) < 0.02)
    ),
}


@pytest.mark.parametrize("noise", NOISES)
def test_looking_after_every_run_keeps_the_level(noise):
    series = NOISES[noise](np.random.default_rng(0), (1000, 500))
    highest = np.array([log_martingale(d).max() for d in series])
    assert np.mean(highest >= SequentialSignFlipTest(1).threshold) <= 0.025


def test_a_rare_bad_run_undoes_a_lead_in_any_unit():
    test, rng = SequentialSignFlipTest(1), np.random.default_rng(0)
    first = rng.normal(1, 1, 40)
    for unit in 1e-200, 1, 1e200:
        assert test.shows_positive(unit * first)
        assert not test.shows_positive(unit * np.append(first, -30))
    assert not test.shows_positive(np.zeros(50))


def test_it_needs_under_twice_the_runs_of_the_fixed_test():
    series = np.random.default_rng(0).normal(0.3, 1, (200, 300))
    fixed = np.mean([SignFlipTest(1).shows_positive(d[:150]) for d in series])
    assert np.mean([SequentialSignFlipTest(1).shows_positive(d) for d in series]) > fixed
