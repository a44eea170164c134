"""The intervals against SciPy's, and their coverage on samples whose mean is known."""

import numpy as np
import pytest
from scipy import stats

from pipeline.metrics.intervals import chi2_band, proportion, ratio_of_sums
from pipeline.metrics.summary import log_log_slope


def mean_of(sample):
    return ratio_of_sums(sample, np.ones(len(sample)))


def test_matches_scipys_bca_bootstrap():
    rng = np.random.default_rng(1)
    a, b = rng.chisquare(1, (2, 300))
    reference = stats.bootstrap(
        (a, b), lambda a, b, axis: a.sum(axis) / b.sum(axis), paired=True, rng=rng
    ).confidence_interval
    found = ratio_of_sums(a, b)
    assert found.value == pytest.approx(a.sum() / b.sum())
    assert found[1:] == pytest.approx(reference, abs=0.04 * (reference.high - reference.low))


@pytest.mark.parametrize(
    ("population", "runs", "least"),
    [
        (stats.norm(3), 5, 0.94),
        (stats.chi2(1), 50, 0.925),
        pytest.param(stats.norm(3), 40, 0.94, marks=pytest.mark.long),
        pytest.param(stats.chi2(2), 10, 0.93, marks=pytest.mark.long),
        pytest.param(stats.chi2(1), 200, 0.93, marks=pytest.mark.long),
        pytest.param(stats.lognorm(1), 200, 0.915, marks=pytest.mark.long),
    ],
)
def test_coverage(population, runs, least):
    """A 90 % interval covers 87.5 to 91.5 % of these, and so fails every row."""
    samples, mean = population.rvs((4000, runs), random_state=2), population.mean()
    covered = [low <= mean <= high for _, low, high in map(mean_of, samples)]
    assert least <= np.mean(covered) <= 0.965


def test_a_few_lost_tracks_widen_it_like_a_poisson_count():
    found = mean_of(np.r_[np.full(2, 1e12), np.ones(198)])
    assert found.high / 1e12 * 200 == pytest.approx(stats.chi2.ppf(0.975, 6) / 2, rel=0.2)
    assert found.low < 0.2 * found.value


def test_degenerate_samples():
    assert mean_of(np.full(50, 0.1)) == pytest.approx((0.1, 0.1, 0.1))
    assert np.isnan(mean_of([2.0])[1:]).all()
    assert np.isnan(mean_of([])).all()
    assert mean_of([1.0, np.inf]).value == np.inf


@pytest.mark.parametrize(("events", "trials"), [(0, 200), (12, 1000), (7, 7)])
def test_proportion(events, trials):
    reference = stats.binomtest(events, trials).proportion_ci()
    assert proportion(events, trials)[1:] == pytest.approx(reference)


def test_chi2_band_matches_the_printed_tables():
    low, high = chi2_band([1, 100, 0])
    assert low[:2] == pytest.approx([0.000982, 0.74222], rel=1e-3)
    assert high[:2] == pytest.approx([5.024, 1.29561], rel=1e-3)
    assert np.isnan(low[2])


def test_slope_skips_points_without_a_logarithm():
    assert log_log_slope([1, 4, 9, 16], [1, 1 / 2, np.nan, 1 / 4]) == pytest.approx(-0.5)
    assert np.isnan(log_log_slope([1, 4], [1, 0]))


def test_a_few_runs_can_tell_a_vast_difference_either_way_round():
    small, vast = np.random.default_rng(3).chisquare(1, (2, 8)) * [[1], [1e6]]
    assert ratio_of_sums(vast, small).low > 1e4
    assert ratio_of_sums(small, vast).high < 1e-4
