"""Every drawn path is possible, and the paths have the marginals of an exact smoother."""

import numpy as np
import pytest
from references import build
from scipy import stats

import spf

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

G = spf.Gaussian
DIRECT = spf.Sensor(lambda x, t: x[0], G(cov=1.0))
LOW = [-0.4, -1.1, 0.2, -0.9, 0.4, -1.3]


def forward_backward(prior, chain, likelihoods):
    """The smoothed probabilities (steps, states). `chain[i, j]` leads from i to j."""
    filtered, belief = [], prior
    for row in likelihoods:
        belief = belief @ chain * row
        filtered.append(belief := belief / belief.sum())
    smoothed, later = [], np.ones(len(prior))
    for belief, row in zip(filtered[::-1], likelihoods[::-1], strict=True):
        smoothed.insert(0, belief * later / (belief @ later))
        later = chain @ (row * later)
    return np.array(smoothed)


def assert_moments(paths, nodes, probabilities):
    mean = probabilities @ nodes
    std = np.sqrt(probabilities @ nodes**2 - mean**2)
    np.testing.assert_allclose((paths.mean(axis=0) - mean) / std, 0, atol=0.2)
    np.testing.assert_allclose(paths.std(axis=0) / std, 1, atol=0.2)


def draw(name, model, data, particles=4000):
    filter = build(name, 500 if name == "SPFX" else particles)
    return filter.trajectories(model, data, rng=1, count=1000)


@pytest.mark.parametrize("name", ["BPF", "SPFX", "SQMC", "RPF", "GPF"])
def test_no_path_enters_where_the_likelihood_is_nil(name):
    wall = spf.Likelihood(lambda y, x, t: np.where(x[0] > 0, -((y[0] - x[0]) ** 2) / 2, -np.inf))
    model = spf.Model(G(1, 1), wall, spf.Discrete(lambda x, t, dt: x, G(cov=0.25)))
    paths, x = draw(name, model, LOW)[..., 0], np.linspace(-4, 6, 1000)
    assert paths.min() > 0
    if name != "GPF":  # its own predictions are Gaussian
        likelihoods = stats.norm.pdf(np.c_[LOW], x) * (x > 0)
        chain = stats.norm.pdf(x, x[:, None], 0.5)
        assert_moments(paths, x, forward_backward(stats.norm.pdf(x, 1), chain, likelihoods))


@pytest.mark.parametrize("name", ["EKF", "IEKF", "EnKF", "BPF", "SPFX"])
def test_paths_keep_within_bounded_noises_and_a_bounded_prior(name):
    sensor = spf.Sensor(lambda x, t: x[0], stats.uniform(-1, 2))
    wear = spf.Discrete(lambda x, t, dt: x, stats.expon(scale=0.3))
    data = np.array([0.5, 1.4, 0.6, 1.9, 1.5, 2.8])
    paths = draw(name, spf.Model(stats.uniform(0, 1), sensor, wear), data)[..., 0]
    assert paths.min() > 0 and np.diff(paths).min() >= 0 and abs(paths - data).max() <= 1
    if name in ("BPF", "SPFX"):
        x = np.linspace(0, 4, 2000)
        chain = stats.expon.pdf(x - x[:, None], scale=0.3)
        assert_moments(paths, x, forward_backward(1.0 * (x < 1), chain, abs(data[:, None] - x) < 1))


@pytest.mark.parametrize("name", ["BPF", "APF", "SQMC", "SPFX", "RPF", "TPF", "UKF"])
def test_a_chain_of_modes_makes_only_its_own_jumps(name):
    turn = spf.Discrete(lambda x, t, dt, v: (x + v) % 3, stats.bernoulli(0.2), additive=False)
    data = np.random.default_rng(0).normal(np.arange(40) // 5 % 3, 1)
    paths = draw(name, spf.Model(stats.randint(0, 3), DIRECT, turn), data)[..., 0]
    assert np.isin(paths, [0, 1, 2]).all() and np.isin(np.diff(paths) % 3, [0, 1]).all()
    chain = 0.8 * np.eye(3) + 0.2 * np.roll(np.eye(3), 1, axis=1)
    right = forward_backward(np.ones(3), chain, stats.norm.pdf(data[:, None], range(3)))
    np.testing.assert_allclose((paths[..., None] == range(3)).mean(axis=0), right, atol=0.08)


@pytest.mark.parametrize("name", ["BPF", "SPFX", "EnKF"])
def test_a_simulated_population_only_dies_out(name):
    deaths = spf.Simulator(
        lambda x, t, dt, rng: rng.binomial(x.clip(0).astype(int), 0.7), batched=True
    )
    data = [6, 3, 4, 1, 0, 1, -1, 0]
    paths = draw(name, spf.Model(stats.poisson(8), DIRECT, deaths), data)[..., 0]
    assert (paths == paths.round()).all() and paths.min() == 0 and np.diff(paths).max() == 0
    n = np.arange(40)
    chain, likelihoods = stats.binom.pmf(n, n[:, None], 0.7), stats.norm.pdf(np.c_[data], n)
    right = forward_backward(stats.poisson.pmf(n, 8), chain, likelihoods) @ n
    np.testing.assert_allclose(paths.mean(axis=0), right, atol=0.1)


@pytest.mark.parametrize("name", ["EKF", "BPF", "SPFX"])
@pytest.mark.parametrize(
    "dynamics",
    [
        spf.Discrete(lambda x, t, dt, v: np.maximum(x + v, 0), G(cov=[0.25]), additive=False),
        spf.Discrete(lambda x, t, dt, v: x * np.exp(v), G(cov=[0.25]), additive=False),
        spf.Continuous(lambda x, t: 0 * x, diffusion=lambda x, t: 0.25 * x**2),
    ],
    ids=["queue", "growth", "geometric Brownian motion"],
)
def test_a_state_that_its_move_keeps_positive_stays_so(name, dynamics):
    assert draw(name, spf.Model(stats.gamma(2), DIRECT, dynamics), LOW, 1000).min() >= 0


@pytest.mark.parametrize("name", ["EKF", "SPFX"])
def test_a_wheeled_robot_never_slides_sideways_under_a_sharp_sensor(name):
    def drive(x, t, dt, v):
        return x[0] + (1 + v[0]) * np.cos(x[2]), x[1] + (1 + v[0]) * np.sin(x[2]), x[2] + v[1]

    model = spf.Model(
        G([0, 0, 0], [1, 1, 0.04]),
        spf.Sensor(lambda x, t: x[:2], G(cov=1e-4)),
        spf.Discrete(drive, G(cov=[0.04, 0.04]), additive=False),
    )
    _, data = spf.Scenario(model, np.arange(1, 16)).realize(*map(np.random.default_rng, range(3)))
    paths, track = draw(name, model, data), spf.IEKF().smooth(model, data)
    (east, north, _), heading = np.diff(paths, axis=1).T, paths[:, :-1, 2].T
    assert abs(north * np.cos(heading) - east * np.sin(heading)).max() < 1e-7
    if name == "SPFX":  # the EKF's linearisation is too far off for this
        smoothed = build(name, 500).smooth(model, data, rng=1)
        np.testing.assert_allclose((smoothed.estimate - track.estimate) / track.std, 0, atol=0.5)
        np.testing.assert_allclose((paths.mean(axis=0) - track.estimate) / track.std, 0, atol=0.5)
        np.testing.assert_allclose(paths.std(axis=0) / track.std, 1, atol=0.2)


def test_paths_that_no_bootstrap_filter_can_give_are_refused():
    walk = spf.Simulator(lambda x, t, dt, rng: rng.normal(x), batched=True)
    model = spf.Model(G([0, 0], 1), spf.Sensor(lambda x, t: x, G(cov=1e-10)), walk)
    with pytest.raises(spf.FilterError, match=r"ancestry.*too few"):
        spf.EnKF().trajectories(model, np.zeros((3, 2)), rng=1)
