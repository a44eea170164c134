"""A mistake gets a message that says what to change, never a wrong number."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from references import simulate
from scipy import stats

import spf
from spf import (
    Continuous,
    Discrete,
    Gaussian,
    Likelihood,
    Mixture,
    Model,
    Scenario,
    Sensor,
    Simulator,
)


def first(x, t):
    return x[0]


def model(measure=first, size=2, **options):
    return Model(Gaussian(np.ones(size), 1), Sensor(measure, Gaussian(cov=[1.0])), **options)


def noise(variance):
    return Gaussian(cov=variance)


def frame(*columns, names=("east", "north")):
    sensor = Sensor(lambda x, t: x, Gaussian(cov=1), names=names)
    table = pd.DataFrame([[2.0, 4.0]], columns=columns)
    return spf.EKF().run(Model(Gaussian([0, 0], 1), sensor), table).estimate[0].tolist()


def run(sensor=None, dynamics=None, y=(1.0,)):
    sensor = sensor or Sensor(first, noise(1))
    return spf.BPF().run(Model(Gaussian([1, 1], 1), sensor, dynamics), [y], rng=1)


MISTAKES = [
    ("symmetric", lambda: Gaussian(cov=[[1, 0.5], [0.2, 1]])),
    ("positive", lambda: Gaussian(cov=[[1, 2], [2, 1]])),
    ("positive", lambda: Gaussian(cov=[[1e-20, 2e-20], [2e-20, 1e-20]])),
    ("positive", lambda: Gaussian(cov=[1, -1])),
    ("do not fit", lambda: Gaussian([0, 0, 0], np.eye(2))),
    ("finite", lambda: Gaussian([np.nan], 1)),
    ("cov=", lambda: Gaussian(np.eye(2))),
    ("above zero", lambda: Sensor(first, Gaussian(cov=0))),
    ("scipy.stats", lambda: Sensor(first, np.eye(2))),
    ("spf.Likelihood", lambda: Sensor(first, stats.poisson(3))),
    ("parameters", lambda: Sensor(first, stats.norm(scale=-1))),
    (r"move\(x, t, dt\)", lambda: Discrete(first)),
    ("position from 0", lambda: model(angles=[2])),
    ("2 different strings", lambda: model(names=["x", "x"])),
    ("returns 2 items", lambda: spf.EKF().run(model(lambda x, t: x), [1.0])),
    ("returns 1 items", lambda: Scenario(model(dynamics=Discrete(lambda x, t, dt: x[0])), [1])),
    ("add a `return`", lambda: Scenario(model(lambda x, t: None), [1])),
    (
        "must have 2",
        lambda: Scenario(model(dynamics=Discrete(lambda x, t, dt: x, Gaussian(cov=[1] * 3))), [1]),
    ),
    (r"shape \(steps, 1\)", lambda: spf.EKF().run(model(), np.ones((3, 2)))),
    ("NaN", lambda: spf.EKF().run(model(), [np.inf])),
    ("step 3 goes from 2 to 1", lambda: spf.EKF().run(model(), [1, 1, 1], [1, 2, 1])),
    ("start=", lambda: spf.EKF().run(model(), [1], [-1])),
    ("2 `times` for 1", lambda: spf.EKF().run(model(), [1], [1, 2])),
    ("whole number", lambda: spf.BPF(particles=0)),
    ("whole number", lambda: spf.BPF(particles=10.5)),
    ("one of conditional", lambda: spf.SPF2(fictitious="joint")),
    ("lower `order`", lambda: spf.SPF2(order=30).run(model(lambda x, t: x @ x, size=8), [1])),
    ("`scouts`", lambda: spf.SPF2(scouts=2).run(model(), [1])),
    ("scale=", lambda: Sensor(first, lambda x: noise(x**2))),
    ("scale=", lambda: Sensor(first, lambda x, t: noise(x**2))),
    ("never the state", lambda: Sensor(lambda level, t: level, lambda level: noise(level))),
    ("additive=False", lambda: Discrete(lambda x, t, dt: x, lambda state, dt: noise(state * dt))),
    ("`dt` would be given the time", lambda: Discrete(lambda x, dt, t: x * dt)),
    ("given the state, not the time", lambda: Continuous(lambda t, y: -y * t)),
    ("given the state, not the time", lambda: Continuous(lambda t, x: -x)),
    ("given the state, not the time", lambda: Continuous(lambda t, y: -y)),
    ("given the state, not the time", lambda: Continuous(lambda t, u: -u)),
    ("never the state", lambda: Sensor(lambda n, t: n, lambda n: noise(n))),
    ("given the measurement", lambda: Likelihood(lambda state, seen, t: -((seen - state) ** 2))),
    ("'temp2' would be read as 'T1'", lambda: frame("temp2", "temp1", names=["T1", "T2"])),
    (
        "same random",
        lambda: run(
            dynamics=Simulator(lambda x, t, dt, rng: rng.normal(x) + rng.normal(), batched=True)
        ),
    ),
    ("given the measurement", lambda: Likelihood(lambda x, y, t: -((y - x) ** 2))),
    ("'nroth' would be read as 'east'", lambda: frame("nroth", "east")),
    ("'Northing' would be read as 'east'", lambda: frame("Northing", "Easting")),
    (r"'north \(m\)' would", lambda: frame("north (m)", "other")),
    ("'ypos' would be read as 'x'", lambda: frame("ypos", "xpos", names=["x", "y"])),
    ("sum to 1", lambda: Mixture([0.9, 0.2], [noise(1), noise(2)])),
    ("sum to 1", lambda: Mixture([1.5, -0.5], [noise(1), noise(2)])),
    ("as many parts", lambda: Mixture([0.5, 0.5], [noise(1)])),
    ("must have 3", lambda: Mixture([0.5, 0.5], [noise([1, 1]), noise([1, 1, 1])])),
    ("above zero", lambda: Sensor(first, Mixture([0.5, 0.5], [noise(0), noise(1)]))),
    ("spf.Likelihood", lambda: Sensor(first, stats.Binomial(n=3, p=0.5))),
    ("must return 1 or 1", lambda: run(Sensor(first, noise([1]), scale=lambda x, t: x))),
    ("sum them", lambda: run(Likelihood(lambda y, x, t: -((y - x) ** 2)))),
    (
        "whose y is NaN",
        lambda: run(Likelihood(lambda y, x, t: -np.sum((y - x) ** 2)), y=(1, np.nan)),
    ),
    (
        "without sample=",
        lambda: simulate(Scenario(Model(noise(1), Likelihood(lambda y, x, t: x)), [1]), 0),
    ),
    ("must return 2 items", lambda: run(dynamics=Simulator(lambda x, t, dt, rng: x[0]))),
    (
        "same random",
        lambda: run(dynamics=Simulator(lambda x, t, dt, rng: x + rng.normal(), batched=True)),
    ),
    ("2 × 2 matrix", lambda: run(dynamics=Continuous(lambda x, t: x, lambda x, t: (1, 1, 1)))),
    ("spectral density", lambda: run(dynamics=Continuous(lambda x, t: x, lambda x, t: -(x**2)))),
    (
        "no random numbers",
        lambda: spf.BPF().run(model(lambda x, t: x[0] + np.random.default_rng().random()), [1]),
    ),
    ("share no state", lambda: Scenario(model(), [1], truth_model=model(names=["a", "b"]))),
    ("a row a step", lambda: Scenario(model(), [1, 2], available=[[True]])),
    ("group 'place'", lambda: Scenario(model(), [1], groups={"place": (["z"], "m")})),
]


@pytest.mark.parametrize(("advice", "mistake"), MISTAKES, ids=[advice for advice, _ in MISTAKES])
def test_the_message_says_what_to_change(advice, mistake):
    with pytest.raises(ValueError, match=advice):
        mistake()


def test_a_data_frame_is_read_by_name():
    sensor = Sensor(lambda x, t: x, Gaussian(cov=1), names=["a", "b"])
    named, table = Model(Gaussian([0, 0], 1), sensor), pd.DataFrame({"b": [4], "a": [2]})
    np.testing.assert_allclose(spf.EKF().run(named, table).estimate, [[1, 2]])
    np.testing.assert_array_equal(named.measurement(table.iloc[0], 1).value, [2, 4])


@pytest.mark.parametrize(
    ("columns", "east_and_north"),
    [
        (("North", "EAST "), [2, 1]),
        (("a", "b"), [1, 2]),
        ((0, 1), [1, 2]),
        (("east", "nroth"), [1, 2]),
        (("Easting (m)", "Northing (m)"), [1, 2]),
    ],
)
def test_other_columns_are_read_by_position_if_nothing_speaks_against_it(columns, east_and_north):
    assert frame(*columns) == pytest.approx(east_and_north)


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        (("r", "angle"), ("range", "bearing")),
        (("angle", "distance"), ("bearing", "range")),
        (("dist", "range_rate"), ("range", "doppler")),
        (("r", "range_rate"), ("range", "rate")),
    ],
)
def test_columns_in_the_right_order_are_not_refused_for_a_chance_likeness(columns, names):
    assert frame(*columns, names=names) == pytest.approx([1, 2])


def test_labels_count_in_any_container():
    sensor = Sensor(lambda x, t: x, Gaussian(cov=1), names=["a", "b"])
    named, table = Model(Gaussian([0, 0], 1), sensor), pd.DataFrame({"b": [4, np.nan], "a": [2, 2]})
    masked = {"b": np.ma.masked_values([4, -999], -999), "a": [2, 2]}
    rows = list(table.itertuples()), [row for _, row in table.iterrows()], table.to_dict("records")
    for given in *rows, masked, xr.DataArray(table), table.to_xarray(), table.to_records():
        np.testing.assert_array_equal(named.checked_data(given, None)[0], [[2, 4], [2, np.nan]])


def test_a_scenarios_truth_is_read_by_name_too():
    truth = pd.DataFrame({"v": [4.0], "x": [2.0]})
    assert Scenario(model(names=["x", "v"]), [1], truth=truth).truth.tolist() == [[2, 4]]


def test_noise_may_name_the_time_as_it_likes_but_a_doubtful_name_is_told():
    with warnings.catch_warnings(action="error"):
        for given in lambda k: noise(k), lambda epoch: noise(epoch), lambda x: noise(1):
            Sensor(first, given)
        Continuous(lambda t, _: -t)  # a temperature
        Sensor(lambda beta, x: beta[0] + beta[1] * x, lambda x: noise(x))  # a regression on x
        Discrete(lambda x, k, t: x * t, lambda _, t: noise(t))
    with pytest.warns(spf.FilterWarning, match="given the time as its `depth`"):
        Sensor(first, lambda depth: noise(depth))


def test_a_simulator_that_ignores_its_generator_is_told():
    with pytest.warns(spf.FilterWarning, match="will not repeat"):
        run(dynamics=Simulator(lambda x, t, dt, rng: x + np.random.default_rng().random(2)))


def test_a_filter_that_gives_no_likelihood_reports_none():
    class Deaf(spf.Filter):
        def update(self, belief, measurement, rng):
            return belief

    np.testing.assert_array_equal(Deaf().run(model(), [1, np.nan]).log_likelihood, [np.nan, 0])


def test_a_bug_in_a_model_is_raised_as_itself():
    with pytest.raises(IndexError):
        spf.BPF().run(model(lambda x, t: x[7]), [1.0])
    with pytest.raises(IndexError):
        run(dynamics=Simulator(lambda x, t, dt, rng: x[7]))


@pytest.mark.parametrize(
    ("filter", "scenario", "reason"),
    [
        (spf.Grid(), "orbit", "at most 2 states"),
        (spf.APF(), "orbit", "process noise"),
        (spf.LPF(), "orbit", "rank"),
    ],
)
def test_a_filter_says_why_it_does_not_apply(filter, scenario, reason):
    with pytest.raises(spf.NotApplicable, match=reason):
        filter.start(getattr(spf.scenarios, scenario)().model, np.random.default_rng(0))


def test_the_library_imports_nothing_heavy():
    heavy = {"ray", "hydra", "matplotlib", "pipeline", "xarray", "heyoka", "scipy.stats"}
    check = f"import spf, sys; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
