"""Smoothers against the joint Gaussian of a whole trajectory, recorded values and quadrature."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy
from references import build, every_filter, local_level, nile, simulate

import spf
from spf.base.flags import Flag
from spf.smoothing.backward_simulation import sample_parents

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

TIMES = np.array([0, 0.5, 1.5, 1.5, 2, 4, 4.5, 5.0])  # one at the start, and one repeated
OBSERVATIONS = np.array([0.3, 0.9, 1.2, 1.8, np.nan, 4.4, 4.1, np.nan])
NOISES = {
    "full": lambda dt: 0.3 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]),
    "singular": lambda dt: np.diag([0, 0.2 * dt]),
    "none": lambda dt: np.zeros((2, 2)),
}
KALMAN = ["EKF", "IEKF", "IMM", "IPLF", "MHE", "UKF", "CKF", "SPFX"]


def constant_velocity(x, t, dt):
    return x[0] + dt * x[1], x[1]


def cart(dynamics):
    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=0.25))
    return spf.Model(spf.Gaussian([0, 1], [1, 0.5]), sensor, dynamics)


def noisy_cart(noise):
    return cart(spf.Discrete(constant_velocity, lambda t, dt: spf.Gaussian(cov=NOISES[noise](dt))))


def joint(noise):
    """The mean (steps, 2) and covariance (2 steps, 2 steps), by one conditioning of all states."""
    gaps = np.diff(TIMES, prepend=0)
    sources = scipy.linalg.block_diag(np.diag([1, 0.5]), *map(NOISES[noise], gaps))
    reach = np.block(
        [
            [
                np.array([[1, now - then], [0, 1]]) * (j <= i + 1)
                for j, then in enumerate([0, *TIMES])
            ]
            for i, now in enumerate(TIMES)
        ]
    )
    mean, cov, seen = (
        reach[:, 1],
        reach @ sources @ reach.T,
        2 * np.flatnonzero(OBSERVATIONS == OBSERVATIONS),
    )
    gain = cov[:, seen] @ np.linalg.inv(cov[np.ix_(seen, seen)] + 0.25 * np.eye(len(seen)))
    return (mean + gain @ (OBSERVATIONS[seen // 2] - mean[seen])).reshape(-1, 2), cov - gain @ cov[
        seen
    ]


def assert_smoothed(track, noise, tolerance):
    mean, cov = joint(noise)
    std = np.sqrt(cov.diagonal()).reshape(-1, 2)
    blocks = [cov[k : k + 2, k : k + 2] for k in range(0, len(cov), 2)]
    assert abs((track.estimate - mean) / std).max() < tolerance
    assert abs((track.covariance - blocks) / std[:, None] / std[..., None]).max() < 2 * tolerance


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("name", KALMAN)
def test_gaussian_smoothers_are_exact(name, noise):
    assert_smoothed(build(name).smooth(noisy_cart(noise), OBSERVATIONS, TIMES, rng=1), noise, 1e-8)


@every_filter
def test_every_filter_smooths(name):
    try:
        track = build(name, 5000).smooth(noisy_cart("full"), OBSERVATIONS, TIMES, rng=1)
    except spf.NotApplicable:
        assert name == "Grid"
    else:
        assert_smoothed(track, "full", 0.15)


@pytest.mark.parametrize("noise", ["singular", "none"])
def test_particles_need_no_transition_density(noise):
    track = spf.BPF(particles=20_000).smooth(noisy_cart(noise), OBSERVATIONS, TIMES, rng=1)
    assert_smoothed(track, noise, 0.1)


@pytest.mark.parametrize(("name", "tolerance"), [("EKF", 1e-6), ("SPFX", 1e-6), ("BPF", 0.1)])
def test_continuous_dynamics(name, tolerance):
    model = cart(spf.Continuous(lambda x, t: (x[1], 0 * x[0]), diffusion=[0, 0.3]))
    assert_smoothed(
        build(name, 20_000).smooth(model, OBSERVATIONS, TIMES, rng=1), "full", tolerance
    )


@pytest.mark.parametrize("name", ["BPF", "SPFX"])
def test_simulated_dynamics(name):
    def move(x, t, dt, rng):
        noises = rng.multivariate_normal([0, 0], NOISES["full"](dt), x.shape[1])
        return np.array(constant_velocity(x, t, dt)) + noises.T

    model = cart(spf.Simulator(move, batched=True))
    assert_smoothed(build(name, 10_000).smooth(model, OBSERVATIONS, TIMES, rng=1), "full", 0.1)


@pytest.mark.parametrize("name", ["EKF", "IEKF", "BPF", "SPFX"])
def test_a_static_state_is_the_last_estimate_throughout(name):
    track = build(name).smooth(cart(None), OBSERVATIONS, TIMES, rng=1)
    filtered = build(name).run(cart(None), OBSERVATIONS, TIMES, rng=1)
    np.testing.assert_allclose(track.estimate, filtered.estimate[[-1] * len(TIMES)], atol=1e-9)


@pytest.mark.parametrize("name", ["EKF", "IEKF", "UKF", "BPF", "SPFX"])
def test_trajectories_have_the_joint_distribution(name):
    paths = build(name, 10_000).trajectories(noisy_cart("full"), OBSERVATIONS, TIMES, 1, count=4000)
    (mean, cov), flat = joint("full"), paths.reshape(4000, -1)
    std = np.sqrt(cov.diagonal())
    assert paths.shape == (4000, len(TIMES), 2)
    assert abs((flat.mean(axis=0) - mean.ravel()) / std).max() < 0.1
    assert abs((np.cov(flat.T) - cov) / std / std[:, None]).max() < 0.12


@pytest.mark.parametrize("name", ["EKF", "BPF", "SPFX"])
def test_trajectories_without_noise_obey_the_dynamics(name):
    paths = build(name).trajectories(noisy_cart("none"), OBSERVATIONS, TIMES, 1)
    np.testing.assert_allclose(np.diff(paths[..., 0]), paths[:, 1:, 1] * np.diff(TIMES), atol=1e-9)


@pytest.mark.parametrize("name", ["EKF", "IEKF", "UKF", "BPF", "SPFX"])
def test_an_angle_across_its_seam_is_smoothed_like_a_line(name):
    def turning(angles):
        sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.02), angles=angles)
        dynamics = spf.Discrete(lambda x, t, dt: x + 0.1, spf.Gaussian(cov=0.01))
        return spf.Model(spf.Gaussian(2.7, 0.1), sensor, dynamics, angles=angles)

    line = np.array([2.9, 2.8, 3.2, 3.0, 3.3, 3.2, 3.6, 3.5])
    track = build(name, 10_000).smooth(turning([0]), (line + np.pi) % (2 * np.pi) - np.pi, rng=1)
    right = spf.EKF().smooth(turning([]), line)
    assert abs(track.estimate).max() <= np.pi
    assert (
        abs(turning([0]).difference(track.estimate.T, right.estimate.T) / right.std.T).max() < 0.1
    )
    np.testing.assert_allclose(track.std, right.std, rtol=0.07)


@pytest.mark.parametrize("name", [*KALMAN, "BPF"])
def test_the_nile(name):
    flow, right = nile(), nile("reference_kalman")
    track = build(name, 30_000 if name == "BPF" else 256).smooth(
        local_level(), flow.iloc[:, 1], flow.iloc[:, 0], rng=1
    )
    mean, std = right["smooth_mean"], right["smooth_var"] ** 0.5
    if name == "BPF":
        assert (abs(track.estimate[:, 0] - mean) / std).max() < 0.1
        np.testing.assert_allclose(track.std[:, 0], std, rtol=0.1)
    else:
        np.testing.assert_allclose([track.estimate[:, 0], track.std[:, 0]], [mean, std], rtol=1e-8)


def clutter():
    noise = spf.Mixture([0.9, 0.1], [spf.Gaussian(cov=0.01), spf.Gaussian(cov=25.0)])
    dynamics = spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=0.1))
    return spf.Model(spf.Gaussian(0, 1), spf.Sensor(lambda x, t: x, noise), dynamics)


def by_quadrature(model, observations):
    """Forwards and backwards on a grid: the mean and the standard deviation at each step."""
    grid, move = np.linspace(-7, 6, 1500), model.transition(0, 1, model.prior.mean)
    chain = np.exp(-0.5 * (grid[:, None] - move.function(grid[None])) ** 2 / move.noise.cov[0, 0])
    likelihoods = [
        np.exp(model.measurement([y], 0).log_likelihood(grid[None])) for y in observations
    ]
    ahead, behind = [np.exp(model.prior.log_density(grid[None]))], [np.ones(len(grid))]
    for first, last in zip(likelihoods, likelihoods[::-1], strict=True):
        ahead.append(first * (chain @ ahead[-1]))
        behind.insert(0, (last * behind[0]) @ chain)
    masses = (np.array(ahead) * behind)[1:]
    mean, square = (masses @ grid**power / masses.sum(axis=1) for power in (1, 2))
    return mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize("filter", [spf.BPF(particles=50_000), spf.SPFX()], ids=["BPF", "SPFX"])
@pytest.mark.parametrize(
    ("model", "observations", "first"),
    [
        (
            spf.scenarios.counts().model,
            "4 5 4 1 0 4 3 4 0 6 3 3 4 0 2 6 3 3 5 4",
            (1.24841, 0.33192),
        ),
        (
            spf.scenarios.volatility().model,
            "0.3 -1.1 0.2 2.9 -3.4 1.8 -0.1 0.05 -0.4 0.2",
            (0.37065, 0.72309),
        ),
        (clutter(), "0.1 0.2 9 0.3", (0.10859, 0.09917)),
    ],
    ids=["counts", "volatility", "clutter"],
)
def test_against_quadrature(filter, model, observations, first):
    observations = np.array(observations.split(), float)
    (mean, std), track = (
        by_quadrature(model, observations),
        filter.smooth(model, observations, rng=1),
    )
    np.testing.assert_allclose([mean[0], std[0]], first, atol=2e-4)
    assert abs((track.estimate[:, 0] - mean) / std).max() < 0.1
    np.testing.assert_allclose(track.std[:, 0], std, rtol=0.1)


def double_well():
    dynamics = spf.Continuous(lambda x, t: x - x**3, [[0.5]])
    return spf.Model(
        spf.Gaussian(0.5, 0.3), spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.1)), dynamics
    )


def test_a_gaussian_sum_is_smoothed_through_a_nonlinear_diffusion():
    """The reference weighs whole paths, simulated by Euler and Maruyama's method."""
    rng, observations = np.random.default_rng(0), np.array([0.6, 1.1, 0.7])
    x, paths = rng.normal(0.5, 0.3**0.5, 20_000), []
    for _ in observations:
        for _ in range(25):
            x = x + (x - x**3) / 100 + rng.normal(0, (0.5 / 100) ** 0.5, len(x))
        paths.append(x)
    exact = spf.Cloud(
        np.array(paths), -((paths - observations[:, None]) ** 2).sum(axis=0) / 0.2
    ).gaussian
    track = spf.GSF().smooth(double_well(), observations, [0.25, 0.5, 0.75], rng=1)
    assert abs((track.estimate[:, 0] - exact.mean) / exact.std).max() < 0.15
    np.testing.assert_allclose(track.std[:, 0], exact.std, rtol=0.1)
    assert spf.GSF().trajectories(double_well(), observations, rng=1, count=4).shape == (4, 3, 1)


def test_a_diffusion_is_resolved_over_a_density_that_has_only_moments():
    model = double_well()
    moments = SimpleNamespace(mean=model.prior.mean, cov=model.prior.cov)
    move, points = model.transition(0, 1, moments.mean), np.zeros((1, 5))
    draws = [move.over(d).sample(points, np.random.default_rng(0)) for d in (moments, model.prior)]
    np.testing.assert_allclose(*draws)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("count", [300, 30_000], ids=["all", "thinned"])
@pytest.mark.parametrize("shift", [0, 0.15], ids=["Gaussian", "mixed"])
def test_neighbours_are_drawn_by_the_moves_density(size, count, shift):
    rng, plain = np.random.default_rng(0), spf.Gaussian(np.full(size, 0.1), 0.04)
    parts = [spf.Gaussian(plain.mean + side * shift, 0.03) for side in (1, -2)]
    noise = spf.Mixture([0.7, 0.3], parts) if shift else plain
    centres, later = rng.exponential(0.5, (size, count)), np.full((size, 1), 0.4)
    weights = np.exp(noise.log_density(later - centres))
    exact = spf.Cloud(centres, np.log(weights + 1e-300)).gaussian
    drawn = centres[:, sample_parents(centres, noise, later.repeat(4000, axis=1), rng)[0]]
    assert (abs(drawn.mean(axis=1) - exact.mean) < 0.1 * exact.std).all()
    np.testing.assert_allclose(drawn.std(axis=1), exact.std, rtol=0.1)
    assert not sample_parents(centres, noise, later - 9, rng)[1]


def test_the_iterated_smoother_finds_the_most_probable_trajectory():
    def swing(x, t, dt):
        return x + 0.8 * np.sin(x)

    sensor = spf.Sensor(lambda x, t: x**3 / 10, spf.Gaussian(cov=0.09))
    model = spf.Model(spf.Gaussian(1, 0.25), sensor, spf.Discrete(swing, spf.Gaussian(cov=0.04)))
    observations = np.array([0.2, 1.9, 2.2, 3.6])

    def residuals(path):
        misses = (
            (path[1:] - swing(path[:-1], 0, 1)) / 0.2,
            (path[1:] ** 3 / 10 - observations) / 0.3,
        )
        return np.r_[(path[0] - 1) / 0.5, *misses]

    best, track = (
        scipy.optimize.least_squares(residuals, np.ones(5)).x,
        spf.IEKF().smooth(model, observations),
    )
    assert abs((track.estimate[:, 0] - best[1:]) / track.std[:, 0]).max() < 0.02


@pytest.mark.parametrize(
    "move",
    [lambda x, t, dt, v: x * np.exp(v), lambda x, t, dt, v: x + (1 + v) * np.cos(x)],
    ids=["nonlinear in the noise", "noise times a function of the state"],
)
def test_the_iterated_smoother_also_iterates_on_noise_that_is_not_additive(move):
    sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.01))
    dynamics = spf.Discrete(move, spf.Gaussian([0.1], [0.25]), additive=False)
    model = spf.Model(spf.Gaussian(0.5, 0.04), sensor, dynamics)
    observations = np.array([0.7, 1.5, 1.3, 1.6])

    def path(normals):
        states = [0.5 + 0.2 * normals[0]]
        for normal in normals[1:]:
            states.append(move(states[-1], 0, 1, 0.1 + 0.5 * normal))
        return np.array(states[1:])

    best = scipy.optimize.least_squares(
        lambda normals: np.r_[normals, (path(normals) - observations) / 0.1], np.zeros(5)
    )
    jacobian = 0.1 * best.jac[5:]
    std = np.sqrt(np.diag(jacobian @ np.linalg.solve(best.jac.T @ best.jac, jacobian.T)))
    track = spf.IEKF().smooth(model, observations)
    assert abs((track.estimate[:, 0] - path(best.x)) / std).max() < 0.03
    np.testing.assert_allclose(track.std[:, 0], std, rtol=0.02)
    assert not (track.flags & Flag.SMOOTHING).any()


def test_the_iterated_smoother_copes_with_a_prediction_that_has_no_spread():
    queue = spf.Discrete(
        lambda x, t, dt, v: np.maximum(x + v, 0), spf.Gaussian(-1, [0.25]), additive=False
    )
    model = spf.Model(spf.Gaussian(2, 1), spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1)), queue)
    track = spf.IEKF().smooth(model, [1.0, -1.0, -0.5, 0.1])
    np.testing.assert_allclose(track.estimate[2:], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        ("lorenz63", "BPF"),
        ("lorenz63", "SPFX"),
        ("bimodal", "BPF"),
        ("coordinated_turn", "SPFX"),
        ("orbit", "SPF2"),
    ],
)
def test_smoothing_lowers_the_error_honestly(problem, name):
    scenario, filter = (
        getattr(spf.scenarios, problem)(),
        build(name, 2000 if name == "BPF" else 256),
    )
    ratios, scores = [], []
    for run in range(3):
        truth, observations = simulate(scenario, run)
        before, after = (
            f(scenario.model, observations, scenario.times, run)
            for f in (filter.run, filter.smooth)
        )
        ratios.append(
            np.linalg.norm(after.estimate - truth) / np.linalg.norm(before.estimate - truth)
        )
        scores.append(np.mean(((after.estimate - truth) / after.std) ** 2))
    assert np.median(ratios) < 0.8 and 0.4 < np.median(scores) < 2.5


def test_a_smoother_that_does_not_converge_says_so():
    scenario = spf.scenarios.lorenz63()
    track = spf.IEKF().smooth(scenario.model, simulate(scenario, 0).observations, scenario.times)
    assert (track.flags & Flag.SMOOTHING).any() and np.isfinite(track.estimate).all()


def test_the_diagnostics_and_the_last_row_are_the_filters():
    filter, data = spf.BPF(), (noisy_cart("full"), OBSERVATIONS, TIMES, 1)
    filtered, smoothed = filter.run(*data), filter.smooth(*data)
    np.testing.assert_array_equal(smoothed.log_likelihood, filtered.log_likelihood)
    np.testing.assert_array_equal(smoothed.estimate[-1], filtered.estimate[-1])


def test_no_steps():
    assert spf.EKF().smooth(local_level(), []).estimate.shape == (0, 1)
    assert spf.BPF().trajectories(local_level(), [], count=3).shape == (3, 0, 1)


@pytest.mark.parametrize("filter", [spf.EKF(), spf.GSF(), spf.SPFX(), spf.Grid()], ids=repr)
def test_any_run_that_would_fill_the_memory_is_refused_at_its_first_step(filter, monkeypatch):
    monkeypatch.setattr("spf.smoothing.history.MAX_BYTES", 1000)
    times = []
    sensor = spf.Sensor(lambda x, t: x, lambda t: times.append(t) or spf.Gaussian(cov=1))
    model = spf.Model(spf.Gaussian(0, 1), sensor)
    with pytest.raises(ValueError, match="smoothing would keep"):
        filter.smooth(model, np.zeros(100))
    assert max(times) == 1


def test_refusals():
    class WithoutWatch(spf.EKF):
        def run(self, model, observations, times=None, rng=None, *, watch=None):
            return replace(super().run(model, observations, times, rng))

    with pytest.raises(spf.NotApplicable, match="does not call `watch`"):
        WithoutWatch().smooth(local_level(), [1000.0])
    with pytest.raises(ValueError, match=r"limit is 8 GB: use fewer particles"):
        spf.BPF(particles=10**5).smooth(local_level(), np.full(10**5, 1000.0))
    with pytest.raises(ValueError, match="a lower `count`"):
        spf.EKF().trajectories(local_level(), [1000.0] * 10, count=10**9)
    with pytest.raises(ValueError, match="whole number"):
        spf.EKF().trajectories(local_level(), [1000.0], count=0.5)
