"""The exact posterior, the Cramér-Rao bound and the simulation."""

import hard_problems
import numpy as np
import pytest
import scipy
from references import kalman, simulate
from scipy import integrate, stats

import spf
from spf.baselines.cramer_rao import cramer_rao
from spf.baselines.exact import exact_densities, exact_posterior


@pytest.mark.parametrize(
    ("name", "mean", "trace", "log_evidence"),
    [
        ("range_angle", [0.1877627, 0.0593116], 0.00320766, -3.27154),
        ("range_only", [0.0570006, 0.0636400], 0.00406149, -2.90950),
        ("two beacons", [0.4812017, 0.3412580], 3.336205, -2.96861),
        ("behind the sensor", [-5.1747529, -0.1460764], 0.2371081, -1.20490),
    ],
)
def test_static_posteriors(name, mean, trace, log_evidence):
    exact = exact_posterior(*hard_problems.TARGETS[name], None)
    np.testing.assert_allclose(exact.mean[0], mean, atol=2e-7)
    assert np.trace(exact.covariance[0]) == pytest.approx(trace, rel=2e-6)
    assert exact.log_likelihood[0] == pytest.approx(log_evidence, abs=1e-5)


def test_a_posterior_with_sharp_edges():
    model, observations = hard_problems.STATIC["uniform"]
    distance = stats.rice(np.hypot(1, 0.5) / np.sqrt(0.5), scale=np.sqrt(0.5))
    evidence = (distance.cdf(1.6) - distance.cdf(1.4)) / 0.2
    found = exact_posterior(model, observations, None).log_likelihood[0]
    assert found == pytest.approx(np.log(evidence), abs=1e-3)


def test_a_posterior_far_outside_the_prior():
    model = spf.Model(spf.Gaussian(0, 1), spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1e-10)))
    exact = exact_posterior(model, [70.0], None)
    assert (exact.mean[0, 0], exact.covariance[0, 0, 0]) == pytest.approx(
        (70, 1e-10), rel=1e-5, abs=0
    )


def test_the_bimodal_posterior_against_a_plain_fixed_grid():
    scenario = spf.scenarios.bimodal()
    observations = simulate(scenario, 0).observations[:12]
    x = np.linspace(-40, 40, 1201)
    weights, means = stats.norm.pdf(x, 0, np.sqrt(5)), []
    for k, (y,) in enumerate(observations):
        moved = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k)
        weights = np.exp(-((x[:, None] - moved) ** 2) / 20) @ weights * stats.norm.pdf(y, x**2 / 20)
        means.append(x @ weights / weights.sum())
    exact = exact_posterior(scenario.model, observations, None)
    np.testing.assert_allclose(exact.mean[:, 0], means, atol=1e-3)
    axes, prior, _, posterior = exact_densities(scenario.model, observations, None)
    np.testing.assert_allclose(integrate.trapezoid(posterior * axes[0], axes[0]), means, atol=0.02)
    assert integrate.trapezoid(prior, axes[0]).max() < 1.001


def test_data_that_pull_steadily_into_the_tail():
    model = spf.Model(
        spf.Gaussian(0, 1),
        spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1)),
        spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=0.01)),
    )
    y = [0] * 5 + [10] * 10
    exact, expected = exact_posterior(model, y, None), spf.EKF().run(model, y)
    np.testing.assert_allclose(exact.mean, expected.estimate, atol=1e-5)
    np.testing.assert_allclose(exact.log_likelihood, expected.log_likelihood, atol=1e-5)
    assert spf.Grid().run(model, y).fallback[-1]


def test_a_sensor_with_jumps_has_no_bound():
    model = spf.Model(spf.Gaussian(0, 1), spf.Sensor(lambda x, t: np.round(x), spf.Gaussian(cov=1)))
    with pytest.raises(spf.NotApplicable, match="jump"):
        cramer_rao(spf.Scenario(model, [1]), np.random.default_rng(0))


def test_quadrature_refuses_what_it_cannot_do():
    with pytest.raises(spf.NotApplicable, match="static or one-dimensional"):
        exact_posterior(spf.scenarios.projectile().model, np.ones((1, 2)), None)


@pytest.mark.parametrize("process_variances", [[0.1, 0.2], [0.0, 0.2], [0.0, 0.0]])
def test_the_bound_of_a_linear_model_is_the_kalman_covariance(process_variances):
    move, process_cov = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag(process_variances)
    model = spf.Model(
        spf.Gaussian([0, 0], 1),
        spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=0.5)),
        spf.Discrete(lambda x, t, dt: move @ x, spf.Gaussian(cov=process_cov)),
    )
    y, times = np.array([[0.0], [np.nan], [0.0]]), [1, 2, 3]
    expected = kalman(
        *([0, 0], np.eye(2), lambda dt: move, lambda dt: process_cov),
        *(np.eye(1, 2), 0.5 * np.eye(1), y, times),
    )[1]
    bound = cramer_rao(spf.Scenario(model, times, available=~np.isnan(y)), np.random.default_rng(0))
    np.testing.assert_allclose(bound, expected, atol=1e-12)


def test_the_bound_of_a_nonlinear_model_by_hand():
    """x' = x²/2 + v and y = x' + Laplace noise, whose Fisher information is 1 / scale²."""
    model = spf.Model(
        spf.Gaussian(1, 1),
        spf.Sensor(lambda x, t: x, stats.laplace(scale=2)),
        spf.Discrete(lambda x, t, dt: x**2 / 2, spf.Gaussian(cov=1)),
    )
    information = 1 + 1 / 4 - 1 / (1 + 2)  # D₂₂ − D₂₁ (J + D₁₁)⁻¹ D₁₂, with E F = 1 and E F² = 2
    bound = cramer_rao(spf.Scenario(model, [1]), np.random.default_rng(0))
    assert bound[0, 0, 0] == pytest.approx(1 / information, rel=0.03)


def test_bounded_noise_has_no_bound():
    model = spf.Model(spf.Gaussian(0, 1), spf.Sensor(lambda x, t: x, stats.uniform()))
    with pytest.raises(spf.NotApplicable, match="Fisher"):
        cramer_rao(spf.Scenario(model, [1]), np.random.default_rng(0))


def test_the_projectile_falls_as_its_model_says():
    scenario = spf.scenarios.projectile()
    truths, observations = map(
        np.array, zip(*(simulate(scenario, i) for i in range(400)), strict=True)
    )
    errors = truths[:, -1].mean(axis=0) - [2.4, 12 * 2.4 - 9.81 * 2.4**2 / 2, 1, 12 - 9.81 * 2.4]
    assert (abs(errors) < 4 * truths[:, -1].std(axis=0) / 20).all()
    assert truths[:, -1, 2].var() == pytest.approx(0.01 + 12 * 2.5e-3, rel=0.25)
    noise = observations[..., 0] - np.hypot(truths[..., 0], truths[..., 1])
    assert noise.var() == pytest.approx(1e-5, rel=0.1)


def test_another_truth_model_and_an_outage():
    def make(names, measure):
        sensor = spf.Sensor(measure, spf.Gaussian(cov=1e-12))
        return spf.Model(spf.Gaussian(np.arange(len(names)), 1), sensor, names=names)

    models = make(["x", "extra"], lambda x, t: x[0]), make(["bias", "x"], lambda x, t: x[1] + 100)
    scenario = spf.Scenario(models[0], [1, 2], truth_model=models[1], available=[True, False])
    truth, observations = simulate(scenario, 0)
    assert np.isnan(truth[:, 1]).all()
    np.testing.assert_allclose(observations[:, 0], [truth[0, 0] + 100, np.nan])


def test_the_bound_is_not_beaten_where_the_sensor_is_nonlinear_over_the_prior():
    """Bearings only, with noise that reaches two states of four."""
    noise_factor = 0.001 * np.kron([[0.5], [1.0]], np.eye(2))
    model = spf.Model(
        spf.Gaussian([0, 0.4, 0, -0.05], np.square([0.5, 0.3, 0.005, 0.01])),
        spf.Sensor(lambda x, t: np.arctan2(x[1], x[0]), spf.Gaussian(cov=0.005**2), angles=[0]),
        spf.Discrete(
            lambda x, t, dt: (*(x[:2] + x[2:]), *x[2:]),
            spf.Gaussian(cov=noise_factor @ noise_factor.T),
        ),
    )
    scenario, rng = spf.Scenario(model, [1]), np.random.default_rng(0)
    errors = []
    for truth, y in (scenario.realize(rng, rng, rng) for _ in range(100)):
        errors.append((spf.BPF(particles=20_000).run(model, y, rng=rng).estimate - truth)[0, :2])
    assert cramer_rao(scenario, rng)[0, :2, :2].trace() < np.square(errors).sum(axis=1).mean()


@pytest.mark.parametrize(("noise", "least"), [(1e-3, 0.9), (0.1, 0.5), (1.0, 0.1)])
def test_the_bound_without_process_noise_is_below_the_best_error_and_near_it(noise, least):
    def move(x, t=0, dt=1):
        return x + 0.8 * np.sin(2 * x) / 2

    sensor = spf.Sensor(lambda x, t: x + x**3, spf.Gaussian(cov=noise**2))
    model = spf.Model(spf.Gaussian(0.3, 1), sensor, spf.Discrete(move))
    bound = cramer_rao(spf.Scenario(model, [1, 2]), np.random.default_rng(0))[0, 0, 0]
    states = move(0.3 + scipy.special.ndtri((np.arange(50_000) + 0.5) / 50_000))
    predicted, variances = states + states**3, []
    for y in predicted[125::250] + noise * np.random.default_rng(0).normal(size=200):
        weights = np.exp(-0.5 * ((y - predicted) / noise) ** 2 + 1) + 1e-300
        variances.append(np.cov(states, aweights=weights, ddof=0))
    assert least < bound / np.mean(variances) < 1.03


def test_it_says_why_there_is_no_bound():
    sensor, noise = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1)), spf.Gaussian(cov=[0, 1])
    swing = spf.Discrete(lambda x, t, dt: (x[0] + x[1], x[1] - np.sin(x[0])), noise)
    model, rng = spf.Model(spf.Gaussian([0, 0], 1), sensor, swing), np.random.default_rng(0)
    with pytest.raises(spf.NotApplicable, match="not linear, and have no additive noise"):
        cramer_rao(spf.Scenario(model, [1]), rng)
    with pytest.raises(spf.NotApplicable, match="one given truth"):
        cramer_rao(spf.Scenario(model, [1], truth=[[0, 0]]), rng)


@pytest.mark.parametrize(
    "measure",
    [
        lambda x, t: np.arctan(x[1] / x[0]),
        lambda x, t: np.arctan2(x[1], x[0]),  # across its cut, and not declared an angle
        lambda x, t: (5 * x[0]) % 10,
        lambda x, t: np.tanh(1e5 * x[0]),
        lambda x, t: x[0] / abs(x[0]) + x[1],
    ],
)
def test_a_jump_inside_a_formula_leaves_no_bound(measure):
    sensor, rng = spf.Sensor(measure, spf.Gaussian(cov=0.1)), np.random.default_rng(0)
    with pytest.raises(spf.NotApplicable, match="jump"):
        cramer_rao(spf.Scenario(spf.Model(spf.Gaussian([-1, 1], 1), sensor), [1]), rng)
    away = spf.Model(spf.Gaussian([1, 1], 1e-4), sensor)
    assert np.isfinite(cramer_rao(spf.Scenario(away, [1]), rng)).all()


def test_a_kink_in_dynamics_without_noise_leaves_no_bound():
    tent = spf.Discrete(lambda x, t, dt: 1 - abs(1.5 * x))
    model = spf.Model(spf.Gaussian(0, 1), spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.5)), tent)
    with pytest.raises(spf.NotApplicable, match="kinks"):
        cramer_rao(spf.Scenario(model, [1, 2, 3]), np.random.default_rng(0))
