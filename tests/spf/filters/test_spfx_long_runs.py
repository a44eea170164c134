"""SPF-X over hundreds of steps with little or no process noise, and after a jump of the truth."""

import numpy as np
import pytest
from references import kalman, simulate
from scipy import stats

import spf
from spf import Discrete, Gaussian, Likelihood, Model, Sensor
from spf.base.flags import Flag

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

SPFX = spf.SPFX(particles=256)
PUBLISHED = {
    "lorenz63_sakov": 0.27,
    "lorenz96_bocquet": 0.28,
    "lorenz96_sakov": 0.18,
    "lorenz96_sparse": 0.46,
}


def score_and_spread(scenario, track, truth, steps):
    """The mean over the steps of the RMS error in the first group of states, and of its σ."""
    rows = [scenario.model.names.index(s) for s in next(iter(scenario.groups.values())).states]
    parts = track.estimate - truth, track.std
    return [np.sqrt(np.square(part[steps][:, rows]).mean(axis=1)).mean() for part in parts]


def run(filter, scenario, seed, steps=None):
    truth, y = (part[:steps] for part in simulate(scenario, seed))
    track = filter.run(scenario.model, y, scenario.times[:steps], rng=seed)
    return track, *score_and_spread(scenario, track, truth, slice(len(y) // 3, None))


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("lorenz63_sakov", 150),
        ("lorenz96_bocquet", 200),
        ("lorenz96_sparse", 24),
        ("odometry_circle", 1200),
        ("unknown_constants", 200),
        ("long_bearings", 400),
    ],
)
def test_the_start_of_a_long_run_is_sound_and_hardly_flagged(name, steps):
    track, score, spread = run(SPFX, getattr(spf.scenarios, name)(), 0, steps)
    assert score < 2 * spread
    assert score < 1.3 * PUBLISHED.get(name, np.inf)
    assert np.mean(track.flags != 0) < 0.05


@pytest.mark.parametrize(
    "name", [*PUBLISHED, "odometry_circle", "unknown_constants", "long_bearings"]
)
@pytest.mark.long
def test_long_runs_reach_the_published_score_or_else_a_regularised_filters(name):
    scenario, seeds = getattr(spf.scenarios, name)(), range(8)
    tracks, scores, spreads = zip(*(run(SPFX, scenario, seed) for seed in seeds), strict=True)
    rival = spf.RPF(particles=4000)
    target = PUBLISHED.get(name) or np.mean([run(rival, scenario, seed)[1] for seed in seeds])
    assert np.mean(scores) < 1.1 * target
    assert (np.array(scores) < 3 * np.array(spreads)).all()
    assert all(np.mean(track.flags != 0) < 0.05 for track in tracks)


def with_a_jump(scenario, jump, before, after):
    """The truth and the data, with `jump` added to the state after the step `before`."""
    model, times, rng = scenario.model, scenario.times[: before + after], np.random.default_rng(1)
    truth, y = (part[: len(times)].copy() for part in simulate(scenario, 0))
    state = (truth[before - 1] + jump)[:, None]
    for k in range(before, len(times)):
        state = model.transition(times[k - 1], times[k], state[:, 0]).sample(state, rng)
        truth[k] = state[:, 0]
        if measurement := model.measurement(y[k], times[k]):
            y[k] = (measurement.function(state) + measurement.noise.sample(1, rng))[:, 0]
    return truth, y, times


@pytest.mark.parametrize(
    ("name", "jump", "stride", "steady"),
    [
        ("lorenz63_sakov", [8, -6, 5], 1, 0.27),
        ("lorenz96_sakov", 5 * np.cos(np.arange(40) ** 2), 1, 0.18),
        ("lorenz96_bocquet", 5 * np.cos(np.arange(10) ** 2), 1, 0.28),
        ("odometry_circle", [8, -6, 1], 100, 0.3),
    ],
)
def test_a_jump_is_flagged_and_the_track_is_found_within_twenty_measurements(
    name, jump, stride, steady
):
    scenario, before = getattr(spf.scenarios, name)(), 10 if stride > 1 else 40
    truth, y, times = with_a_jump(scenario, np.array(jump), before * stride, 24 * stride)
    track = SPFX.run(scenario.model, y, times, rng=1)
    is_lost = track.flags & Flag.DIVERGED != 0
    assert is_lost.any() and not is_lost[: before * stride].any()
    score, spread = score_and_spread(scenario, track, truth, slice((before + 19) * stride, None))
    assert score < 2 * spread and score < 3 * steady


def level_with_a_jump():
    truth = np.repeat([0.0, 10.0], 40)
    y = truth + np.random.default_rng(0).normal(0, 0.5, 80)
    walk = Discrete(lambda x, t, dt: x, Gaussian(cov=1e-6))
    return Model(Gaussian(0, 1), Sensor(lambda x, t: x, Gaussian(cov=0.25)), walk), y, truth


def test_the_smoother_does_not_reach_back_across_a_jump():
    model, y, truth = level_with_a_jump()
    track = SPFX.smooth(model, y, rng=1)
    is_lost = track.flags & Flag.SMOOTHING != 0
    assert is_lost[40:43].all() and is_lost.sum() < 8
    assert abs(track.estimate[:, 0] - truth)[~is_lost].max() < 0.3


def test_a_fit_sees_the_models_own_likelihood_with_no_recovery():
    model, y, _ = level_with_a_jump()
    one, times = np.eye(1), np.arange(1, 81)
    logs = kalman(
        [0.0], one, lambda dt: one, lambda dt: 1e-6 * one, one, one / 4, y[:, None], times
    )[2]
    found = SPFX._as_modelled().run(model, y, rng=1).log_likelihood
    np.testing.assert_allclose(found, logs)


def test_a_constant_under_a_likelihood_keeps_its_posterior_for_hundreds_of_steps():
    """A Poisson rate with a gamma prior has a gamma posterior."""
    counts = np.random.default_rng(0).poisson(7, 300)
    poisson = Likelihood(lambda y, x, t: y[0] * np.log(x[0]) - x[0])
    track = SPFX.run(Model(stats.gamma(2, scale=2), poisson), counts, rng=1)
    right = stats.gamma(2 + counts.sum(), scale=1 / (0.5 + len(counts)))
    assert track.estimate[-1, 0] == pytest.approx(right.mean(), abs=0.1 * right.std())
    assert track.std[-1, 0] == pytest.approx(right.std(), rel=0.1)


def test_a_faint_diffusion_is_taken_as_a_gaussian_noise(monkeypatch):
    monkeypatch.setattr(spf.models.diffusion, "choose_splitting", None)  # no path is simulated
    swing = spf.Continuous(lambda x, t: (x[1], -np.sin(x[0])), diffusion=[0, 1e-8])
    quiet = spf.Continuous(swing.rate)
    prior, sensor = Gaussian([1.5, 0], 0.2), Sensor(lambda x, t: x[0], Gaussian(cov=0.1))
    faint, none = (SPFX.run(Model(prior, sensor, d), [1, 0, -1], rng=1) for d in (swing, quiet))
    np.testing.assert_allclose(faint.estimate, none.estimate, atol=0.01)


def test_a_regime_takes_the_same_calls_at_every_step_and_matches_the_forward_recursion():
    calls, y = [], np.random.default_rng(3).normal(np.repeat([0, 1.5, 0], 15))

    def switch(x, t, dt, rng):
        calls.append(x.shape[1])
        return np.where(rng.random(x.shape) < 0.1, 1 - x, x)

    sensor = Sensor(lambda x, t: 1.5 * x[0], Gaussian(cov=1))
    model = Model(stats.bernoulli(0.5), sensor, spf.Simulator(switch, batched=True))
    track, chances = SPFX.run(model, y, rng=1), np.full(2, 0.5)
    for estimate, value in zip(track.estimate[:, 0], y, strict=True):
        chances = chances @ [[0.9, 0.1], [0.1, 0.9]] * stats.norm.pdf(value, [0, 1.5])
        chances /= chances.sum()
        assert estimate == pytest.approx(chances[1], abs=0.05)
    assert sum(calls) < 34 * 256 * len(y)
