"""A step's Ψ, its scouts and its flags say what the step did."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from references import build, every_filter
from scipy import stats

import spf
from spf.base.flags import Flag
from spf.filters.spfx import scouts

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

G = spf.Gaussian


def walk(noise=None, process_variance=0.1):
    sensor = spf.Sensor(lambda x, t: x, noise or G(cov=1.0))
    return spf.Model(G(0, 1), sensor, spf.Discrete(lambda x, t, dt: x, G(cov=process_variance)))


def drawn(scenario, run=0):
    return scenario.realize(*np.random.default_rng(run).spawn(3))


@pytest.mark.parametrize("name", ["glint", "terrain", "projectile", "counts", "range_only"])
def test_spfx_claims_scouts_only_where_they_went(name, monkeypatch):
    went, solve, steps = set(), scouts.solve_least_squares, []
    monkeypatch.setattr(scouts, "solve_least_squares", lambda *a: went.add(len(steps)) or solve(*a))
    scenario = getattr(spf.scenarios, name)()
    problem = scenario.model, drawn(scenario).observations, scenario.times
    track = spf.SPFX(particles=128).run(*problem, rng=1, watch=steps.append)
    assert {*np.flatnonzero(track.scouted)} <= went
    assert track.scouted.all() == (name in ("projectile", "range_only"))


def test_spfx_gives_the_psi_of_its_bootstrap_proposal_and_not_of_the_particles_it_returns():
    """For a N(0, s²) prediction and y = 0, Ψ is √(1 + 2s²) / (1 + s²)."""
    move = spf.Simulator(lambda x, t, dt, rng: rng.normal(x, 3**0.5), batched=True)
    track = spf.SPFX().run(spf.Model(G(0, 1), walk().sensor, move), [0.0], rng=1)
    assert track.psi[0] == pytest.approx(100 * 3 / 5, abs=2)


@pytest.mark.parametrize("name", ["EnKF", "ETKF", "EKF"])
def test_a_filter_without_weights_has_no_psi(name):
    assert np.isnan(build(name).start(walk(), np.random.default_rng(1)).psi)
    track = build(name).run(walk(), [np.nan, 0.3, np.nan, np.nan, 0.1], [0, 1, 1, 2, 3], rng=1)
    assert np.isnan(track.psi).all()


@pytest.mark.parametrize("name", ["EnGMF", "TPF"])
def test_psi_is_taken_before_an_update_resamples(name):
    assert 1 < build(name).run(walk(G(cov=1e-4)), [0.3], rng=1).psi[0] < 51


@every_filter
def test_every_filter_flags_a_track_that_it_has_lost_and_warns_once(name):
    data = np.r_[np.zeros(5), 7 * (-1.0) ** np.arange(8), np.zeros(20)]
    with warnings.catch_warnings(record=True, action="always") as heard:
        track = build(name, 300).run(walk(), data, rng=1)
    diverged = track.flags & Flag.DIVERGED > 0
    assert not diverged[:9].any() and diverged[9:13].all() and not diverged[-1]
    assert sum("track is lost" in str(each.message) for each in heard) == 1


@dataclass(frozen=True, kw_only=True)
class Wrapper(spf.Filter):
    def step(self, model, belief, observation, time, rng):
        return spf.Belief(time, G(0, 1), nis=observation[0] ** 2 / 2)


def test_a_filter_with_its_own_step_is_tested_too():
    with pytest.warns(spf.FilterWarning, match="step 5: .*lost") as heard:
        assert Wrapper().run(walk(), np.full(9, 8.0)).flags[-1] == Flag.DIVERGED
    assert len(heard) == 1


def test_an_ekf_that_loses_a_chaotic_track_says_so():
    scenario, found = spf.scenarios.lorenz63(), []
    for run in range(30):
        truth, data = drawn(scenario, run)
        try:
            track = spf.EKF().run(scenario.model, data, scenario.times)
        except spf.FilterError:  # which says so too
            continue
        if np.median(abs(track.estimate - truth) / track.std) > 3:
            found.append((track.flags & Flag.DIVERGED).any())
    assert len(found) >= 10 and np.mean(found) >= 0.9


@pytest.mark.parametrize(
    ("filter", "noise"),
    [
        (spf.EKF(), G(cov=1.0)),
        (spf.EKF(), spf.Mixture([0.9, 0.1], [G(cov=0.01), G(cov=25.0)])),
        (spf.BPF(particles=300), G(cov=1.0)),
        (spf.BPF(particles=300), stats.cauchy()),
    ],
)
def test_a_long_sound_run_is_never_called_lost(filter, noise):
    _, data = drawn(spf.Scenario(model := walk(noise), np.arange(1, 2001)))
    assert not (filter.run(model, data, rng=1).flags & (Flag.DIVERGED | Flag.COLLAPSED)).any()


@pytest.mark.parametrize("name", ["BPF", "APF", "SQMC", "PFPF", "TPF"])
@pytest.mark.parametrize(("process_variance", "has_thinned"), [(1e-7, True), (1e-2, False)])
def test_particles_that_thin_to_the_copies_of_a_few_are_flagged(
    name, process_variance, has_thinned
):
    coasting = spf.Discrete(lambda x, t, dt: (x[0] + dt * x[1], x[1]), G(cov=process_variance))
    model = spf.Model(G([0, 1], [4, 1]), spf.Sensor(lambda x, t: x[0], G(cov=0.25)), coasting)
    _, data = drawn(spf.Scenario(model, np.arange(1, 101)))
    assert (build(name).run(model, data, rng=1).flags & Flag.COLLAPSED).any() == has_thinned


@pytest.mark.parametrize("filter", [spf.UKF(), spf.BPF(particles=300)], ids=type)
def test_a_burst_of_volatility_is_not_a_lost_track(filter):
    """The noise's scale is e^(x/2) for x ~ N(0, 9), so these are about 2σ events."""
    sensor = spf.Sensor(lambda x, t: 0.0, G(cov=1), scale=lambda x, t: np.exp(x[0] / 2))
    model = spf.Model(G(0, 9), sensor, spf.Discrete(lambda x, t, dt: 0 * x, G(cov=9)))
    track = filter.run(model, np.full(12, 30.0), rng=1)
    assert np.median(track.nis) > 8 and not (track.flags & Flag.DIVERGED).any()


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "filter"),
    [
        *((name, spf.UKF()) for name in ("projectile", "coordinated_turn", "volatility")),
        *((name, spf.BPF()) for name in ("bimodal", "volatility")),
        *((name, spf.SPFX(particles=128)) for name in ("glint", "projectile")),
    ],
)
def test_under_one_sound_run_in_a_hundred_is_called_lost(name, filter):
    scenario, alarms = getattr(spf.scenarios, name)(), 0
    for run in range(300):
        track = filter.run(scenario.model, drawn(scenario, run).observations, scenario.times, run)
        alarms += (track.flags & Flag.DIVERGED).any()
    assert alarms < 3
