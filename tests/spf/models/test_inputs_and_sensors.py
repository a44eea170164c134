"""Inputs, several sensors, their gates and late measurements, held to a plain Kalman filter."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import spf
from spf import Gaussian
from spf.tracing import trace as tracing
from spf.tracing import tracer

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

RNG = np.random.default_rng(0)
PRIOR = Gaussian([0, 1], [4, 1])
IMU = pd.DataFrame({"time": np.arange(1, 41) / 4, "a": RNG.normal(size=40)})
GPS = pd.DataFrame({"time": [0.3, 1.0, 2.71, 2.71, 5.5, 7.05, 10.0], "place": RNG.normal(3, 2, 7)})
WHEEL = pd.DataFrame({"speed": RNG.normal(1, 0.5, 5), "time": [9.9, 0.1, 1.0, 4.44, 5.5]})
FRAMES = [IMU, GPS, WHEEL]


def push(x, t, dt, u):
    return x[0] + x[1] * dt + u[0] * dt**2 / 2, x[1] + u[0] * dt


def white(t, dt):
    return Gaussian(cov=0.3 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))


def cart(dynamics=None, gate=None, wheel=None, **keys):
    sensors = {
        "gps": spf.Sensor(lambda x, t: x[0], Gaussian(cov=2), names=["place"], gate=gate),
        "wheel": wheel or spf.Sensor(lambda x, t: x[1], Gaussian(cov=0.25), names=["speed"]),
    }
    return spf.Model(PRIOR, sensors, dynamics or spf.Discrete(push, white), inputs=["a"], **keys)


def kalman(gps=GPS, wheel=WHEEL, imu=IMU):
    """The last mean and covariance and the log-likelihood, one event after another."""
    events = [(time, None, None, None) for time in imu.time]
    events += [(time, 0, y, 2) for time, y in zip(gps.time, gps.place, strict=True)]
    events += [(time, 1, y, 0.25) for time, y in zip(wheel.time, wheel.speed, strict=True)]
    mean, cov, total, now = PRIOR.mean, PRIOR.cov, 0, 0
    for time, row, y, variance in sorted(events, key=lambda event: event[0]):
        if dt := time - now:
            move, a = np.array([[1, dt], [0, 1]]), imu.a[imu.time >= time].iloc[0]
            mean = move @ mean + a * np.array([dt**2 / 2, dt])
            cov, now = move @ cov @ move.T + white(now, dt).cov, time
        if row is not None:
            spread = cov[row, row] + variance
            total += stats.norm.logpdf(y, mean[row], spread**0.5)
            gain = cov[row] / spread
            mean, cov = mean + gain * (y - mean[row]), cov - np.outer(gain, cov[row])
    return mean, cov, total


def assert_is_kalman(track, expected=None, tolerance=1e-11):
    mean, cov, total = expected or kalman()
    assert_allclose(track.estimate[-1], mean, atol=tolerance, rtol=0)
    assert_allclose(track.covariance[-1], cov, atol=tolerance, rtol=0)
    assert track.log_likelihood.sum() == pytest.approx(total, abs=3 * tolerance)


@pytest.mark.parametrize("name", ["EKF", "IEKF", "UKF", "CKF", "GSF", "SPFX"])
def test_sensors_at_odd_times_give_the_kalman_filter(name):
    track = getattr(spf, name)().run(cart(), FRAMES, rng=0)
    assert_is_kalman(track)
    assert track.by_sensor().readings.to_dict() == {"gps": 7, "wheel": 5}
    assert track.to_xarray().sensor.values.tolist() == ["gps", "wheel"]


class Pusher:
    def __call__(self, x, t, dt, *, u):
        return push(np.array(x, float), t, dt, u)


@pytest.mark.parametrize(
    "dynamics",
    [
        spf.Discrete(lambda u, x, t, dt: push(x, t, dt, u), lambda t, dt, u: white(t, dt)),
        spf.Discrete(lambda x, t, dt, gain=1, u=None: push(x, t, dt, gain * u), white),
        spf.Discrete(Pusher(), white),
        spf.Discrete(lambda x, t, dt, v, u: push(x, t, dt, u) + v, white, additive=False),
        spf.Discrete(lambda x, t, dt, u: push(x, t, dt, u if u[0] > 0 else u * 1), white),
        spf.Continuous(lambda x, t, u: (x[1], u[0]), [0, 0.3]),
        spf.Continuous(lambda x, t, u: (x[1], u[0] + 0 * t), lambda x, t, u: (0, 0.3 + 0 * u[0])),
        spf.Continuous(lambda x, t, u: (float(x[1]), u[0]), [0, 0.3]),
    ],
)
def test_any_function_with_a_parameter_u_gets_the_inputs(dynamics):
    assert_is_kalman(spf.EKF().run(cart(dynamics), FRAMES), tolerance=1e-6)


def test_arrays_one_frame_and_steps_give_the_same():
    model, ekf, rng = cart(), spf.EKF(), np.random.default_rng(0)
    observations, times, inputs = model.checked_data(FRAMES, None)
    assert_is_kalman(ekf.run(model, observations, times, inputs=inputs))
    wide = pd.DataFrame(np.c_[inputs, observations, times], columns=["A", "place", "speed", "time"])
    assert_is_kalman(ekf.run(model, wide))
    assert_is_kalman(ekf.run(model, [GPS.set_index("time"), WHEEL.to_dict("list")], inputs=IMU))
    assert_is_kalman(ekf.run(model, wide.drop(columns="A").dropna(thresh=2), inputs=IMU))
    assert_is_kalman(ekf.smooth(model, FRAMES))
    belief = ekf.start(model, rng)
    for row, time, u in zip(observations, times, inputs, strict=True):
        read = {name: y for name, y in zip(["gps", "speed"], row, strict=True) if np.isfinite(y)}
        belief = ekf.step(model, belief, read, time, rng, inputs={"a": u[0]})
    assert_allclose(belief.estimate, kalman()[0])


def test_a_sensor_takes_its_accuracy_from_an_input_that_ends_early():
    sensor = spf.Sensor(lambda x, t: x[0], lambda t, u: Gaussian(cov=u[1] ** 2), names=["place"])
    model = spf.Model(PRIOR, sensor, spf.Discrete(push, white), inputs=["a", "sigma"])
    track = spf.EKF().run(model, [IMU, GPS[:5].assign(sigma=2**0.5)])
    assert_is_kalman(track, kalman(GPS[:5], WHEEL[:0]))


@pytest.mark.parametrize(
    "wheel",
    [
        spf.Likelihood(lambda y, x, t: -2 * (y[0] - x[1]) ** 2 - 0.2257914, names=["speed"]),
        spf.Sensor(lambda x, t: x[1] - 1, Gaussian(2, 1), scale=lambda x, t: 0.5, names=["speed"]),
        spf.Sensor(lambda x, t: float(x[1]), stats.norm(0, 0.5), names=["speed"]),
    ],
    ids=["likelihood", "scaled", "untraced"],
)
@pytest.mark.parametrize("filter", [spf.BPF(particles=20_000), spf.SPFX()], ids=repr)
def test_sensors_of_different_kinds(wheel, filter):
    data = GPS[:4], WHEEL[1:3], IMU[:12]
    track = filter.run(cart(wheel=wheel, gate=0.9999999), data, rng=0)
    assert_is_kalman(track, kalman(*data), tolerance=0.04)
    assert np.isfinite(track.innovation[:, 0]).sum() == 4


def test_time_and_inputs_need_only_one_trace(monkeypatch):
    traced, trace = [], tracer.trace
    for module in tracer, tracing:
        monkeypatch.setattr(module, "trace", lambda *given: traced.append(1) or trace(*given))

    def move(x, t, dt, u):
        return spf.so3.exp([0, 0, u[0] * np.sin(t)])[:2, :2] @ x

    model = cart(spf.Discrete(move, white))
    spf.EKF().run(model, FRAMES)
    assert len(traced) == 3  # the move and the two sensors
    assert model.transition(1, 2, PRIOR.mean, [0.3]).is_linear


def test_a_parameter_u_is_the_users_own_in_a_model_without_inputs():
    sensor = spf.Sensor(lambda u, t: u, Gaussian(cov=1))
    dynamics = spf.Discrete(lambda x, t, dt, u: x + 2 * u, Gaussian(cov=[1]), additive=False)
    track = spf.EKF().run(spf.Model(Gaussian(0, 1), sensor, dynamics), [6.0])
    assert track.estimate.item() == pytest.approx(5)


def test_each_gate_judges_its_own_sensor():
    gps, wheel = GPS.copy(), WHEEL.copy()
    gps.loc[4, "place"], wheel.loc[3, "speed"] = 60, 5  # the wheel also reads at the first's time
    track = spf.EKF().run(cart(gate=1 - 1e-9), [IMU, gps, wheel])
    assert track.by_sensor().rejected.to_dict() == {"gps": 1, "wheel": 0}
    assert track.to_pandas()["flags"][5.5].endswith("rejected")
    assert_allclose(track.estimate[-1], kalman(gps.drop(4), wheel)[0])
    smoothed = spf.IEKF().smooth(cart(gate=1 - 1e-9), [IMU, gps, wheel])
    blank = spf.EKF().smooth(cart(), [IMU, gps.assign(place=gps.place.drop(4)), wheel])
    assert_allclose(smoothed.estimate, blank.estimate, atol=1e-9)


def test_a_sensor_that_passes_cannot_keep_another_locked_out():
    times = np.arange(1.0, 61)
    readings = np.c_[times + 100 * (times > 20), np.ones(60)]
    track = spf.EKF().run(cart(gate=0.999), readings, times, inputs=np.zeros(60))
    assert abs(track.estimate[-1, 0] - 160) < 1
    assert not track.rejected[30:].any()


@pytest.mark.parametrize(
    "filter", [spf.EKF(), spf.BPF(particles=50), spf.SPFX(particles=32)], ids=repr
)
def test_late_measurements_give_the_belief_of_those_in_order(filter):
    model, rng = cart(delay=1.5, gate=0.999), np.random.default_rng(1)
    arrivals = [(time, time, {}, [a]) for time, a in IMU.to_numpy()]
    arrivals += [(time + 1.2, time, {"gps": y}, None) for time, y in GPS[:-1].to_numpy()]
    arrivals += [(time + 0.3, time, {"wheel": y}, None) for y, time in WHEEL.to_numpy()]
    belief = filter.start(model, rng)
    for _, time, read, u in sorted(arrivals, key=lambda arrival: arrival[0]):
        belief = filter.step(model, belief, read, time, rng, u)
    in_order = filter.run(model, [IMU, GPS[:-1], WHEEL], rng=1)
    assert (belief.time, belief.step) == (10, len(in_order.times))
    assert_array_equal(belief.estimate, in_order.estimate[-1])
    assert_array_equal(belief.covariance, in_order.covariance[-1])
    assert len(belief.recent.arrivals) < 12
    with pytest.raises(ValueError, match="too late"):
        filter.step(model, belief, {"gps": 1}, 8.4, rng)


def test_a_late_measurement_is_refused_after_a_variable_has_changed():
    control, ekf, rng = [1.0], spf.EKF(), np.random.default_rng(0)
    dynamics = spf.Discrete(lambda x, t, dt: x + control[0] * dt)
    model = spf.Model(
        Gaussian(0, 1), spf.Sensor(lambda x, t: x, PRIOR.marginal([1])), dynamics, delay=5
    )
    belief = ekf.step(model, ekf.start(model, rng), [np.nan], 1, rng)
    control[0] = 2.0
    with pytest.raises(ValueError, match="Give any control as one of the model's `inputs`"):
        ekf.step(model, belief, [0.3], 0.5, rng)


def test_a_fit_and_its_draws_take_inputs():
    def build(gain):
        return cart(spf.Discrete(lambda x, t, dt, u: push(x, t, dt, gain * u), white))

    data = GPS[:4], WHEEL[1:3], IMU[:12]
    logs = [kalman(*data[:2], data[2].assign(a=gain * data[2].a))[2] for gain in (-1, 0, 1)]
    curvature, slope, _ = np.polyfit([-1, 0, 1], logs, 2)
    fit = spf.fit(build, data, start={"gain": 1}, filter=spf.EKF(), starts=1)
    assert fit.parameters["gain"] == pytest.approx(-slope / curvature / 2, abs=1e-3)
    *arrays, inputs = build(1).checked_data(data, None)
    few = {"draws": 100, "warmup": 40, "chains": 1, "starts": 1, "progress": False, "rng": 0}
    draws = spf.infer(build, *arrays, {"gain": stats.norm(0, 50)}, spf.EKF(), inputs=inputs, **few)
    assert abs(draws.gain.mean() - fit.parameters["gain"]) < 0.5 * fit.std["gain"]


def test_a_scenario_simulates_each_sensor_at_its_own_rate():
    times = np.arange(1, 7)
    scenario = spf.Scenario(
        cart(), times, inputs=100 + 0 * times, available={"gps": times % 3 == 0}
    )
    truth, readings = scenario.realize(*RNG.spawn(3))
    assert truth[-1, 1] == pytest.approx(601, abs=8)
    assert np.isfinite(readings).sum(axis=0).tolist() == [2, 6]


@dataclass(frozen=True, kw_only=True)
class OwnStep(spf.EKF):
    def step(self, model, belief, observation, time, rng):
        return super().step(model, belief, observation, time, rng)


def run(*data, **keys):
    return spf.EKF().run(cart(), *data, **keys)


MISTAKES = [
    ("give their values as `inputs=`", lambda: run([[1, 1]])),
    ("2 rows of `inputs` for 1 steps", lambda: run([[1, 1]], inputs=[1, 2])),
    (r"shape \(steps, 1\)", lambda: run([[1, 1]], inputs=[[1, 2]])),
    ("at time 2, .* a is blank", lambda: run(np.ones((2, 2)), inputs=[1, np.nan])),
    ("must reach to the last step", lambda: run([IMU[:30], GPS, WHEEL])),
    ("no frame has a column 'speed'", lambda: run([IMU, GPS])),
    ("2 columns could be 'place'", lambda: run([*FRAMES, GPS])),
    ("frame 2 needs a column `time`", lambda: run([IMU, GPS[["place"]], WHEEL])),
    ("leave `times` out", lambda: run(FRAMES, [1, 2])),
    ("before the model's start", lambda: spf.EKF().run(cart(start=2), FRAMES)),
    ("needs a parameter `inputs`", lambda: OwnStep().run(cart(), FRAMES)),
    ("none of the sensors", lambda: cart().measurement({"gsp": 1}, 0, [0])),
    ("give Model.inputs", lambda: spf.Model(PRIOR, cart().sensor, spf.Discrete(push))),
    ("named 'place'", lambda: cart(wheel=cart().sensors["gps"])),
    ("a different name for each input", lambda: spf.Model(PRIOR, cart().sensor, inputs="a")),
    ("a dict of those", lambda: spf.Model(PRIOR, {})),
    ("length of time", lambda: cart(delay=-1)),
]


@pytest.mark.parametrize(("message", "mistake"), MISTAKES, ids=[each[0] for each in MISTAKES])
def test_the_message_names_the_cause(message, mistake):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize("number", [np.positive, float])  # a float cannot be traced
def test_a_function_may_change_its_inputs_in_place(number):
    def doubled(x, t, dt, u):
        u *= 2
        return push([number(x[0]), x[1]], t, dt, u / 2)

    assert_is_kalman(spf.UKF().run(cart(spf.Discrete(doubled, white)), FRAMES))


def test_a_simulation_takes_its_times_from_a_frame_of_inputs():
    assert_array_equal(spf.Scenario(cart(), inputs=IMU).times, IMU.time)
    with pytest.raises(spf.ModelError, match="whose times are not `times`"):
        spf.Scenario(cart(), IMU.time + 1, inputs=IMU)
