"""SPF-1 and SPF-2 with automatic domain splitting."""

import numpy as np
import pytest
from references import simulate
from scipy import stats

import spf
from spf.base.flags import Flag
from spf.baselines.exact import exact_posterior
from spf.distributions.normal_draws import antithetic_normals
from spf.filters.scout.splitting.subdomains import MAX_NARROWING, _trapezoidal_rule
from spf.filters.scout.splitting.truncation import Truncation, linear_part

both = pytest.mark.parametrize("kind", [spf.SPF1, spf.SPF2])
pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")


def beliefs_of(filter, model, observations, times=None):
    beliefs = []
    filter.run(model, observations, times, rng=1, watch=beliefs.append)
    return beliefs


def counts_of(beliefs):
    return [belief.density.subdomains.count for belief in beliefs]


@pytest.mark.parametrize("narrowing", range(2, MAX_NARROWING + 1))
def test_the_pieces_of_a_split_sum_to_their_parent(narrowing):
    means, logs = np.transpose(_trapezoidal_rule(narrowing))
    x = np.linspace(-4, 4, 801)
    total = np.exp(logs) @ stats.norm.pdf(x, means[:, None], 1 / narrowing)
    np.testing.assert_allclose(total, stats.norm.pdf(x), rtol=0.05)
    assert np.exp(logs) @ means**2 + 1 / narrowing**2 == pytest.approx(1, abs=1e-3)


@both
def test_on_range_only_the_error_is_under_a_tenth_of_that_of_sis_ukf(kind):
    problem = spf.scenarios.range_only()
    data = problem.model, problem.observations, problem.times
    exact = exact_posterior(*data).mean

    def rmse(filter, runs):
        errors = [filter.run(*data, rng=run).estimate - exact for run in range(runs)]
        return np.sqrt(np.square(errors).sum() / runs)

    assert rmse(kind(splitting=True), 20) < rmse(spf.SISUKF(), 200) / 10


@both
def test_both_inverses_of_a_square_get_their_weights(kind):
    model = spf.Model(spf.Gaussian(0.5, 4), spf.Sensor(lambda x, t: x**2, spf.Gaussian(cov=0.01)))
    x = np.linspace(-3, 3, 60_001)
    joint = stats.norm.pdf(x, 0.5, 2) * stats.norm.pdf(4, x**2, 0.1) * (x[1] - x[0])
    (belief,) = beliefs_of(kind(splitting=True), model, [4.0])
    negative = belief.weights[belief.particles[:, 0] < 0].sum()
    assert negative == pytest.approx(joint[x < 0].sum() / joint.sum(), abs=0.01)
    assert belief.log_likelihood == pytest.approx(np.log(joint.sum()), abs=0.02)


@pytest.mark.parametrize("propagation", ["direct", "taylor"])
@pytest.mark.parametrize("additive", [True, False])
def test_a_prediction_that_bends_is_split_and_survives_a_step_without_data(propagation, additive):
    """x′ = (x₁, x₂ + x₁²) twice, and then x₂ is measured: so x₁ has two modes."""

    def bend(x, t, dt, v=(0, 0)):
        return x[0] + v[0], x[1] + x[0] ** 2 + v[1]

    noise = spf.Gaussian(cov=[0, 0.01])
    dynamics = spf.Discrete(bend, noise, additive=additive)
    sensor = spf.Sensor(lambda x, t: x[1], spf.Gaussian(cov=0.01))
    model = spf.Model(spf.Gaussian([0.2, 0], [1, 0.01]), sensor, dynamics)
    x = np.linspace(-3, 3, 60_001)
    joint = stats.norm.pdf(x, 0.2) * stats.norm.pdf(2, 2 * x**2, 0.2) * (x[1] - x[0])
    filter = spf.SPF2(splitting=True, propagation=propagation, subdomains=64)
    first, last = beliefs_of(filter, model, [np.nan, 2.0])
    assert first.estimate[1] == pytest.approx(1.04, abs=0.02)
    assert last.estimate[0] == pytest.approx(joint @ x / joint.sum(), abs=0.1)
    assert last.weights @ abs(last.particles[:, 0]) == pytest.approx(1, abs=0.03)
    assert last.log_likelihood == pytest.approx(np.log(joint.sum()), abs=0.15)


@pytest.mark.parametrize("limit", [1, 5, 32])
def test_subdomains_are_bounded_and_merge_again_once_the_mirror_image_has_gone(limit):
    problem = spf.scenarios.range_mirror()
    data = problem.model, simulate(problem, 0).observations, problem.times
    counts = counts_of(beliefs_of(spf.SPF2(splitting=True, subdomains=limit), *data))
    assert limit / 2 <= max(counts) <= limit
    assert counts[-1] == 1


def test_a_vague_bearing_does_not_blur_a_sharp_range():
    """The bearing's noise reaches far beyond the belief, to where the inverse map bends."""
    problem = spf.scenarios.reentry()
    data = problem.model, simulate(problem, 0).observations, problem.times
    track, reference = spf.SPF2(splitting=True).run(*data, rng=1), spf.UKF().run(*data)
    assert track.psi.min() > 50
    assert (abs(track.estimate - reference.estimate) < reference.std).all()


@pytest.mark.parametrize(
    ("prior", "move", "mean", "std"),
    [
        (stats.uniform(-1, 2), np.square, 1 / 3, np.sqrt(4 / 45)),
        (stats.expon(), lambda x: np.sqrt(abs(x)), np.sqrt(np.pi) / 2, np.sqrt(1 - np.pi / 4)),
        ([stats.uniform(-1, 2), stats.expon()], np.square, 1 / 3, np.sqrt(4 / 45)),
    ],
)
def test_a_prior_that_is_not_gaussian_keeps_its_shape(prior, move, mean, std):
    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1))
    model = spf.Model(prior, sensor, spf.Discrete(lambda x, t, dt: move(x)))
    track = spf.SPF2(splitting=True).run(model, [np.nan], rng=1)
    assert track.estimate[0, 0] == pytest.approx(mean, abs=0.05 * std)
    assert track.std[0, 0] == pytest.approx(std, rel=0.1)


def test_a_bend_into_a_state_that_was_known_is_split():
    sensor = spf.Sensor(lambda x, t: x[1], spf.Gaussian(cov=0.1))
    bend = spf.Discrete(lambda x, t, dt: (x[0], x[1] + x[0] ** 2))
    track = spf.SPF2(splitting=True).run(
        spf.Model(spf.Gaussian([0, 0], [1, 0]), sensor, bend), [2], rng=1
    )
    x = np.linspace(-3, 3, 6001)
    joint = stats.norm.pdf(x) * stats.norm.pdf(2, x**2, 0.1**0.5) * (x[1] - x[0])
    assert track.std[0, 0] == pytest.approx(np.sqrt(joint @ x**2 / joint.sum()), rel=0.02)
    assert track.log_likelihood[0] == pytest.approx(np.log(joint.sum()), abs=0.05)


@pytest.mark.parametrize("function", [np.square, np.sin])
def test_the_split_is_along_the_state_that_bends(function):
    rng, state, along = np.random.default_rng(0), spf.Gaussian(np.zeros(4), 1), []
    for _ in range(50):
        normals = antithetic_normals(4, 100, rng)
        linear = linear_part(function(normals[:1]), normals)
        along.append(Truncation.of(linear, state, normals, spf.Gaussian(0, 1)).axis()[0])
    assert np.median(np.abs(along)) > 0.9


def test_the_far_side_of_a_ring_is_kept():
    """It has little of the posterior, and the next ranges may show that the target is there."""
    prior, sensor = spf.Gaussian([1000, 0], [1e6, 2.25e6]), lambda x, t: np.hypot(*x)
    model = spf.Model(prior, spf.Sensor(sensor, spf.Gaussian(cov=100)))
    angles = np.linspace(-np.pi, np.pi, 3600, endpoint=False)
    ring = np.exp(prior.log_density(1800 * np.array([np.cos(angles), np.sin(angles)])))
    (belief,) = beliefs_of(spf.SPF2(splitting=True), model, [1800.0])
    far = belief.weights[belief.particles[:, 0] < -1500].sum()
    assert far == pytest.approx(ring[np.cos(angles) < -1500 / 1800].sum() / ring.sum(), rel=0.5)


def test_a_linear_model_is_never_split():
    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1))
    dynamics = spf.Discrete(lambda x, t, dt: (x[0] + x[1], x[1]), spf.Gaussian(cov=[1, 1]))
    model = spf.Model(spf.Gaussian([0, 0], 9), sensor, dynamics)
    assert counts_of(beliefs_of(spf.SPF2(splitting=True), model, [1, np.nan, 2])) == [1, 1, 1]


def test_a_step_that_runs_out_of_subdomains_is_flagged():
    problem = spf.scenarios.range_mirror()
    (belief,) = beliefs_of(spf.SPF2(splitting=True, subdomains=2), problem.model, [1500.0], [10])
    assert Flag.BUDGET in belief.flags


@both
@pytest.mark.parametrize("particles", [1, 2, 7, 101])
def test_any_number_of_particles_is_shared_out(kind, particles):
    problem = spf.scenarios.range_only()
    (belief,) = beliefs_of(kind(splitting=True, particles=particles), problem.model, [0.1])
    assert len(belief.particles) == particles


def test_subdomains_of_an_angle_keep_modes_on_either_side_of_the_cut():
    sensor = spf.Sensor(lambda x, t: np.cos(x[0]), spf.Gaussian(cov=1e-4))
    turn = spf.Discrete(lambda x, t, dt: x + 0.0, spf.Gaussian(cov=1e-4))
    model = spf.Model(spf.Gaussian(np.pi, 0.25), sensor, turn, angles=[0])
    for belief in beliefs_of(spf.SPF2(splitting=True), model, [np.cos(np.pi - 0.5)] * 3):
        assert belief.weights @ (np.sin(belief.particles[:, 0]) > 0) == pytest.approx(0.5, abs=0.05)


def test_settings_that_splitting_replaces_are_refused():
    with pytest.raises(ValueError, match="with `splitting`, `branches` must be False"):
        spf.SPF2(splitting=True, branches=True)


@pytest.mark.long
@both
@pytest.mark.parametrize("name", ["wide_orbit", "range_mirror"])
def test_at_most_one_run_in_twenty_more_is_lost_than_by_spfx(kind, name):
    problem = getattr(spf.scenarios, name)()
    size, runs = len(problem.groups["position"].states), [simulate(problem, k) for k in range(20)]

    def last_errors(filter):
        tracks = [filter.run(problem.model, run.observations, problem.times, 1) for run in runs]
        errors = [t.estimate[-1] - run.truth[-1] for t, run in zip(tracks, runs, strict=True)]
        return np.linalg.norm(np.array(errors)[:, :size], axis=1)

    ours, best = last_errors(kind(splitting=True)), last_errors(spf.SPFX())
    limit = 10 * np.median(best)
    assert (ours > limit).sum() <= (best > limit).sum() + 1
