"""A mistake gets a message that says what to change, never a wrong number."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import spf
from spf import Discrete, Gaussian, Model, Scenario, Sensor


def first(x, t):
    return x[0]


def model(measure=first, size=2, **options):
    return Model(Gaussian(np.ones(size), 1), Sensor(measure, Gaussian(cov=[1.0])), **options)


def fill_floats(x, t):
    out = np.zeros(1)
    out[0] = x[0]
    return out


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
    ("scipy.stats", lambda: Sensor(first, stats.poisson(3))),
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
    ("np.where", lambda: spf.BPF().run(model(lambda x, t: x[0] if x[0] > 0 else 0), [1])),
    (r"math\.sin\(x\[0\]\)", lambda: spf.BPF().run(model(lambda x, t: math.sin(x[0])), [1])),
    ("zeros_like", lambda: spf.BPF().run(model(fill_floats), [1])),
    ("np.stack", lambda: spf.BPF().run(model(lambda x, t: np.sin(np.array([x[0], 1]))[0]), [1])),
    ("ambiguous", lambda: spf.BPF().run(model(lambda x, t: np.sum([x[0] > 5, x[1] > 5])), [1])),
    ("np.sort", lambda: spf.BPF().run(model(lambda x, t: np.sort(x)[0]), [1])),
    ("`j0` cannot be", lambda: spf.SPF2().run(model(lambda x, t: special.j0(x[0])), [1])),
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


def test_a_filter_that_gives_no_likelihood_reports_none():
    class Deaf(spf.Filter):
        def update(self, belief, measurement, rng):
            return belief

    np.testing.assert_array_equal(Deaf().run(model(), [1, np.nan]).log_likelihood, [np.nan, 0])


def test_a_bug_in_a_model_is_raised_as_itself():
    with pytest.raises(IndexError):
        spf.BPF().run(model(lambda x, t: x[7]), [1.0])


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
