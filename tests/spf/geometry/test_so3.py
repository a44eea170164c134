"""`spf.so3` and the state space agree with SciPy's rotations, in values and in derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import spf
from spf.geometry import charts
from spf.geometry.space import Space
from spf.so3 import exp, log
from spf.tracing.trace import trace

ANGLES = [0, 1e-200, 1e-9, 1e-4, 0.0999, 0.1001, 1, 3, np.pi - 1e-5, np.pi - 1e-12]
AXES = np.vstack([np.eye(3), Rotation.random(9, rng=0).apply([1, 0, 0])])


@pytest.mark.parametrize("angle", [*ANGLES, np.pi, 4, 2 * np.pi, 100])
def test_values_are_scipys(angle):
    traced = trace(lambda r: [*exp(r).ravel(), *log(exp(r))], 3)
    for vector in angle * AXES:
        theirs = Rotation.from_rotvec(vector)
        assert_allclose(exp(vector), theirs.as_matrix(), atol=2e-15 * max(angle, 1))
        both = traced(vector[:, None])[:, 0]
        assert_allclose(both[:9], exp(vector).ravel(), atol=1e-14)
        for found in log(theirs.as_matrix()), both[9:]:
            assert np.linalg.norm(found) <= np.pi + 1e-15
            assert (Rotation.from_rotvec(found).inv() * theirs).magnitude() < 2e-15 * max(angle, 1)
            if angle < np.pi:
                assert_allclose(found, vector, rtol=0, atol=2e-15 * angle)


def test_the_identity_is_exact_and_batches_work():
    assert_array_equal(exp([0, 0, 0]), np.eye(3))
    assert_array_equal(log(np.eye(3).tolist()), [0, 0, 0])
    assert_allclose(log(exp(AXES.T)), AXES.T, atol=1e-15)


@pytest.mark.parametrize("angle", ANGLES)
def test_derivatives_hold_at_every_angle(angle):
    round_trip, matrix = trace(lambda r: log(exp(r)), 3), trace(lambda r: exp(r).ravel(), 3)
    for vector in angle * AXES[2:6]:
        taylor = round_trip.expand(vector, 3).coefficients
        assert_allclose(taylor[:, 1:], np.eye(3, taylor.shape[1] - 1), atol=1e-10)
        steps = [Rotation.from_rotvec(vector + side * 1e-6 * np.eye(3)) for side in (1, -1)]
        differences = (steps[0].as_matrix() - steps[1].as_matrix()).reshape(3, 9).T / 2e-6
        assert_allclose(matrix.linearize(vector[:, None])[1][0], differences, atol=1e-9)


@pytest.mark.parametrize(("function", "shape"), [(exp, 4), (exp, (5, 3)), (log, 3), (log, (4, 4))])
def test_another_shape_is_refused(function, shape):
    with pytest.raises(ValueError, match="takes a"):
        function(np.zeros(shape))


def test_plus_and_minus_are_in_the_body_frame():
    space, rng = Space(angles=(1,), rotations=((4, 0, 2),)), np.random.default_rng(0)
    points, steps = 3 * rng.normal(size=(5, 2, 20)), rng.uniform(-1.5, 1.5, (5, 2, 20))
    moved = space.plus(points, steps)
    start, step, end = (
        Rotation.from_rotvec(each[[4, 0, 2]].reshape(3, -1).T) for each in (points, steps, moved)
    )
    assert ((start * step).inv() * end).magnitude().max() < 1e-14
    assert abs(moved[1]).max() <= np.pi
    assert_allclose(space.minus(moved, points), steps, atol=1e-14)


def test_the_mean_of_particles_on_both_sides_of_a_half_turn():
    space, rng = Space(rotations=((0, 1, 2),)), np.random.default_rng(0)
    steps = rng.normal(size=(500, 3)) * [0.3, 0.1, 0.2]
    centre = Rotation.from_rotvec([0, 3.1, 0])
    points = (centre * Rotation.from_rotvec(np.vstack([steps, -steps]))).as_rotvec().T
    cloud = charts.recentred(space, spf.Cloud(points.copy()), np.zeros(3))
    assert (centre.inv() * Rotation.from_rotvec(cloud.mean)).magnitude() < 1e-5
    assert_allclose(cloud.cov, steps.T @ steps / 500, atol=1e-5)
