"""Many independent readings a step, which are taken in linear time, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import kalman

import spf
from spf import Gaussian

RNG = np.random.default_rng(0)
DESIGN, VARIANCES = RNG.normal(size=(120, 3)) / 9, RNG.uniform(1, 4, 120)
DESIGN[:, 2] = DESIGN[:, 0]  # so the readings do not tell all the states apart
DATA = np.where(RNG.random((4, 120)) < 0.1, np.nan, RNG.normal(0, 1.5, (4, 120)))
MODEL = spf.Model(
    Gaussian([0, 0, 0], 1),
    spf.Sensor(lambda x, t: DESIGN @ x, Gaussian(cov=VARIANCES)),
    spf.Discrete(lambda x, t, dt: 0.9 * x, Gaussian(cov=0.1)),
)
EYE = np.eye(3)
MEANS, COVS, LOGS = kalman(
    np.zeros(3),
    EYE,
    lambda dt: 0.9 * EYE,
    lambda dt: 0.1 * EYE,
    DESIGN,
    np.diag(VARIANCES),
    DATA,
    np.arange(1, 5),
)[:3]


@pytest.mark.parametrize(
    ("filter", "tolerance"),
    [
        *((kind(), 1e-9) for kind in (spf.EKF, spf.IEKF, spf.UKF, spf.SPFX)),
        (spf.BPF(particles=20_000), 0.05),
        (spf.GPF(particles=20_000), 0.05),
    ],
)
def test_the_kalman_filters_answer(filter, tolerance):
    track, seen = filter.run(MODEL, DATA, rng=0), np.isfinite(DATA[0])
    assert_allclose(track.estimate, MEANS, atol=tolerance)
    assert_allclose(track.covariance, COVS, atol=tolerance)
    assert_allclose(track.log_likelihood, LOGS, atol=tolerance)
    spread = 0.91 * DESIGN[seen] @ DESIGN[seen].T + np.diag(VARIANCES[seen])
    assert track.nis[0] == pytest.approx(
        DATA[0, seen] @ np.linalg.solve(spread, DATA[0, seen]), abs=tolerance
    )
    assert_allclose(track.innovation_std[0, seen] ** 2, spread.diagonal(), rtol=tolerance)


def test_the_particles_nis_is_that_of_their_moments():
    measurement, weights = MODEL.measurement(np.nan_to_num(DATA[0]), 1), np.full(500, 1 / 500)
    errors = np.exp(DESIGN @ RNG.normal(0, 9, (3, 500)))
    mean = errors.mean(axis=1)  # the spread is too ill-conditioned to form and then solve
    root = np.linalg.qr(np.vstack([(errors.T - mean) / 500**0.5, np.diag(VARIANCES**0.5)]), "r")
    nis = measurement.nis(errors, weights)
    assert nis == pytest.approx(np.sum(np.linalg.solve(root.T, mean) ** 2), rel=1e-6)
    assert_allclose(nis.cov, np.cov(errors, bias=True) + np.diag(VARIANCES))
    assert nis.log_det == pytest.approx(2 * np.linalg.slogdet(root)[1], rel=1e-3)
