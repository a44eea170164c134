"""The NEES of constrained states, and which states the verdict ranks."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import spf

G = spf.Gaussian


def study(scenario, filters, **settings):
    return spf.study(scenario, filters, runs=20, bound=False, exact=False, **settings)


def heading():
    def turn(x, t, dt, v):
        c, s = x / np.hypot(x[0], x[1])
        return c * np.cos(v[0]) - s * np.sin(v[0]), s * np.cos(v[0]) + c * np.sin(v[0])

    compass = spf.Sensor(lambda x, t: np.arctan2(x[1], x[0]), G(cov=9e-4))
    return spf.Model(
        G([1, 0], [0, 1e-3]), compass, spf.Discrete(turn, G(cov=[2e-4]), additive=False)
    )


def quaternion():
    def turn(q, t, dt, v):
        a, b, c = v + np.array([0.05, 0.02, 0])
        w, x, y, z = q
        turned = np.stack(
            [
                w - x * a - y * b - z * c,
                x + w * a + y * c - z * b,
                y + w * b + z * a - x * c,
                z + w * c + x * b - y * a,
            ]
        )
        return turned / np.sqrt((turned**2).sum(axis=0))

    directions = Rotation.from_rotvec([0.3, 0.2, 0.1]).as_matrix()
    sensor = spf.Sensor(lambda q, t: directions @ q[1:], G(cov=1e-4))
    prior = G([1, 0, 0, 0], [0, 1e-4, 1e-4, 1e-4])
    return spf.Model(prior, sensor, spf.Discrete(turn, G(cov=[1e-5] * 3), additive=False))


@pytest.mark.parametrize(("model", "rank"), [(heading, 1), (quaternion, 3)])
def test_a_correct_filter_of_a_state_of_unit_length_is_consistent(model, rank):
    filters = {"ekf": spf.EKF(), "ckf": spf.CKF(), "bpf": spf.BPF(particles=300)}
    results = study(spf.Scenario(model(), np.arange(1, 21)), filters, smooth=True)
    np.testing.assert_allclose(results.summary[["anees", "smoothed_anees"]], 1, atol=0.3)
    assert (results.dataset["nees_freedom"] == rank).all()
    assert not results.summary["overconfident"].any()
    assert (results.summary["smoothed_rmse"] < results.summary["rmse"]).all()


def two_walks(first=0.1, second=0.1):
    walk = spf.Discrete(lambda x, t, dt: x, G(cov=[first, second]))
    sensor = spf.Sensor(lambda x, t: x, G(cov=1.0))
    return spf.Model(G([0, 0], [first, second]), sensor, walk, names=["wanted", "other"])


def test_a_state_that_is_known_adds_no_degree_of_freedom_unless_it_is_wrong():
    times, filters = np.arange(1, 21), {"ekf": spf.EKF()}
    known = study(spf.Scenario(two_walks(second=0), times), filters).summary
    wrong = study(
        spf.Scenario(two_walks(second=0), times, truth_model=two_walks(second=1e-6)), filters
    ).summary
    assert known["anees"][0] == pytest.approx(1, abs=0.3)
    assert wrong["anees"][0] > 1e15


class IgnoresSecondState(spf.EKF):
    """It never updates the second state, and its covariance reflects that."""

    def update(self, belief, measurement, rng):
        return super().update(belief, measurement.select([0]), rng)


@pytest.mark.parametrize("groups", [["wanted"], ["wanted", "other"]])
def test_the_ranking_is_of_the_grouped_states_and_the_verdict_says_so(groups):
    scenario = spf.Scenario(two_walks(), np.arange(1, 41), groups={name: [name] for name in groups})
    results = study(scenario, {"ekf": spf.EKF(), "partial": IgnoresSecondState()})
    summary = results.summary.set_index("filter")
    assert summary["other_rmse"]["partial"] > 2 * summary["other_rmse"]["ekf"]
    is_left_out = "other" not in groups
    assert (summary["relative_score"]["partial"] == pytest.approx(1)) == is_left_out
    assert ("leaves out other" in str(results.verdict)) == is_left_out
