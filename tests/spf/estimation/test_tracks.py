"""What a track shows of a run."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from references import build, every_filter

import spf

NOISE = spf.Gaussian([0.5, 0], [[1, 0.3], [0.3, 2]])
MODEL = spf.Model(
    spf.Gaussian(1, 2),
    spf.Sensor(lambda x, t: (x[0], 2 * x[0]), NOISE, names=["a", "b"]),
    spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=1)),
    names=["psi"],
)
Y = [[np.nan, np.nan], [np.nan, 4.0], [3.5, 3.0]]


@every_filter
def test_innovations_are_the_kalman_filters(name):
    track = build(name, 10_000).run(MODEL, Y, rng=0)
    mean, variance = 1 + 8 / 18 * 2, 4 - 64 / 18 + 1  # predicted for the third step
    innovations = [[np.nan, np.nan], [np.nan, 2], [3 - mean, 3 - 2 * mean]]
    variances = [[np.nan, np.nan], [np.nan, 18], [variance + 1, 4 * variance + 2]]
    np.testing.assert_allclose(track.innovation, innovations, atol=0.12)
    np.testing.assert_allclose(track.innovation_std, np.sqrt(variances), rtol=0.03)


def test_a_users_filter_gets_innovations_from_its_nis():
    class Mine(spf.BPF):
        def update(self, belief, measurement, rng):
            errors = measurement.errors_at(belief.density.points)
            return belief.replace(nis=measurement.nis(errors, belief.weights))

    track = Mine(particles=10_000).run(MODEL, Y[:2], rng=0)
    assert track.innovation[1, 1] == pytest.approx(2, abs=0.12)
    assert track.innovation_std[1, 1] == pytest.approx(18**0.5, rel=0.03)


def test_a_track_made_by_hand_fills_in_its_optional_columns():
    ones, fallback = np.ones(2), np.array([False, True])
    columns = ones, ones[:, None], ones[:, None, None], ones, ~fallback, fallback, ones, ones
    track = spf.Track(("x",), *columns, measurements=("y",))
    assert track.to_pandas()["flags"].tolist() == ["", "fallback"]
    assert np.isnan(track.to_xarray()["innovation"]).all()
    assert track.rejected.tolist() == [[False], [False]]


def test_a_frame_loses_nothing_to_a_clash_of_names():
    with pytest.warns(spf.FilterWarning):
        track = spf.EKF().run(MODEL, [*Y, [99, 99]])
    frame = pickle.loads(pickle.dumps(track)).to_pandas()
    assert frame.index.tolist() == [1, 2, 3, 4]
    assert frame["psi"].tolist() == track.estimate[:, 0].tolist()
    assert frame["psi_"].isna().all()
    assert frame["innovation_b"][2] == pytest.approx(2)
    assert frame["flags"].tolist() == ["", "", "", "outlier"]


def test_a_plot_has_a_panel_for_each_state_and_innovation():
    plt.switch_backend("agg")
    track = spf.EKF().run(MODEL, Y)
    figure = track.plot(truth=[1, 2, 2])
    assert [axes.get_ylabel() for axes in figure.axes] == ["psi", "a innovation", "b innovation"]
    assert figure.axes[0].lines[0].get_ydata().tolist() == track.estimate[:, 0].tolist()
    plt.close(figure)
    with pytest.raises(ValueError, match="shape"):
        track.plot(truth=[1, 2])


def test_reprs_fit_on_a_line():
    sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1))
    model = spf.Model(spf.Gaussian(np.arange(40) / 7, 1), sensor)
    scenario = spf.Scenario(model, np.arange(500), observations=np.zeros((500, 40)))
    belief = spf.BPF().start(model, np.random.default_rng(0))
    track = spf.EKF().run(model, scenario.observations)
    for thing in model, scenario, belief, belief.density, model.prior, track:
        assert len(repr(thing)) < 150
        assert "\n" not in repr(thing)
