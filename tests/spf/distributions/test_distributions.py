"""Weights, resampling, draws and densities, against SciPy or a formula."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import spf
from spf import Cloud, Gaussian, Mixture
from spf.distributions import normal_draws
from spf.distributions.convolution import Convolution
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.noise import as_noise
from spf.distributions.resampling import SCHEMES
from spf.estimation.proposals import fit_by_em
from spf.filters.spfx.importance import student

seeded = settings(derandomize=True, database=None, deadline=None)
log_weight_lists = st.lists(
    st.one_of(st.floats(-1e6, 1e6), st.floats(-3, 3), st.sampled_from([-np.inf, np.nan])),
    max_size=30,
).map(lambda logs: np.array([*logs, 0.0]))


def cloud_of(log_weights):
    return Cloud(np.arange(len(log_weights), dtype=float)[None], log_weights)


@seeded
@given(log_weight_lists)
def test_weights_are_the_softmax(log_weights):
    cloud, cleaned = cloud_of(log_weights), np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)
    np.testing.assert_allclose(cloud.weights, special.softmax(cleaned), atol=1e-15)
    assert not cloud.weights[np.isneginf(cleaned)].any()
    assert cloud.log_evidence == pytest.approx(special.logsumexp(cleaned) - np.log(len(cleaned)))
    assert 100 / len(cleaned) - 1e-9 <= cloud.psi <= 100


@seeded
@given(log_weight_lists, st.sampled_from(list(SCHEMES)), st.integers(1, 100), st.integers(0, 99))
def test_resampling_gives_no_child_to_a_particle_without_weight(log_weights, scheme, count, seed):
    weights = cloud_of(log_weights).weights
    parents = SCHEMES[scheme](weights, count, np.random.default_rng(seed))
    children = np.bincount(parents, minlength=len(weights))
    assert len(parents) == count
    assert weights[parents].all()
    slack = {"systematic": 1, "stratified": 2}.get(scheme, count)
    assert abs(children - count * weights).max() <= slack + 1e-9
    assert scheme != "residual" or (children >= np.floor(count * weights)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased(scheme):
    weights, rng, repeats = np.array([0.02, 0.33, 0.0, 0.4, 0.25]), np.random.default_rng(0), 4000
    children = sum(
        np.bincount(SCHEMES[scheme](weights, 7, rng), minlength=5) for _ in range(repeats)
    )
    assert (abs(children - 7 * repeats * weights) <= 4 * np.sqrt(7 * repeats * weights)).all()


def test_normal_draws_are_normal_and_independent():
    normals = normal_draws.independent_normals(4, 250_001, np.random.default_rng(0))
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest((normals**2).sum(axis=0), "chi2", args=(4,)).pvalue > 1e-3
    assert abs(np.corrcoef(np.vstack([normals, normals**2])) - np.eye(8)).max() < 0.01
    assert np.mean(abs(normals) > 4) == pytest.approx(2 * stats.norm.sf(4), rel=0.4)


def test_each_sobol_point_is_normal():
    rng = np.random.default_rng(0)
    third = np.array([normal_draws.sobol_normals(2, 5, rng)[:, 2] for _ in range(3000)])
    assert stats.kstest((third**2).sum(axis=1), "chi2", args=(2,)).pvalue > 1e-3


def test_the_student_t_is_scipys():
    points = student.sample(3, 20_000, np.random.default_rng(0))
    squares = (points**2).sum(axis=0)
    assert stats.kstest(squares / 3, "f", args=(3, 12)).pvalue > 1e-3
    expected = stats.multivariate_t(shape=np.eye(3), df=12).logpdf(points.T)
    np.testing.assert_allclose(student.log_density(squares, 3), expected)


@pytest.mark.parametrize("cov", [[[2.0, 0.6], [0.6, 1.0]], [[1.0, 2.0], [2.0, 4.0]]])
def test_the_gaussian_is_scipys(cov):
    gaussian = Gaussian([1, 2], cov)
    points = gaussian.sample(5, np.random.default_rng(0))
    expected = stats.multivariate_normal([1, 2], cov, allow_singular=True).logpdf(points.T)
    np.testing.assert_allclose(gaussian.log_density(points), expected)


def test_normals_map_onto_a_multivariate_t():
    noise = as_noise(stats.multivariate_t([1, 2], [[2.0, 0.6], [0.6, 1.0]], df=3), "")
    rng = np.random.default_rng(0)
    normals = rng.standard_normal((2, 20_000))
    for points in noise.from_normal(normals), noise.sample(20_000, rng):
        assert stats.kstest(points[0], stats.t(3, 1, np.sqrt(2)).cdf).pvalue > 1e-3
    few = np.column_stack([[0, 0], normals[:, :5]])
    moved = [noise.from_normal(few + 1e-5 * axis[:, None]) for axis in np.eye(2)]
    jacobians = (np.array(moved) - noise.from_normal(few)).T / 1e-5
    np.testing.assert_allclose(noise.jacobian(few), jacobians, atol=1e-3)


def test_a_cloud_keeps_a_direction_too_thin_for_its_covariance():
    normals = normal_draws.moment_matched(np.random.default_rng(0).standard_normal((2, 100)))
    points = np.array([[1e3, 1e-6], [1e3, -1e-6]]) @ normals
    assert np.linalg.norm([1, -1] @ Cloud(points).gaussian.factor) == pytest.approx(2e-6, rel=1e-4)


@pytest.mark.parametrize("noise", [Gaussian(0.3, 0.25), as_noise(stats.norm(0.3, 0.5), "")])
def test_a_convolution_is_its_terms(noise):
    rng = np.random.default_rng(0)
    centres, points = (
        Cloud(rng.standard_normal((1, 5000)), rng.random(5000)),
        np.array([[-1.0, 0.5]]),
    )
    expected = np.log(centres.weights @ stats.norm.pdf(points - centres.points.T, 0.3, 0.5))
    convolution = Convolution(centres, noise)
    np.testing.assert_allclose(convolution.log_density(points), expected)
    np.testing.assert_allclose(convolution.thinned(rng).log_density(points), expected, atol=0.01)


@pytest.mark.parametrize("is_shared", [False, True], ids=["own", "shared"])
def test_a_gaussian_mixture_has_the_density_moments_and_draws_of_its_terms(is_shared):
    rng, weights = np.random.default_rng(0), np.array([0.2, 0.5, 0.3])
    means, factors = 2 * rng.standard_normal((2, 3)), rng.standard_normal((2, 2, 3))
    factors = factors[..., :1] if is_shared else factors
    mixture = GaussianMixture(Cloud(means, np.log(7 * weights)), factors)
    covs = np.broadcast_to(np.einsum("irk,jrk->kij", factors, factors), (3, 2, 2))
    points = mixture.sample(100_000, rng)

    terms = [
        stats.multivariate_normal(*term).pdf(points.T[::9999])
        for term in zip(means.T, covs, strict=True)
    ]
    np.testing.assert_allclose(mixture.log_density(points[:, ::9999]), np.log(weights @ terms))
    cov = np.cov(means, aweights=weights, ddof=0) + np.tensordot(weights, covs, 1)
    np.testing.assert_allclose(mixture.mean, means @ weights)
    np.testing.assert_allclose(mixture.cov, cov)
    np.testing.assert_allclose(points.mean(axis=1), means @ weights, atol=0.02)
    np.testing.assert_allclose(np.cov(points), cov, atol=0.05)


def test_components_of_different_rank_keep_it_when_their_angles_wrap():
    parts = [Gaussian([3.0, 0], [0.01, 0]), Gaussian([-3.0, 1], [0.01, 4])]
    wrapped = GaussianMixture.from_parts(np.array([0.75, 0.25]), parts).wrapped([0])
    assert [part.rank for part in wrapped.parts] == [1, 2]
    np.testing.assert_allclose(wrapped.mean, [0.75 * 3 + 0.25 * (2 * np.pi - 3), 0.25])


def test_expectation_maximisation_finds_two_clusters():
    rng = np.random.default_rng(0)
    points = np.hstack([rng.normal(-4, 1, (1, 700)), rng.normal(5, 1, (1, 300))])
    fit = fit_by_em(points, 2)
    order = np.argsort(fit.means[0])
    np.testing.assert_allclose(fit.means[0, order], [-4, 5], atol=0.2)
    np.testing.assert_allclose(fit.weights[order], [0.7, 0.3], atol=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_a_singular_covariance_survives_four_figures_and_float32(seed):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((6, 2)) * 10.0 ** rng.uniform(-3, 3, (6, 1))
    exact, turn = factor @ factor.T, np.linalg.qr(rng.standard_normal((2, 2)))[0].astype("f4")
    typed = np.vectorize(lambda entry: float(f"{entry:.3e}"))(exact)
    single = (factor.astype("f4") @ turn) @ (turn.T @ factor.T.astype("f4"))
    units = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    for rounded in typed, single:
        np.testing.assert_allclose(Gaussian(cov=rounded).cov / units, exact / units, atol=2e-3)


def test_thinning_is_unbiased_and_takes_no_particle_twice():
    rng = np.random.default_rng(0)
    cloud = Cloud(np.arange(12.0)[None], 2 * rng.standard_normal(12))
    totals = np.zeros(12)
    for _ in range(4000):
        thin = cloud.thinned(5, rng)
        assert len(set(thin.points[0])) == 5
        totals[thin.points[0].astype(int)] += thin.weights / 4000
    np.testing.assert_allclose(totals, cloud.weights, atol=0.003)


def test_a_mixture_draws_from_its_density_both_ways():
    mixture = Mixture([0.3, 0.7], [Gaussian(-2, 0.25), stats.expon(1)])
    rng, x = np.random.default_rng(0), np.array([-2.0, 1.5])
    for points in mixture.sample(5000, rng), mixture.from_normal(rng.standard_normal((1, 5000))):
        test = stats.kstest(
            points[0], lambda x: 0.3 * stats.norm.cdf(x, -2, 0.5) + 0.7 * stats.expon.cdf(x, 1)
        )
        assert test.pvalue > 1e-3
    density = 0.3 * stats.norm.pdf(x, -2, 0.5) + 0.7 * stats.expon.pdf(x, 1)
    np.testing.assert_allclose(mixture.log_density(x[None]), np.log(density))


@pytest.mark.parametrize("count", [3, 100])
def test_a_scalar_mixture_with_a_width_for_each_component(count):
    rng, points = np.random.default_rng(0), np.linspace(-5, 5, 21)
    means, stds, weights = rng.normal(size=count), rng.uniform(0.1, 2, count), rng.random(count)
    mixture = GaussianMixture(Cloud(means[None], np.log(weights)), stds[None, None])
    right = stats.norm.pdf(points[:, None], means, stds) @ weights / weights.sum()
    np.testing.assert_allclose(mixture.log_density(points[None]), np.log(right))


def test_counts_with_arrays_of_parameters_are_independent_components():
    prior = spf.Model(stats.poisson([1, 2]), spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1))).prior
    np.testing.assert_allclose(prior.cov, np.diag([1, 2]))


@pytest.mark.parametrize(
    ("count", "message"), [(stats.poisson(-1), "does not allow"), (stats.zipf(2.5), "variance")]
)
def test_a_count_without_moments_is_refused(count, message):
    with pytest.raises(ValueError, match=message):
        spf.Model(count, spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1)))


@pytest.mark.parametrize("arguments", [(np.ones((1, 3)), np.zeros(2)), (np.ones(3),), ([[1.0]],)])
def test_a_cloud_of_the_wrong_shape_is_refused(arguments):
    with pytest.raises(ValueError, match="a Cloud takes"):
        spf.Cloud(*arguments)
