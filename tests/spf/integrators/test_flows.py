"""The flows of differential equations, against each other, SciPy and exact solutions."""

import numpy as np
import pytest
from scipy import integrate

import spf
from spf.integrators import dop853
from spf.integrators.runge_kutta import RungeKuttaFlow
from spf.integrators.taylor import CompiledFlow, can_compile
from spf.scenarios.low_orbit import gravity
from spf.tracing.trace import trace


def pendulum(x, t):
    return x[1], -np.sin(x[0]) + 0.3 * np.cos(t)


def flow(rate, size, end, compiled):
    dynamics = spf.Continuous(rate, compiled=compiled)
    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1))
    model = spf.Model(spf.Gaussian(np.ones(size), 0.01), sensor, dynamics)
    return model.transition(0.0, end, np.ones(size)).function


needs_heyoka = pytest.mark.skipif(
    not can_compile(trace(np.sin, 1), np.ones(1)), reason="heyoka is not installed"
)


@needs_heyoka
def test_the_two_integrators_agree():
    fast, slow = flow(pendulum, 2, 3.0, True), flow(pendulum, 2, 3.0, False)
    assert (type(fast), type(slow)) == (CompiledFlow, RungeKuttaFlow)
    points, diffusion = np.random.default_rng(0).standard_normal((2, 37)), np.diag([0, 1e-9])
    np.testing.assert_allclose(fast(points), slow(points), atol=1e-10)
    np.testing.assert_allclose(fast.linearize(points)[1], slow.linearize(points)[1], atol=1e-9)
    maps, spreads = zip(
        *(
            (f.expand(points[:, 0], 3), f.noise_covariance(points[:, 0], diffusion))
            for f in (fast, slow)
        ),
        strict=True,
    )
    np.testing.assert_allclose(maps[0].coefficients, maps[1].coefficients, atol=1e-8)
    np.testing.assert_allclose(*spreads, rtol=1e-7)


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, t: (x[1], -x[1] * abs(x[1]) - x[0]),
        lambda x, t: (x[1], -x[0] + [0, 1, 0, 1][int(t)]),
    ],
)
def test_a_rate_that_heyoka_cannot_take_runs_in_numpy(rate):
    function = flow(rate, 2, 3.0, True)
    assert type(function) is RungeKuttaFlow
    expected = integrate.solve_ivp(
        lambda t, x: rate(x, t), (0, 3), [1.0, 2.0], rtol=1e-11, atol=1e-12
    )
    np.testing.assert_allclose(
        function(np.array([[1.0], [2.0]]))[:, 0], expected.y[:, -1], atol=2e-5
    )


@pytest.mark.parametrize(
    ("rate", "start", "end"),
    [
        (lambda x, t: (1, np.hypot(x[0], x[2]), 0), [-1, 0, 0], 2),
        (lambda x, t: (-x[1], x[0], np.arctan2(x[1], x[0])), [1, 0, 0], 4),
        (lambda x, t: (x[1], -9.81 - 0.02 * np.linalg.norm(x[1:]) * x[1]), [0, 20], 4),
        (lambda x, t: (x[1], 1 - x[0] ** 5), [0, 0], 1),
        (lambda x, t: (x[1], t**1.5), [0, 0], 1),
        (lambda x, t: (x[1], 0, -x[2] / 10), [7e6, 10, 1e-8], 60),
    ],
)
def test_hidden_kinks_zeros_and_small_states(rate, start, end):
    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1))
    model = spf.Model(spf.Gaussian(start, 0), sensor, spf.Continuous(rate))
    expected = integrate.solve_ivp(lambda t, x: rate(x, t), (0, end), start, rtol=1e-11, atol=1e-18)
    for filter in spf.EKF(), spf.BPF(particles=2):
        estimate = filter.run(model, [np.nan], [end], rng=1).estimate[0]
        np.testing.assert_allclose(estimate, expected.y[:, -1], rtol=1e-5)


def test_a_step_input_on_the_unix_clock():
    start, sensor = 1.7e9, spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1))
    dynamics = spf.Continuous(lambda x, t: np.where(t > start + 0.37, 1.0, 0.0) - x)
    track = spf.EKF().run(spf.Model(spf.Gaussian(0, 1), sensor, dynamics, start=start), [np.nan])
    assert track.estimate[0, 0] == pytest.approx(1 - np.exp(-0.63), rel=1e-4)


@pytest.mark.parametrize(
    ("push", "total"),
    [
        (lambda t: 1.0 if 4 < t < 4.5 else 0.0, 0.5),
        (lambda t: np.interp(t, [0, 4, 5, 6, 10], [0, 0, 1, 0, 0]), 1.0),
        (lambda t: np.exp(-((t - 7) ** 2) / 0.02), np.sqrt(0.02 * np.pi)),
        (lambda t: np.where(t > 4, 1.0, 0.0), 6.0),
        (lambda t: np.maximum(t - 4, 0), 18.0),
        (np.floor, 45.0),
    ],
)
def test_an_input_within_an_interval_is_not_stepped_over(push, total):
    function = flow(lambda x, t: push(t), 1, 10.0, True)
    assert function(np.zeros((1, 1)))[0, 0] == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize("compiled", [True, False])
@np.errstate(all="ignore")
def test_one_particle_that_blows_up_spares_the_others(compiled):
    moved = flow(lambda x, t: x**2, 1, 1.0, compiled)(np.array([[0.5, 2.0, -1.0, np.nan]]))
    np.testing.assert_allclose(moved[0, ::2], [1.0, -0.5], rtol=1e-9)
    assert not np.isfinite(moved[0, 1::2]).any()


@pytest.mark.parametrize("compiled", [True, False])
def test_the_orbit_matches_exact_states_to_a_metre(compiled):
    start = spf.scenarios.orbit().model.prior.mean[:, None]
    exact = {
        120: [-1346.63369940, -1085.45375188, 6418.00314610, 5.67343643, -5.79759734, 0.32464114],
        43200: [-5070.69876682, 4894.26572974, 824.80536291, -0.25064125, -2.51223521, 7.21833512],
    }
    for time, state in exact.items():
        errors = abs(flow(gravity, 6, time, compiled)(start)[:, 0] - state)
        assert errors[:3].max() < 1e-3
        assert errors[3:].max() < 1e-6


def test_a_new_value_of_a_parameter_compiles_nothing():
    pytest.importorskip("heyoka")
    from spf.integrators.taylor import _compile

    def decay(rate):
        model = spf.Model(
            spf.Gaussian(1, 1),
            spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1)),
            spf.Continuous(lambda x, t: -rate * x**2),
        )
        assert model.backend == "heyoka"
        return model.transition(0, 2, np.ones(1)).function

    flows = {rate: decay(rate) for rate in (0.5, 3.0, 0.25)}
    flows[0.5](np.ones((1, 1)))
    compiled = _compile.cache_info().misses
    for rate, flow in flows.items():
        assert flow(np.ones((1, 1))).item() == pytest.approx(1 / (1 + 2 * rate), rel=1e-12)
    assert _compile.cache_info().misses == compiled


def test_heyoka_keeps_no_database_in_the_home_folder(monkeypatch):
    heyoka = pytest.importorskip("heyoka")
    monkeypatch.delenv("HEYOKA_CACHE_DIR", raising=False)
    heyoka.llvm_state.set_diskcache_enabled(True)
    spf.integrators.taylor._heyoka.__wrapped__()
    assert not heyoka.llvm_state.get_diskcache_enabled()


def test_a_step_and_the_length_of_the_next_are_scipys():
    def rate(t, x):
        return np.cos(t) - x**3

    solver = integrate.DOP853(rate, 0, [1.0], 9, first_step=0.2, rtol=1e-13, atol=1e-6)
    solver.step()
    x, stages = dop853.step(rate, 0.0, np.ones(1), solver.t)
    error = dop853.error(stages, solver.t, np.linalg.norm)
    assert x == pytest.approx(solver.y, rel=1e-14)
    assert solver.t * dop853.step_factor(error / 1e-6) == pytest.approx(solver.h_abs, rel=1e-5)
