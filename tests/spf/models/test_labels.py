"""Labels, masks and dates in a user's input mean what they say."""

from collections import deque

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import spf

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

G = spf.Gaussian
DATA = [[1.2, 0.3], [2.9, 1.4], [4.1, 0.8]]
COV = pd.DataFrame([[25, 0.4], [0.4, 0.01]], ["x", "v"], ["x", "v"])
VARIANCES = pd.Series({"v": 0.01, "x": 25.0})
MEAN = pd.Series({"v": 1.0, "x": 100.0})


def constant_velocity(x, t, dt):
    return x[0] + dt * x[1], x[1]


def cart(prior=None, noise=None, sensor_noise=None, dynamics=None, names=("x", "v")):
    sensor = spf.Sensor(lambda x, t: x, sensor_noise or G(cov=1.0), names=["x", "v"])
    dynamics = dynamics or spf.Discrete(constant_velocity, noise or G(cov=1.0))
    return spf.Model(prior or G([0, 1], 1.0), sensor, dynamics, names=names)


def assert_same(first, second):
    first, second = (spf.EKF().run(model, DATA) for model in (first, second))
    np.testing.assert_allclose(first.estimate, second.estimate, rtol=1e-9)
    np.testing.assert_allclose(first.covariance, second.covariance, rtol=1e-9)


@pytest.mark.parametrize(
    ("labelled", "plain"),
    [
        (G(MEAN, VARIANCES), G([100, 1], [25, 0.01])),
        (G(MEAN.to_dict(), VARIANCES[::-1]), G([100, 1], [25, 0.01])),
        (G(MEAN, COV), G([100, 1], COV.values)),
        (G(MEAN[::-1], COV.iloc[::-1]), G([100, 1], COV.values)),
        (G(cov=xr.DataArray(COV.iloc[::-1, ::-1])), G(cov=COV.values)),
        (stats.laplace(MEAN, scale=VARIANCES[::-1]), stats.laplace([100, 1], [25, 0.01])),
        ({"v": stats.norm(1, 2), "x": stats.t(5)}, [stats.t(5), stats.norm(1, 2)]),
        ([G(MEAN[["v"]], 1), G(MEAN[["x"]], 4)], G([100, 1], [4, 1])),
        (
            spf.Mixture([0.5, 0.5], [G(MEAN, VARIANCES), G(0, COV)]),
            spf.Mixture([0.5, 0.5], [G([100, 1], [25, 0.01]), G(0, COV.values)]),
        ),
    ],
)
@pytest.mark.parametrize("role", ["prior", "noise", "sensor_noise"])
def test_a_labelled_distribution_is_read_by_its_labels(role, labelled, plain):
    assert_same(cart(**{role: labelled}), cart(**{role: plain}))


def test_labels_hold_in_a_function_of_time_and_in_a_diffusion():
    labelled, plain = G(cov=VARIANCES), G(cov=[25, 0.01])
    assert_same(cart(None, lambda t, dt: labelled, lambda t: labelled), cart(None, plain, plain))
    flows = (spf.Continuous(lambda x, t: (x[1], 0), each) for each in (VARIANCES, [25, 0.01]))
    assert_same(*(cart(dynamics=flow) for flow in flows))


def test_a_priors_labels_name_the_states():
    model = cart(G(MEAN[::-1], 1), G(cov=VARIANCES), names=None)
    assert model.names == ("x", "v")
    assert_same(model, cart(G([100, 1], 1), G(cov=[25, 0.01])))


def test_labels_that_hint_at_another_order_are_refused():
    with pytest.raises(ValueError, match=r"the prior has \['v \(m/s\)', 'x \(m\)'\].*order"):
        cart(G({"v (m/s)": 1, "x (m)": 100}, 1))


MASKED = np.ma.masked_equal([[1.0, -9], [-9, -9], [3, 1]], -9)


@pytest.mark.parametrize(
    "given",
    [
        list(MASKED),
        tuple(MASKED),
        deque(MASKED),
        [list(row) for row in MASKED],
        list(MASKED.astype(int)),
        pd.Series(list(MASKED)),
        {"v": list(MASKED[:, 1]), "x": MASKED[:, 0]},
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_is_masked_is_missing(given):
    right = spf.EKF().run(cart(), MASKED.filled(np.nan))
    np.testing.assert_array_equal(spf.EKF().run(cart(), given).estimate, right.estimate)


UNEVEN = pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-04"])


@pytest.mark.parametrize(
    "index",
    [
        UNEVEN,
        UNEVEN.date,
        UNEVEN.astype(str),
        UNEVEN.to_period("D"),
        UNEVEN - UNEVEN[0],
        pd.date_range("2024-03-01", periods=3)[::-1],
        [0.1, 0.2, 0.3],
        pd.Index([1990, 1991, 1995], name="year"),
    ],
)
def test_an_index_that_is_not_one_step_a_row_is_refused_unless_times_are_given(index):
    frame = pd.DataFrame(DATA, index, ["x", "v"])
    for given in frame, xr.DataArray(frame.rename_axis(frame.index.name or "when")):
        with pytest.raises(ValueError, match="`times`"):
            spf.EKF().run(cart(), given)
    assert spf.EKF().run(cart(), frame, [1, 2, 4]).times.tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=3, freq="MS"),
        pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"),
        pd.period_range("2020", periods=3, freq="Y"),
        pd.Index([1871, 1872, 1873], name="year"),
        [0, 2, 7],
        ["first", "second", "third"],
    ],
)
def test_an_even_index_is_one_step_a_row(index):
    assert spf.EKF().run(cart(), pd.DataFrame(DATA, index, ["x", "v"])).times.tolist() == [1, 2, 3]


def test_numbers_labelled_time_are_the_times():
    frame = pd.DataFrame(DATA, columns=["x", "v"]).assign(time=[0.5, 1, 7])
    indexed = frame.set_index("time")
    for given in frame, indexed, indexed.to_xarray(), xr.DataArray(indexed), frame.to_dict("list"):
        assert spf.EKF().run(cart(), given).times.tolist() == [0.5, 1, 7]


@pytest.mark.parametrize(
    ("miss", "chance"), [(np.nan, 0.9), ([np.nan] * 2, 0.3), (np.ma.masked_all(2), 0.5)]
)
def test_a_simulated_detection_may_be_missed(miss, chance):
    sensor = spf.Likelihood(
        lambda y, x, t: -((y[0] - x[0]) ** 2 + (y[1] - x[0]) ** 2) / 2 - np.log(2 * np.pi),
        lambda x, t, rng: miss if rng.random() < chance else rng.normal(x[0], 1, 2),
    )
    model = spf.Model(G(0, 1), sensor, spf.Discrete(lambda x, t, dt: x, G(cov=0.1)))
    results = spf.study(
        spf.Scenario(model, np.arange(1, 41)), {"bpf": spf.BPF()}, runs=20, exact=False
    )
    missed = np.isnan(results.dataset["observation"].values)
    assert missed.mean() == pytest.approx(chance, abs=0.05)
    assert (missed[..., 0] == missed[..., 1]).all()
    assert results.summary["anees"][0] == pytest.approx(1, abs=0.4)
