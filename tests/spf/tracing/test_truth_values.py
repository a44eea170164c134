"""Branches and arithmetic on comparisons give what a plain call on one NumPy state gives."""

import warnings

import numpy as np
import pytest
from references import measurement_function
from scipy import interpolate

import spf
from spf.integrators.timed import TimedFunction
from spf.tracing.calls import BoundFunction
from spf.tracing.tracer import Tracer

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning", "ignore::DeprecationWarning")

FLAT = interpolate.CubicSpline([-9, 9], [0, 0])


def distance(x):
    return np.linalg.norm(np.array([x[0], x[1]]) - 0.5)


def by_if(x):
    if distance(x) < 0.15:
        return 1
    return 0


def by_while(x):
    count = 0
    while distance(x) + count < 0.15:
        count += 1
    return count


def by_match(x):
    match distance(x) // 0.15:
        case 0:
            return 1
    return 0


def by_a_handler(x):
    try:
        return by_if(x)
    except TypeError:
        return 0


BRANCHES = {  # each is 1 within 0.15 of (0.5, 0.5), and 0 elsewhere
    "if": by_if,
    "while": by_while,
    "match": by_match,
    "handler": by_a_handler,
    "ternary": lambda x: 1 if distance(x) < 0.15 else 0,
    "and": lambda x: distance(x) < 0.15 and 1,
    "or": lambda x: 1 - (distance(x) >= 0.15 or 0),
    "not": lambda x: not distance(x) >= 0.15,
    "chain": lambda x: 0 <= distance(x) < 0.15,
    "min": lambda x: min(distance(x), 0.15) != 0.15,
    "max": lambda x: max(distance(x), 0.15) == 0.15,
    "any": lambda x: any(d < 0.15 for d in [distance(x)]),
    "all": lambda x: all(d < 0.15 for d in [distance(x)]),
    "bool": lambda x: bool(distance(x) < 0.15),
    "in": lambda x: distance(x) // 0.15 in [0],
    "filter": lambda x: len([d for d in [distance(x)] if d < 0.15]),
    "after a spline": lambda x: FLAT(x[0]) + (1 if np.linalg.norm(x - 0.5) < 0.15 else 0),
    "beside a spline": lambda x: FLAT(x[0]) + np.all(np.hypot(*(x - 0.5)) < 0.15),
}


@pytest.mark.parametrize("branch", BRANCHES.values(), ids=BRANCHES)
def test_a_rare_branch_is_taken_by_the_states_that_meet_it(branch):
    sensor = spf.Sensor(lambda x, t: 0 * x[0] + branch(x), spf.Gaussian(cov=[0.01]))
    points = np.random.default_rng(0).standard_normal((2, 600))
    right = np.hypot(*(points - 0.5)) < 0.15
    assert 0 < right.sum() < 12
    found = measurement_function(spf.Model(spf.Gaussian([0, 0], 1), sensor), 1)(points)
    np.testing.assert_array_equal(found[0], right)


def test_a_proximity_switch_locates_the_state():
    sensor = spf.Sensor(lambda x, t: 0 * x[0] + by_if(x), spf.Gaussian(cov=0.01))
    track = spf.BPF(particles=2000).run(spf.Model(spf.Gaussian([0, 0], 1), sensor), [1], rng=0)
    np.testing.assert_allclose(track.estimate[0], 0.5, atol=0.1)


def test_true_plus_true_is_true_in_a_move():
    def move(x, t, dt):
        return x[0] + 1, x[1] + ((x[0] > 2) * (x[0] < 8) + (x[0] > 4))

    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1))
    model = spf.Model(spf.Gaussian([0.5, 0], 1e-6), sensor, spf.Discrete(move))
    assert spf.EKF().run(model, np.full(10, np.nan)).estimate[-1, 1] == pytest.approx(8)


LEAVES = (
    "(x[0] > 1)",
    "(x[1] > 1)",
    "(x[0] < 2)",
    "(t > 1)",
    "(t < 3)",
    "True",
    "np.True_",
    "1",
    "2",
)
FORMS = [
    *("({} + {})", "({} * {})", "({} - {})", "({} & {})", "({} | {})", "({} ^ {})", "(~{})"),
    *("(-{})", "abs({})", "({} ** 1)", "({} == {})", "(1.0 * {})", "sum([{}, {}])"),
    *("np.sum([{}, {}])", "np.sum(np.stack([{}, {}]))", "np.prod(np.stack([{}, {}]))"),
    *("np.maximum({}, {})", "np.where(x[1] > 2, {}, {})", "np.stack([{}, x[0]])[0]"),
    *("np.dot(np.stack([{}, {}]), x > 1)", "np.diff(np.stack([{}, {}]))[0]", "(x > 1).sum()"),
]


def formula(rng, depth):
    if not depth:
        return rng.choice(LEAVES)
    return rng.choice(FORMS).format(*(formula(rng, rng.integers(depth)) for _ in range(2)))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.long) for k in range(1, 20))]
)
def test_any_formula_agrees_with_plain_calls(seed):
    """Every comparison has one value at the probes, so they cannot show a difference."""
    rng, compared = np.random.default_rng(seed), 0
    points, probes = rng.uniform(-3, 3, (2, 40)), rng.uniform(-1, 0, (2, 4))
    for text in (formula(rng, 3) for _ in range(250)):
        function, time = eval(f"lambda x, t: 0 * x[0] + {text}"), rng.choice([0, 2, 4]).item()
        try:
            right = [function(point, float(time)) for point in points.T]
        except TypeError:  # NumPy refuses it
            continue
        with warnings.catch_warnings(action="ignore"):
            at_once = Tracer(probes)("f", BoundFunction(function, (float(time),)))
            later = TimedFunction.of("f", function, 0.0, Tracer(probes))(float(time))
        for found in at_once, later:
            np.testing.assert_array_equal(found(points)[0], right, err_msg=text)
        compared += 1
    assert compared > 150
