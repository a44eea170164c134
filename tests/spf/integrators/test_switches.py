"""An input that lasts a moment of a long interval is integrated in full, however it is written."""

import bisect
import functools
import math

import numpy as np
import pytest
from scipy import integrate, interpolate, special, stats

import spf
from spf import Continuous, Gaussian, Model, Sensor
from spf.baselines.exact import exact_posterior
from spf.integrators.switches.interval_arithmetic import bounds
from spf.tracing.trace import trace

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

FIRST = Sensor(lambda x, t: x[0], Gaussian(cov=1))
ON, GAP = 251.0, 600.0


def tabled(look_up):
    return lambda w: functools.partial(look_up, np.array([0, ON, ON + w]), np.array([0, 1.0, 0]))


def interpolated(kind):
    def make(w):
        table = kind(np.array([0, ON, ON + w, ON + 2 * w, GAP]), np.array([0, 0, 1.0, 0, 0]))
        return lambda t: table(t)

    return make


def through_a_float(w):
    def push(t):
        t = float(t)
        return np.array(isinstance(t, float) and ON <= t < ON + w, dtype=float)

    return push


def remembering(w):
    last = [None, None]

    def push(t):
        if t != last[0]:
            last[:] = t, 1.0 * (ON <= t < ON + w)
        return last[1]

    return push


# Given a width w, each makes a function of t whose integral over the gap is w.
PULSES = {
    "where": lambda w: lambda t: np.where((t >= ON) & (t < ON + w), 1.0, 0.0),
    "if": lambda w: lambda t: 1.0 if ON <= t < ON + w else 0.0,
    "at the start": lambda w: lambda t: 1.0 * (t <= w),
    "at the end": lambda w: lambda t: 1.0 * (t > GAP - w),
    "bools": lambda w: lambda t: (t >= ON) - (t >= ON + w),
    "index by a bool": lambda w: lambda t: (0.0, 1.0)[abs(t - ON) < w / 2],
    "any": lambda w: lambda t: any(a <= t < a + w / 2 for a in (ON, 411)),
    "heaviside": lambda w: lambda t: np.heaviside(t - ON, 1) - np.heaviside(t - ON - w, 1),
    "select": lambda w: lambda t: np.select([t < ON, t < ON + w], [0.0, 1.0], 0.0),
    "piecewise": lambda w: lambda t: np.piecewise(t, [(t > ON) & (t < ON + w)], [1.0, 0.0]),
    "parabola": lambda w: lambda t: 1.0 * ((t - ON) ** 2 < w * w / 4),
    "interp": lambda w: lambda t: np.interp(t, [ON, ON + w, ON + 2 * w], [0, 1, 0]),
    "interp's sides": lambda w: lambda t: np.interp(t, [ON, ON + w], [1, 1], left=0, right=0),
    "periodic": lambda w: lambda t: np.interp(t, [9, 9 + w, 9 + 2 * w], [0, 1, 0], period=GAP),
    "searchsorted": tabled(lambda times, u, t: u[np.searchsorted(times, t, side="right") - 1]),
    "its method": tabled(lambda times, u, t: u[times.searchsorted(t) - 1]),
    "digitize": tabled(lambda times, u, t: u[np.digitize(t, times) - 1]),
    "bisect": tabled(lambda times, u, t: u[bisect.bisect(times, t) - 1]),
    "mask": tabled(lambda times, u, t: u[times <= t][-1]),
    "period": lambda w: lambda t: np.where((t - 17) % 200 < w / 3, 1.0, 0.0),
    "fmod": lambda w: lambda t: 1.0 if 17 < math.fmod(t, 200) < 17 + w / 3 else 0.0,
    "int": lambda w: lambda t: [0, 0, 1, 0][int(min(max((t - ON) / w, -1), 2)) + 1],
    "triangle": lambda w: lambda t: max(0.0, 1 - abs(t - ON) / w),
    "ramps": lambda w: lambda t: np.clip((t - ON) / w, 0, 1) - np.clip((t - ON) / w - 1, 0, 1),
    "cache": lambda w: functools.cache(lambda t: 1.0 if ON <= t < ON + w else 0.0),
    "float": through_a_float,
    "interp1d": interpolated(functools.partial(interpolate.interp1d, kind="previous")),
    "spline": interpolated(functools.partial(interpolate.InterpolatedUnivariateSpline, k=1)),
    "last value": remembering,
    "rounded": lambda w: lambda t: 1.0 * (ON <= round(t, 12) < ON + w),
    "Pchip": interpolated(interpolate.PchipInterpolator),
    "Gaussian": lambda w: lambda t: np.exp(-np.pi * ((t - ON) / w) ** 2),
    "math's": lambda w: lambda t: math.exp(-math.pi * ((t - ON) / w) ** 2),
    "SciPy's": lambda w: lambda t: w * stats.norm.pdf(t, ON, w),
    "tanh": lambda w: lambda t: (np.tanh(9 * (t - ON) / w) - np.tanh(9 * (t - ON) / w - 9)) / 2,
    "logistic": lambda w: lambda t: special.expit((t - ON) / w) * special.expit((ON - t) / w),
    "Butterworth": lambda w: lambda t: np.sinc(1 / 8) / 2 / (1 + ((t - ON) / w) ** 8),
}  # fmt: skip


def after_the_gap(dynamics, filter=None, start=(0, 1), variance=1e-12):
    model = Model(Gaussian(start, variance), FIRST, dynamics)
    return (filter or spf.EKF()).run(model, [np.nan], [GAP], rng=1)


def flow(rate, start, **options):
    model = Model(Gaussian(start, 1), FIRST, Continuous(rate, **options))
    return model.transition(0, GAP, np.array(start, float)).function


@pytest.mark.parametrize("width", [5.0, 1e-6])
@pytest.mark.parametrize("pulse", PULSES.values(), ids=PULSES)
@np.errstate(all="ignore")
def test_a_burn_adds_its_impulse(pulse, width):
    push = pulse(width)
    moved = flow(lambda x, t: 10 / width * push(t), [1.0])(np.ones((1, 1)))
    assert moved.item() == pytest.approx(11, rel=2e-6)


@pytest.mark.parametrize("name", ["where", "if", "Gaussian"])
@pytest.mark.parametrize("compiled", [True, False])
def test_jacobians_and_taylor_maps_hold_the_burn(name, compiled):
    """x' = −u x² gives 1 / x its impulse, which is 1 here."""
    push = PULSES[name](0.01)
    move = flow(lambda x, t: -100 * push(t) * x**2, [1.0], compiled=compiled)
    assert move.linearize(np.ones((1, 1)))[1].item() == pytest.approx(1 / 4, rel=1e-8)
    series = move.expand(np.ones(1), 2).coefficients[0]
    np.testing.assert_allclose(series, [1 / 2, 1 / 4, -1 / 8], rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "filter"),
    [
        ("if", spf.EKF()),
        ("Gaussian", spf.BPF(particles=2)),
        pytest.param("Gaussian", spf.EKF(), marks=pytest.mark.long),
    ],
)
def test_a_stiff_equation(name, filter):
    push = PULSES[name](0.5)
    track = after_the_gap(Continuous(lambda x, t: (20 * push(t), 1e4 * (x[0] - x[1]))), filter)
    np.testing.assert_allclose(track.estimate[0], 10, rtol=1e-6)


def test_a_function_that_is_called_and_a_burn_that_the_state_times():
    def called(x, t):
        return math.sin(x[0] * 0) + (2.0 if x[1] > 0 and ON <= t < ON + 5 else 0.0), 0.0

    def timed_by_the_state(x, t):
        return np.where((t >= ON * x[1]) & (t < ON * x[1] + 5), 2.0, 0.0), 0.0

    for rate in called, timed_by_the_state:
        assert flow(rate, [0, 1])(np.array([[0.0], [1]]))[0, 0] == pytest.approx(10, rel=1e-6)


def test_what_is_hidden_can_be_declared():
    def rate(x, t):
        return 2e3 * (np.float64(ON) <= np.float64(t) < ON + 0.005)

    assert flow(rate, [0], switches=[ON + 0.005, -7, ON])(np.zeros((1, 1))) == pytest.approx(10)
    with pytest.raises(ValueError, match="finite times"):
        Continuous(rate, switches=[np.nan])


@pytest.mark.parametrize("on", [3, 291.5, 580])
def test_what_is_hidden_is_met_if_it_lasts_two_percent(on):
    move = flow(lambda x, t: 1.0 * (on <= np.float64(t) < on + 12), [1])
    assert move(np.ones((1, 1))).item() == pytest.approx(13, rel=1e-4)


def test_one_row_of_a_long_table():
    table = 1.0 * (np.arange(1201) == 700)
    assert flow(lambda x, t: table[int(2 * t)], [0])(np.zeros((1, 1))).item() == pytest.approx(0.5)


def test_a_tie_is_no_obstacle_and_endless_switching_is_refused():
    def trapezium(x, t):
        return np.minimum(np.maximum(t - 0.1, 0) - np.maximum(t - 1.1, 0), 1)

    assert flow(trapezium, [0])(np.zeros((1, 1))).item() == pytest.approx(599.4)
    with pytest.raises(spf.FilterError, match="switch over 100,000 times"):
        after_the_gap(Continuous(lambda x, t: (1.0 * (t % 1e-4 < 1e-8), 0.0)))


@pytest.mark.parametrize("filter", [spf.EKF(), spf.UKF(), spf.BPF(particles=4000)], ids=type)
def test_noise_during_a_burn_alone(filter):
    burning = PULSES["if"](0.5)
    dynamics = Continuous(lambda x, t: 0 * x, lambda x, t: 8 * burning(t))
    assert after_the_gap(dynamics, filter, [0]).std.item() == pytest.approx(2, rel=0.03)


def test_a_burst_of_growth_is_lognormal():
    burning = PULSES["at the end"](0.5)
    dynamics = Continuous(lambda x, t: burning(t) * x, lambda x, t: 0.4 * burning(t) * x**2)
    mean, std = math.exp(0.5), math.exp(0.5) * math.expm1(0.2) ** 0.5
    track = after_the_gap(dynamics, spf.BPF(particles=10_000), [1])
    assert (track.estimate.item(), track.std.item()) == pytest.approx((mean, std), rel=0.03)
    exact = exact_posterior(Model(Gaussian(1, 0), FIRST, dynamics), [np.nan], [GAP])
    assert (exact.mean.item(), exact.covariance.item()) == pytest.approx((mean, std**2), rel=0.01)


def test_a_burn_along_a_heading_that_has_drifted():
    """The heading's variance is 1 by then, so the mean of its cosine is exp(−1/2)."""
    burning = PULSES["where"](0.5)
    dynamics = Continuous(lambda x, t: (2 * burning(t) * np.cos(x[1]), 0.0), [0, 1 / ON])
    track = after_the_gap(dynamics, spf.BPF(particles=4000), [0, 0])
    assert track.estimate[0, 0] == pytest.approx(math.exp(-0.5), abs=0.025)


@pytest.mark.parametrize("peaks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_a_periodic_smooth_pulse(peaks):
    def push(t):
        return np.sin(t / 100) ** 100_000

    right = peaks * integrate.quad(push, 50 * np.pi - 5, 50 * np.pi + 5)[0]
    model = Model(Gaussian(0, 1), FIRST, Continuous(lambda x, t: push(t)))
    move = model.transition(0, 300 * peaks, np.zeros(1)).function
    assert move(np.zeros((1, 1))).item() == pytest.approx(right)


@pytest.mark.parametrize(
    "function",
    [
        *(np.sin, np.cos, np.tan, np.cosh, np.sign, abs, lambda a: a * a, lambda a: a**-3),
        *(lambda a: 1 / a, lambda a: a % 0.7, lambda a: a % -0.7, lambda a: np.fmod(a, 0.7)),
        *(lambda a: np.floor(a) == 1, lambda a: np.where(a > 1, a, -a), lambda a: np.hypot(a, 1)),
        lambda a: np.interp(a, [-1, 0, 0.1, 0.2, 3], [0, 2, -5, 1, 1]),
    ],
)
def test_bounds_hold_every_value(function):
    lows, highs = np.sort(np.random.default_rng(0).normal(0, 2, (2, 300)), axis=0)
    values = function(np.linspace(lows, highs, 200))
    least, most = bounds(trace(lambda t: function(t[0]), 1), lows, highs)
    assert (least <= values + 1e-12).all() and (values <= most + 1e-12).all()
