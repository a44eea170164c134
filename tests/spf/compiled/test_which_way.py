"""When a run stays in machine code, what it says if it does not, and how it is stopped."""

import signal
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import kalman

import spf
from spf import Discrete, Gaussian, Model, Sensor

SETTINGS = SimpleNamespace(gain=0.9)
GAIN = np.array([0.9])


def level(move=lambda x, t, dt: 0.9 * x, **sensor):
    sensor = Sensor(lambda x, t: x, Gaussian(cov=2), **sensor)
    return Model(Gaussian(0, 1), sensor, Discrete(move, Gaussian(cov=0.5)))


class Own(spf.EKF):
    pass


@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
@pytest.mark.parametrize(
    ("filter", "model", "reason"),
    [
        (Own(), level(), "the steps of Own are written in Python"),
        (spf.SPF2(switch=True), level(), "with switch=True"),
        (spf.EKF(), level(gate=0.99), "a gate"),
        (spf.EKF(), level(scale=lambda x, t: 1 + x**2), "a sensor has a scale"),
        (spf.EKF(), level(lambda x, t, dt: SETTINGS.gain * x), "`move` reads something"),
        (spf.EKF(), level(lambda x, t, dt: x if x[0] > 0 else -x), "`move` cannot be traced"),
        (spf.UKF(), spf.scenarios.orbit().model, "the dynamics need an integrator"),
    ],
)
def test_a_run_step_by_step_says_why(filter, model, reason):
    assert reason in filter.why_not_compiled(model)


def test_the_answer_may_depend_on_the_times():
    model = level(lambda x, t, dt: x if t < 5 else -x)
    assert spf.EKF().why_not_compiled(model, times=np.arange(1, 100)) == ""
    assert "over 1,024 values" in spf.EKF().why_not_compiled(model, times=np.arange(1, 2000))


def test_a_long_run_with_gaps_is_the_kalman_filter():
    rng, one = np.random.default_rng(0), np.eye(1)
    y = np.where(rng.random((5000, 1)) < 0.2, np.nan, rng.normal(size=(5000, 1)))
    assert spf.EKF().why_not_compiled(level(), y) == ""
    track, times = spf.EKF().run(level(), y), np.arange(1, 5001)
    means, covs, logs = kalman(
        [0.0], one, lambda dt: 0.9 * one, lambda dt: one / 2, one, 2 * one, y, times
    )[:3]
    assert_allclose(track.estimate, means, atol=1e-12)
    assert_allclose(track.covariance, covs)
    assert_allclose(track.log_likelihood, logs)


def test_a_variable_that_changes_between_runs_is_seen():
    model, y = level(lambda x, t, dt: GAIN * x), np.ones(20)
    spf.EKF().run(model, y)
    GAIN[0] = 0.5
    expected = spf.EKF().run(level(lambda x, t, dt: 0.5 * x), y)
    assert_array_equal(spf.EKF().run(model, y).estimate, expected.estimate)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs an interval timer")
def test_a_signal_stops_the_loop_at_once():
    filter, model = spf.BPF(particles=16_000), level()
    filter.run(model, np.zeros(2))
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
    began = time.process_time()
    try:
        with pytest.raises(KeyboardInterrupt):
            filter.run(model, np.zeros(100_000))
    finally:
        signal.signal(signal.SIGVTALRM, previous)
    assert time.process_time() - began < 0.3  # one call of the loop would take about a second


@pytest.mark.parametrize(
    "noise",
    [
        lambda t, dt: Gaussian(cov=dt),
        lambda t, dt: Gaussian([t / 9, 0], [dt, 0]),
        lambda t, dt: Gaussian(cov=[[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]),
        lambda t, dt: Gaussian(cov=np.outer([dt, 1], [dt, 1])),
        lambda t, dt: Gaussian(cov=np.maximum(3 - t, 0) * np.array([[2, 1], [1, 2]])),
    ],
)
def test_a_traced_noise_is_that_of_a_plain_call(noise):
    model = Model(
        Gaussian([0, 0], 1),
        Sensor(lambda x, t: x[0], Gaussian(cov=1)),
        Discrete(lambda x, t, dt: x, noise),
    )
    for start in np.linspace(0, 5, 21):
        traced, plain = (
            model.transition(start, 1.1 * start + 1, np.zeros(2)).noise,
            noise(start, 0.1 * start + 1).repeated(2),
        )
        assert traced.rank == plain.rank
        assert_allclose(traced.mean, plain.mean)
        assert_allclose(traced.cov, plain.cov, atol=1e-14)


def test_a_noise_that_turns_negative_is_refused_at_its_step():
    model = Model(Gaussian(0, 1), Sensor(lambda x, t: x, lambda t: Gaussian(cov=10.5 - t)))
    with pytest.raises(spf.ModelError, match=r"variances are \[-0.5\]"):
        spf.EKF().run(model, np.zeros(20))
