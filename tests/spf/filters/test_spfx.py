"""SPF-X against the Monte Carlo floor: the error of as many independent posterior draws."""

import tracemalloc

import hard_problems
import numpy as np
import pytest
from references import simulate
from scipy import stats

import spf
from spf.baselines.exact import exact_posterior
from spf.filters.spfx.importance.local_proposals import LocalProposals
from spf.filters.spfx.importance.mixture_proposal import MixtureProposal
from spf.filters.spfx.scouts import send_scouts
from spf.filters.spfx.window import Window

# One problem for each way of sampling, with a reference that is quick to compute.
QUICK = [
    "two beacons",  # two modes
    "behind the sensor",  # an angle that wraps
    "faint second mode",
    "whole ring",  # sheared proposals
    "cross",  # adaptation
    "uniform",  # refitting at an edge
    "cauchy outlier",
    "stays curved",  # a window of several measurements
    "shell in 4 states, σ = 1e-06",
    "singular process noise",  # a mixture that splits
    "dead reckoning",  # a nonlinear move, and steps without a measurement
    "skewed process noise",
]


@pytest.mark.parametrize("name", QUICK)
def test_a_few_runs_are_below_the_floor(name):
    check_against_the_floor(name, runs=4, reference_particles=200_000)


@pytest.mark.parametrize("name", hard_problems.ALL)
@pytest.mark.long
def test_many_runs_are_below_the_floor(name):
    runs = 40 if name in hard_problems.TARGETS else 6
    check_against_the_floor(name, runs, reference_particles=2_000_000)


def check_against_the_floor(name, runs, reference_particles):
    problem, is_target = hard_problems.ALL[name], name in hard_problems.TARGETS
    reference = hard_problems.reference(name, problem, reference_particles)
    tracks, ratios = hard_problems.score(problem, reference, runs)
    evidence_errors = np.abs([t.log_likelihood.sum() - reference.log_evidence for t in tracks])
    assert ratios.max() < (0.2 if is_target else 1)
    assert evidence_errors.mean() < 0.03
    if is_target:
        assert np.mean([track.psi for track in tracks]) > 85
        assert evidence_errors.max() < 0.01


def test_heavy_tails_on_the_move_are_below_the_floor():
    sensor = spf.Sensor(lambda x, t: x, stats.t(2, scale=0.2))
    walk = spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=0.1))
    problem = spf.Model(spf.Gaussian(0, 1), sensor, walk), [0.1, 0.3, 3.5, 0.4]
    mean, covariance, log_likelihood = exact_posterior(*problem, None)
    reference = hard_problems.Reference(mean, covariance[:, 0, 0], log_likelihood.sum())
    tracks, ratios = hard_problems.score(problem, reference, runs=2)
    assert ratios.max() < 1
    assert tracks[0].log_likelihood.sum() == pytest.approx(reference.log_evidence, abs=0.03)


def test_the_sheared_proposal_density_is_exact():
    """E_q[g / q] = 1 for any density g. Here g is the posterior, known from quadrature."""
    model, observations = hard_problems.STATIC["whole ring"]
    rng = np.random.default_rng(0)
    window = Window(model.prior).extended(model.measurement(observations[0], 1.0))
    proposal = MixtureProposal.fit(
        LocalProposals.at_scouts(send_scouts(window, 64, rng), window), 64
    )
    assert proposal.local.pseudo_inverses.any()
    u, log_proposal = proposal.draw(100_000, rng)
    evidence = np.exp(window.evaluate(u)[1] - log_proposal).mean()
    exact = exact_posterior(model, observations, None).log_likelihood[0]
    assert np.log(evidence) == pytest.approx(exact, abs=5e-4)


def test_fifty_particles_follow_the_bimodal_posterior():
    scenario, squares = spf.scenarios.bimodal(), []
    for run in range(3):
        observations = simulate(scenario, run).observations
        track = spf.SPFX(particles=50).run(scenario.model, observations, rng=run)
        squares.append(
            (track.estimate - exact_posterior(scenario.model, observations, None).mean) ** 2
        )
    assert np.sqrt(np.mean(squares)) < 0.7


def test_a_sensor_that_turns_sharp_finds_both_modes_of_a_wide_prediction():
    loose = spf.scenarios.bimodal().model
    sensor = spf.Sensor(loose.sensor.measure, lambda t: spf.Gaussian(cov=1e-6 if t == 9 else 1))
    model = spf.Model(loose.prior, sensor, loose.dynamics)
    y = simulate(spf.Scenario(model, np.arange(1, 10)), 0).observations
    track = spf.SPFX().run(model, y, rng=1)
    assert not track.fallback.any()
    right = spf.BPF(particles=2_000_000).run(model, y, rng=1)
    assert abs((track.estimate - right.estimate) / right.std).max() < 0.15


def test_the_orbit_is_known_as_well_as_it_can_be():
    scenario = spf.scenarios.orbit()
    truth, observations = simulate(scenario, 0)
    track = spf.SPFX(particles=256).run(scenario.model, observations, scenario.times, rng=1)
    assert np.linalg.norm(track.std[-1, :3]) < 0.033
    assert (abs(track.estimate - truth) < 4 * track.std).all()


def test_scouts_that_find_nothing_leave_a_flagged_safe_proposal():
    """This sensor has a value everywhere, and a derivative that overflows everywhere."""
    sensor = spf.Sensor(
        lambda x, t: x[0] + np.sin(1e200 * np.sin(1e200 * x[0])) / 1e100, spf.Gaussian(cov=1)
    )
    track = spf.SPFX().run(spf.Model(spf.Gaussian(0, 1), sensor), [1.0], rng=1)
    assert track.fallback[0]
    assert (track.estimate[0, 0], track.covariance[0, 0, 0]) == pytest.approx((0.5, 0.5), abs=0.01)


SQUARE = {
    "sensor": spf.Sensor(lambda x, t: x**2, spf.Gaussian(cov=0.01)),
    "likelihood": spf.Likelihood(lambda y, x, t: -((y[0] - x[0] ** 2) ** 2) / 0.02),
}


@pytest.mark.parametrize("sensor", SQUARE.values(), ids=SQUARE)
@pytest.mark.parametrize("drift", [None, 1e-8])
def test_two_modes_are_kept_for_good(sensor, drift):
    dynamics = drift and spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=drift))
    track = spf.SPFX().run(spf.Model(spf.Gaussian(1, 1), sensor, dynamics), np.ones(60), rng=1)
    assert track.estimate[-1, 0] == pytest.approx(np.tanh(1), abs=0.02)
    assert not track.fallback.any()


def test_forty_states_take_little_memory_and_no_flag():
    scenario = spf.scenarios.lorenz96_40()
    truth, y = (part[:6] for part in simulate(scenario, 0))
    tracemalloc.start()
    track = spf.SPFX(particles=256).run(scenario.model, y, scenario.times[:6], rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rival = spf.ETKF(particles=2000).run(scenario.model, y, scenario.times[:6], rng=0)
    assert peak < 100e6
    assert not track.flags.any()
    assert track.std[-1] == pytest.approx(rival.std[-1], rel=0.15)
    assert np.linalg.norm(track.estimate - truth) < 1.05 * np.linalg.norm(rival.estimate - truth)


def test_looking_at_the_particles_does_not_change_the_run():
    scenario = spf.scenarios.terrain()
    problem = scenario.model, simulate(scenario, 0).observations[:8], scenario.times[:8]
    plain = spf.SPFX(particles=64).run(*problem, rng=1)
    watched = spf.SPFX(particles=64).run(*problem, rng=1, watch=lambda belief: belief.particles)
    np.testing.assert_array_equal(plain.estimate, watched.estimate)
