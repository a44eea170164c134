"""Any Python function is a model, and gives the numbers of its NumPy twin."""

import math
import warnings

import numpy as np
import pytest
from references import build, every_filter
from scipy import interpolate, special, stats

import spf
from spf import Discrete, Gaussian, Model, Sensor
from spf.tracing.calls import BoundFunction
from spf.tracing.trace import trace
from spf.tracing.tracer import Tracer

NEED_A_MAP = {"SPF1", "SPF2", "LPF"}
KNOTS = np.linspace(-10, 10, 41)
CUBIC = interpolate.CubicSpline(KNOTS, KNOTS**3 / 20 + KNOTS)
PLANE = interpolate.RegularGridInterpolator((KNOTS, KNOTS), np.outer(KNOTS, KNOTS))


def filled(x, t):
    out = np.zeros(1)
    out[0] = x[0] * x[1]
    return out


def guarded(x, t):
    try:
        return math.cos(x[0])
    except TypeError:
        return 0.0


TWINS = {  # as written, in NumPy, and what the warning must say
    "if": (
        lambda x, t: x[0] if x[0] > 1 else x[0] ** 2,
        lambda x, t: np.where(x[0] > 1, x[0], x[0] ** 2),
        "np.where",
    ),
    "math": (lambda x, t: math.sin(x[0]), lambda x, t: np.sin(x[0]), r"math\.sin\(x\[0\]\)"),
    "floats": (filled, lambda x, t: x[0] * x[1], "zeros_like"),
    "array": (lambda x, t: np.sin(np.array([x[0], 1]))[0], lambda x, t: np.sin(x[0]), "np.stack"),
    "count": (
        lambda x, t: np.sum([x[0] > 0, x[1] > 0]) * x[0],
        lambda x, t: np.sum(x > 0) * x[0],
        "ambiguous",
    ),
    "sort": (lambda x, t: np.sort(x)[0], lambda x, t: np.min(x), "np.sort"),
    "stats": (
        lambda x, t: stats.norm.cdf(x[0]),
        lambda x, t: special.ndtr(x[0]),
        "scipy.stats.*whole batches",
    ),
    "spline": (
        lambda x, t: CUBIC(x[0]),
        lambda x, t: x[0] ** 3 / 20 + x[0],
        "CubicSpline.*whole batches",
    ),
    "map": (
        lambda x, t: PLANE(x),
        lambda x, t: x[0] * x[1],
        "RegularGridInterpolator.*whole batches",
    ),
    "try": (guarded, lambda x, t: np.cos(x[0]), "catches errors"),
}


def model_of(measure):
    drift = Discrete(lambda x, t, dt: x, Gaussian(cov=0.05))
    return Model(Gaussian([0.8, 0.5], 0.1), Sensor(measure, Gaussian(cov=[0.04])), drift)


@pytest.mark.parametrize(("plain", "twin", "advice"), TWINS.values(), ids=TWINS)
def test_one_warning_and_the_same_numbers(plain, twin, advice):
    y, filters = [0.6, 0.7, 0.5], [spf.BPF(particles=300), spf.UKF(), spf.EKF(), spf.IEKF()]
    with pytest.warns(spf.FilterWarning, match=advice) as caught:
        model = model_of(plain)
        tracks = [filter.run(model, y, rng=1) for filter in filters]
    assert len(caught) == 1
    for filter, track in zip(filters, tracks, strict=True):
        with warnings.catch_warnings(action="error"):
            right = filter.run(model_of(twin), y, rng=1)
        np.testing.assert_allclose(track.estimate, right.estimate, atol=1e-6)
        np.testing.assert_allclose(track.covariance, right.covariance, atol=1e-6)


@every_filter
@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_only_the_filters_of_taylor_maps_refuse(name):
    def track(library):
        sensor = Sensor(lambda x, t: library.exp(x[0]), Gaussian(cov=0.04))
        move = Discrete(lambda x, t, dt: library.sin(x[0]), Gaussian(cov=0.05))
        return build(name, 2000).run(Model(Gaussian(0.5, 0.1), sensor, move), [1.5, 1.2], rng=1)

    if name in NEED_A_MAP:
        with pytest.raises(spf.NotApplicable, match="`measure` cannot be traced"):
            track(math)
    else:
        np.testing.assert_allclose(track(math).estimate, track(np).estimate, atol=2e-3)


def called(function, size=1):
    with warnings.catch_warnings(action="ignore"):
        return Tracer(np.linspace(1, 2, 4 * size).reshape(size, 4))("f", BoundFunction(function))


def test_whole_batches_go_in_one_call():
    sizes = []
    function = called(lambda x: sizes.append(np.size(x[0])) or CUBIC(x[0]))
    function(np.linspace(0, 1, 5000)[None])
    assert 5000 in sizes
    assert len(sizes) < 5000 / 100


@pytest.mark.parametrize(
    "function",
    [
        lambda x: CUBIC(x[0]) * (0 if np.any(x[0] > 8.99) else 1),
        lambda x: CUBIC(x[0]) / np.linalg.norm(x),
        lambda x: CUBIC(x[0]) + np.mean(x[0]),
        lambda x: CUBIC(np.cumsum(x[0])),
        lambda x: x[0] * (1.0 if np.linalg.norm(x - 5.3) < 0.02 else 0.0),
        lambda x: float(np.linalg.norm(x - 5.3) < 0.02),
    ],
)
def test_a_batch_that_mixes_its_states_is_caught(function):
    points = np.random.default_rng(0).permutation(np.linspace(1, 9, 500))[None]
    singly = [np.ravel(function(point))[0] for point in points.T]
    np.testing.assert_array_equal(called(function)(points)[0], singly)


@pytest.mark.parametrize(
    "root", [math.sqrt, interpolate.interp1d(np.arange(100) ** 2 / 99, np.arange(100))]
)
def test_states_at_which_it_raises_are_impossible_and_it_says_so(root):
    function, points = called(lambda x: root(x[0])), np.linspace(-1, 9, 200)[None]
    with pytest.warns(spf.FilterWarning, match="raised ValueError.*impossible"):
        values = function(points)
    np.testing.assert_array_equal(np.isnan(values), points < 0)


@pytest.mark.parametrize(
    ("function", "at", "derivative", "allowed"),
    [
        (lambda x: math.sin(1e5 * x[0]), 1.0, 1e5 * math.cos(1e5), 1e-4),
        (lambda x: 1e9 + math.sin(x[0]), 1.0, math.cos(1), 1e-3),
        (lambda x: np.float32(math.exp(x[0] / 100)), 1.0, math.exp(0.01) / 100, 1e-2),
        (lambda x: math.sqrt(x[0]) ** 2, 0.0, 1.0, 1e-9),
        (lambda x: x[0] + 0.9 * math.sin(x[0]), 6.4e6, 1 + 0.9 * math.cos(6.4e6), 1e-4),
    ],
)
@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_differences_choose_their_step(function, at, derivative, allowed):
    assert called(function).linearize(np.array([[at]]))[1].item() == pytest.approx(
        derivative, rel=allowed
    )


def test_a_handler_that_hides_the_refusal_is_not_recorded():
    def looked_up(x):
        try:
            return [0, 0, 0, 7][int(x[0])]
        except Exception:
            return 0

    def either(x):
        try:
            return math.sin(x[0])
        except TypeError:
            return np.sin(x[0])

    assert called(looked_up)(np.array([[3.5]])).item() == 7
    assert called(either).is_recorded


@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_a_domain_that_leaves_the_prior_behind():
    delay = spf.Likelihood(lambda y, x, t: math.log(x[0] - y[0]) - (x[0] - y[0]))
    model = Model(Gaussian(10, 1), delay, Discrete(lambda x, t, dt: x + 500 * t))
    x, y = np.linspace(8.001, 16, 4000), [8, 508, 1508]
    weights = stats.norm.pdf(x, 10) * stats.gamma.pdf(x - 8, 2) ** 3
    track = spf.BPF(particles=5000).run(model, y, rng=1)
    assert track.estimate[-1, 0] == pytest.approx(1500 + np.average(x, weights=weights), abs=0.05)


SPECIAL = [
    *(np.sinc, np.i0, special.j0, special.j1, special.y0, special.k1, special.gammaln),
    *(special.digamma, special.logit, special.log_expit, special.expm1, special.log1p),
    *(lambda a: special.jv(2.5, a), lambda a: special.xlogy(3, a), lambda a: np.sinc(40 * a) / 40),
]


@pytest.mark.parametrize("function", SPECIAL)
def test_special_functions_have_taylor_maps(function):
    near = 0.6 + np.linspace(-0.004, 0.004, 5)[None]
    taylor = trace(lambda x: function(x[0]), 1).expand(np.array([0.6]), 8)
    np.testing.assert_allclose(taylor(near), function(near), rtol=0, atol=1e-10)


def test_any_other_ufunc_has_a_jacobian_but_no_map():
    model = model_of(lambda x, t: special.dawsn(x[0]))
    with warnings.catch_warnings(action="error"):
        values, jacobians = model.measurement([0.5], 1).linearize(np.array([[0.3], [0.0]]))
    assert jacobians[0, 0, 0] == pytest.approx(1 - 0.6 * values[0, 0], rel=1e-8)
    with pytest.raises(spf.NotApplicable, match="dawsn"):
        spf.SPF2().run(model, [0.5])
    assert spf.SPF2(order=1).run(model, [0.5], rng=1).scouted[0]


def turning(along, across):
    """The coordinated turn, given sin(ω dt) / ω and (1 − cos(ω dt)) / ω."""

    def move(state, t, dt):
        x, y, vx, vy, rate = state
        a, b, cos, sin = along(rate, dt), across(rate, dt), np.cos(rate * dt), np.sin(rate * dt)
        return (
            x + a * vx - b * vy,
            y + b * vx + a * vy,
            cos * vx - sin * vy,
            sin * vx + cos * vy,
            rate,
        )

    return move


TURNS = {
    "textbook": turning(lambda w, dt: np.sin(w * dt) / w, lambda w, dt: (1 - np.cos(w * dt)) / w),
    "math": turning(
        lambda w, dt: math.sin(w * dt) / w, lambda w, dt: (1 - math.cos(w * dt)) / float(w)
    ),
    "sinc": turning(
        lambda w, dt: dt * np.sinc(w * dt / np.pi),
        lambda w, dt: w * dt**2 / 2 * np.sinc(w * dt / 2 / np.pi) ** 2,
    ),
}
SERIES = turning(
    lambda w, dt: dt - w**2 * dt**3 / 6, lambda w, dt: w * dt**2 / 2 - w**3 * dt**4 / 24
)


@pytest.mark.parametrize("move", TURNS.values(), ids=TURNS)
@pytest.mark.parametrize(("rate", "variance"), [(0, 1e-5), (1e-17, 1e-5), (1e-9, 1e-5), (0, 0)])
@pytest.mark.parametrize("name", ["EKF", "UKF", "SPFX", "BPF"])
@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_a_turn_that_starts_straight(name, rate, variance, move):
    def track(move):
        model = Model(
            Gaussian([0, 0, 20, 5, rate], [1, 1, 0.1, 0.1, variance]),
            Sensor(lambda x, t: x[:2], Gaussian(cov=1)),
            Discrete(move, Gaussian(cov=[0.01] * 4 + [1e-6])),
        )
        return build(name, 200).run(model, [[10.0, 2.5], [19.9, 5.3]], [0.5, 1], rng=1)

    found, right = track(move), track(SERIES)
    allowed = 1e-3 if name == "SPFX" else 1e-5  # rounding may turn its draws about their mean
    np.testing.assert_allclose(found.estimate, right.estimate, atol=allowed)
    np.testing.assert_allclose(found.covariance, right.covariance, atol=allowed)


@pytest.mark.parametrize(
    ("function", "at", "value", "derivative"),
    [
        (lambda x: (x + 40) / (1 - np.exp(-(x + 40) / 10)), -40, 10, 0.5),
        (lambda x: 3 / x * (np.sin(1 + x) - np.sin(1)), 1e-18, 3 * np.cos(1), -1.5 * np.sin(1)),
        (lambda x: (x - 1 + np.exp(-x)) / x**2, 0, 1 / 2, -1 / 6),
        (lambda x: 1 / x, 1e-9, 1e9, -1e18),
        (lambda x: x**4 / (1e-20 + x**4), 1e-5, 0.5, 1e5),
        (lambda x: x / (1e-9 + x), 1e-9, 0.5, 2.5e8),
        (lambda x: abs(x) / x, 1e-9, 1, 0),
        (lambda x: 1 / (1e-12 * x), 2, 5e11, -2.5e11),
    ],
)
@np.errstate(all="ignore")
def test_a_limit_is_taken_where_there_is_one_and_a_pole_is_left(function, at, value, derivative):
    program, point = trace(function, 1), np.array([[at]], dtype=float)
    assert program(point).item() == pytest.approx(value, rel=1e-6)
    assert program.linearize(point)[1].item() == pytest.approx(derivative, rel=1e-5, abs=1e-6)


def test_logaddexp_of_two_zero_probabilities():
    program = trace(lambda x: np.logaddexp(x[0], x[1]), 2)
    assert program(np.array([[-np.inf], [-np.inf]])).item() == -np.inf
