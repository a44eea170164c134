"""The parts of SPF-X's Gaussian sum filter, each against quadrature or a formula."""

import math

import numpy as np
import pytest
from references import simulate
from scipy import special, stats

import spf
from spf import Discrete, Gaussian, Model, Sensor
from spf.baselines.exact import exact_posterior
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.distributions.noise import as_noise
from spf.filters.spfx.gaussian_sum.splitting import rules, split
from spf.filters.spfx.gaussian_sum.step import gaussian_sum
from spf.filters.spfx.step import Step
from spf.geometry.space import FLAT
from spf.tracing.program import Program

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

WALK = Discrete(lambda x, t, dt: x, Gaussian(cov=0.02))


def one_step(model, y, particles, seed=0):
    transition, measurement = model.transition(0, 1, model.prior.mean), model.measurement(y, 1)
    rng = np.random.default_rng(seed)
    step = Step(transition, measurement, FLAT, particles, rng)
    return gaussian_sum(GaussianMixture.of(model.prior), step)


@pytest.mark.parametrize("y", [[0.2, 1.1], [0.9, 0.6], [-0.8, 1.5]])
def test_one_component_is_right_to_first_order_in_the_curvature(y):
    def errors(curvature):
        model = Model(
            Gaussian([0.2, 1], [[1, 0.3], [0.3, 0.5]]),
            Sensor(
                lambda x, t: (x[0] + curvature * x[0] * x[1], x[1] - curvature * x[0] ** 2),
                Gaussian(cov=0.3),
            ),
            Discrete(lambda x, t, dt: (x[0] + curvature * x[1] ** 2, x[1])),
        )
        mixture, log_likelihood, *_ = one_step(model, y, particles=2)
        starts = model.prior.from_normal(
            np.reshape(np.meshgrid(*[np.linspace(-8, 8, 161)] * 2), (2, -1))
        )
        ends = np.array(model.dynamics.move(starts, 0, 1))
        weights = stats.multivariate_normal(model.prior.mean, model.prior.cov).pdf(starts.T)
        weights *= (
            stats.norm.pdf(y, np.transpose(model.sensor.measure(ends, 1)), 0.3**0.5).prod(axis=1)
            / weights.sum()
        )
        assert type(mixture) is Gaussian
        gaps = (
            mixture.gaussian.mean - ends @ weights / weights.sum(),
            mixture.gaussian.cov - np.cov(ends, aweights=weights, ddof=0),
            log_likelihood - np.log(weights.sum()),
        )
        return np.array([abs(gap).max() for gap in gaps])

    assert (errors(0.002) < errors(0.004) / 3.5).all() and (errors(0.002) < 1e-4).all()


@pytest.mark.parametrize("rule", range(1, 9))
def test_the_pieces_of_a_split_sum_to_their_parent(rule):
    parent, direction = Gaussian([1, -2], [[2, 0.6], [0.6, 0.5]]), np.array([[0.6], [0.8]])
    whole = Gaussians.copies(Gaussian.standard(2))
    _, pieces, _, log_shares = split(
        rules(0.005), Gaussians.copies(parent), whole, direction, np.array([rule])
    )
    mixture = GaussianMixture.from_log_weights(log_shares, pieces)
    assert np.exp(log_shares).sum() == pytest.approx(1)
    np.testing.assert_allclose(mixture.mean, parent.mean, atol=1e-9)
    np.testing.assert_allclose(mixture.cov, parent.cov, rtol=1e-3)
    points = parent.from_normal(direction * special.ndtri(np.arange(0.5, 2000) / 2000))
    assert abs(np.mean(parent.log_density(points) - mixture.log_density(points))) < 0.005


def test_splitting_about_a_posterior_leaves_the_evidence_right():
    model = Model(Gaussian([2, 1], 1), Sensor(lambda x, t: np.hypot(*x), Gaussian(cov=0.05**2)))
    step, exact = one_step(model, [1.5], 256), exact_posterior(model, [1.5], None)
    assert step.log_likelihood == pytest.approx(exact.log_likelihood[0], abs=0.01)
    np.testing.assert_allclose(step.posterior.mean, exact.mean[0], atol=0.01)


def test_noise_that_is_added_before_a_linear_sensor_is_exact():
    dynamics = Discrete(lambda x, t, dt: x**2, Gaussian(0.3, 2))
    model = Model(Gaussian(1, 0.1), Sensor(lambda x, t: 3 * x + 1, Gaussian(cov=1e-6)), dynamics)
    x = np.linspace(-2, 4, 2001)
    density = stats.norm.pdf(x, 1, 0.1**0.5) @ stats.norm.pdf(7, 3 * (x**2 + 0.3) + 1, 18**0.5)
    step = one_step(model, [7], 1000)
    assert step.log_likelihood == pytest.approx(np.log(density * (x[1] - x[0])), abs=0.005)
    assert (step.posterior.mean, step.posterior.cov) == pytest.approx((2, 1e-6 / 9), rel=1e-4)


def test_steps_that_are_each_nearly_linear_still_bend_the_belief():
    """After a distance d on an unknown heading θ ~ N(0, s²), the position is d (cos θ, sin θ)."""
    drive = Discrete(lambda x, t, dt: (x[0] + dt * np.cos(x[2]), x[1] + dt * np.sin(x[2]), x[2]))
    model = Model(
        Gaussian([0, 0, 0], [0.04, 0.04, 0.36]), Sensor(lambda x, t: x[0], Gaussian(cov=1)), drive
    )
    track = spf.SPFX(particles=256).run(model, np.full(300, np.nan), np.arange(1, 301) / 100, rng=1)
    mean, variance = 3 * np.exp(-0.18), 0.04 + 9 * ((1 + np.exp(-0.72)) / 2 - np.exp(-0.36))
    assert track.estimate[-1, 0] == pytest.approx(mean, abs=0.02)
    assert track.covariance[-1, 0, 0] == pytest.approx(variance, rel=0.15)  # the EKF has 0.04


def test_a_tail_in_which_the_dynamics_blow_up_does_not_swamp_the_variance():
    move = Discrete(lambda x, t, dt: (x[0] + np.exp(20 * x[1] ** 2 - 180), np.exp(x[1] ** 4 / 4)))
    model = Model(Gaussian([0, 0], [1, 0.6]), Sensor(lambda x, t: x[1], Gaussian(cov=0.01)), move)
    track, right = (f.run(model, [1.1], rng=1) for f in (spf.SPFX(), spf.BPF(particles=100_000)))
    assert track.std == pytest.approx(right.std, rel=0.05)


@pytest.mark.parametrize(
    ("noise", "allowed"),
    [
        (stats.t(2), 1e-3),
        (stats.cauchy(), 1e-3),
        (stats.laplace(), 1e-3),
        (stats.gamma(2), 2e-3),
        (stats.uniform(), 5e-3),
    ],
)
def test_a_gaussian_mixture_stands_in_for_a_noise_with_little_loss(noise, allowed):
    (mixture,) = gaussian_mixtures(as_noise(noise, "it"))
    x = noise.ppf(np.arange(0.5, 20_000) / 20_000)
    density = mixture.weights @ stats.norm.pdf(x, mixture.means.T, mixture.factors[0].T)
    assert abs(np.mean(noise.logpdf(x) - np.log(density))) < allowed


def test_bearings_alone_do_not_shrink_the_range():
    """An error of one sign at each step would. The scale of the whole track is all but unseen."""
    scenario, shifts = spf.scenarios.bearings_only(), []
    for run in range(4):
        y = simulate(scenario, run).observations
        few, many = (spf.SPFX(particles=n).run(scenario.model, y, rng=run) for n in (128, 1024))
        shifts.append((few.estimate[-1, 1] - many.estimate[-1, 1]) / many.std[-1, 1])
    assert abs(np.mean(shifts)) < 0.25


def thin_shell(measure=lambda x, t: np.linalg.norm(x)):
    """A sensor that curves in five directions, which is more than splitting can follow."""
    return Model(
        Gaussian(2 * np.eye(6)[0], 1),
        Sensor(measure, Gaussian(cov=1e-8)),
        Discrete(lambda x, t, dt: x, Gaussian(cov=1e-10)),
    )


def counting(make, counts):
    """A property like `Program.values`, which counts the points at which a scalar is evaluated."""

    def counted(program):
        evaluate = make(program)

        def call(points):
            if program.size == 1:
                counts.append(points.shape[1])
            return evaluate(points)

        return call

    return property(counted)


@pytest.mark.parametrize("is_traced", [True, False], ids=["traced", "untraced"])
def test_a_step_keeps_to_its_budget_of_calls(is_traced, monkeypatch):
    """The limit is the manual's, for 256 particles and 6 unknowns.

    A pass has 491 components, or an eighth of that for untraced code. Each takes 34 values in each
    of 11 passes, and one more for the check. Laplace's approximation, which is tried first, takes
    13 Jacobians for each of 16 scouts, and a value for each particle.
    """
    counts = []

    def untraced(x, t):
        counts.append(1)
        return math.hypot(*map(float, x))

    if is_traced:  # every evaluation of traced code goes through one of these two
        for name in "values", "jets":
            monkeypatch.setattr(Program, name, counting(getattr(Program, name).func, counts))
    model = thin_shell() if is_traced else thin_shell(untraced)
    track = spf.SPFX(particles=256).run(model, [2.5], rng=1)
    components, per_jacobian = (491, 1) if is_traced else (61, 1 + 4 * 6)
    limit = components * (11 * 34 + 1) + 13 * 16 * per_jacobian + 256
    assert components * 34 < sum(counts) <= limit
    assert "budget" in track.to_pandas()["flags"].item()


def test_a_step_that_spends_its_budget_is_not_overconfident():
    track = spf.SPFX(particles=256).run(thin_shell(), [2.5], rng=1)
    length = 2.5 * special.ive(3, 5) / special.ive(2, 5)  # the mean of von Mises and Fisher's law
    assert track.covariance[0].trace() > 0.98 * (2.5**2 - length**2)
    assert abs(track.estimate - length * np.eye(6)[0]).max() < 0.2


@pytest.mark.parametrize("name", ["terrain", "volatility", "glint"])
def test_the_reported_particles_give_the_estimate(name):
    scenario, beliefs = getattr(spf.scenarios, name)(), []
    y = simulate(scenario, 0).observations[:8]
    spf.SPFX(particles=200).run(scenario.model, y, scenario.times[:8], rng=1, watch=beliefs.append)
    for belief in beliefs:
        assert len(belief.particles) == 200
        np.testing.assert_allclose(belief.weights @ belief.particles, belief.estimate, atol=1e-9)
        spreads = np.sqrt(belief.weights @ (belief.particles - belief.estimate) ** 2)
        np.testing.assert_allclose(spreads, np.sqrt(belief.covariance.diagonal()), rtol=0.25)


@pytest.mark.parametrize("noise", [stats.uniform(-1, 2), stats.t(3, scale=0.4)], ids=["flat", "t"])
def test_noises_with_too_many_terms_are_merged_and_the_belief_stays_consistent(noise):
    """Thirty states that never meet, so each has the exact posterior of one."""

    def walk(size):
        sensor, dynamics = Sensor(lambda x, t: x, noise), Discrete(lambda x, t, dt: 0.9 * x, noise)
        return Model(noise, sensor, dynamics, names=[f"x{i}" for i in range(size)])

    truth, y = simulate(spf.Scenario(walk(30), np.arange(1, 9)), 0)
    track = spf.SPFX(particles=256).run(walk(30), y, rng=1)
    best = np.hstack(
        [spf.BPF(particles=5000).run(walk(1), column, rng=1).estimate for column in y.T]
    )
    assert np.linalg.norm(track.estimate - truth) < 1.15 * np.linalg.norm(best - truth)
    assert 0.6 < np.mean(((track.estimate - truth) / track.std) ** 2) < 1.4


ROUGH = {
    "a bump between the points of the first fit": (
        Model(
            Gaussian([0, 0], 25),
            Sensor(lambda x, t: np.exp(-np.sum((x - [-4, 3]) ** 2)), Gaussian(cov=0.01)),
            WALK,
        ),
        [0.8, 0.7, 0.8],
    ),
    "the edge of a logarithm": (
        Model(Gaussian(0.5, 1), Sensor(lambda x, t: np.log(x), Gaussian(cov=0.2)), WALK),
        [-2, -3, -1, -2.5, -3],
    ),
}


@pytest.mark.parametrize(("model", "y"), ROUGH.values(), ids=ROUGH)
def test_a_feature_that_the_quadratic_fit_misses_is_found(model, y):
    right, track = (
        f.run(model, y, rng=1) for f in (spf.BPF(particles=500_000), spf.SPFX(particles=256))
    )
    assert abs((track.estimate - right.estimate) / right.std).max() < 0.2
    assert track.std == pytest.approx(right.std, rel=0.2)


@pytest.mark.parametrize("size", [2, 9])
def test_many_moves_without_a_measurement_follow_the_draws(size):
    """Each move is nearly linear, but their second-order terms add up to over half a σ."""

    def move(x, t, dt):
        return [x[0] + 0.02 * (x[1] ** 2 + x[1] * x[-1]), *x[1:]]

    prior, noise = spf.Gaussian(np.zeros(size), 0.1), spf.Gaussian(cov=np.eye(size)[0] * 1e-3)
    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1))
    model = spf.Model(prior, sensor, spf.Discrete(move, noise))
    track = spf.SPFX(particles=256).run(model, np.full(100, np.nan), rng=0)
    mean, variance = (0.4, 0.52) if size == 2 else (0.2, 0.32)  # from the moments of a Gaussian
    assert track.estimate[-1, 0] == pytest.approx(mean, abs=0.02)
    assert track.covariance[-1, 0, 0] == pytest.approx(variance, rel=0.3)
