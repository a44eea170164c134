"""Continuous dynamics against their known laws."""

import functools
import math

import numpy as np
import pytest
from everyday import fokker_planck, misses, on_a_grid
from references import build, simulate
from scipy import integrate, linalg, stats

import spf
from spf import Continuous, Gaussian, Model, Sensor
from spf.baselines.exact import exact_posterior
from spf.distributions.cloud import Cloud
from spf.integrators.sde.splitting import Splitting
from spf.scenarios.low_orbit import gravity

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

FIRST = Sensor(lambda x, t: x[0], Gaussian(cov=1))
WELLS = Continuous(lambda x, t: x - x**3, 0.1)
GROWTH = Continuous(lambda x, t: 0.1 * x, lambda x, t: 0.09 * x[0] ** 2)
LAWS = {  # the model, the time, and the mean and the standard deviation then
    "two wells": (Model(Gaussian(0, 1), FIRST, WELLS), 3, 0.0, 0.943),
    "growth": (
        Model(Gaussian(1, 0), FIRST, GROWTH),
        2,
        math.exp(0.2),
        math.exp(0.2) * math.expm1(0.18) ** 0.5,
    ),
}
every_law = pytest.mark.parametrize(("model", "time", "mean", "std"), LAWS.values(), ids=LAWS)


def assert_moments(found_mean, found_std, mean, std, share=0.03):
    assert found_mean == pytest.approx(mean, abs=share * std)
    assert found_std == pytest.approx(std, rel=share)


@every_law
@pytest.mark.parametrize(
    ("name", "particles"), [("BPF", 20_000), ("SPFX", 2048), ("APF", 20_000), ("SPF2", 20_000)]
)
def test_particles_follow_the_equation(name, particles, model, time, mean, std):
    track = build(name, particles).run(model, [np.nan], [time], rng=1)
    assert_moments(track.estimate[0, 0], track.std[0, 0], mean, std)


@every_law
def test_the_exact_posterior_follows_it(model, time, mean, std):
    exact = exact_posterior(model, [np.nan], [time])
    assert_moments(exact.mean[0, 0], exact.covariance[0, 0, 0] ** 0.5, mean, std, 0.002)


@every_law
@pytest.mark.parametrize("filter", [spf.UKF(), spf.GSF()], ids=type)
def test_sigma_points_follow_it_roughly(filter, model, time, mean, std):
    track = filter.run(model, [np.nan], [time])
    assert_moments(track.estimate[0, 0], track.std[0, 0], mean, std, 0.06)


def test_truths_from_the_ridge_fall_into_the_wells():
    """Noise that was linearised on the ridge would have a spread of 4.5 by then."""
    scenario = spf.Scenario(Model(Gaussian(0, 0), FIRST, WELLS), [3])
    assert max(abs(simulate(scenario, run).truth.item()) for run in range(6)) < 1.8


@pytest.mark.long
def test_truths_follow_it():
    wells, growth = (
        [simulate(spf.Scenario(model, [time]), run).truth[0, 0] for run in range(400)]
        for model, time, _, _ in LAWS.values()
    )
    assert np.sqrt(np.mean(np.square(wells))) == pytest.approx(0.943, rel=0.03)
    assert stats.kstest(np.log(growth), stats.norm(0.11, 0.18**0.5).cdf).pvalue > 0.01


def mean_by_quadrature(splitting, start, statistic, nodes):
    """Over every path of Gauss-Hermite increments, so that no sampling noise hides the order."""
    normals, weights = np.polynomial.hermite_e.hermegauss(nodes)
    rank = splitting.white.rank
    choices = np.indices([nodes] * (splitting.steps * rank)).reshape(splitting.steps, rank, -1)
    starts = np.tile(np.reshape(start, (-1, 1)), choices.shape[-1])
    ends = splitting.run(starts, normals[choices])
    return statistic(ends) @ (weights / weights.sum())[choices].prod(axis=(0, 1))


X = np.linspace(-3, 3, 1201)
COUPLING = np.array([[0.09, 0.04], [0.04, 0.16]])
ORDERS = {
    "additive": (
        Continuous(lambda x, t: x - x**3, 0.5),
        [0.5],
        lambda x: x[0] ** 2,
        lambda: X**2 @ two_wells_on_a_grid()[:, 700],
        (4, 8),
    ),
    "multiplicative": (GROWTH, [1.0], lambda x: x[0] ** 3, lambda: math.exp(0.3 + 0.27), (4, 8)),
    "coupled": (
        Continuous(lambda x, t: 0 * x, lambda x, t: COUPLING * np.outer(x, x)),
        [1.0, 1.0],
        lambda x: x[0] ** 2 * x[1] ** 2,
        lambda: math.exp(0.09 + 0.16 + 4 * 0.04),
        (2, 4),
    ),
}


@pytest.mark.parametrize(
    ("dynamics", "start", "statistic", "exact", "steps"), ORDERS.values(), ids=ORDERS
)
def test_the_error_falls_as_the_square_of_the_step(dynamics, start, statistic, exact, steps):
    move, right = (
        Model(Gaussian(start, 0), FIRST, dynamics).transition(0, 1, np.array(start)),
        exact(),
    )
    coarse, fine = (
        mean_by_quadrature(Splitting(move.flow, move.white, count), start, statistic, 4) - right
        for count in steps
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    "dynamics",
    [
        Continuous(lambda x, t: 0.3 * np.sin(t) - x, 0.4),
        Continuous(lambda x, t: [0, 0.3, 0.1][int(t)] - x, 0.4, compiled=False),
        Continuous(lambda x, t: -x, lambda x, t: 0.4 + 0 * t),
    ],
)
def test_linear_equations_stay_exact(dynamics):
    track = spf.SPFX(particles=64).run(Model(Gaussian(0, 1), FIRST, dynamics), [np.nan], [2], rng=1)
    assert track.covariance[0, 0, 0] == pytest.approx(math.exp(-4) - 0.2 * math.expm1(-4), rel=1e-6)


@functools.cache
def two_wells_on_a_grid():
    """The matrix that moves the masses at X over one unit of time."""
    return fokker_planck(X, X - X**3, 0.5 + 0 * X, 1.0)


@pytest.mark.parametrize(
    ("variance", "y"),
    [
        (0.1, [1.0]),
        pytest.param(0.1, [1.0, 0.8, -0.3], marks=pytest.mark.long),
        pytest.param(1e-4, [1.0, 0.8, -0.3], marks=pytest.mark.long),
    ],
)
def test_filtering_between_two_wells(variance, y):
    sensor = Sensor(lambda x, t: x, Gaussian(cov=variance))
    model = Model(Gaussian(0, 0.5), sensor, Continuous(lambda x, t: x - x**3, 0.5))
    matrix, prior = two_wells_on_a_grid(), stats.norm.pdf(X, 0, 0.5**0.5)
    answer = on_a_grid(
        X,
        prior,
        lambda m, _: matrix @ m,
        lambda y: stats.norm.pdf(y, X, variance**0.5),
        y,
    )
    assert (misses(spf.SPFX(particles=2048).run(model, y, rng=1), answer) < (0.1, 0.1, 0.2)).all()


def test_a_process_that_touches_the_edge_of_its_diffusion_stays_inside():
    dynamics = Continuous(lambda x, t: 0.5 * (0.02 - x), lambda x, t: (0.3 * np.sqrt(x)) ** 2)
    move = Model(Gaussian(0.02, 0), FIRST, dynamics).transition(0, 1, np.array([0.02]))
    with np.errstate(invalid="ignore"):
        moved = move.sample(np.full((1, 40_000), 0.02), np.random.default_rng(1))
    assert moved.min() >= 0
    assert_moments(moved.mean(), moved.std(), 0.02, (0.0018 * -math.expm1(-1)) ** 0.5, 0.05)


def test_the_noise_of_an_orbit_turns_with_each_particle():
    """After half an hour, noise linearised about the mean would point 0.1 rad off."""
    base = spf.scenarios.orbit().model
    model = Model(base.prior, base.sensor, Continuous(gravity, [0, 0, 0, 1e-12, 1e-12, 1e-12]))
    other = base.transition(0, 100, base.prior.mean).function(base.prior.mean[:, None])
    own = model.transition(0, 1800, other[:, 0])
    move = model.transition(0, 1800, base.prior.mean).over(
        Cloud(np.hstack([base.prior.mean[:, None], other]))
    )
    by_noise = move.linearize(other)[2][0]
    draws = move.sample(other.repeat(2500, axis=1), np.random.default_rng(1)) - own.function(other)
    for factor, allowed in (by_noise, 0.03), (draws / 2500**0.5, 0.1):
        whitened = own.noise.whitener @ factor
        np.testing.assert_allclose(whitened @ whitened.T, np.eye(6), atol=allowed)


@pytest.mark.parametrize(("fast", "slow"), [(1e-3, 3600), (1e-9, 1e6)])
@pytest.mark.parametrize("name", ["EKF", "UKF", "SPFX"])
def test_a_stiff_linear_pair_is_exact(name, fast, slow):
    rate = Continuous(lambda x, t: (-x[0] / slow, (x[0] - x[1]) / fast), [0.02 / slow, 0])
    track = build(name, 64).run(Model(Gaussian([1, 0], 0.04), FIRST, rate), [np.nan], [slow], rng=1)
    np.testing.assert_allclose(track.estimate[0], math.exp(-1), rtol=1e-6)
    np.testing.assert_allclose(track.covariance[0], 0.01 + 0.03 * math.exp(-2), rtol=1e-6)


def test_an_oscillator_with_an_offset_is_scipys_exponential():
    generator = np.array([[0, 1, 0], [-4, -0.3, 2], [0, 0, 0]])
    rate = Continuous(lambda x, t: generator[:2, :2] @ x + generator[:2, 2])
    track = spf.EKF().run(Model(Gaussian([1, 0], 1), FIRST, rate), [np.nan], [7])
    np.testing.assert_allclose(track.estimate[0], (linalg.expm(7 * generator) @ [1, 0, 1])[:2])


@pytest.mark.parametrize(
    "slow",
    [
        lambda x, t: -(x**2) / 3600,
        lambda x, t: 1e-4 * np.sin(t / 500) - x / 3600,
        lambda x, t: [0, 1e-4][int(t > 1800)] - x / 3600,
        lambda x, t: -math.sin(x) / 3600,
    ],
)
def test_other_stiff_pairs(slow):
    def rate(x, t):
        return slow(x[0], t), 1000 * (x[0] - x[1])

    right = integrate.solve_ivp(
        lambda t, x: rate(x, t), (0, 3600), [1, 0], "Radau", rtol=1e-9, atol=1e-12
    )
    model = Model(Gaussian([1, 0], [1e-12, 0]), FIRST, Continuous(rate))
    for filter in spf.EKF(), spf.BPF(particles=20):
        track = filter.run(model, [np.nan], [3600], rng=1)
        np.testing.assert_allclose(track.estimate[0], right.y[:, -1], rtol=1e-5)


def test_noise_too_fast_to_follow_is_refused():
    model = Model(Gaussian(0, 1), FIRST, Continuous(lambda x, t: -1e6 * (x + x**3), 1e6))
    with pytest.raises(spf.FilterError, match="noise drives a fast state"):
        spf.BPF(particles=20).run(model, [0.0], rng=1)


def test_a_rare_mode_and_a_season_are_seen_by_the_test_of_linearity():
    prior = spf.Mixture([0.99, 0.01], [Gaussian(1, 1e-4), Gaussian(50, 1e-4)])
    patchy = Continuous(lambda x, t: 0 * x, lambda x, t: np.where(x[0] > 25, 9.0, 0.01))
    model = Model(prior, Sensor(lambda x, t: x, Gaussian(cov=25)), patchy)
    for seed in range(4):
        assert spf.BPF(particles=50_000).run(model, [55], rng=seed).std.item() == pytest.approx(
            2.57, rel=0.15
        )
    seasonal = Continuous(
        lambda x, t: 0 * x, lambda x, t: (0.8 * x[0] * np.sin(2 * np.pi * t)) ** 2
    )
    track = spf.SPFX(particles=4096).run(Model(Gaussian(1, 0), FIRST, seasonal), [np.nan], rng=1)
    assert_moments(track.estimate[0, 0], track.std[0, 0], 1, math.expm1(0.32) ** 0.5)


def test_a_switch_in_a_state_that_the_noise_does_not_reach():
    rate = Continuous(lambda x, t: (x[0] - x[0] ** 3, np.where(x[1] > 0.7, -1.0, -0.3)), [0.1, 0])
    track = spf.BPF(particles=100).run(
        Model(Gaussian([0, 1], [1, 0]), FIRST, rate), [np.nan], rng=1
    )
    assert track.estimate[0, 1] == pytest.approx(0.49, abs=1e-4)


@pytest.mark.parametrize(
    ("variance", "time", "total"),
    [
        (lambda t: 0.1 if 9.5 / 24 < t % 1 < 16 / 24 else 0.001, 2, 2 * (0.65 + 0.0175) / 24),
        (lambda t: 2.0 if 0.2 < t < 0.3 else 0.01, 1, 0.209),
    ],
)
def test_trading_hours(variance, time, total):
    model = Model(
        Gaussian(1, 0), FIRST, Continuous(lambda x, t: 0 * x, lambda x, t: variance(t) * x**2)
    )
    track = spf.BPF(particles=30_000).run(model, [np.nan], [time], rng=1)
    assert_moments(track.estimate[0, 0], track.std[0, 0], 1, math.expm1(total) ** 0.5)


def test_extinction_is_final_and_as_likely_as_feller_found():
    move = Model(Gaussian(1, 0), FIRST, Continuous(lambda x, t: 0 * x, lambda x, t: x)).transition(
        0, 4, np.ones(1)
    )
    with np.errstate(all="ignore"):
        moved = move.sample(np.ones((1, 30_000)), np.random.default_rng(1))
    assert np.mean(moved < 1e-6) == pytest.approx(math.exp(-0.5), abs=0.015)
    assert_moments(moved.mean(), moved.std(), 1, 2)
