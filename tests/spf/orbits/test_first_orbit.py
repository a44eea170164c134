"""An orbit with no first guess, from an OPM or a covariance, and across an unannounced burn."""

from functools import partial

import numpy as np
import pytest
from campaigns import (
    EPOCH,
    GEO,
    HIGH,
    LOW,
    W3B_END,
    azimuth_and_elevation,
    flight,
    orbit,
    rate,
    scenario,
    segment,
    station,
    w3b,
)
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import spf
from spf.base.flags import Flag

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")
NO_GUESS = {"epoch": None, "state": None, "sigma": None}
BOTH = pytest.mark.parametrize("filter", [spf.SPFX(particles=256), spf.MHE()], ids=str)


def passes(truth, times, has_ranges=True):
    """What two stations see of an orbit, to 0.001° and 1 m."""
    rng, segments = np.random.default_rng(0), []
    for name in "Haleakala", "Mount Stromlo":
        records = []
        for time in times:
            (_, left, _), legs = flight([station(name), truth, station(name)], time, -1)
            angles = azimuth_and_elevation(name, truth(left)[:3], time)
            values = np.append(angles, np.mean(legs)) + rng.normal(0, 1e-3, 3)
            keywords = ["ANGLE_1", "ANGLE_2", "RANGE"][: (2 + has_ranges) * (angles[1] > 10)]
            records += [(key, time, value) for key, value in zip(keywords, values, strict=False)]
        segments += [segment(records, name, ANGLE_TYPE="AZEL", RANGE_UNITS="km")] * bool(records)
    return segments


def run(filter, campaign):
    return filter.run(campaign.model, campaign.observations, campaign.times, rng=0)


@BOTH
@pytest.mark.parametrize(
    ("state", "duration", "every", "has_ranges"),
    [(LOW, 40_000, 30, True), (LOW, 40_000, 30, False), (GEO, 30_000, 900, False)],
    ids=["low", "low by angles", "geostationary by angles"],
)
def test_a_simulated_orbit_from_nothing(filter, state, duration, every, has_ranges, tmp_path):
    truth = orbit(state, duration)
    segments = passes(truth, np.arange(10.0, duration, every), has_ranges)
    campaign, dated = (
        scenario(tmp_path, *segments, troposphere="none", **given)
        for given in (NO_GUESS, {"state": state})
    )
    track = run(filter, campaign)
    assert (abs(track.estimate[-1] - truth(dated.times[-1])) < 4 * track.std[-1]).all()
    assert track.std[-1, :3].max() < 1


@BOTH
def test_w3b_from_nothing(filter):
    assert np.linalg.norm(run(filter, w3b(**NO_GUESS)).estimate[-1, :3] - W3B_END[:3]) < 1


@pytest.mark.long
def test_batch_least_squares_is_the_independent_fit_of_w3b():
    assert np.linalg.norm(run(spf.MHE(window=None), w3b()).estimate[-1, :3] - W3B_END[:3]) < 0.5


@pytest.mark.parametrize(
    "filter", [spf.SPFX(), spf.MHE(), spf.SPF2(splitting=True)], ids=lambda f: type(f).__name__
)
def test_two_short_arcs_of_angles_hold_the_full_solution(filter):
    campaign = w3b(**NO_GUESS)
    y = campaign.observations.copy()
    y[:, ["range" in name for name in campaign.model.sensors.names]] = np.nan
    seen = np.flatnonzero(np.isfinite(y).any(axis=1))
    later = campaign.times[seen].searchsorted(3 * 3600)
    arcs = [*seen[:4], *seen[later : later + 4]]
    track = filter.run(campaign.model, y[arcs], campaign.times[arcs], rng=0)
    full = (
        spf.UKF().smooth(campaign.model, campaign.observations, campaign.times).estimate[arcs[-1]]
    )
    error = (track.estimate[-1] - full)[:6]
    assert error @ np.linalg.solve(track.covariance[-1, :6, :6], error) < 22.5  # χ²(6) at 99.9 %
    assert track.std[-1, :3].max() < 100


def test_a_burn_is_flagged_and_the_orbit_recovered(tmp_path):
    before, burn, end = orbit(GEO, 30_000), 30_000, 80_000
    kicked = before(burn) * np.repeat([1, 1 + 1e-3 / 3.07], 3)
    after = solve_ivp(
        partial(rate, area_to_mass=0),
        (burn, end),
        kicked,
        "DOP853",
        rtol=1e-12,
        atol=1e-12,
        dense_output=True,
    )

    def truth(time):
        return before(time) if time < burn else after.sol(time)

    segments = passes(truth, np.arange(10.0, end, 900))
    campaign = scenario(tmp_path, *segments, state=GEO, troposphere="none")
    track = run(spf.SPFX(particles=256), campaign)
    flagged = track.times[track.flags & (Flag.REJECTED | Flag.OUTLIER | Flag.DIVERGED) != 0]
    assert burn < flagged[0] < burn + 900
    assert flagged[-1] < burn + 15 * 900
    assert (abs(track.estimate[-1] - truth(track.times[-1])) < 4 * track.std[-1]).all()
    assert track.std[-1, :3].max() < 0.1


NAMES = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
ROOT = np.tril(np.random.default_rng(0).normal(size=(6, 6))) * np.repeat([1, 1e-3], 3)[:, None]


def opm(folder, is_xml=False, cov=ROOT @ ROOT.T, **changes):
    entries = {"CENTER_NAME": "EARTH", "REF_FRAME": "GCRF", "TIME_SYSTEM": "UTC", "EPOCH": EPOCH}
    entries |= dict(zip(NAMES, HIGH, strict=True))
    if cov is not None:
        entries |= {f"C{NAMES[i]}_{NAMES[j]}": cov[i, j] for i in range(6) for j in range(i + 1)}
    entries |= changes
    if is_xml:
        body = "".join(f"<{key}>{value}</{key}>" for key, value in entries.items())
        text = f'<?xml version="1.0"?><opm id="CCSDS_OPM_VERS"><body>{body}</body></opm>'
    else:
        text = "CCSDS_OPM_VERS = 2.0\nCOMMENT a test\n"
        text += "".join(f"{key} = {value}\n" for key, value in entries.items())
    (folder / "first.opm").write_text(text)
    return NO_GUESS | {"prior": folder / "first.opm"}


def prior_of(folder, **options):
    angles = segment([("ANGLE_1", 60, 10), ("ANGLE_2", 60, 40)], ANGLE_TYPE="AZEL")
    campaign = scenario(folder, angles, **options)
    assert campaign.times.tolist() == [60]
    return campaign.model.prior


def test_a_covariance_or_an_opm_is_the_prior(tmp_path):
    in_tai = {"TIME_SYSTEM": "TAI", "EPOCH": "2016-02-13T16:00:36", "X": f"{HIGH[0]} [km]"}
    for make in dict, partial(opm, tmp_path, **in_tai), partial(opm, tmp_path, is_xml=True):
        prior = prior_of(tmp_path, **make() or {"sigma": ROOT @ ROOT.T})
        assert_allclose(prior.mean, HIGH)
        assert_allclose(prior.cov, ROOT @ ROOT.T)


def test_a_covariance_along_the_track_is_turned(tmp_path):
    cov = np.diag([1e-6, 4, 1e-6, 1e-12, 1e-12, 1e-12])
    variances, axes = np.linalg.eigh(
        prior_of(tmp_path, **opm(tmp_path, cov=cov, COV_REF_FRAME="RTN")).cov
    )
    along = np.cross(np.cross(HIGH[:3], HIGH[3:]), HIGH[:3])
    assert variances[-1] == pytest.approx(4)
    assert abs(axes[:3, -1] @ along) == pytest.approx(np.linalg.norm(along))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cov": None}, "has no covariance: give `sigma`"),
        ({"REF_FRAME": "TEME"}, "line 4: REF_FRAME may be"),
        ({"CENTER_NAME": "MOON"}, "CENTER_NAME may be EARTH"),
        ({"X": "7526990 [m]"}, "X must be in km"),
        ({"CX_X": -1}, "first.opm is 6 × 6, and so is a covariance, but"),
        ({"X": 7526990}, "first.opm is 7,5"),
        ({"MAN_DV_1": 0.001}, "a manoeuvre is not modelled"),
    ],
)
def test_a_fault_in_an_opm_is_named(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        prior_of(tmp_path, **opm(tmp_path, **changes))


def test_the_prior_from_nothing_lies_along_the_line_of_sight(tmp_path):
    angles = segment([("ANGLE_1", 0, 10), ("ANGLE_2", 0, 40)], "Haleakala", ANGLE_TYPE="AZEL")
    prior = scenario(tmp_path, angles, **NO_GUESS, troposphere="none").model.prior
    for _, part in prior.alternatives:
        assert_allclose(azimuth_and_elevation("Haleakala", part.mean[:3], 0), [10, 40], atol=0.01)


def test_a_fault_in_an_opm_in_xml_has_its_line(tmp_path):
    with pytest.raises(ValueError, match="line 1: CENTER_NAME may be EARTH"):
        prior_of(tmp_path, **opm(tmp_path, is_xml=True, CENTER_NAME="MOON"))


def test_one_station_may_give_both_kinds_of_angles(tmp_path):
    local = segment([("ANGLE_1", 0, 10), ("ANGLE_2", 0, 40)], "Haleakala", ANGLE_TYPE="AZEL")
    records, frame = [("ANGLE_1", 60, 10), ("ANGLE_2", 60, 40)], {"REFERENCE_FRAME": "EME2000"}
    sky = segment(records, "Haleakala", ANGLE_TYPE="RADEC", **frame)
    alone, both = (
        scenario(tmp_path, *segments, **NO_GUESS, aberration="corrected").model.prior.mean
        for segments in ([local], [local, sky])
    )
    assert_allclose(both, alone, atol=0.01)


def test_no_guess_needs_angles(tmp_path):
    with pytest.raises(ValueError, match="without a pair of angles"):
        scenario(tmp_path, segment([("RANGE", 60, 9000)], RANGE_UNITS="km"), **NO_GUESS)
    with pytest.raises(ValueError, match="give all of"):
        prior_of(tmp_path, sigma=None)
