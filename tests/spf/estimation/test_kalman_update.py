"""Both square-root forms of the Kalman update give the textbook's covariance form."""

import numpy as np
import pytest
from scipy import stats

import spf
from spf.estimation.kalman import BatchedUpdate, Linear, kalman_update

SHAPES = pytest.mark.parametrize(("measured", "size"), [(1, 3), (2, 2), (4, 2)])


def textbook(cov, jacobian, noise_cov, innovation):
    """The shift of the mean, the posterior covariance, and the log-likelihood."""
    innovation_cov = jacobian @ cov @ jacobian.T + noise_cov
    gain = cov @ jacobian.T @ np.linalg.inv(innovation_cov)
    log_likelihood = stats.multivariate_normal(cov=innovation_cov).logpdf(innovation)
    return gain @ innovation, cov - gain @ innovation_cov @ gain.T, log_likelihood


@SHAPES
def test_the_array_form_with_a_regressions_residuals(measured, size):
    rng = np.random.default_rng(0)
    root, sensor = rng.normal(size=(size, size)), rng.normal(size=(measured, size))
    error, residuals = rng.normal(size=measured), rng.normal(size=(measured, 3))
    prior = spf.Gaussian(rng.normal(size=size), root @ root.T)
    noise = spf.Gaussian(rng.normal(size=measured), rng.uniform(1, 2, measured))
    update = kalman_update(prior, Linear(error, -sensor @ prior.factor, residuals), noise)
    noise_cov = noise.cov + residuals @ residuals.T
    shift, cov, log_likelihood = textbook(prior.cov, sensor, noise_cov, error - noise.mean)
    np.testing.assert_allclose(update.density.mean, prior.mean + shift)
    np.testing.assert_allclose(update.density.cov, cov)
    assert update.log_likelihood == pytest.approx(log_likelihood)


@SHAPES
def test_the_batched_form_in_one_stage_or_two(measured, size):
    rng = np.random.default_rng(0)
    error, sensor = rng.normal(size=measured), rng.normal(size=(measured, size))
    shift, cov, log_likelihood = textbook(np.eye(size), sensor, np.eye(measured), error)
    u = np.c_[np.zeros(size), np.eye(size)]  # the images of these give the affine map
    updates = BatchedUpdate.of(error[:, None], -sensor[None]).take(np.zeros(size + 1, int))
    moved, log_determinants = updates.transport(u)
    factor = moved[:, 1:] - moved[:, :1]
    np.testing.assert_allclose(moved[:, 0], shift)
    np.testing.assert_allclose(factor @ factor.T, cov)
    np.testing.assert_allclose(log_determinants, np.linalg.slogdet(factor)[1])
    np.testing.assert_allclose(updates.log_likelihoods(measured), log_likelihood)
    halfway, _ = updates.transport(u, 0, 0.3)
    np.testing.assert_allclose(updates.transport(halfway, 0.3, 1)[0], moved)
