"""Traced programs and Taylor maps, against plain calls and other software."""

import daceypy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import spf
from spf.base.errors import Breakdown
from spf.numerics.taylor_map import TaylorMap, monomials
from spf.tracing import operations
from spf.tracing.calls import components
from spf.tracing.differential_algebra import expand
from spf.tracing.trace import trace

MATRIX = np.array([[2.0, 0.5, 0.0], [0.1, 1.0, -1.0], [0.0, 0.3, 3.0]])
POINT = np.array([0.3, -0.7, 1.4])


def in_place(x):
    y = x.copy()
    y += 1
    y[0], y[1] = y[1], y[0] * x[0]
    out = np.zeros_like(x)
    out[1:] = y[:2] * x[1:]
    return out


FUNCTIONS = [
    in_place,
    lambda x: MATRIX @ x + x @ MATRIX,
    lambda x: (np.linalg.solve(MATRIX, x), np.dot(x, x), np.cross(x, [1.0, 2.0, 3.0])),
    lambda x: (np.linalg.norm(x), np.linalg.norm(x[:2], 1), np.linalg.norm(x, np.inf)),
    lambda x: np.linalg.norm(MATRIX - x, axis=1),
    lambda x: (abs(x), np.abs(x[1]), x % 0.25, np.fmod(x, 0.25), x // 0.25, np.sign(x) * x**2),
    lambda x: (np.where(x > 0, np.sqrt(abs(x)), x), np.where((x[0] > 0) & (x[1] > 0), 1, x[2])),
    lambda x: np.where(x[1] > 0, np.sqrt(x[1]), x[0]),
    lambda x: (np.clip(x, 0, 1), x.clip(min=0), np.maximum(x, 0.5), np.max(x), x.min()),
    lambda x: (np.deg2rad(x), np.degrees(x[0]), np.log10(x[0]), np.log2(x[2]), np.exp2(x)),
    lambda x: (np.arctan2(x[0], -1.0), np.arctan2(2.0, x[1]), np.hypot(x[0], 3), np.hypot(x, x[0])),
    lambda x: (x**0, x**3, x**7, x[2] ** 0.3, x[1] ** -2, 2 ** x[0], x[2] ** x[0], np.cbrt(x)),
    lambda x: (np.sum(x), x.mean(), np.prod(x), np.cumsum(x), np.diff(x), np.outer(x, x)[0]),
    lambda x: np.concatenate([x[1:], [1.0, x[0]], np.stack([x[0], x[1]]) * 2]),
    lambda x: np.array([[np.cos(x[2]), -np.sin(x[2])], [np.sin(x[2]), np.cos(x[2])]]) @ x[:2],
    lambda x: (np.sin(np.array([x[0], x[1]])), np.linalg.norm([x[0], x[1] - 1]), 4, np.float32(2)),
    lambda x: (np.interp(x, [-1, 0, 1], [3, 1, 2]), np.logaddexp(x[0], x[1]), np.round(x, 0)),
    lambda x: (special.erf(x), special.expit(x[0]), special.ndtr(x[1]), special.erfc(x[2])),
    lambda x: [
        f(x[0]) for f in operations._SMOOTH if getattr(f, "nin", 0) == 1 and f != np.arccosh
    ],
    lambda x: np.arccosh(x[2]),
    lambda x: (np.sum(x > 0) * x[0], (x > 0).mean(), np.cumsum(x > 0), np.nan_to_num(np.sqrt(x))),
    lambda x: (np.clip(x, 0, np.inf), np.clip(np.stack([x[0], x[1], 2.0]), 0, 1)),
]


def plain(function, point):
    return np.array(components(function(point.copy())), dtype=float)


@pytest.mark.parametrize("function", FUNCTIONS)
@np.errstate(invalid="ignore")
def test_values_jacobians_and_polynomials_match_plain_calls(function):
    program = trace(function, 3)
    points = POINT[:, None] + 1e-3 * np.random.default_rng(0).standard_normal((3, 5))
    expected = np.column_stack([plain(function, point) for point in points.T])
    steps = 1e-6 * np.eye(3)
    differences = np.column_stack(
        [plain(function, POINT + s) - plain(function, POINT - s) for s in steps]
    )

    np.testing.assert_allclose(program(points), expected, rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(
        program.linearize(POINT[:, None])[1][0], differences / 2e-6, atol=1e-6
    )
    np.testing.assert_allclose(expand(program, POINT, 5)(points), expected, atol=1e-9)


def polar(x):
    return np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_errors_fall_at_the_order(order):
    program, centre = trace(polar, 2), np.array([1.0, 0.6])
    taylor = expand(program, centre, order)
    angles = np.linspace(0, 6, 20)
    errors = []
    for radius in (0.04, 0.02):
        points = centre[:, None] + radius * np.array([np.cos(angles), np.sin(angles)])
        forward, back = taylor(points) - program(points), taylor.inverse()(program(points)) - points
        errors.append([abs(forward).max(), abs(back).max()])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), order + 1, atol=0.15)


def test_the_bearing_on_the_negative_axis():
    taylor = expand(trace(polar, 2), np.array([-2.0, 0.0]), 3)
    np.testing.assert_allclose(taylor.value, [2, np.pi])
    np.testing.assert_allclose(taylor.coefficients[:, 1:3], [[-1, 0], [0, -0.5]])


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 2**32))
def test_inverse_after_map_is_the_identity(size, order, seed):
    rng, basis = np.random.default_rng(seed), monomials(size, order)
    coefficients = rng.uniform(-1, 1, (size, basis.count))
    coefficients[:, 1 : 1 + size] += (size + 1) * np.eye(size)
    coefficients *= 10.0 ** rng.uniform(-4, 4, (size, 1))
    taylor = TaylorMap(basis, rng.standard_normal(size), coefficients)
    inverse = taylor.inverse()

    def polynomial(taylor, x):
        x = x - taylor.centre
        x = x if taylor.transform is None else taylor.transform @ x
        return taylor.coefficients @ [np.prod(x**exponents) for exponents in basis.exponents]

    both = trace(lambda x: polynomial(inverse, polynomial(taylor, x)), size)
    identity = np.eye(size, basis.count, 1)
    identity[:, 0] = taylor.centre
    np.testing.assert_allclose(expand(both, taylor.centre, order).coefficients, identity, atol=1e-9)


def test_the_inverse_is_daceypys():
    inverse = expand(trace(polar, 2), np.array([1.0, 0.6]), 4).inverse()
    daceypy.DA.init(4, 2)
    x, y = daceypy.DA(1) + 1.0, daceypy.DA(2) + 0.6
    theirs = daceypy.array([(x * x + y * y).sqrt(), y.atan2(x)]).trim(1).invert()
    expected = theirs.eval([0.2, -0.3]) + np.array([1.0, 0.6])
    np.testing.assert_allclose(inverse(inverse.centre[:, None] + [[0.2], [-0.3]])[:, 0], expected)


def test_singular_maps_are_refused():
    with pytest.raises(Breakdown, match="singular"):
        expand(
            trace(lambda x: (x[0] + x[1], x[0] + (1 + 1e-13) * x[1]), 2), np.ones(2), 2
        ).inverse()
    with pytest.raises(Breakdown, match="no Taylor expansion"):
        expand(trace(polar, 2), np.zeros(2), 2)


def test_a_model_sees_a_variable_that_changes_between_runs():
    gain = 1.0
    model = spf.Model(spf.Gaussian(0, 1), spf.Sensor(lambda x, t: gain * x, spf.Gaussian(cov=1)))
    assert spf.EKF().run(model, [1.0]).estimate[0, 0] == pytest.approx(1 / 2)
    gain = 2.0
    assert spf.EKF().run(model, [1.0]).estimate[0, 0] == pytest.approx(2 / 5)


@np.errstate(all="ignore")
def test_drag_has_a_jacobian_at_rest():
    program = trace(lambda x: x - np.linalg.norm(x) * x, 2)
    np.testing.assert_array_equal(program.linearize(np.zeros((2, 1)))[1][0], np.eye(2))
