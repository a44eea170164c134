"""Merging a mixture's components, and resampling without copies."""

import numpy as np
import pytest

from spf import Gaussian
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.mixture_reduction import cluster, merge, merge_neighbours
from spf.distributions.resampling import without_copies


def random_mixture(count, size=3):
    rng = np.random.default_rng(0)
    components = Gaussians(rng.normal(size=(size, count)), rng.normal(size=(size, 2, count)))
    return GaussianMixture.from_log_weights(rng.normal(size=count), components)


@pytest.mark.parametrize("limit", [1, 7, 50])
def test_merging_keeps_the_moments(limit):
    mixture = random_mixture(50)
    merged = merge(mixture, cluster(mixture, mixture.weights, limit))
    assert merged.count == limit
    np.testing.assert_allclose(merged.mean, mixture.mean, atol=1e-12)
    np.testing.assert_allclose(merged.cov, mixture.cov, atol=1e-12)


def test_each_component_joins_the_centre_from_which_it_diverges_least():
    """The light ones are as near to either centre, and differ from them in width alone."""
    widths, weights = [0.1, 10, 0.12, 8], np.array([0.5, 0.4, 0.05, 0.05])
    mixture = GaussianMixture.from_parts(weights, [Gaussian(0, w**2) for w in widths])
    assert cluster(mixture, weights, 2).tolist() == [0, 1, 0, 1]


def test_the_threshold_merges_neighbours_and_spares_a_light_stranger():
    means, weights = [0, 0.1, -0.1, 30], np.array([0.4, 0.3, 0.299, 0.001])
    mixture = GaussianMixture.from_parts(weights, [Gaussian(m, 1) for m in means])
    assert cluster(mixture, weights, 4, threshold=1e-3).tolist() == [0, 0, 0, 1]


def test_points_that_are_known_exactly_are_told_apart():
    parts = [Gaussian([level, 0], [0, 1]) for level in (0, 1e-3, 1)]
    mixture = GaussianMixture.from_parts(np.array([0.5, 0.3, 0.2]), parts)
    assert len(set(cluster(mixture, mixture.weights, 3, threshold=1e-3))) == 3


def test_the_gaussians_of_a_ring_of_particles_stay_on_the_ring():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, 4000)
    cloud = Cloud(np.array([np.cos(angles), np.sin(angles)]))
    _, mixture = merge_neighbours(cloud, 25, rng)
    assert np.hypot(*mixture.sample(4000, rng)).std() < 0.02
    np.testing.assert_allclose(mixture.cov, cloud.cov, atol=1e-12)


def test_resampling_without_copies_is_unbiased():
    rng, priorities = np.random.default_rng(0), np.array([5, 0, 1, 0.5, 0.3, 0.2, 2])
    totals = np.zeros(len(priorities))
    for _ in range(4000):
        chosen, chances = without_copies(priorities, 3, rng)
        assert len(set(chosen)) == 3
        totals[chosen] += 1 / chances
    np.testing.assert_allclose(totals / 4000, priorities > 0, atol=0.12)
