"""Every filter, smoother and baseline treats a rotation in its tangent space."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import FILTERS
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import spf
from spf import Gaussian, so3
from spf.baselines.cramer_rao import cramer_rao

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

TRIPLE = [(0, 1, 2)]
NOISE = np.array([0.02, 0.05, 0.08]) ** 2  # unequal, so that a wrong frame shows
TIMES = np.arange(1.0, 41)
RATES = np.c_[np.sin(TIMES / 5), np.cos(TIMES / 7), 1.2 + 0 * TIMES]  # about ten turns in all
START = Gaussian([0.5, -2.9, 1], np.array([0.15, 0.05, 0.1]) ** 2)
STARS = spf.Sensor(lambda x, t: x, Gaussian(cov=[0.04, 0.01, 0.02]), rotations=TRIPLE)
SUN = spf.Sensor(lambda x, t: so3.exp(x).T @ np.array([0.6, 0, 0.8]), Gaussian(cov=0.01))


def turn(x, t, dt, u):
    return so3.log(so3.exp(x) @ so3.exp(u * dt))


def scipy_turn(x, t, dt, u):
    return (Rotation.from_rotvec(np.array(x, float)) * Rotation.from_rotvec(u * dt)).as_rotvec()


def body(dynamics=None, sensor=STARS, prior=START):
    dynamics = dynamics or spf.Discrete(turn, Gaussian(cov=NOISE))
    return spf.Model(prior, sensor, dynamics, rotations=TRIPLE, inputs=["p", "q", "r"])


def simulate(seed):
    """The truth, the star tracker's readings and the Sun sensor's, by SciPy alone."""
    rng = np.random.default_rng(seed)
    rotation = Rotation.from_rotvec(START.mean) * Rotation.from_rotvec(rng.normal(0, START.std))
    truth = []
    for rate in RATES:
        rotation *= Rotation.from_rotvec(rate) * Rotation.from_rotvec(rng.normal(0, NOISE**0.5))
        truth.append(rotation)
    truth = Rotation.concatenate(truth)
    stars = truth * Rotation.from_rotvec(rng.normal(0, STARS.noise.std, RATES.shape))
    return truth, stars.as_rotvec(), truth.inv().apply([0.6, 0, 0.8]) + rng.normal(0, 0.1, (40, 3))


def errors(estimates, truth):
    return (Rotation.from_rotvec(estimates).inv() * truth).as_rotvec()


def anees(track, truth):
    e = errors(track.estimate[:, :3], truth)
    return np.einsum("ki,kij,kj->k", e, np.linalg.inv(track.covariance[:, :3, :3]), e) / 3


def right_jacobian(v):
    angle, cross = np.linalg.norm(v), np.cross(np.eye(3), v)
    first, second = (1 - np.cos(angle)) / angle**2, (angle - np.sin(angle)) / angle**3
    return np.eye(3) - first * cross + second * cross @ cross


def multiplicative_ekf(suns):
    """The textbook filter, with its covariance reset."""
    rotation, cov = Rotation.from_rotvec(START.mean), START.cov
    for rate, sun in zip(RATES, suns, strict=True):
        step = Rotation.from_rotvec(rate)
        rotation, cov = (
            rotation * step,
            step.as_matrix().T @ cov @ step.as_matrix() + np.diag(NOISE),
        )
        predicted = rotation.inv().apply([0.6, 0, 0.8])
        jacobian = np.cross(np.eye(3), predicted)
        gain = cov @ jacobian.T @ np.linalg.inv(jacobian @ cov @ jacobian.T + 0.01 * np.eye(3))
        shift = gain @ (sun - predicted)
        reset, rotation = right_jacobian(shift), rotation * Rotation.from_rotvec(shift)
        cov = reset @ (cov - gain @ jacobian @ cov) @ reset.T
    return rotation.as_rotvec(), cov


@pytest.mark.parametrize(
    ("dynamics", "tolerance"),
    [
        (None, 1e-11),
        (spf.Discrete(scipy_turn, Gaussian(cov=NOISE)), 1e-6),
        (
            spf.Discrete(
                lambda x, t, dt, u, v: so3.log(so3.exp(x) @ so3.exp(u) @ so3.exp(v)),
                Gaussian(cov=NOISE),
                additive=False,
            ),
            1e-11,
        ),
    ],
    ids=["traced", "untraced", "not additive"],
)
def test_the_ekf_is_the_multiplicative_one(dynamics, tolerance):
    *_, suns = simulate(0)
    track = spf.EKF().run(body(dynamics, SUN), suns, TIMES, inputs=RATES)
    mean, cov = multiplicative_ekf(suns)
    assert_allclose(track.estimate[-1], mean, atol=tolerance)
    assert_allclose(track.covariance[-1], cov, atol=tolerance)


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "Grid"])
def test_every_filter_is_consistent_on_a_tumbling_body(name):
    kind, model = getattr(spf, name), body(sensor={"stars": STARS, "sun": SUN})
    count = 2000 if name == "LPF" else 400  # it wastes most under a sensor wider than the prior
    filter = kind(particles=count) if hasattr(kind, "particles") else kind()
    scores = []
    for seed in range(3):
        truth, stars, suns = simulate(seed)
        stars[1::2] = np.nan
        track = filter.run(model, np.c_[stars, suns], TIMES, seed, inputs=RATES)
        assert np.linalg.norm(track.estimate, axis=1).max() < np.pi + 1e-3
        assert (abs(np.diff(track.estimate, axis=0)).max(axis=1) > 3).sum() >= 5
        scores.append(anees(track, truth))
    assert 0.65 < np.mean(scores) < 1.45  # the mean of 360 correlated squares has σ ≈ 0.11


@pytest.mark.parametrize(
    "filter", [spf.EKF(), spf.IEKF(), spf.UKF(), spf.BPF(), spf.SPFX(particles=128)], ids=repr
)
def test_smoothers_and_trajectories(filter):
    model, scores, gains = body(), [], []
    for seed in range(3):
        truth, stars, _ = simulate(seed)
        smoothed = filter.smooth(model, stars, TIMES, seed, inputs=RATES)
        filtered = filter.run(model, stars, TIMES, seed, inputs=RATES)
        scores.append(anees(smoothed, truth))
        gains.append(np.mean(smoothed.std / filtered.std))
    assert 0.6 < np.mean(scores) < 1.5
    assert np.mean(gains) < 0.85
    paths = filter.trajectories(model, stars, TIMES, 0, inputs=RATES, count=100)
    gaps = np.array([errors(smoothed.estimate, Rotation.from_rotvec(path)) for path in paths])
    assert np.mean(gaps.std(axis=0) / smoothed.std) == pytest.approx(1, abs=0.1)
    assert np.mean(abs(gaps.mean(axis=0)) / smoothed.std) < 0.25


def test_from_90_degrees_off_spfx_is_consistent_and_the_ekf_is_not():
    scenario, scores = spf.scenarios.attitude(), {"EKF": [], "SPFX": []}
    for seed in range(8):
        truth, readings = scenario.realize(*np.random.default_rng(seed).spawn(3))
        problem = scenario.model, readings[:30], scenario.times[:30], seed
        for filter in spf.EKF(), spf.SPFX(particles=256):
            track = filter.run(*problem, inputs=scenario.inputs[:30])
            scores[type(filter).__name__].append(anees(track, Rotation.from_rotvec(truth[:30, :3])))
        assert track.std[19, :3].max() < 1.5e-3  # the first star reading leaves no second mode
    assert np.mean(scores["EKF"]) > 100
    assert 0.6 < np.mean(scores["SPFX"]) < 1.6
    assert np.mean(scores["SPFX"], axis=0).max() < 2.5


@pytest.mark.parametrize("filter", [spf.SPFX(particles=2000), spf.Grid()], ids=repr)
def test_a_static_attitude_matches_importance_sampling(filter):
    prior, rng = Gaussian([0, 0, 3], np.array([0.9, 0.7, 0.5]) ** 2), np.random.default_rng(0)
    centre = Rotation.from_rotvec(prior.mean)
    reading = (centre * Rotation.from_rotvec([1.2, -0.9, 0.4])).inv().apply([0.6, 0, 0.8])
    draws = centre * Rotation.from_rotvec(rng.normal(0, prior.std, (400_000, 3)))
    misses = draws.inv().apply([0.6, 0, 0.8]) - reading
    weights = np.exp(-(misses**2).sum(axis=1) / 0.02) / (0.02 * np.pi) ** 1.5
    evidence, kept = np.log(weights.mean()), weights > 1e-6
    draws, weights, mean = draws[kept], weights[kept], draws[int(weights.argmax())]
    for _ in range(20):
        steps = (mean.inv() * draws).as_rotvec()
        mean *= Rotation.from_rotvec(np.average(steps, 0, weights))
    expected = Gaussian(cov=np.cov(steps.T, aweights=weights))

    track = filter.run(spf.Model(prior, SUN, rotations=TRIPLE), [reading], rng=1)
    assert abs(expected.whiten(errors(track.estimate, mean).T)).max() < 0.08
    whitened = expected.whitener @ track.covariance[0] @ expected.whitener.T
    assert_allclose(whitened, np.eye(3), atol=0.1)
    assert track.log_likelihood[0] == pytest.approx(evidence, abs=0.08)


def test_a_prior_that_mixes_rotations_has_each_in_its_own_frame():
    means, std = np.array([[2.0, 0, 0], [0, 2.5, 0]]), np.array([0.01, 0.02, 0.04])
    prior = spf.Mixture([0.5, 0.5], [Gaussian(mean, std**2) for mean in means])
    model = spf.Model(prior, STARS, rotations=TRIPLE)
    for mean in means:
        track = spf.GSF().run(model, [mean])
        assert_allclose(track.estimate[0], mean, atol=1e-4)
        assert_allclose(track.std[0], (std**-2 + STARS.noise.std**-2) ** -0.5, rtol=1e-3)


def test_a_differential_equation_may_turn_many_times_between_steps():
    inertia = np.array([1.0, 2.0, 3.0])

    def euler(x, t):
        return x[3:], np.cross(inertia * x[3:], x[3:]) / inertia

    def matrices(t, z):
        return np.r_[(z[:9].reshape(3, 3) @ np.cross(np.eye(3), z[9:])).ravel(), euler(z[6:], t)[1]]

    start = np.array([0.3, 0.2, -1, 0.4, 2, 0.3])
    sensor = spf.Sensor(lambda x, t: x[3], Gaussian(cov=1))
    model = spf.Model(Gaussian(start, 1e-12), sensor, spf.Continuous(euler), rotations=TRIPLE)
    (found,) = spf.EKF().run(model, [np.nan], [20]).estimate
    first = np.r_[so3.exp(start[:3]).ravel(), start[3:]]
    end = solve_ivp(matrices, (0, 20), first, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert_allclose(np.r_[so3.exp(found[:3]).ravel(), found[3:]], end, atol=1e-8)


@pytest.mark.parametrize(
    "diffusion", [NOISE / 10, lambda x, t: NOISE / 10], ids=["plain", "called"]
)
@pytest.mark.parametrize("filter", [spf.EKF(), spf.UKF(), spf.BPF(particles=4000)], ids=repr)
def test_white_noise_is_in_the_body_frame(diffusion, filter):
    model = body(spf.Continuous(lambda x, t, u: u, diffusion), prior=Gaussian(START.mean, 1e-10))
    rate = np.array([1.0, 0, 2])
    track = filter.run(model, [[np.nan] * 3], [4], 0, inputs=[rate])
    turns = Rotation.from_rotvec(np.outer(np.arange(0.0005, 4, 0.001), rate)).as_matrix()
    expected = (turns.mT @ np.diag(NOISE / 10) @ turns).sum(axis=0) * 0.001
    end = Rotation.from_rotvec(START.mean) * Rotation.from_rotvec(4 * rate)
    assert abs(errors(track.estimate, end)).max() < 0.003
    assert_allclose(track.covariance[0], expected, atol=1.5e-4 if track.psi[0] > 0 else 1e-7)


def test_a_simulator_and_a_likelihood():
    def move(x, t, dt, u, rng):
        step = so3.exp(rng.normal(size=x.shape) * NOISE[:, None] ** 0.5)
        return so3.log(np.einsum("ijn,jk,kln->iln", so3.exp(x), so3.exp(u), step))

    def log_density(y, x, t):
        return -np.sum(so3.log(so3.exp(x).T @ so3.exp(y)) ** 2 / STARS.noise.std**2) / 2

    _, stars, _ = simulate(0)
    model = body(spf.Simulator(move, batched=True), spf.Likelihood(log_density, names=[*"abc"]))
    track = spf.BPF(particles=3000).run(model, stars, TIMES, 0, inputs=RATES)
    kalman = spf.UKF().run(body(), stars, TIMES, inputs=RATES)
    gaps = errors(track.estimate, Rotation.from_rotvec(kalman.estimate)) / kalman.std
    assert np.mean(gaps**2) < 0.01
    assert np.mean(track.std / kalman.std) == pytest.approx(1, abs=0.03)


def test_the_bound_is_the_kalman_filters_covariance():
    scenario = spf.Scenario(body(), TIMES, inputs=RATES)
    bound, cov = cramer_rao(scenario, np.random.default_rng(0)), START.cov
    for step in Rotation.from_rotvec(RATES).as_matrix():
        cov = step.T @ cov @ step + np.diag(NOISE)
        cov = np.linalg.inv(np.linalg.inv(cov) + np.linalg.inv(STARS.noise.cov))
    assert_allclose(np.sqrt(bound[-1].diagonal()), np.sqrt(cov.diagonal()), rtol=0.2)
    assert (np.linalg.eigvalsh(cov - bound[-1]) > 0).all()


def test_a_scenario_draws_its_noises_in_the_body_frame():
    scenario = spf.Scenario(body(), np.arange(1, 801), inputs=np.tile(RATES, (20, 1)))
    truth, readings = scenario.realize(*np.random.default_rng(0).spawn(3))
    rotations = Rotation.from_rotvec(truth)
    moved = (rotations[:-1] * Rotation.from_rotvec(scenario.inputs[1:])).as_rotvec()
    assert_allclose(errors(moved, rotations[1:]).var(axis=0), NOISE, rtol=0.17)
    assert_allclose(errors(readings, rotations).std(axis=0), STARS.noise.std, rtol=0.09)


def test_a_belief_shows_rotation_vectors_and_may_be_saved_or_replaced():
    model, rng, bpf = body(), np.random.default_rng(0), spf.BPF(particles=2000)
    belief = bpf.step(model, bpf.start(model, rng), [np.nan] * 3, 1, rng, RATES[0])
    steps = errors(belief.estimate, Rotation.from_rotvec(belief.particles))
    assert_allclose(np.cov(steps.T, bias=True), belief.covariance, atol=1e-6)
    after = [
        bpf.step(model, each, [0, 0, 3], 2, np.random.default_rng(1), RATES[1]).estimate
        for each in (belief, pickle.loads(pickle.dumps(belief)))
    ]
    assert_array_equal(*after)

    ekf = spf.EKF()
    reset = ekf.step(model, ekf.start(model, rng), [0, 0, 3], 1, rng, RATES[0])
    reset = reset.replace(density=Gaussian([1, 2, 0], 1e-4))
    moved = ekf.step(model, reset, [np.nan] * 3, 2, rng, RATES[1])
    assert_allclose(moved.estimate, scipy_turn([1, 2, 0], 1, 1, RATES[1]))


@pytest.mark.parametrize(
    ("message", "keys"),
    [
        ("list of triples", {"rotations": (0, 1, 2)}),
        ("list of triples", {"rotations": [(0, 1)]}),
        ("twice", {"rotations": [(0, 1, 1)]}),
        ("among the `angles`", {"rotations": TRIPLE, "angles": [2]}),
        ("use a position", {"rotations": [("x0", "x1", "yaw")]}),
    ],
)
def test_wrong_rotations_are_refused(message, keys):
    with pytest.raises(spf.ModelError, match=message):
        spf.Model(START, SUN, **keys)


def test_half_a_rotation_is_refused():
    with pytest.raises(ValueError, match="missing only in part"):
        spf.EKF().run(spf.Model(START, STARS, rotations=TRIPLE), [[1, np.nan, 0]])


def test_a_plot_keeps_every_step_and_breaks_its_line_at_half_a_turn():
    track = spf.EKF().run(body(), simulate(0)[1], inputs=RATES)
    line = track.plot().axes[0].lines[0].get_ydata()
    plt.close()
    assert_allclose(line[np.isfinite(line)], track.estimate[:, 0])
    assert np.nanmax(abs(np.diff(line))) < np.pi
