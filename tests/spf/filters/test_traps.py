"""What trips the users of other filter libraries, in every filter."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from references import FILTERS, build, every_filter, simulate
from scipy import integrate, stats

import spf
from spf.numerics.angles import wrap

ENSEMBLES = ("EnKF", "ETKF", "EnGMF")
KALMAN = ("EKF", "IEKF", "IMM", "IPLF", "MHE", "UKF", "CKF", "GSF", *ENSEMBLES)
PROGRESSIVE = ("PFPF", "TPF")  # they move the noise, so without any they are bootstrap filters
BOOTSTRAP = ("BPF", "APF", "RPF", "GPF", "SQMC")  # they draw without seeing the measurement


def walk(mean, cov, measure, noise, drift=1e-4, state_angles=(), **options):
    return spf.Model(
        spf.Gaussian(mean, cov),
        spf.Sensor(
            measure, noise if hasattr(noise, "dist") else spf.Gaussian(cov=noise), **options
        ),
        spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=drift)),
        angles=state_angles,
    )


def posterior_moments(density, low, high):
    mass, first, second = (
        integrate.quad(lambda x, k=k: x**k * density(x), low, high, limit=200)[0] for k in range(3)
    )
    return first / mass, np.sqrt(second / mass - (first / mass) ** 2), np.log(mass)


@every_filter
@pytest.mark.parametrize("measured", [-3.14, 2 * np.pi - 3.14])
def test_a_bearing_across_the_cut(name, measured):
    def bearing(x, t):
        return np.arctan2(x[1], x[0])

    model = walk([-10, 10 * np.sin(3.14)], 0.01, bearing, 1e-4, drift=1e-2, angles=[0])
    track = build(name, 5000).run(model, [measured], rng=1)
    # Across the line of sight, a prior of variance 0.02 at +0.016 meets 0.01 at −0.016.
    assert track.estimate[0, 1] == pytest.approx(-0.0053, abs=0.01)
    assert track.std[0, 1] == pytest.approx(np.sqrt(0.02 / 3), rel=0.1)
    assert track.nis[0] < 0.1


@every_filter
def test_a_heading_that_its_own_dynamics_wrap(name):
    model = spf.Model(
        spf.Gaussian(2.9, 0.01),
        spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=0.01), angles=[0]),
        spf.Discrete(
            lambda x, t, dt: (x + 0.1 + np.pi) % (2 * np.pi) - np.pi, spf.Gaussian(cov=0.005)
        ),
        angles=[0],
    )
    truth = 2.9 + 0.1 * np.arange(1, 7)
    track = build(name, 3000).run(model, truth % (2 * np.pi), rng=1)
    assert np.abs(model.difference(track.estimate.T, truth[None])).max() < 0.015
    assert np.abs(track.estimate).max() <= np.pi
    assert track.std[-1, 0] == pytest.approx(np.sqrt(0.005), rel=0.15)


@every_filter
@pytest.mark.parametrize("variance", [0.3, 4.0, 13.0])
def test_a_compass_finds_a_poorly_known_heading(name, variance):
    model = walk(0, variance, lambda x, t: x[0], 0.01, drift=0.01, state_angles=[0], angles=[0])
    track = build(name, 20_000).run(model, [1.0], rng=1)
    assert track.estimate[0, 0] == pytest.approx(1 - 0.01 / (variance + 0.02), abs=0.02)
    if name not in ("BPF", "APF", "RPF", "SQMC", "SPFX", "Grid", *ENSEMBLES, *PROGRESSIVE):
        assert track.nis[0] == pytest.approx(1 / (variance + 0.02), rel=1e-3)
    elif (resultant := np.exp(-variance / 2)) > 0.1:  # else the errors have no mean direction
        normal = stats.norm(scale=np.sqrt(variance + 0.01))
        on_the_circle = normal.expect(lambda x: wrap(x) ** 2, lb=-20, ub=20, limit=200)
        standard_error = 2 / np.sqrt(2 * 20_000) / resultant
        assert track.nis[0] == pytest.approx(1 / (on_the_circle + 0.01), rel=3 * standard_error)


@every_filter
@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_a_vague_prior_meets_a_sharp_sensor(name):
    model = walk([0.0, 0.0], 1e8, lambda x, t: (x[0] + x[1], x[0] - x[1]), 1e-12, drift=1e-12)
    track = build(name, 2000).run(model, [[300.0, 100.0]] * 3, [0, 1, 2], rng=1)
    assert np.isfinite(track.estimate).all()
    assert np.isfinite(track.covariance).all()
    if name not in BOOTSTRAP:
        assert np.abs(track.estimate - [200, 100]).max() < 3e-7
        np.testing.assert_allclose(track.std[0], np.sqrt(0.5e-12), rtol=0.15)


@every_filter
@pytest.mark.parametrize(("size", "std"), [(1e8, 1e-2), (1e4, 1e-5)])
def test_a_large_state_known_finely(name, size, std):
    model = walk([size, -size], std**2, lambda x, t: x[0], std**2, drift=std**2)
    track = build(name, 5000).run(model, [size + 1.5 * std], rng=1)
    np.testing.assert_allclose((track.estimate[0] - [size, -size]) / std, [1, 0], atol=0.15)
    np.testing.assert_allclose(track.std[0] / std, np.sqrt([2 / 3, 2]), rtol=0.1)


@every_filter
def test_particles_outside_the_sensors_domain_get_no_weight(name):
    model = walk(0.8, 0.5, lambda x, t: np.sqrt(x[0]), 0.04, drift=0.5)
    beliefs = []
    track = build(name, 5000).run(model, [0.9], rng=1, watch=beliefs.append)
    mean, std, log_evidence = posterior_moments(
        lambda x: stats.norm.pdf(x, 0.8) * stats.norm.pdf(0.9, np.sqrt(x), 0.2), 0, 6
    )
    assert track.estimate[0, 0] == pytest.approx(mean, abs=(0.5 if name in KALMAN else 0.1) * std)
    if name not in KALMAN:
        assert track.log_likelihood[0] == pytest.approx(log_evidence, abs=0.1)
    if beliefs[0].particles is not None and name not in ENSEMBLES:
        assert not beliefs[0].weights[beliefs[0].particles[:, 0] < 0].any()


@pytest.mark.parametrize("name", [name for name in FILTERS if name not in KALMAN])
def test_skewed_noise_has_the_right_sign(name):
    noise = stats.skewnorm(6, scale=0.5)
    track = build(name, 20_000).run(walk(0, 0.5, lambda x, t: x[0], noise, drift=0.5), [1.0], rng=1)
    mean, std, log_evidence = posterior_moments(
        lambda x: stats.norm.pdf(x) * noise.pdf(1.0 - x), -4, 3
    )
    assert track.estimate[0, 0] == pytest.approx(mean, abs=0.1 * std)
    assert track.log_likelihood[0] == pytest.approx(log_evidence, abs=0.05)


@pytest.mark.parametrize("name", [name for name in FILTERS if name not in KALMAN])
def test_a_multivariate_t_as_sensor_noise(name):
    noise = stats.multivariate_t([0.1, 0.0], [[0.3, 0.2], [0.2, 0.4]], df=5)
    model = spf.Model(
        spf.Gaussian(0, 0.5),
        spf.Sensor(lambda x, t: (x[0], -x[0]), noise),
        spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=0.5)),
    )
    track = build(name, 20_000).run(model, [[1.0, -0.7], [0.5, np.nan]], rng=1)
    mean, std, log_evidence = posterior_moments(
        lambda x: stats.norm.pdf(x) * noise.pdf([1.0 - x, x - 0.7]), -6, 6
    )
    assert track.estimate[0, 0] == pytest.approx(mean, abs=0.1 * std)
    assert track.log_likelihood[0] == pytest.approx(log_evidence, abs=0.05)


@every_filter
def test_everyday_numpy_in_a_model(name):
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])

    def plain(x, t):
        return np.sqrt(x[0] ** 2 + x[1] ** 2), x[0] * np.pi / 180

    def everyday(x, t):
        safe = np.where(x > 0, np.clip(abs(x), 0.0, 50.0), -x) % 100
        return np.linalg.norm(turn @ safe), np.deg2rad(safe[0])

    plain_track, everyday_track = (
        build(name, 500).run(
            walk([20, 10], 0.01, measure, [0.01, 1e-5], 0.01), [[22.4, 0.35]], rng=1
        )
        for measure in (plain, everyday)
    )
    np.testing.assert_allclose(everyday_track.estimate, plain_track.estimate, atol=1e-3)


@every_filter
def test_an_outlier_gives_finite_numbers_and_a_warning(name):
    model = walk([3.0, 4.0], 0.01, lambda x, t: np.linalg.norm(x), 0.01, drift=0.01)
    with pytest.warns(spf.FilterWarning) as caught:
        track = build(name, 500).run(model, [5.0, 105.0, 5.0, 5.0], rng=1)
    assert str(caught[0].message).startswith("step 2:")
    for values in (track.estimate, track.covariance, track.log_likelihood):
        assert np.isfinite(values).all()


@pytest.mark.parametrize("name", BOOTSTRAP)
def test_collapsed_weights_give_finite_numbers_and_a_warning(name):
    with pytest.warns(spf.FilterWarning, match="step 1: the particles collapsed"):
        track = build(name, 50).run(walk(0, 1, lambda x, t: x[0], 1e-12), [0.1], rng=1)
    assert np.isfinite(track.covariance).all()


@every_filter
def test_a_healthy_run_is_silent_and_repeats_itself(name):
    model = walk([3.0, 4.0], 0.01, lambda x, t: np.linalg.norm(x), 0.01, drift=0.01)
    with warnings.catch_warnings(action="error"):
        first, second = (build(name, 200).run(model, [5.0, 5.1], rng=7) for _ in range(2))
    assert first.to_xarray().identical(second.to_xarray())


@every_filter
@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
@pytest.mark.parametrize("particles", [1, 2, 5])
def test_very_few_particles(name, particles):
    model = walk([0.5, 0.4], 0.3, lambda x, t: np.linalg.norm(x), 0.01, drift=0.01)
    assert np.isfinite(build(name, particles).run(model, [1.0, np.nan, 1.1], rng=1).estimate).all()


def test_orders_in_turn_and_in_threads():
    scenario = spf.scenarios.projectile()
    observations = simulate(scenario, 0).observations

    def estimate(order):
        filter = spf.SPF2(particles=100, order=order, propagation="taylor", match_moments=False)
        return filter.run(scenario.model, observations, scenario.times, rng=1).estimate

    orders = [2, 5, 2, 4, 5, 4]
    in_turn = [estimate(order) for order in orders]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(estimate, orders)), in_turn)
    np.testing.assert_array_equal(in_turn[0], in_turn[2])


def test_a_filter_that_gives_up_names_the_step_and_keeps_the_track():
    model = walk(0, 1, lambda x, t: x[0], stats.uniform(-0.5, 1))
    with pytest.raises(spf.FilterError, match="step 3") as caught:
        spf.BPF().run(model, [0.0, 0.1, 50.0, 0.0], rng=1)
    assert caught.value.step == 3
    assert caught.value.track.estimate.shape == (2, 1)


@every_filter
def test_run_is_a_loop_over_start_and_step(name):
    model, filter = walk(0, 1, lambda x, t: x[0], 1.0, drift=1.0), build(name, 100)
    rng = np.random.default_rng(3)
    belief = filter.start(model, rng)
    for time, y in enumerate([0.3, 0.6], start=1):
        belief = filter.step(model, belief, y, time, rng)
    np.testing.assert_array_equal(
        belief.estimate, filter.run(model, [0.3, 0.6], rng=3).estimate[-1]
    )


@pytest.mark.parametrize(
    "name", [name for name in FILTERS if name not in (*BOOTSTRAP, *PROGRESSIVE, "Grid", "LPF")]
)
@pytest.mark.parametrize(("variance", "is_flagged"), [(1e2, False), (1e10, True), (1e16, True)])
@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_a_clock_measured_to_half_a_nanosecond_is_right_or_flagged(name, variance, is_flagged):
    """Three measurements without process noise fit a line: the rate is good to σ / √2."""
    model = spf.Model(
        spf.Gaussian([0, 0], variance),
        spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=0.25e-18)),
        spf.Discrete(lambda x, t, dt: (x[0] + dt * x[1], x[1])),
    )
    track = build(name, 4000).run(model, [1e-9, 2e-9, 3e-9], rng=1)
    assert track.fallback.any() == is_flagged
    if not is_flagged:
        assert track.std[-1, 1] == pytest.approx(0.5e-9 / np.sqrt(2), rel=0.06)


@pytest.mark.parametrize("name", ["SPF1", "SPF2", "SISEKF", "SISUKF", "MCFPF", "SPFX"])
@pytest.mark.parametrize("measured", [-0.1, -0.3, 1.25])
def test_a_measurement_outside_a_bounded_prior_is_right_or_flagged(name, measured):
    model = spf.Model(stats.uniform(), spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.01)))
    right = stats.truncnorm(-10 * measured, 10 * (1 - measured), measured, 0.1)
    for seed in range(10):
        track = build(name, 1000).run(model, [measured], rng=seed)
        allowed = 0.5 if track.fallback[0] else 0.15
        assert track.estimate[0, 0] == pytest.approx(right.mean(), abs=allowed * right.std())
        assert track.std[0, 0] == pytest.approx(right.std(), rel=allowed)


@pytest.mark.parametrize("name", ["EKF", "IEKF", "GSF", "SISEKF", "SPF1", "SPF2", "SPFX"])
@pytest.mark.parametrize(
    "distance", [np.linalg.norm, lambda d: np.hypot(*d), lambda d: (d @ d) ** 0.5]
)
@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_a_prior_centred_on_an_anchor(name, distance):
    anchors, truth = np.array([[1.0, 1.0], [9.0, 1.0], [1.0, 9.0]]), np.array([3.0, 4.0])
    sensor = spf.Sensor(lambda x, t: [distance(x - a) for a in anchors], spf.Gaussian(cov=0.01))
    y = np.linalg.norm(truth - anchors, axis=1)
    track = build(name, 2000).run(spf.Model(spf.Gaussian(anchors[0], 25), sensor), [y], rng=1)
    np.testing.assert_allclose(
        track.estimate[0], truth, atol=1.5 if name in ("EKF", "GSF", "SISEKF") else 0.02
    )
