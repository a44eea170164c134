"""Real tracking with bad measurements gives the orbit of the good ones, and names the bad."""

from functools import cache
from itertools import count

import numpy as np
import pytest
from campaigns import LAGEOS, LAGEOS_END, W3B_END, lageos, rewritten, shared, w3b

import spf
from spf.base.flags import Flag

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")
clean_lageos, clean_w3b = cache(lageos), cache(w3b)


def metres_off(track, end):
    return 1e3 * np.linalg.norm(track.estimate[-1, :3] - end[:3])


def test_one_bad_range_in_a_message(tmp_path):
    rows, source = count(), shared("lageos2/tracking.tdm")
    path = rewritten(source, tmp_path, lambda keyword, name, km: km + (next(rows) == 30))
    ours, ungated = lageos(tdm=path), lageos(tdm=path, gate=None)
    track = spf.UKF().smooth(ours.model, ours.observations, ours.times)
    assert metres_off(track, LAGEOS_END) < 2
    (outlier,) = ours.residuals(track).query("rejected").itertuples()
    assert (outlier.station, outlier.residual) == ("HA4T", pytest.approx(1000, abs=1))
    ours.write_oem(track, tmp_path / "a.oem")
    assert "rejected as outliers: 1." in (tmp_path / "a.oem").read_text()
    assert metres_off(spf.UKF().run(ungated.model, ours.observations, ours.times), LAGEOS_END) > 100


@pytest.mark.parametrize(
    ("steps", "km"),  # passes begin at steps 0, 12, 28 and 42
    [
        ([], 0),
        ([0], 30),
        ([0, 1, 2], 1000),
        ([12, 15], 1),
        ([11], 0.01),
        ([12], 1),
        ([13], 0.01),
        ([12, 13, 14], 1),
        ([28, 29], 0.1),
        ([33, 34, 35, 36, 37], 1000),
        ([51, 52], 0.01),
    ],
)
def test_bad_laser_ranges_anywhere(steps, km):
    ours = clean_lageos()
    observations = ours.observations.copy()
    observations[steps] += km
    track = spf.UKF().run(ours.model, observations, ours.times)
    assert np.flatnonzero(track.rejected.any(axis=1)).tolist() == steps
    assert metres_off(track, LAGEOS_END) < 2


def test_a_first_pair_of_angles_and_a_stations_first_range():
    ours = clean_w3b()
    observations, is_bad = ours.observations.copy(), np.zeros(ours.observations.shape, bool)
    for name, error in ("Kumsan azimuth", 5e-3), ("Kumsan elevation", 5e-3), ("Fucino range", 1):
        column = ours.model.sensor.names.index(name)
        place = np.isfinite(observations[:, column]).argmax(), column
        observations[place] += error
        is_bad[place] = True
    track = spf.UKF().run(ours.model, observations, ours.times)
    np.testing.assert_array_equal(track.rejected, is_bad)
    assert metres_off(track, W3B_END) < 250


def test_a_second_range_that_its_neighbours_could_take_the_blame_for():
    ours = clean_w3b()
    observations, column = ours.observations.copy(), ours.model.sensor.names.index("Uralla range")
    step = np.flatnonzero(np.isfinite(observations[:, column]))[1]
    observations[step, column] += 1
    track = spf.UKF().run(ours.model, observations, ours.times)
    assert np.argwhere(track.rejected).tolist() == [[step, column]]


def test_a_leak_that_is_not_modelled_does_not_lock_the_filter_out():
    gated, ungated = (
        spf.UKF().run(ours.model, ours.observations, ours.times)
        for ours in (w3b(estimate=[]), w3b(estimate=[], gate=None))
    )
    assert 0 < gated.rejected.sum() < 20 and (gated.flags & Flag.DIVERGED).any()
    assert metres_off(gated, W3B_END) < 1.2 * metres_off(ungated, W3B_END)


def test_a_prior_that_is_50_sigma_off_does_not_lock_the_filter_out():
    ours = lageos(state=np.add(LAGEOS["state"], [3, 4, 0, 0, 0, 0]), sigma=[0.1, 1e-4])
    track = spf.UKF().run(ours.model, ours.observations, ours.times)
    assert 0 < track.rejected.sum() < 12 and metres_off(track, LAGEOS_END) < 50
