"""A filter inside a user's own program: changing variables, pickles, subclasses and daceypy."""

import math
import pickle
import subprocess
import sys
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pytest
from references import FILTERS, build, every_filter
from scipy import stats

import spf
from spf import Continuous, Discrete, Gaussian, Model, Sensor

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

COMMANDS = np.array([[1.5, 0.0], [0.0, 2.0], [-1.0, 0.5], [0.5, -2.0]])
RANGES = [4.92, 6.02, 5.7, 4.72]
RANGE = Sensor(lambda x, t: np.hypot(x[0], x[1]), Gaussian(cov=0.05**2))
command = np.zeros(2)


class Vehicle:
    def __init__(self):
        self.settings = {"command": (0.0, 0.0)}

    def move(self, x, t, dt):
        return [float(a + b) for a, b in zip(x, self.settings["command"], strict=True)]


def held_in_an_array():
    held = np.zeros(2)
    dynamics = Continuous(lambda x, t: held * math.cos(0 * t) + 0 * x)
    return RANGE, dynamics, lambda value: held.__setitem__(slice(None), value)


def held_in_a_global():
    dynamics = Discrete(lambda x, t, dt: x + command if x[0] < 1e9 else x)
    return RANGE, dynamics, lambda value: globals().update(command=value)


def held_in_an_object():
    vehicle = Vehicle()
    return (
        RANGE,
        Discrete(vehicle.move),
        lambda value: vehicle.settings.update(command=tuple(value)),
    )


def read_by_the_sensor():
    travelled = (0.0, 0.0)

    def set_command(value):
        nonlocal travelled
        travelled = travelled + value

    return Sensor(lambda x, t: math.hypot(*(x + travelled)), RANGE.noise), None, set_command


def steered(filter, sensor, dynamics, set_command, steps=4):
    model, rng = Model(Gaussian([1, 1], 9), sensor, dynamics), np.random.default_rng(1)
    beliefs = [filter.start(model, rng)]
    for time, (value, measured) in enumerate(zip(COMMANDS[:steps], RANGES, strict=False), 1):
        set_command(value)
        beliefs.append(filter.step(model, beliefs[-1], measured, time, rng))
    return beliefs


@pytest.fixture(scope="module")
def where_it_started():
    starts = np.array(np.meshgrid(*[np.linspace(-8, 8, 1001)] * 2)).reshape(2, -1)
    logs = stats.norm.logpdf(starts, 1, 3).sum(axis=0)
    for travelled, measured in zip(COMMANDS.cumsum(axis=0), RANGES, strict=True):
        logs += stats.norm.logpdf(measured, np.hypot(*(starts + travelled[:, None])), 0.05)
    return np.average(starts, axis=1, weights=np.exp(logs - logs.max()))


@pytest.mark.parametrize(
    "make", [held_in_an_array, held_in_a_global, held_in_an_object, read_by_the_sensor]
)
def test_past_steps_keep_the_values_that_they_had(make, where_it_started):
    sensor, dynamics, set_command = make()
    beliefs = steered(spf.SPFX(particles=512), sensor, dynamics, set_command)
    right = where_it_started + (0 if dynamics is None else COMMANDS.sum(axis=0))
    np.testing.assert_allclose(beliefs[-1].estimate, right, atol=0.01)


def test_the_grid_keeps_them_too(where_it_started):
    beliefs = steered(spf.Grid(), *read_by_the_sensor())
    np.testing.assert_allclose(beliefs[-1].estimate, where_it_started, atol=0.001)


@pytest.mark.parametrize("filter", [spf.SPFX(particles=512), spf.Grid()], ids=type)
def test_a_change_that_cannot_be_held_is_flagged(filter):
    elsewhere = ModuleType("settings")
    elsewhere.command = np.zeros(2)
    sensor = Sensor(lambda x, t: math.hypot(*(x + elsewhere.command)), RANGE.noise)
    beliefs = steered(filter, sensor, None, lambda u: vars(elsewhere).update(command=u), steps=2)
    assert beliefs[2].fallback


SINE = Sensor(lambda x, t: np.sin(x[0]), Gaussian(cov=0.003), fictitious=lambda x, t: x[1])
SAVED = {
    "compiled": (SINE, Continuous(lambda x, t: (x[1], -np.sin(x[0])), [0, 0.01])),
    "looked up": (SINE, Continuous(lambda x, t: (x[1], [0, 1][int(t)] - x[0]), [0, 0.01])),
    "diffusing": (SINE, Continuous(lambda x, t: -x, lambda x, t: 0.1 * x**2)),
    "called": (
        Sensor(lambda x, t: math.sin(x[0]), SINE.noise),
        Discrete(lambda x, t, dt: (x[0], abs(float(x[1])))),
    ),
    "likelihood": (spf.Likelihood(lambda y, x, t: -((y[0] - math.sin(x[0])) ** 2) / 0.01), None),
}


@pytest.mark.parametrize(("sensor", "dynamics"), SAVED.values(), ids=SAVED)
def test_a_pickled_belief_carries_on_as_the_original(sensor, dynamics):
    model, filter, ends = (
        Model(Gaussian([0.6, 0.1], 0.3), sensor, dynamics),
        spf.SPFX(particles=128),
        [],
    )
    for is_saved in False, True:
        rng = np.random.default_rng(1)
        belief = filter.start(model, rng)
        for time, y in (0.2, 0.6), (0.4, np.nan), (0.6, 0.7):
            belief = filter.step(model, belief, y, time, rng)
            belief = pickle.loads(pickle.dumps(belief)) if is_saved else belief
        ends.append(belief.estimate)
    np.testing.assert_array_equal(*ends)


WALK = Model(
    Gaussian(0, 1),
    Sensor(lambda x, t: x, Gaussian(cov=0.1)),
    Discrete(lambda x, t, dt: x, Gaussian(cov=0.2)),
)


@every_filter
def test_a_subclass_comes_between_the_move_and_the_measurement(name):
    seen = []

    class Gated(FILTERS[name]):
        def predict(self, belief, transition, rng):
            seen.append("predict")
            return super().predict(belief, transition, rng)

        def update(self, belief, measurement, rng):
            seen.append("update")
            return (
                belief if measurement.value[0] > 0.9 else super().update(belief, measurement, rng)
            )

    gated = Gated(particles=4000) if hasattr(Gated, "particles") else Gated()
    track, right = gated.run(WALK, [0.3, 0.95, 0.1], rng=1), spf.EKF().run(WALK, [0.3, np.nan, 0.1])
    assert seen == ["predict", "update"] * 3
    np.testing.assert_allclose(track.estimate[-1], right.estimate[-1], atol=0.03)
    np.testing.assert_allclose(track.std[-1], right.std[-1], rtol=0.06)


@pytest.mark.parametrize("base", [spf.SPFX, spf.Grid])
def test_a_density_that_a_subclass_puts_in_is_the_one_used(base):
    class Forgetful(base):
        def predict(self, belief, transition, rng):
            return belief.replace(density=Gaussian(5, 0.1))

    assert Forgetful().run(WALK, [0, 4], rng=1).estimate[-1, 0] == pytest.approx(4.5, abs=1e-3)


def test_inherited_settings_are_checked_and_a_subclasses_own_are_not():
    @dataclass(frozen=True, kw_only=True)
    class Mine(spf.BPF):
        particles: int = 50
        resampling: str = "my own"
        offset: float = -1.0

    @dataclass(frozen=True, kw_only=True)
    class Forgetful(spf.IEKF):
        def __post_init__(self):
            pass

    assert Mine().offset == -1
    for mistake in lambda: Mine(particles=0), lambda: Forgetful(iterations=-1).run(WALK, [0]):
        with pytest.raises(ValueError, match="whole number"):
            mistake()


def test_a_density_needs_only_a_mean_and_a_covariance():
    @dataclass
    class Guess:
        mean: np.ndarray
        cov: np.ndarray

    class Trusting(spf.Filter):
        def update(self, belief, measurement, rng):
            return belief.replace(density=Guess(measurement.value, np.eye(1)))

    track = Trusting().run(Model(WALK.prior, WALK.sensor, angles=[0]), [4.0])
    assert track.estimate[0, 0] == pytest.approx(4 - 2 * np.pi)


@every_filter
@pytest.mark.parametrize("prior", [stats.t(5), stats.multivariate_t([0], [[1]], df=5)])
def test_the_first_belief_has_moments(name, prior):
    belief = build(name, 20_000).start(
        Model(prior, WALK.sensor, WALK.dynamics), np.random.default_rng(1)
    )
    assert (belief.estimate[0], belief.covariance[0, 0]) == pytest.approx((0, 5 / 3), abs=0.1)


def test_a_filter_that_assumes_added_noise_does_not_apply_to_other_kinds():
    class Additive(spf.BPF):
        def update(self, belief, measurement, rng):
            errors = measurement.errors(measurement.function(belief.density.points))
            return belief.replace(
                density=belief.density.reweighted(measurement.noise.log_density(errors))
            )

    scaled = Sensor(lambda x, t: x, Gaussian(cov=1), scale=lambda x, t: np.exp(x))
    for sensor in scaled, spf.Likelihood(lambda y, x, t: -(x[0] ** 2)):
        with pytest.raises(spf.NotApplicable, match="Likelihood"):
            Additive().run(Model(WALK.prior, sensor), [1.0])


@pytest.mark.parametrize("additive", [True, False])
def test_the_shapes_that_a_filters_author_gets(additive):
    move = (lambda x, t, dt: x**2) if additive else (lambda x, t, dt, v: x**2 + v)
    sensor = Sensor(lambda x, t: (x[0] * x[1], x[0], x[1]), Gaussian(cov=1))
    model = Model(Gaussian([0, 0], 1), sensor, Discrete(move, Gaussian(cov=1), additive=additive))
    points, transition = np.arange(10.0).reshape(2, 5), model.transition(0, 1, np.zeros(2))
    moved, by_state, by_noise = transition.linearize(points)
    np.testing.assert_array_equal(moved, points**2)
    np.testing.assert_array_equal(by_state, [np.diag(2 * point) for point in points.T])
    np.testing.assert_array_equal(by_noise, [np.eye(2)] * 5)
    measurement = model.measurement([1, np.nan, 2], 1)
    assert isinstance(transition, spf.Transition) and isinstance(measurement, spf.Measurement)
    np.testing.assert_array_equal(
        measurement.linearize(points)[1], [[p[::-1], [0, 1]] for p in points.T]
    )


OWN_ALGEBRA = """
import numpy as np, spf
from daceypy import DA

def estimate():
    problem = spf.scenarios.range_angle()
    return spf.SPF2(order=5).run(problem.model, problem.observations, rng=1).estimate

alone = estimate()
DA.init(7, 3)
DA.setEps(0.05)
DA.setTO(2)
mine = 2 + DA(1) + DA(3)
assert np.array_equal(estimate(), alone)
assert (DA.getMaxOrder(), DA.getMaxVariables(), DA.getEps(), DA.getTO()) == (7, 3, 0.05, 2)
assert (mine * mine).getCoefficient([1, 0, 1]) == 2
"""


def test_the_users_daceypy_and_ours_leave_each_other_alone():
    subprocess.run([sys.executable, "-c", OWN_ALGEBRA], check=True)
