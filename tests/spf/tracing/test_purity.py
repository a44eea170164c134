"""A trace is kept only while nothing that its function can reach has changed."""

import math
import pickle
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from references import measurement_function

import spf
from spf.tracing import bytecode
from spf.tracing.checks.purity import TraceCache

gain = 1.0


def helper(x):
    return gain * x


def a_global():
    return lambda x, t: helper(x[0]), lambda value: globals().update(gain=value)


def a_variable():
    own = 1.0

    def change(value):
        nonlocal own
        own = value

    return lambda x, t: sum(own * item for item in x), change


def holder(item, read, write):
    return lambda: (lambda x, t: read(item) * x[0], partial(write, item))


def a_default():
    def measure(x, t, scale=1.0):
        return scale * x[0]

    return measure, lambda value: setattr(measure, "__defaults__", (value,))


def an_attribute_of_the_function():
    def measure(x, t):
        return getattr(measure, "size", 1.0) * x[0]

    return measure, partial(setattr, measure, "size")


def a_keyword():
    measure = partial(lambda x, t, scale: scale * x[0], scale=1.0)
    return measure, lambda value: measure.keywords.update(scale=value)


def a_ufunc():
    look_up = np.frompyfunc(lambda t: gain, 1, 1)
    return lambda x, t: look_up(t) * x[0], a_global()[1]


def set_first(item, value):
    item[0] = value


def set_size(item, value):
    item.size = value


CHANGING = [
    *(a_global, a_variable, a_default, an_attribute_of_the_function, a_keyword, a_ufunc),
    *(
        holder(item, lambda a: a[0], set_first)
        for item in (np.ones(3), np.ones(9999), [1.0], {0: 1.0})
    ),
    holder(([np.ones(2)[::-1]],), lambda a: a[0][0][0], lambda a, value: set_first(a[0][0], value)),
    *(holder(item, lambda a: a.size, set_size) for item in (SimpleNamespace(), ModuleType("mine"))),
]


@pytest.mark.parametrize("make", CHANGING)
def test_a_change_is_seen_at_once(make):
    measure, change = make()
    change(1.0)
    model = spf.Model(spf.Gaussian(0, 1), spf.Sensor(measure, spf.Gaussian(cov=[1])))
    for value in 1.0, 1.0, 3.0, 3.0, 0.0, -2.0:
        change(value)
        assert measurement_function(model, 1.0)(np.array([[2.0]])).item() == 2 * value


def test_a_pure_function_is_traced_once_for_each_time_that_it_reads():
    table = np.array([2.0, 3.0])
    model = spf.Model(
        spf.Gaussian(0, 1),
        spf.Sensor(lambda x, t: math.cos(t) * x[0], spf.Gaussian(cov=1)),
        spf.Discrete(
            lambda x, t, dt: table[0] * dt * x, lambda t, dt: spf.Gaussian(cov=table[1] * dt)
        ),
    )
    first, later, longer = (
        model.transition(a, b, np.zeros(1)) for a, b in [(0, 1), (5, 6), (0, 2)]
    )
    assert first.function is later.function is not longer.function
    assert (
        measurement_function(model, 1.0)
        is measurement_function(model, 1.0)
        is not measurement_function(model, 2.0)
    )
    table[1] = 7
    assert model.transition(0, 1, np.zeros(1)).noise.cov == pytest.approx(7)


def test_what_is_kept_does_not_travel_with_a_model():
    model = spf.scenarios.projectile().model
    spf.EKF().run(model, np.full((50, 2), np.nan), np.arange(1, 51) ** 2)
    assert len(pickle.dumps(model)) < 5000


def ordinary(x, t, gains=(1, 2)):
    position, *rest = x
    terms = [gain * np.sin(item) for gain, item in zip(gains, x[:2], strict=True)]
    for k in range(2):
        terms.append(-position if 0 < t <= 5 and not k else math.cos(t))
    while len(terms) < 5:
        terms += [sum(item**2 for item in (*rest, position))]
    out = np.zeros_like(x)
    out[:1], out[1] = (
        np.linalg.norm(np.stack(terms), axis=0),
        {"a5": helper(x).T[0]}[f"a{len(terms):d}"],
    )
    return out


def test_ordinary_python_is_pure():
    assert TraceCache(ordinary).is_pure


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: np.loadtxt("gain.txt") * x,
        lambda x, t: np.random.default_rng().random() * x,
        lambda x, t: np.get_printoptions()["precision"] * x,
        lambda x, t: id(x) * x,
    ],
)
def test_what_is_not_known_to_be_pure_is_not(function):
    assert not TraceCache(function).is_pure


def test_a_function_with_an_unknown_instruction_is_not_pure(monkeypatch):
    monkeypatch.setattr(bytecode, "_HARMLESS", bytecode._HARMLESS - {"UNARY_INVERT"})
    assert not TraceCache(lambda x, t: ~(x > 0)).is_pure
