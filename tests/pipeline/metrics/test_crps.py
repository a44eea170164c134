"""CRPS against its definition, and against the scoringrules library."""

import numpy as np
import pytest
import scoringrules
from scipy import integrate, stats

import spf
from pipeline.metrics import crps


def by_definition(cdf):
    below = integrate.quad(lambda x: cdf(x) ** 2, -60, 0, limit=200)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, 0, 60, limit=200)[0]


@pytest.mark.parametrize(("mean", "std"), [(0, 1), (0.3, 0.05), (-4, 3)])
def test_a_gaussian(mean, std):
    score, share = crps.of_gaussian(np.float64(mean), np.float64(std))
    assert score == pytest.approx(by_definition(stats.norm(mean, std).cdf))
    assert score == pytest.approx(scoringrules.crps_normal(0.0, mean, std))
    assert share == pytest.approx(stats.norm(mean, std).cdf(0))


def test_a_point_mass_scores_its_absolute_error():
    errors = np.array([-2.0, 0.0])
    for scores, shares in (
        crps.of_gaussian(errors, np.zeros(2)),
        crps.of_points(errors[:, None], np.ones(1), 0 * errors),
    ):
        np.testing.assert_equal([scores, shares], [[2, 0], [1, np.nan]])


def test_a_sum_of_gaussians():
    means, stds, weights = np.array([[-3, 1.0]]), np.array([[0.5, 2]]), np.array([0.3, 0.7])
    score = crps.of_gaussian_sum(means, stds, weights)[0]
    assert score == pytest.approx(
        by_definition(lambda x: stats.norm.cdf(x, means, stds)[0] @ weights)
    )
    assert score == pytest.approx(scoringrules.crps_mixnorm(0.0, means[0], stds[0], weights))


def test_weighted_points_with_ties():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(3, 200)).round(1), rng.dirichlet(np.ones(200))
    apart = abs(points[..., None] - points[:, None]) @ weights @ weights
    assert crps.of_points(points, weights, np.zeros(len(points)))[0] == pytest.approx(
        abs(points) @ weights - apart / 2
    )
    equal = crps.of_points(points, np.full(200, 1 / 200), np.zeros(len(points)))[0]
    assert equal == pytest.approx(scoringrules.crps_ensemble(np.zeros(3), points, estimator="nrg"))


@pytest.mark.parametrize("count", [1, 2, 9, 64, 65, 1000])
def test_many_samples_at_once(count):
    rng = np.random.default_rng(count)
    points, truth = rng.standard_t(2, (5, 3, count)), rng.normal(size=(5, 3))
    weights = rng.dirichlet(np.ones(count), 5)
    scores, shares = crps.of_points(points, weights, truth)
    for own, w, y, score, share in zip(points, weights, truth, scores, shares, strict=True):
        apart = abs(own[..., None] - own[:, None]) @ w @ w
        assert score == pytest.approx(abs(own - y[:, None]) @ w - apart / 2, rel=1e-10)
        assert share == pytest.approx((own < y[:, None]) @ w)


def test_a_study_scores_each_belief_in_its_own_shape():
    """The posterior has two modes, at ±2, and a Gaussian with its moments scores otherwise."""
    prior = spf.Mixture([0.5, 0.5], [spf.Gaussian(-2, 0.01), spf.Gaussian(2, 0.01)])
    model = spf.Model(prior, spf.Sensor(lambda x, t: 0 * x, spf.Gaussian(cov=1)))
    filters = {
        "ekf": spf.EKF(),
        "gsf": spf.GSF(),
        "grid": spf.Grid(),
        "spfx": spf.SPFX(particles=20_000),
    }
    results = spf.study(spf.Scenario(model, [1]), filters, runs=3, exact=False, bound=False)
    stored = results.dataset.squeeze()
    truths = stored.truth.values
    right = [scoringrules.crps_mixnorm(x, np.array([-2, 2.0]), np.full(2, 0.1)) for x in truths]
    for name in "gsf", "grid", "spfx":
        assert stored.crps.loc[name].values == pytest.approx(right, rel=0.02)
    assert stored.crps.loc["ekf"].values == pytest.approx(
        scoringrules.crps_normal(truths, 0, 4.01**0.5)
    )
    assert results.summary["crps"].tolist() == pytest.approx(stored.crps.mean("run").values)


def test_an_angle_is_scored_across_plus_or_minus_pi():
    sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.01), angles=[0])
    model = spf.Model(spf.Gaussian(np.pi, 0.01), sensor, angles=[0])
    filters = {"ekf": spf.EKF(), "bpf": spf.BPF()}
    scores = spf.study(spf.Scenario(model, [1]), filters, runs=200, exact=False).summary["crps"]
    assert scores.tolist() == pytest.approx([(0.005 / np.pi) ** 0.5] * 2, rel=0.15)
