"""SPF-X against the floor: the error of as many independent draws from the true posterior."""

import tracemalloc

import hard_problems
import numpy as np
import pytest
from references import simulate

import spf
from spf.baselines.exact import exact_posterior
from spf.filters.spfx.local_proposals import Patches
from spf.filters.spfx.mixture_proposal import PatchMixture
from spf.filters.spfx.scouts import send_scouts
from spf.filters.spfx.window import Window


@pytest.mark.parametrize("name", hard_problems.ALL)
@pytest.mark.long
def test_below_the_floor(name):
    problem, is_target = hard_problems.ALL[name], name in hard_problems.TARGETS
    reference = hard_problems.reference(name, problem)
    tracks, ratios = hard_problems.score(problem, reference, runs=40 if is_target else 6)
    evidence_errors = np.abs([t.log_likelihood.sum() - reference.log_evidence for t in tracks])
    assert ratios.max() < (0.2 if is_target else 1)
    assert evidence_errors.mean() < 0.03
    if is_target:
        assert np.mean([track.psi for track in tracks]) > 85
        assert evidence_errors.max() < 0.01


def test_the_bent_proposal_density_is_exact():
    """E_q[g / q] = 1 for any density g. Here g is the posterior, known from quadrature."""
    model, observations = hard_problems.STATIC["whole ring"]
    rng = np.random.default_rng(0)
    window = Window(model.prior).extended(None, model.measurement(observations[0], 1.0))
    mixture = PatchMixture.fit(Patches.around(send_scouts(window, 64, rng), window), most=64)
    assert mixture.patches.correctors.any()
    u, log_proposal = mixture.draw(100_000, rng)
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


def test_blind_draws_take_over_where_they_are_the_cheaper_and_hand_back_when_they_fail():
    loose = spf.scenarios.bimodal().model
    sensor = spf.Sensor(loose.sensor.measure, lambda t: spf.Gaussian(cov=1e-6 if t == 9 else 1))
    model = spf.Model(loose.prior, sensor, loose.dynamics)
    y = simulate(spf.Scenario(model, np.arange(1, 10)), 0).observations
    track, right = (f.run(model, y, rng=1) for f in (spf.SPFX(), spf.BPF(particles=2_000_000)))
    assert not track.scouted[7] and track.scouted[8] and not track.fallback.any()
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


def test_two_modes_are_kept_for_good_or_their_refit_is_flagged():
    sensor = spf.Sensor(lambda x, t: x**2, spf.Gaussian(cov=0.01))
    likelihood = spf.Likelihood(lambda y, x, t: -((y[0] - x[0] ** 2) ** 2) / 0.02)
    drift = spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=1e-8))
    banked, windowed = (
        spf.SPFX().run(spf.Model(spf.Gaussian(1, 1), given, drift), np.ones(steps), rng=1)
        for given, steps in [(sensor, 60), (likelihood, 13)]
    )
    for track in banked, windowed:
        assert track.estimate[-1, 0] == pytest.approx(np.tanh(1), abs=0.02)
    assert not banked.fallback.any()
    assert windowed.fallback.tolist() == [False] * 12 + [True]


def test_forty_states_stay_within_the_budget_and_say_so():
    scenario = spf.scenarios.lorenz96_40()
    truth, y = (part[:6] for part in simulate(scenario, 0))
    tracemalloc.start()
    track = spf.SPFX(particles=256).run(scenario.model, y, scenario.times[:6], rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rival = spf.ETKF(particles=2000).run(scenario.model, y, scenario.times[:6], rng=0)
    assert peak < 100e6
    assert "budget" in track.to_pandas()["flags"].tolist()
    assert track.std[-1] == pytest.approx(rival.std[-1], rel=0.15)
    assert np.linalg.norm(track.estimate - truth) < 1.05 * np.linalg.norm(rival.estimate - truth)
