"""What a message may leave open: round trips, moduli and aberration."""

from functools import cache

import brahe
import erfa
import numpy as np
import pytest
from campaigns import (
    GEO,
    HIGH,
    START,
    W3B,
    C,
    flight,
    lageos,
    orbit,
    rewritten,
    scenario,
    segment,
    shared,
    station,
    w3b,
)
from numpy.testing import assert_allclose, assert_array_equal

import spf
from spf.base.errors import InputError

TIMES = np.arange(60.0, 3600, 240)
RANGE, DOPPLER = "RANGE", "DOPPLER_INSTANTANEOUS"


@cache
def one_way(keyword, name, state):
    """Half the round trip at the TIMES, or its rate."""
    bodies = [station(name), orbit(state, 3600), station(name)]
    before, now, after = (
        np.array([np.mean(flight(bodies, time + lag, -1)[1]) for time in TIMES])
        for lag in (-0.5, 0, 0.5)
    )
    return now if keyword == RANGE else after - before


def two_way(keyword, legs, name="Matera", state=HIGH, modulus=None):
    values = legs * one_way(keyword, name, state)
    values = values % modulus if modulus else values
    records = [(keyword, time, value) for time, value in zip(TIMES, values, strict=True)]
    return segment(records, name, RANGE_MODULUS=modulus)


def assert_is_one_way(ours, state=HIGH):
    for (name, kind), column in zip(ours.metadata.measurements, ours.observations.T, strict=True):
        assert_allclose(column, one_way(RANGE if kind == "range" else DOPPLER, name, state), 1e-12)


@pytest.mark.parametrize("ranges", [None, 1, 2])
@pytest.mark.parametrize("rates", [1, 2])
def test_range_and_doppler_each_have_their_own_round_trip(tmp_path, ranges, rates):
    segments = [two_way(DOPPLER, rates), *([two_way(RANGE, ranges)] if ranges else [])]
    assert_is_one_way(scenario(tmp_path, *segments))


@pytest.mark.parametrize("keyword", [RANGE, DOPPLER])
def test_a_station_may_differ_in_its_round_trips(tmp_path, keyword):
    with pytest.warns(spf.FilterWarning, match="unlike the others.*whole"):
        assert_is_one_way(scenario(tmp_path, two_way(keyword, 1), two_way(keyword, 2, "Haleakala")))


@pytest.mark.parametrize("keyword", [RANGE, DOPPLER])
@pytest.mark.parametrize(("legs", "word"), [(1, "half"), (2, "whole")])
def test_a_wide_prior_needs_the_round_trip_to_be_declared(tmp_path, keyword, legs, word):
    with pytest.raises(InputError, match=r"line \d+: .*does not tell.*set round_trip"):
        scenario(tmp_path, two_way(keyword, legs), sigma=[5000, 2])
    assert_is_one_way(scenario(tmp_path, two_way(keyword, legs), sigma=[5000, 2], round_trip=word))


def test_a_range_that_fits_neither_way(tmp_path):
    with pytest.raises(InputError, match=r"check the state.*set round_trip"):
        scenario(tmp_path, two_way(RANGE, 5))
    ours = scenario(tmp_path, two_way(RANGE, 5), round_trip="whole")
    assert_allclose(ours.observations[:, 0], 2.5 * one_way(RANGE, "Matera", HIGH))


@pytest.mark.parametrize("legs", [1, 2])
def test_ranges_tell_a_doppler_that_is_too_slow_for_the_prior(tmp_path, legs):
    state = (*GEO[:3], GEO[3] + 0.002, *GEO[4:])
    ranges, rates = (two_way(k, n, "Haleakala", state) for k, n in [(RANGE, 1), (DOPPLER, legs)])
    options = {"state": GEO, "sigma": [10, 0.01], "troposphere": "none"}
    with pytest.raises(InputError, match=r"range rate .*set round_trip"):
        scenario(tmp_path, rates, **options)
    assert_is_one_way(scenario(tmp_path, ranges, rates, **options), state)


@pytest.mark.filterwarnings("ignore:.*unlike the others")
def test_round_trips_are_declared_by_type_and_by_station(tmp_path):
    segments = two_way(RANGE, 2), two_way(DOPPLER, 1), two_way(RANGE, 1, "Mount Stromlo")
    declared = {"range": "whole", "doppler": "half", "MOUNT_STROMLO": "half"}
    assert_is_one_way(scenario(tmp_path, *segments, sigma=[5000, 2], round_trip=declared))
    with pytest.raises(InputError, match=r"range rate .*not of the whole round trip"):
        scenario(tmp_path, *segments[:2], round_trip="whole")
    with pytest.raises(InputError, match="not 'graz'"):
        scenario(tmp_path, *segments, round_trip={"Graz": "half"})


def test_doppler_of_the_whole_round_trip_gives_the_orbit(tmp_path):
    start = np.add(HIGH, [1, -1, 0.5, 1e-3, 5e-4, -1e-3])
    options = {"state": start, "round_trip": "whole", "troposphere": "none"}
    ours = scenario(tmp_path, two_way(RANGE, 2), two_way(DOPPLER, 2), **options)
    assert last_chi_square(ours, orbit(HIGH, 3600)) < 12


def test_the_other_stations_tell_what_w3bs_wide_prior_cannot(tmp_path):
    def doubled(keyword, name, value):
        return value * (2 if (keyword, name) == (RANGE, "Fucino") else 1)

    state = np.random.default_rng(1).normal(W3B["state"], np.repeat([1000, 0.1], 3))
    path = rewritten(shared("w3b/tracking.tdm"), tmp_path, doubled)
    with pytest.warns(spf.FilterWarning, match="unlike the others.*whole"):
        ours = w3b(tdm=path, state=state, sigma=[1000, 0.1])
    assert_array_equal(ours.observations, w3b().observations)


@pytest.mark.parametrize("legs", [1, 2])
@pytest.mark.parametrize("modulus", [1e7, 32768.0, 10000.0])
def test_lageos_with_a_modulus(tmp_path, legs, modulus):
    def wrapped(keyword, name, value):
        return legs * value % modulus

    path = rewritten(shared("lageos2/tracking.tdm"), tmp_path, wrapped, f"RANGE_MODULUS={modulus}")
    assert_allclose(lageos(tdm=path).observations, lageos().observations, rtol=1e-14)


def test_a_modulus_that_only_the_true_range_passes(tmp_path):
    wrapped = two_way(RANGE, 1, "Haleakala", GEO, modulus=32768)
    assert_is_one_way(scenario(tmp_path, wrapped, state=GEO, round_trip="half"), GEO)
    with pytest.raises(InputError, match=r"ambiguous.*RANGE_MODULUS"):
        scenario(tmp_path, wrapped, state=GEO, round_trip="half", sigma=[20000, 1])


@pytest.mark.parametrize("round_trip", ["auto", "half"])
def test_a_small_modulus_is_refused_or_left_out(tmp_path, round_trip):
    segments = two_way(RANGE, 1), two_way(RANGE, 1, "Haleakala", modulus=15)
    with pytest.raises(InputError, match=r"lines 37, .*ambiguous.*skip_unusable"):
        scenario(tmp_path, *segments, round_trip=round_trip)
    with pytest.warns(spf.FilterWarning, match="ambiguous.*left out"):
        ours = scenario(tmp_path, *segments, round_trip=round_trip, skip_unusable=True)
    assert np.isfinite(ours.observations).sum(axis=0).tolist() == [0, len(TIMES)]


def last_chi_square(ours, truth):
    track = spf.UKF().run(ours.model, ours.observations, ours.times)
    error = track.estimate[-1] - truth(ours.times[-1])
    return error @ np.linalg.solve(track.covariance[-1], error)


def aberrated(direction, velocity):
    beta = velocity / C
    return erfa.ab(direction / np.linalg.norm(direction), beta, 1.0, np.sqrt(1 - beta @ beta))


@cache
def directions(time):
    """Of a geostationary satellite: the true one, the one seen, and its place among the stars."""
    site, truth = station("Haleakala"), orbit(GEO, 3600)
    true = truth(flight([site, truth], time, -1)[0][-1])[:3] - site(time)
    spin = site(time + 0.5) - site(time - 0.5)
    date = (START + float(time)).mjd_as_time_system(brahe.TimeSystem.TT)
    earth = erfa.epv00(erfa.DJM0, date)[1]["v"] * erfa.DAU / 1e3 / erfa.DAYSEC
    star = seen = aberrated(true, spin)
    for _ in range(3):  # the catalogue's place of a star that is seen in the same direction
        star = star + seen - aberrated(star, earth + spin)
    return {"true": true, "seen": seen, "catalogue": star}


def telescope(which, **metadata):
    angles = [np.degrees(erfa.c2s(directions(time)[which])) for time in TIMES]
    records = [
        (f"ANGLE_{axis}", time, angle)
        for time, pair in zip(TIMES, angles, strict=True)
        for axis, angle in enumerate(pair, 1)
    ]
    metadata |= {"PATH": "2,1", "ANGLE_TYPE": "RADEC", "REFERENCE_FRAME": "ICRF"}
    return segment(records, "Haleakala", **metadata)


YEARLY, DIURNAL = {"CORRECTION_ABERRATION_YEARLY": 0.0057}, {"CORRECTION_ABERRATION_DIURNAL": 8e-5}
APPLIED, PENDING = {"CORRECTIONS_APPLIED": "YES"}, {"CORRECTIONS_APPLIED": "NO"}


@pytest.mark.parametrize(
    ("which", "metadata", "aberration"),
    [
        ("catalogue", {}, "uncorrected"),
        ("catalogue", YEARLY | PENDING, None),
        ("catalogue", YEARLY | DIURNAL | PENDING, "corrected"),
        ("true", {}, "corrected"),
        ("true", YEARLY | APPLIED, "uncorrected"),
        ("true", YEARLY | DIURNAL | APPLIED, None),
        ("seen", DIURNAL | PENDING, "corrected"),
    ],
)
def test_aberration_follows_the_message_and_then_the_option(tmp_path, which, metadata, aberration):
    ours = scenario(tmp_path, telescope(which, **metadata), state=GEO, aberration=aberration)
    for time, angles in zip(ours.times, ours.observations, strict=True):
        errors = ours.model.measurement(angles, time).errors_at(orbit(GEO, 3600)(time)[:, None])
        assert abs(errors).max() < 0.01 * erfa.DAS2R


def test_aberration_matters_to_a_geostationary_orbit(tmp_path):
    right, wrong = (
        last_chi_square(
            scenario(tmp_path, telescope("catalogue"), state=GEO, sigma=[10, 1e-3], aberration=a),
            orbit(GEO, 3600),
        )
        for a in ("uncorrected", "corrected")
    )
    assert right < 1 and wrong > 22  # 99.9 % of χ²(6)


@pytest.mark.parametrize("metadata", [{}, APPLIED, DIURNAL | APPLIED, dict.fromkeys(YEARLY, 0)])
def test_a_message_that_is_silent_on_aberration_is_asked_about(tmp_path, metadata):
    angles = telescope("true", **metadata)
    with pytest.raises(InputError, match=r"line 4: .*Set aberration"):
        scenario(tmp_path, angles, state=GEO, skip_unusable=True)
    assert scenario(tmp_path, angles, state=GEO, simulate=True).observations is None
