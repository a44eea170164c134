"""The interpreter of traced programs, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from spf.tracing import interpreter
from spf.tracing.trace import trace

EDGES = [0.0, -0.0, np.nan, np.inf, -np.inf, 1, -1, 0.5, 2, -3, 5e-324, -1e-310, 1e308, -1e308]
EDGES += [709.7, 709.8, -745, -746, 1e6, 1.1e6, 1e22, np.pi, np.pi / 2, -np.pi / 4, 2.5, 1 + 1e-15]
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def in_numpy(operation, first, *others):
    for product, joined in interpreter.JOINED.items():
        if operation is joined:
            return first + product(*others)
    return operation(first, *others)


@np.errstate(all="ignore")
def assert_as_numpy(operation, arguments):
    count = len(arguments)
    code = interpreter.CompiledProgram(
        count, 0, [(count, operation, tuple(range(count)))], [count], []
    )
    ours, right = code.bind([], 0.0, None)(arguments)[0], 1.0 * in_numpy(operation, *arguments)
    np.testing.assert_allclose(
        ours, right, rtol=1e-13 if "erfc" in str(operation) else 1e-15, atol=1e-307
    )
    if operation not in (np.maximum, np.minimum):  # NumPy's own choice of zero varies
        assert (np.signbit(ours) == np.signbit(right))[~np.isnan(right)].all()


@pytest.mark.parametrize("operation", interpreter.RULES, ids=lambda operation: operation.__name__)
def test_each_operation_at_its_edges_and_between(operation):
    count, rng = interpreter.arity(operation), np.random.default_rng(0)
    assert_as_numpy(operation, np.array(np.meshgrid(*[EDGES] * count)).reshape(count, -1))
    assert_as_numpy(
        operation, rng.normal(size=(count, 5000)) * 10 ** rng.uniform(-4, 4, (count, 5000))
    )


@seeded
@given(arrays(float, (3, 11), elements=st.floats()))
def test_every_operation_on_any_floats(numbers):
    for operation in interpreter.RULES:
        assert_as_numpy(operation, numbers[: interpreter.arity(operation)])


STEPS = [np.add, np.subtract, np.multiply, np.hypot, np.arctan2, np.maximum]
STEPS += [lambda a, b: np.sin(a) * 2.5, lambda a, b: np.where(a > b, a * a, np.exp(b / 9))]


@seeded
@given(
    st.lists(
        st.tuples(st.sampled_from(STEPS), st.integers(0, 99), st.integers(0, 99)), max_size=12
    ),
    st.integers(0, 150),
)
def test_any_program_and_its_jacobian_whatever_the_batch(recipe, count):
    def function(x):
        values = list(x)
        for step, a, b in recipe:
            values.append(step(values[a % len(values)], values[b % len(values)]))
        return values[-3:]

    program, points = trace(function, 3), np.random.default_rng(count).normal(size=(3, count))
    values, jacobians = program.linearize(points)
    np.testing.assert_allclose(values, function(points), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(
        jacobians, program._jets(points)[:, 1:].transpose(2, 0, 1), rtol=1e-9, atol=1e-12
    )
    np.testing.assert_array_equal(program(points[:, 5:14]), values[:, 5:14])


def test_a_long_linear_program_is_its_matrix():
    rng = np.random.default_rng(0)
    matrix, offset, points = rng.normal(size=(30, 30)), rng.normal(size=30), rng.random((30, 5))
    program = trace(lambda x: matrix @ x + offset, 30)
    values, jacobians = program.linearize(points)
    for found in values, program(points):
        np.testing.assert_allclose(found, matrix @ points + offset[:, None], atol=1e-12)
    np.testing.assert_array_equal(jacobians, [matrix] * 5)
