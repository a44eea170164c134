"""A function whose value depends on its earlier calls is refused. One that takes notes runs."""

import functools
import itertools
import logging
import math
import queue
from collections import deque
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import spf
from spf import Continuous, Discrete, Gaussian, Model, Sensor, Simulator

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

FIRST = Sensor(lambda x, t: x[0], Gaussian(cov=[1]))
REFUSAL = "earlier calls.*Declare controls"


class Player:
    def __init__(self, values):
        self.values, self.position = np.array(values), -1

    def advance(self):
        self.position += 1
        return self.values[self.position]


def counted(values):
    calls = -1

    def draw():
        nonlocal calls
        calls += 1
        return values[calls]

    return draw


def queued(values):
    waiting = queue.Queue()
    for value in values:
        waiting.put(value)
    return waiting.get_nowait


SOURCES = {  # each makes a function that gives the next of the values
    "iterator": lambda values: functools.partial(next, iter(values)),
    "generator": lambda values: (value for value in values).__next__,
    "list": lambda values: lambda: values.pop(0),
    "deque": lambda values: deque(values).popleft,
    "queue": queued,
    "counter": counted,
    "object": lambda values: Player(values).advance,
}
USES = {  # each makes the parts of a model from such a function
    "move": lambda u: (FIRST, Discrete(lambda x, t, dt: x + u())),
    "called move": lambda u: (FIRST, Discrete(lambda x, t, dt: math.fabs(x[0]) + u())),
    "move with v": lambda u: (FIRST, Discrete(lambda x, t, dt, v: x + u(), additive=False)),
    "noise": lambda u: (FIRST, Discrete(lambda x, t, dt: x, lambda t, dt: Gaussian(cov=1 + u()))),
    "rate": lambda u: (FIRST, Continuous(lambda x, t: u() - x)),
    "diffusion": lambda u: (FIRST, Continuous(lambda x, t: -x, lambda x, t: 1 + u())),
    "simulator": lambda u: (FIRST, Simulator(lambda x, t, dt, rng: rng.normal(x) + u())),
    "sensor": lambda u: (Sensor(lambda x, t: x + u(), FIRST.noise), None),
    "sensor noise": lambda u: (
        Sensor(FIRST.measure, lambda t: Gaussian(cov=1 + u()), names=["y"]),
        None,
    ),
    "likelihood": lambda u: (spf.Likelihood(lambda y, x, t: -((x - u()) ** 2)), None),
}


def run(sensor, dynamics, steps=120, filter=None):
    filter = filter or spf.BPF(particles=3)
    return filter.run(Model(Gaussian(5, 1e-12), sensor, dynamics), np.ones(steps), rng=1)


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_a_queue_is_refused_at_whichever_call_its_values_change(source):
    for equal in range(100, 106):
        with pytest.raises(spf.ModelError, match=REFUSAL):
            run(*USES["move"](source([0.0] * equal + [1.0] * 900)))


@pytest.mark.parametrize("source", ["iterator", "list"])
@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_in_any_function_even_where_the_queue_runs_dry(use, source):
    for values in [0.0] * 100 + [1.0] * 9000, [0.0] * 101 + [1.0] * 9000, [0.0] * 120:
        with pytest.raises(spf.ModelError, match=REFUSAL):
            run(*use(SOURCES[source](values)))


def test_a_queue_that_changes_within_the_last_batch():
    parts = USES["called move"](SOURCES["iterator"]([0.0] * 100 + [1.0] * 9000))
    with pytest.raises(spf.ModelError, match=REFUSAL):
        run(*parts, steps=1, filter=spf.BPF(particles=500))


def test_a_generator_that_rarely_shows():
    rng = np.random.default_rng(0)
    with pytest.raises(spf.ModelError, match=REFUSAL):
        run(*USES["move"](lambda: 1.0 * (rng.random() < 0.02)))


def test_a_simulator_may_count_its_calls_and_draw_by_itself():
    rng, calls = np.random.default_rng(0), []
    move = Simulator(lambda x, t, dt, _: calls.append(t) or rng.normal(x, 1e-3))
    assert run(FIRST, move, steps=3).estimate[-1, 0] == pytest.approx(5, abs=0.01)


def test_a_cursor_serves_until_the_time_goes_back():
    place = 0

    def move(x, t, dt):
        nonlocal place
        while place < t:
            place += 1
        return x + place

    model = Model(Gaussian(0, 1), FIRST, Discrete(move))
    assert spf.EKF().run(model, np.full(5, np.nan)).estimate[-1, 0] == 10
    with pytest.raises(spf.ModelError, match=REFUSAL):
        spf.EKF().run(model, np.full(5, np.nan))


NOTES = {  # each makes a function of the time that takes notes, and gives nothing
    "log": lambda: [].append,
    "short log": lambda: deque(maxlen=3).append,
    "count": lambda: functools.partial(lambda calls, t: next(calls), itertools.count()),
    "cache": lambda: functools.partial(lambda cache, t: cache.setdefault(t, [t]), {}),
    "logger": lambda: logging.getLogger("model").debug,
}
CONTROLS = {  # each makes a thing to hold a control, and ways to read and to write it
    "attribute": lambda: (SimpleNamespace(u=0), lambda a: a.u, lambda a, u: setattr(a, "u", u)),
    "table": lambda: (np.zeros(9999), lambda a: a[5000], lambda a, u: a.put(5000, u)),
    "long list": lambda: ([0.0] * 999, lambda a: a[500], lambda a, u: a.__setitem__(500, u)),
    "series": lambda: (pd.Series({"u": 0.0}), lambda a: a["u"], lambda a, u: a.update({"u": u})),
}


@pytest.mark.parametrize("plain", [lambda a: a, float], ids=["traced", "called"])
@pytest.mark.parametrize("control", CONTROLS.values(), ids=CONTROLS)
@pytest.mark.parametrize("notes", NOTES.values(), ids=NOTES)
def test_notes_and_a_control_that_is_set_between_steps(notes, control, plain):
    note, (holder, read, write) = notes(), control()

    def move(x, t, dt):
        note(t)
        return plain(x[0]) + read(holder)

    model, filter = Model(Gaussian(0, 1), FIRST, Discrete(move)), spf.EKF()
    belief = filter.start(model, rng := np.random.default_rng(0))
    for time, u in enumerate([0.0, 0.0, 1.0, 1.0, -3.0, 0.5], start=1):
        write(holder, u)
        belief = filter.step(model, belief, np.nan, time, rng)
    assert belief.estimate[0] == pytest.approx(-0.5)


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_count_of_calls_changes_nothing(use):
    calls = []
    counting = run(*use(lambda: calls.append(1) or 0.5), steps=5)
    np.testing.assert_array_equal(counting.estimate, run(*use(lambda: 0.5), steps=5).estimate)
