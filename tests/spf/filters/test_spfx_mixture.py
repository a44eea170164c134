"""The parts of SPF-X's Gaussian mixture filter, each against quadrature or a formula."""

import math

import numpy as np
import pytest
from references import simulate
from scipy import special, stats

import spf
from spf import Discrete, Gaussian, Model, Sensor
from spf.baselines.exact import exact_posterior
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.distributions.noise import as_noise
from spf.filters.spfx.mixture.adaptive_mixture import AdaptiveMixture
from spf.filters.spfx.mixture.step import mixture_step
from spf.filters.spfx.step import StepInputs
from spf.tracing.program import Program

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

WALK = Discrete(lambda x, t, dt: x, Gaussian(cov=0.02))


def one_step(model, y, particles, seed=0):
    transition, measurement = model.transition(0, 1, model.prior.mean), model.measurement(y, 1)
    rng = np.random.default_rng(seed)
    step = StepInputs(transition, measurement, (), particles, rng)
    return mixture_step(AdaptiveMixture.of(model.prior), step)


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
        assert mixture.count == 1
        gaps = (
            mixture.gaussian.mean - ends @ weights / weights.sum(),
            mixture.gaussian.cov - np.cov(ends, aweights=weights, ddof=0),
            log_likelihood - np.log(weights.sum()),
        )
        return np.array([abs(gap).max() for gap in gaps])

    assert (errors(0.002) < errors(0.004) / 3.5).all() and (errors(0.002) < 1e-4).all()


def test_splitting_leaves_the_evidence_unbiased():
    model = Model(Gaussian([2, 1], 1), Sensor(lambda x, t: np.hypot(*x), Gaussian(cov=0.05**2)))
    steps = [one_step(model, [1.5], 64, seed) for seed in range(40)]
    ratios = np.exp(
        [step.log_likelihood for step in steps] - exact_posterior(model, [1.5], None).log_likelihood
    )
    assert steps[0].posterior.count > 1000
    assert ratios.mean() == pytest.approx(1, abs=0.01)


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

    The mixture has 983 components, or an eighth of that for untraced code. Each takes 43 values
    in each of twice 8 iterations, and 4 more for the checks. The Laplace approximation, which is
    tried first, takes 7 Jacobians for each of 16 scouts, and 2 values for each particle.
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
    components, per_jacobian = (983, 1) if is_traced else (122, 1 + 4 * 6)
    limit = components * (2 * 8 * 43 + 4) + 7 * 16 * per_jacobian + 2 * 256
    assert components * 43 < sum(counts) <= limit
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
    assert set(track.to_pandas()["flags"]) == {"budget"}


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
