"""The NEES, held to plain linear algebra, and the thinning of particles."""

import numpy as np
import pytest

import spf
from pipeline.work.nees import nees
from pipeline.work.watcher import thin


def model_of(size, angles=()):
    sensor = spf.Sensor(lambda x, t: x[0], noise=spf.Gaussian(cov=1.0))
    return spf.Model(spf.Gaussian(np.zeros(size), 1.0), sensor, angles=angles)


def test_nees_is_the_quadratic_form_over_the_known_states():
    rng = np.random.default_rng(1)
    factors = rng.normal(size=(50, 4, 6)) * np.array([1e4, 1, 1e-5, 1])[:, None]
    covariance, error = factors @ factors.mT, factors[..., 0]
    truth = np.where(rng.random((50, 4)) < 0.3, np.nan, 0.0)
    truth[0] = np.nan
    expected = [
        e[known] @ np.linalg.solve(p[np.ix_(known, known)], e[known]) if known.any() else np.nan
        for e, p, known in zip(error, covariance, np.isfinite(truth), strict=True)
    ]
    np.testing.assert_allclose(
        nees(model_of(4), truth, error, covariance, 4)[0], expected, rtol=1e-8
    )


def test_nees_wraps_angles_and_survives_a_singular_covariance():
    truth = np.array([[3.1, 5.0]] * 2)
    estimate = np.array([[-3.1, 5.0 + 1e-15], [-3.1, 5.1]])
    (right, wrong), _ = nees(
        model_of(2, [0]), truth, estimate, np.array([np.diag([0.01, 0.0])] * 2), 2
    )
    assert right == pytest.approx((2 * np.pi - 6.2) ** 2 / 0.01, abs=1e-4)
    assert wrong > 1e15


def test_thinning_keeps_the_heavy_particles():
    weights = np.full(1000, 0.1 / 999)
    weights[123] = 0.9
    chosen, kept = thin(weights, 100)
    assert len(chosen) <= 100
    assert kept.sum() == pytest.approx(1)
    assert kept[chosen == 123] == pytest.approx(0.9, abs=0.011)
