"""A gate gives the result of the data without their outliers, and never locks a filter out."""

import pickle

import numpy as np
import pytest
from scipy import stats

import spf
from spf.base.flags import Flag

STEPS = 30
pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")


def cart(gate=0.9999, spread=1.0, control_input=lambda: 0.0):
    return spf.Model(
        prior=spf.Gaussian([0, 1], spread**2),
        dynamics=spf.Discrete(
            lambda x, t, dt: (x[0] + dt * x[1] + control_input(), x[1]), spf.Gaussian(cov=1e-4)
        ),
        sensor=spf.Sensor(lambda x, t: (x[0], 2 * x[0]), spf.Gaussian(cov=0.01), gate=gate),
    )


def measurements():
    exact = np.arange(1.0, STEPS + 1)[:, None] * [1, 2]
    return exact + np.random.default_rng(0).normal(0, 0.1, exact.shape)


def spoilt(clean, places, by):
    """The data with outliers at these places, and with blanks there."""
    wrong, blank = clean.copy(), clean.copy()
    for place in places:
        wrong[place] += by
        blank[place] = np.nan
    return wrong, blank


@pytest.mark.parametrize("filter", [spf.EKF(), spf.IEKF(), spf.UKF(), spf.SPFX(particles=64)])
@pytest.mark.parametrize("places", [[(9, 0)], [(9, 0), (9, 1)], [(9, 1), (10, 1), (11, 1)]])
def test_outliers_count_as_blanks(filter, places):
    wrong, blank = spoilt(measurements(), places, 50)
    for method in "run", "smooth":
        track = getattr(filter, method)(cart(), wrong, rng=1)
        right = getattr(spf.EKF(), method)(cart(None), blank)
        np.testing.assert_allclose(track.estimate, right.estimate, atol=1e-6)
        np.testing.assert_array_equal(track.rejected, np.isnan(blank))
        np.testing.assert_array_equal(track.flags, Flag.REJECTED * np.isnan(blank).any(axis=1))
    assert track.innovation[places[0]] == pytest.approx(50, abs=1)


def test_a_bootstrap_filter_survives_a_measurement_that_no_particle_explains():
    sensor = spf.Sensor(lambda x, t: x, stats.uniform(-1, 2), gate=0.999)
    track = spf.BPF().run(spf.Model(spf.Gaussian(0, 1), sensor), [0.1, 80, -0.1], rng=1)
    assert track.rejected[:, 0].tolist() == [False, True, False]
    assert track.estimate[-1, 0] == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("step", [0, 1])
@pytest.mark.parametrize("filter", [spf.EKF(), spf.IEKF()])
def test_an_outlier_that_passed_a_wide_prediction_is_found_in_hindsight(filter, step):
    clean = measurements()
    clean[:, 1] = np.nan
    wrong, blank = spoilt(clean, [(step, 0)], 30)
    track, right = filter.smooth(cart(spread=100), wrong), filter.smooth(cart(None, 100), blank)
    np.testing.assert_allclose(track.estimate, right.estimate, atol=1e-6)
    assert np.argwhere(track.rejected).tolist() == [[step, 0]]


@pytest.mark.parametrize(
    "places",
    [
        [(0, 0), (1, 0), (2, 0)],  # which agree with each other
        [(0, 0), (0, 1)],
        [(step, 0) for step in range(9, 17)],  # which outlast the patience
    ],
)
def test_a_run_of_outliers_is_found_in_hindsight(places):
    clean = measurements()
    if all(component == 0 for _, component in places):
        clean[:, 1] = np.nan
    wrong, blank = spoilt(clean, places, 30)
    track = spf.EKF().smooth(cart(spread=100), wrong)
    right = spf.EKF().smooth(cart(None, 100), blank)
    np.testing.assert_allclose(track.estimate, right.estimate, atol=1e-6)
    np.testing.assert_array_equal(track.rejected, wrong > clean)


def test_a_sensor_that_missed_a_jump_does_not_lock_out_the_one_that_saw_it():
    sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=[0.01, 1e-4]), gate=0.9999)
    model = spf.Model(cart().prior, sensor, cart().dynamics)
    data = np.c_[np.arange(1.0, 201) + 20 * (np.arange(200) >= 20), np.ones(200)]
    data[::2, 0] = data[1::2, 1] = np.nan
    assert spf.EKF().run(model, data).estimate[-1] == pytest.approx([220, 1], abs=0.01)


def test_hindsight_uses_each_steps_own_control_and_survives_pickling():
    control, inputs = np.zeros(1), np.random.default_rng(1).normal(0, 5, STEPS)
    clean = measurements() + inputs.cumsum()[:, None] * [1, np.nan]
    ends = []
    for data, gate in zip(spoilt(clean, [(0, 0)], 30), (0.9999, None), strict=True):
        model, rng = cart(gate, 100, lambda: control[0]), np.random.default_rng(0)
        belief = spf.EKF().start(model, rng)
        for time, (control[0], row) in enumerate(zip(inputs, data, strict=True), 1):
            belief = pickle.loads(pickle.dumps(spf.EKF().step(model, belief, row, time, rng)))
        ends.append(belief.estimate)
    np.testing.assert_allclose(*ends, atol=1e-8)


@pytest.mark.parametrize("in_turn", [False, True])
def test_a_jump_of_the_state_does_not_lock_the_filter_out(in_turn):
    places = np.arange(1.0, 201) + 20 * (np.arange(200) >= 20)
    data = places[:, None] * [1, 2]
    if in_turn:
        data[::2, 0] = data[1::2, 1] = np.nan
    track = spf.EKF().run(cart(), data)
    assert track.estimate[-1] == pytest.approx([places[-1], 1], abs=1e-3)
    assert 3 <= track.rejected.any(axis=1).sum() <= 12


def test_a_rejected_measurement_counts_in_the_likelihood_as_if_on_the_gates_edge():
    model = spf.Model(
        spf.Gaussian(0, 3), spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1), gate=0.99)
    )
    edge = 2 * stats.norm.ppf(0.995)
    for measured in edge - 1e-9, edge + 1e-9, 1e6:
        (logged,) = spf.EKF().run(model, [measured]).log_likelihood
        assert logged == pytest.approx(stats.norm.logpdf(edge, scale=2))


def test_a_study_keeps_what_was_rejected():
    wrong, blank = spoilt(measurements(), [(9, 0)], 50)
    scenario = spf.Scenario(cart(), np.arange(1, STEPS + 1), observations=wrong)
    results = spf.study(scenario, {"ekf": spf.EKF()}, runs=1, exact=False, bound=False)
    np.testing.assert_array_equal(results.dataset["rejected"].squeeze(), np.isnan(blank))
    assert results.summary["flagged_rejected"].tolist() == [1]


@pytest.mark.parametrize("gate", [3, 0, "0.99", True])
def test_a_gate_is_a_probability(gate):
    with pytest.raises(spf.ModelError, match="probability"):
        cart(gate)
