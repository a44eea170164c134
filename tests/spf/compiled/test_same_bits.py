"""A run in machine code gives the bits, the warnings and the errors of one step by step."""

import warnings
from dataclasses import dataclass, fields

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import spf
from spf import Continuous, Discrete, Gaussian, Likelihood, Model, Sensor, so3
from spf.base.flags import Flag
from spf.compiled import run
from spf.filters import base

STEPS = 40
RNG = np.random.default_rng(0)
UNEVEN = np.repeat(RNG.uniform(0.1, 0.5, STEPS // 2).cumsum(), 2) + np.tile([0, 0.05], STEPS // 2)
UNEVEN[[7, 21]] = UNEVEN[[6, 20]]
PRIOR, PLACE = Gaussian([0, 1], [1, 0.5]), Sensor(lambda x, t: x[0], Gaussian(cov=0.5))
BOTH = Sensor(lambda x, t: (x[0], x[0] * x[1]), Gaussian([0.1, 0], [[0.5, 0.2], [0.2, 2]]))


def drift(x, t, dt):
    return x[0] + dt * x[1], x[1] - dt * np.sin(x[0])


def by_matrix(x, t, dt):
    move = np.eye(2)
    move[0, 1] = dt  # which needs a plain number
    return move @ x


def white(t, dt):
    return Gaussian(cov=0.3 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))


def kicks(t, dt):
    return Gaussian(cov=np.outer([dt / 2, 1], [dt / 2, 1]) * dt)


def turn(x, t, dt, u, v=0):
    return so3.log(so3.exp(x[:3]) @ so3.exp((u + v) * dt)), x[3] + dt * x[0]


def simulated(model, times=UNEVEN, inputs=None, gaps=0.2):
    scenario = spf.Scenario(model, times, inputs=inputs)
    y = scenario.realize(*map(np.random.default_rng, range(3))).observations
    is_gap = np.random.default_rng(1).random(y.shape) < gaps
    for triple in model.sensors.space.rotations:
        is_gap[:, triple] = is_gap[:, triple[:1]]
    return model, np.where(is_gap, np.nan, y), scenario.times, scenario.inputs


def packaged(name, **options):
    scenario = getattr(spf.scenarios, name)(**options)
    inputs = None if scenario.inputs is None else scenario.inputs[:STEPS]
    return simulated(scenario.model, scenario.times[:STEPS], inputs)


def body(dynamics):
    sensors = {
        "stars": Sensor(lambda x, t: x[:3], Gaussian(cov=0.01), rotations=[(0, 1, 2)]),
        "sun": Sensor(lambda x, t: so3.exp(x[:3])[0] * x[3], Gaussian(cov=0.1)),
    }
    prior = Gaussian([0, 0, 3, 1], 0.05)
    model = Model(prior, sensors, dynamics, rotations=[(0, 1, 2)], inputs=[*"pqr"])
    return simulated(model, inputs=RNG.normal(1, 1, (STEPS, 3)), gaps=0.5)


def with_outliers():
    model, y, times, _ = simulated(Model(PRIOR, PLACE, Discrete(drift, white)), gaps=0)
    return model, y + 40 * np.isin(np.arange(STEPS), [5, *range(20, 30)])[:, None], times, None


PROBLEMS = {
    "projectile": lambda: packaged("projectile"),
    "noise of low rank": lambda: packaged("bearings_only"),
    "noise by the interval": lambda: simulated(Model(PRIOR, BOTH, Discrete(drift, white))),
    "singular noise by the interval": lambda: simulated(Model(PRIOR, BOTH, Discrete(drift, kicks))),
    "plain intervals": lambda: simulated(Model(PRIOR, PLACE, Discrete(by_matrix, white))),
    "plain times": lambda: simulated(
        Model(PRIOR, Sensor(lambda x, t: x[0] if t < 3 else x[1], Gaussian(cov=1)), Discrete(drift))
    ),
    "static": lambda: simulated(Model(PRIOR, BOTH)),
    "a constant": lambda: simulated(
        Model(Gaussian([0, 1], [1, 0]), PLACE, Discrete(by_matrix, Gaussian(cov=[0.1, 0])))
    ),
    "a linear equation": lambda: simulated(
        Model(PRIOR, BOTH, Continuous(lambda x, t: (x[1], 1 - x[0] - x[1] / 3), [0, 0.2]))
    ),
    "noise inside": lambda: simulated(
        Model(
            PRIOR,
            Sensor(lambda x, t: np.tanh(x * np.cos(t)), lambda t: Gaussian(cov=0.1 + t / 9)),
            Discrete(
                lambda x, t, dt, v: x * np.exp(dt * v),
                lambda t, dt: Gaussian(0.01, 0.01 / dt),
                additive=False,
            ),
        )
    ),
    "angles and inputs": lambda: simulated(
        Model(
            PRIOR,
            {
                "compass": Sensor(lambda x, t: x[0], Gaussian(cov=0.1), angles=[0]),
                "log": Sensor(lambda x, t, u: x[1], lambda t, u: Gaussian(cov=u[1] ** 2)),
            },
            Discrete(lambda x, t, dt, u: (x[0] + dt * u[0], x[1]), Gaussian(cov=0.02)),
            angles=[0],
            inputs=["turn", "std"],
        ),
        inputs=RNG.uniform(1, 3, (STEPS, 2)),
    ),
    "small divisors": lambda: simulated(
        Model(
            Gaussian([1, 0], [1, 1e-6]),
            BOTH,
            Discrete(
                lambda x, t, dt: (x[0] + np.sin(x[1] * dt) / x[1], x[1] + 1e-4),
                Gaussian(cov=[1, 1e-7]),
            ),
        )
    ),
    "a domain": lambda: simulated(
        Model(
            Gaussian([3], 1),
            Sensor(lambda x, t: np.log(x), Gaussian(cov=1)),
            Discrete(lambda x, t, dt: 2 * np.sqrt(x), Gaussian(cov=0.8)),
        )
    ),
    "a range from its anchor": lambda: simulated(
        Model(
            Gaussian([0, 0], 1),
            Sensor(lambda x, t: (np.sqrt(x @ x), x[0] * (t > 1)), Gaussian(cov=1)),
        )
    ),
    "outliers": with_outliers,
    "heavy tails": lambda: simulated(
        Model(PRIOR, Sensor(lambda x, t: x[0], stats.t(2.5)), Discrete(drift, white))
    ),
    "counts": lambda: simulated(
        Model(
            PRIOR,
            Likelihood(
                lambda y, x, t: y[0] * x[0] - np.exp(x[0]),
                lambda x, t, rng: rng.poisson(np.exp(x[0])),
            ),
            Discrete(lambda x, t, dt: 0.8 * x, white),
        )
    ),
    "rotations": lambda: body(Discrete(turn, lambda t, dt: Gaussian(cov=0.01 * dt))),
    "rotations with noise inside": lambda: body(
        Discrete(turn, Gaussian(cov=[0.02] * 3), additive=False)
    ),
    "inertial": lambda: packaged("inertial"),
}
NONLINEAR_MOVES = {
    "a heading": lambda: simulated(
        Model(
            Gaussian([0, 3], 0.01),
            Sensor(lambda x, t: (x[0], np.sin(x[1])), Gaussian(cov=0.01)),
            Discrete(lambda x, t, dt: (x[0] + dt * np.cos(x[1]), x[1] + dt), Gaussian(cov=1e-3)),
            angles=[1],
        )
    ),
    "a singular belief": lambda: simulated(
        Model(Gaussian([1, 0], [0, 0.01]), BOTH, Discrete(lambda x, t, dt: (x[0], np.sin(x.sum()))))
    ),
}
KALMAN = spf.EKF(), spf.IEKF(), spf.UKF(), spf.CKF()
BOOTSTRAP = (
    spf.BPF(particles=13),
    spf.BPF(particles=300, resampling="stratified", resample_below=0.5),
)
NOT_COMPILED = {"heavy tails", "rotations", "rotations with noise inside", "inertial"}
CASES = [(f, name) for name in PROBLEMS for f in KALMAN if name != "counts"]
CASES += [(f, name) for name in PROBLEMS.keys() - NOT_COMPILED for f in BOOTSTRAP]
SCOUT = (
    spf.SPF2(particles=200),
    spf.SPF2(particles=90, prediction_particles=5, scouts=20, order=1, fuse=False),
    spf.SPF2(particles=100, order=2, fictitious="marginal"),
)
CASES += [(f, n) for n in PROBLEMS.keys() - NOT_COMPILED - {"counts", "a constant"} for f in SCOUT]
CASES.sort(key=str)


def label(item):
    return (
        item if isinstance(item, str) else f"{type(item).__name__}{getattr(item, 'particles', '')}"
    )


def step_by_step(filter):
    subclass = dataclass(frozen=True, kw_only=True)(type("Own", (type(filter),), {}))
    return subclass(**{f.name: getattr(filter, f.name) for f in fields(filter) if f.init})


def outcome(method, model, y, times, inputs):
    """The track, any error, the warnings, and what the generator gives next."""
    rng, message = np.random.default_rng(0), ""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            track = method(model, y, times, rng, inputs=inputs)
        except spf.FilterError as error:
            track, message = error.track, str(error)
    alarms = [str(each.message) for each in caught if str(each.message).startswith("step")]
    return track, message, alarms, rng.random()


def assert_same(filter, method, problem):
    model, y, times, inputs = problem
    assert filter.why_not_compiled(model, y, times, inputs=inputs) == ""
    ours, *rest = outcome(getattr(filter, method), *problem)
    theirs, *expected = outcome(getattr(step_by_step(filter), method), *problem)
    assert rest == expected
    for name, column in vars(theirs).items():
        assert_array_equal(getattr(ours, name), column, err_msg=name)
    return ours, *rest


@pytest.mark.parametrize(("filter", "name"), CASES, ids=label)
def test_a_run(filter, name, monkeypatch):
    problem, taken, step = PROBLEMS[name](), [], base.checked_step
    monkeypatch.setattr(run, "STRETCH", 16)
    monkeypatch.setattr(base, "checked_step", lambda *a: taken.append(a[0]) or step(*a))
    assert_same(filter, "run", problem)
    may_collapse = not getattr(filter, "fuse", True)
    if not may_collapse and name not in (
        "a constant",
        "small divisors",
        "a domain",
        "a range from its anchor",
        "angles and inputs",
    ):
        assert taken.count(filter) < STEPS / 4


@pytest.mark.parametrize(
    "name",
    [
        "noise by the interval",
        "noise inside",
        "small divisors",
        "a domain",
        "heavy tails",
        "rotations",
        "rotations with noise inside",
        "inertial",
        "a heading",
        "a singular belief",
    ],
)
def test_the_moves_of_spfx_between_measurements(name, monkeypatch):
    model, y, times, inputs = (PROBLEMS | NONLINEAR_MOVES)[name]()
    y = np.where((np.arange(STEPS) % 8 == 0)[:, None], y, np.nan)
    filter, taken, step = spf.SPFX(particles=256), [], base.checked_step
    monkeypatch.setattr(run, "STRETCH", 4)
    monkeypatch.setattr(base, "checked_step", lambda *a: taken.append(a[0]) or step(*a))
    assert_same(filter, "run", (model, y, times, inputs))
    is_mild = name in ("noise by the interval", "inertial", "a heading")
    assert taken.count(filter) < (STEPS / 4 if is_mild else STEPS)


@pytest.mark.parametrize(("filter", "name"), [c for c in CASES if c[0] in KALMAN[:3]], ids=label)
def test_a_smoother(filter, name):
    assert_same(filter, "smooth", PROBLEMS[name]())


@pytest.mark.parametrize("filter", KALMAN[:3], ids=str)
@pytest.mark.parametrize(
    "name",
    [
        "projectile",
        "noise inside",
        "a constant",
        "small divisors",
        "a range from its anchor",
        "rotations",
    ],
)
def test_a_loop_that_is_written_out_for_the_sizes(filter, name, monkeypatch):
    monkeypatch.setattr(filter._compiled, "long_run", 1)
    monkeypatch.setattr("spf.compiled.plan.LONG_RUN", 1)
    monkeypatch.setattr("spf.compiled.native.CALLS_PER_INSTRUCTION", 1e-3)
    monkeypatch.setattr(filter._compiled, "max_unrolled", 2000)
    assert_same(filter, "smooth", PROBLEMS[name]())


@pytest.mark.parametrize("filter", [*KALMAN[:3], BOOTSTRAP[1], SCOUT[0]], ids=str)
def test_an_error_names_its_step_and_keeps_the_steps_before(filter):
    sensor = Sensor(lambda x, t: x[0] * np.sqrt(16.5 - t), Gaussian(cov=9))
    problem = Model(PRIOR, sensor, Discrete(drift, white)), np.zeros(30), None, None
    track, message, *_ = assert_same(filter, "run", problem)
    assert message.startswith("step 17: ")
    assert len(track.times) == 16


def test_each_alarm_warns_once_with_its_step():
    track, _, alarms, _ = assert_same(spf.EKF(), "run", with_outliers())
    assert alarms[0].startswith("step 6: the measurement is an outlier")
    assert len(alarms) == 2
    assert (track.flags & Flag.DIVERGED).any()
