"""Each rival shows the strength that it is known for, or a comparison with it means nothing."""

import numpy as np
import pytest
from references import simulate
from scipy import stats

import spf
from spf.distributions.hilbert import hilbert_index
from spf.scenarios.chaos import lorenz96_rate
from spf.scenarios.parts import runge_kutta

SQUARE = spf.Model(spf.Gaussian(0.3, 4), spf.Sensor(lambda x, t: x**2, spf.Gaussian(cov=0.25)))


def posterior_of_square():
    """Nodes and their unnormalised masses, given y = 4."""
    x = np.linspace(-10, 10, 20_001)
    return x, stats.norm.pdf(x, 0.3, 2) * stats.norm.pdf(4.0, x**2, 0.5)


def test_the_gaussian_sum_keeps_two_modes():
    (x, weights), beliefs = posterior_of_square(), []
    track = spf.GSF().run(SQUARE, [4.0], watch=beliefs.append)
    mixture = beliefs[0].density
    below = mixture.weights[mixture.means[0] < 0].sum()
    assert below == pytest.approx(weights[x < 0].sum() / weights.sum(), abs=0.1)
    assert track.std[0, 0] == pytest.approx(np.sqrt(np.cov(x, aweights=weights)), rel=0.05)
    assert spf.EKF().run(SQUARE, [4.0]).std[0, 0] < 0.5 * track.std[0, 0]


def test_the_unscented_filter_sees_the_curvature_that_the_extended_one_misses():
    """Polar to Cartesian, with a vague bearing: E[r sin θ] = exp(−σ²/2)."""
    model = spf.Model(
        spf.Gaussian([1, np.pi / 2], [0.02**2, 0.26**2]),
        spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1)),
        spf.Discrete(lambda x, t, dt: (x[0] * np.cos(x[1]), x[0] * np.sin(x[1]))),
    )
    unscented, extended = (
        abs(filter.run(model, [np.nan]).estimate[0, 1] - np.exp(-(0.26**2) / 2))
        for filter in (spf.UKF(), spf.EKF())
    )
    assert unscented < 1e-4 < 0.03 < extended


def test_iterating_finds_the_posterior_of_a_sharp_curved_sensor():
    sensor = spf.Sensor(lambda x, t: np.exp(x), spf.Gaussian(cov=1e-4))
    model = spf.Model(spf.Gaussian(0, 1), sensor)
    assert spf.IEKF().run(model, [3.0]).estimate[0, 0] == pytest.approx(np.log(3), abs=1e-4)
    assert spf.EKF().run(model, [3.0]).estimate[0, 0] == pytest.approx(2, abs=1e-3)


def test_looking_ahead_evens_the_weights():
    model = spf.Model(
        spf.Gaussian(0, 4),
        spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.04)),
        spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=0.01)),
    )
    auxiliary, bootstrap = (f.run(model, [1.0], rng=1).psi[0] for f in (spf.APF(), spf.BPF()))
    assert auxiliary > 4 * bootstrap


def test_regularising_keeps_a_constant_alive():
    model = spf.Model(
        spf.Gaussian(0, 100),
        spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1)),
        spf.Discrete(lambda x, t, dt: x),
    )
    y = np.random.default_rng(0).normal(3, 1, 300)
    track = spf.RPF(particles=500).run(model, y, rng=1)
    assert track.estimate[-1, 0] == pytest.approx(y.mean(), abs=0.5 / np.sqrt(300))
    assert track.std[-1, 0] == pytest.approx(1 / np.sqrt(300), rel=0.3)


def lorenz96(x, t, dt, rng=None):
    return runge_kutta(lorenz96_rate, x, dt)


@pytest.mark.parametrize(
    ("filter", "published"),
    [
        (spf.EnKF(particles=40, inflation=1.06), 0.22),
        (spf.ETKF(particles=40, inflation=1.01), 0.175),
    ],
    ids=["EnKF", "ETKF"],
)
def test_the_ensembles_reach_sakov_and_okes_errors(filter, published):
    """Lorenz-96 with every state measured each 0.05 to ±1, as DAPPER gives their 2008 figures."""
    start = np.eye(40)[0]
    for _ in range(400):
        start = lorenz96(start, 0, 0.05)
    sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1))
    model = spf.Model(spf.Gaussian(start, 0.01), sensor, spf.Simulator(lorenz96, batched=True))
    truth, y = simulate(scenario := spf.Scenario(model, 0.05 * np.arange(1, 501)), 0)
    errors = filter.run(model, y, scenario.times, rng=0).estimate - truth
    assert np.sqrt((errors[100:] ** 2).mean(axis=1)).mean() == pytest.approx(published, rel=0.12)


def test_the_cubature_rule_has_2n_points_of_equal_weight():
    model = spf.Model(
        spf.Gaussian([0, 0], 1),
        spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1)),
        spf.Discrete(lambda x, t, dt: (x[0] ** 4, (1 + x[1]) ** 3)),
    )
    assert spf.CKF().run(model, [np.nan]).estimate[0] == pytest.approx([2, 4])  # n, and the truth


@pytest.mark.parametrize("filter", [spf.EnGMF(particles=20_000), spf.TPF(particles=5000)], ids=type)
def test_two_modes_outlive_an_update_that_an_enkf_blurs(filter):
    x, weights = posterior_of_square()

    def shares(filter):
        filter.run(SQUARE, [4.0], rng=0, watch=(beliefs := []).append)
        points = beliefs[0].particles[:, 0]
        return [beliefs[0].weights[abs(points - mode) < 0.5].sum() for mode in (-2, 2)]

    right = [weights[abs(x - mode) < 0.5].sum() / weights.sum() for mode in (-2, 2)]
    assert shares(filter) == pytest.approx(right, abs=0.04)
    assert sum(shares(spf.EnKF())) < 0.5


@pytest.mark.parametrize("filter", [spf.PFPF(particles=500), spf.TPF(particles=500)], ids=type)
def test_a_sharp_curved_sensor_is_followed_where_the_bootstrap_filter_collapses(filter):
    scenario = spf.scenarios.projectile()
    y = simulate(scenario, 0).observations
    right, track = (f.run(scenario.model, y, scenario.times, rng=0) for f in (spf.IEKF(), filter))
    assert abs((track.estimate - right.estimate) / right.std)[:, :2].max() < 0.4
    assert track.std[:, :2] == pytest.approx(right.std[:, :2], rel=0.25)
    assert track.log_likelihood.sum() == pytest.approx(right.log_likelihood.sum(), abs=1.5)


def test_the_flows_weights_are_even_on_a_linear_model_and_exact_on_a_curved_one():
    linear = spf.Model(
        spf.Gaussian([0, 1], 1), spf.Sensor(lambda x, t: x.sum(), spf.Gaussian(cov=1e-6))
    )
    track = spf.PFPF().run(linear, [2.0], rng=0)
    assert track.psi[0] == pytest.approx(100)
    assert track.log_likelihood[0] == pytest.approx(stats.norm.logpdf(2, 1, (2 + 1e-6) ** 0.5))
    curved = spf.Model(
        spf.Gaussian(0, 1), spf.Sensor(lambda x, t: np.exp(x), spf.Gaussian(cov=0.01))
    )
    x = np.linspace(0, 2, 20_001)
    evidence = np.trapezoid(stats.norm.pdf(x) * stats.norm.pdf(3, np.exp(x), 0.1), x)
    track = spf.PFPF(particles=20_000).run(curved, [3.0], rng=0)
    assert track.log_likelihood[0] == pytest.approx(np.log(evidence), abs=0.03)


@pytest.mark.parametrize(("size", "bits"), [(2, 4), (3, 3), (5, 2)])
def test_the_hilbert_curve_visits_each_cell_once_from_a_neighbour(size, bits):
    cells = np.indices([2**bits] * size).reshape(size, -1)
    index = hilbert_index(cells, bits)
    assert sorted(index) == list(range(cells.shape[1]))
    assert (abs(np.diff(cells[:, index.argsort()])).sum(axis=0) == 1).all()


@pytest.mark.parametrize(("size", "gain"), [(1, 30), (2, 4)])
def test_quasi_monte_carlo_has_a_fraction_of_the_variance(size, gain):
    sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1))
    dynamics = spf.Discrete(lambda x, t, dt: 0.9 * x, spf.Gaussian(cov=0.5))
    model = spf.Model(spf.Gaussian(np.zeros(size), 1), sensor, dynamics)
    y = simulate(spf.Scenario(model, np.arange(1, 9)), 0).observations
    right = spf.EKF().run(model, y).estimate
    quasi, plain = (
        np.mean(
            [
                (kind(particles=1024).run(model, y, rng=seed).estimate - right) ** 2
                for seed in range(20)
            ]
        )
        for kind in (spf.SQMC, spf.BPF)
    )
    assert plain > gain * quasi
