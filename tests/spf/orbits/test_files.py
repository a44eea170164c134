"""Messages, tables of stations and of the Earth's orientation, and ephemerides."""

import re
import time
from dataclasses import replace

import ccsds_ndm
import numpy as np
import pandas as pd
import pytest
from campaigns import HIGH, LOW, C, date, files, message, scenario, segment, shared, station
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from references import measurement_function

import spf
from spf.base.errors import InputError
from spf.orbits import tdm

FAR = float(np.linalg.norm(HIGH[:3] - station("Matera")(0)))
RANGES = [("RANGE", t, FAR + t) for t in (1.0, 2.0, 3.0)]
ANGLES = [("ANGLE_1", 1, 350.0), ("ANGLE_2", 1, 45.0)]
LEAP = ["2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5"]


def sky_of(tracking):
    return next(iter(tracking.model.sensors.values())).measure.sky


def as_xml(text):
    return ccsds_ndm.from_str(text).to_str("xml")


@pytest.mark.parametrize(
    ("name", "segments", "records"),
    [
        ("8.txt", 2, 21),
        ("8.xml", 2, 21),
        ("6.txt", 1, 20),
        ("4.txt", 1, 20),
        ("2.txt", 1, 7),
        ("15.txt", 3, 21),
    ],
)
def test_the_standards_examples_are_read_and_not_misused(tmp_path, name, segments, records):
    path = shared("tdm") / f"TDMExample{name}"
    table, lines = spf.read_tdm(path), path.read_text("utf-8").splitlines()
    assert (table["segment"].nunique(), len(table)) == (segments, records)
    assert all(row.keyword in lines[row.line - 1] for row in table.itertuples())
    options = files(tmp_path, "")
    rows = [f"{each},0,0,0" for each in table["PARTICIPANT_1"].unique()]
    (tmp_path / "stations.csv").write_text(
        "\n".join(["name,latitude_deg,longitude_deg,height_m", *rows])
    )
    cause = {"8": "XSYE", "6": "relays", "4": "RU", "2": "FREQ_1 is not used", "1": "CLOCK_BIAS"}
    with pytest.raises(InputError, match=rf"lines \d+.*{cause[name[0]]}"):
        spf.scenarios.tracking(**options | {"tdm": path})


def test_a_record_has_its_time_value_and_metadata():
    table = spf.read_tdm(shared("tdm") / "TDMExample8.txt")
    first = table.query("ANGLE_TYPE == 'AZEL' and keyword == 'ANGLE_1'").iloc[0]
    assert (first["segment"], first["value"], first["CORRECTION_RANGE"]) == (2, 99.5320425, 2.0)
    assert (
        first["time"] == pd.Timestamp("2007-08-29T06:00:02") == first["tai"] - pd.Timedelta("33s")
    )
    assert spf.read_tdm(shared("tdm") / "TDMExample2.txt")["time"][0].strftime("%F") == "2005-06-08"


FORMS = {
    "xml": lambda text: as_xml(text).encode(),
    "xml with a namespace": lambda text: re.sub(r"<(/?)(\w)", r"<\1n:\2", as_xml(text)).encode(),
    "xml on one line": lambda text: re.sub(r">\s+<", "><", as_xml(text)).encode(),
    "windows": lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(" = ", "\t=").encode("utf-16"),
    "comments": lambda text: text.replace("START\n", "START\nCOMMENT é = 1\n").encode("cp1252"),
    "day of year": lambda text: re.sub(r"2016-02-13(\S+)", r"2016-044\1Z", text).encode(),
    "lower case": lambda text: text.replace("Matera", "MATERA").replace("AZEL", "azel").encode(),
    "two messages": lambda text: text.replace("STOP\nMETA", f"STOP\n{message()}META").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_message(tmp_path, form):
    text = message(
        segment(RANGES, MODE="SEQUENTIAL"), segment(ANGLES, MODE="SEQUENTIAL", ANGLE_TYPE="AZEL")
    )
    plain = spf.scenarios.tracking(**(options := files(tmp_path, text)))
    (tmp_path / "tracking.tdm").write_bytes(FORMS[form](text))
    other = spf.scenarios.tracking(**options)
    assert_array_equal(other.observations, plain.observations)
    assert_array_equal(other.times, [1, 2, 3])
    assert_allclose(plain.observations[0], [FAR + 1, np.radians(350), np.pi / 4])


@pytest.mark.parametrize(
    ("written", "metadata"),
    [
        (lambda km: 2 * km, {}),
        (lambda km: km / C, {"RANGE_UNITS": "s"}),
        (lambda km: 2 * km / C, {"RANGE_UNITS": "s"}),
        (lambda km: km / C, {"RANGE_UNITS": "s", "PATH": "2,1"}),
        (lambda km: km - 7, {"CORRECTION_RANGE": 7, "CORRECTIONS_APPLIED": "NO"}),
        (lambda km: km, {"CORRECTION_RANGE": 7, "CORRECTIONS_APPLIED": "YES"}),
        (
            lambda km: 2 * km / C - 1e-3,
            {"RANGE_UNITS": "s", "CORRECTION_RANGE": 1e-3, "CORRECTIONS_APPLIED": "NO"},
        ),
        (lambda km: km + 1e-5 * C, {"TRANSMIT_DELAY_1": 1.5e-5, "RECEIVE_DELAY_2": 5e-6}),
        (lambda km: km, {"RANGE_MODULUS": 0.0}),
        (lambda km: km, {"PARTICIPANT_1": "Sat", "PARTICIPANT_2": "Matera", "PATH": "2, 1, 2"}),
    ],
)
def test_ways_to_write_a_range(tmp_path, written, metadata):
    ours = scenario(tmp_path, segment([(k, t, written(v)) for k, t, v in RANGES], **metadata))
    assert_allclose(ours.observations[:, 0], [value for *_, value in RANGES], rtol=1e-14)


@pytest.mark.parametrize(
    ("system", "dates"),
    [
        ("UTC", LEAP),
        ("UTC", ["2016-366T23:59:59.5", "2016-366T23:59:60.5", "2017-001T00:00:00.5"]),
        ("TAI", [f"2017-01-01T00:00:{second}.5" for second in (35, 36, 37)]),
        ("GPS", [f"2017-01-01T00:00:{second}.5" for second in (16, 17, 18)]),
        ("TT", [f"2017-01-01T00:01:{second:02}.684" for second in (7, 8, 9)]),
    ],
)
def test_across_a_leap_second(tmp_path, system, dates):
    angles = segment([("ANGLE_1", d, 9) for d in dates], TIME_SYSTEM=system, ANGLE_TYPE="AZEL")
    ours = scenario(tmp_path, angles, epoch="2016-12-31T23:59:00", gate=None)
    assert_array_equal(ours.times, [59.5, 60.5, 61.5])
    east = np.array([[*sky_of(ours).at(t).axes[0]] for t in (-900, 0, 900)])
    assert_allclose(np.arccos(east[[0, 2]] @ east[1]), 900 * 7.292115e-5, rtol=1e-7)
    with pytest.warns(spf.FilterWarning, match="outlier"):
        track = spf.EKF().run(ours.model, ours.observations, ours.times)
    ours.write_oem(track, tmp_path / "a.oem")
    assert re.findall(r"EPOCH = (\S+?)0+\n", (tmp_path / "a.oem").read_text()) == LEAP


@pytest.mark.parametrize(
    ("record", "metadata", "cause"),
    [
        (RANGES[0], {"RANGE_UNITS": "RU"}, r"RANGE_UNITS = RU \(line 22\)"),
        (RANGES[0], {"RANGE_UNITS": "s"}, "check its units"),
        (RANGES[0], {"RANGE_MODULUS": -1}, "negative"),
        (RANGES[0], {"PATH": "1,2,3,2,1"}, "relays"),
        (RANGES[0], {"PATH": "1,2,3", "PARTICIPANT_3": "Haleakala"}, "third parties"),
        (RANGES[0], {"PATH": None}, "no PATH"),
        (RANGES[0], {"PATH": "1,3,1"}, "no PARTICIPANT_3"),
        (RANGES[0], {"PATH": "2,1,2"}, "not from a station"),
        (RANGES[0], {"MODE": "SINGLE_DIFF"}, "SINGLE_DIFF"),
        (RANGES[0], {"PARTICIPANT_1": "Graz"}, "unknown station.*Graz"),
        (RANGES[0], {"TIME_SYSTEM": "TDB"}, "TDB"),
        (RANGES[0], {"TIMETAG_REF": "BOUNCE"}, "BOUNCE"),
        (RANGES[0], {"CORRECTION_RANGE": 1}, "no CORRECTIONS_APPLIED"),
        (ANGLES[0], {"ANGLE_TYPE": "XEYN"}, "XEYN"),
        (ANGLES[0], {}, "no ANGLE_TYPE"),
        (ANGLES[0], {"ANGLE_TYPE": "RADEC", "REFERENCE_FRAME": "TOD"}, "TOD"),
        (("ANGLE_2", 1, 91), {"ANGLE_TYPE": "AZEL"}, "-90 to 90"),
        (("DOPPLER_INTEGRATED", 1, 1), {}, "no INTEGRATION_INTERVAL"),
        (("DOPPLER_INTEGRATED", 1, 1), {"INTEGRATION_INTERVAL": 10}, "no INTEGRATION_REF"),
        (("DOPPLER_INSTANTANEOUS", 1, 1500), {}, "km/s"),
        (("TEMPERATURE", 1, 15), {}, "340 K"),
    ],
)
def test_what_cannot_be_used_is_named_with_its_line(tmp_path, record, metadata, cause):
    segments = segment(RANGES), segment([record], **metadata)
    line = len(message(*segments).splitlines()) - 1
    with pytest.raises(InputError, match=rf"tracking.tdm, line {line}: {record[0]} .*{cause}"):
        scenario(tmp_path, *segments)
    with pytest.warns(spf.FilterWarning, match=rf"line {line}: .*{cause}.*left out"):
        assert scenario(tmp_path, *segments, skip_unusable=True).observations.shape == (3, 1)


def test_what_is_assumed_or_passed_over_is_said(tmp_path):
    other = segment(RANGES[:1], PARTICIPANT_2="Debris")
    segments = segment([*RANGES, RANGES[0], ("CLOCK_BIAS", 1, 0)], TIMETAG_REF=None), other
    with pytest.raises(InputError, match="Sat and Debris: choose"):
        scenario(tmp_path, segments[0], segment([("RANGE", 9, FAR)], PARTICIPANT_2="Debris"))
    with pytest.warns(spf.FilterWarning) as caught:
        assert len(scenario(tmp_path, *segments, satellite="sat").times) == 3
    said = " ".join(str(each.message) for each in caught)
    assert all(words in said for words in ["TIMETAG_REF", "repeated", "CLOCK_BIAS", "Debris"])


def test_a_long_doppler_count_in_a_low_orbit_is_doubted(tmp_path):
    counts = segment(
        [("DOPPLER_INTEGRATED", 1, 1)], INTEGRATION_INTERVAL=120, INTEGRATION_REF="END"
    )
    with pytest.warns(spf.FilterWarning, match="Matera's integrated Doppler may be off"):
        scenario(tmp_path, counts, state=LOW, simulate=True)
    assert not scenario(tmp_path, counts, simulate=True).model.tracer.notices.given


def test_steps_are_sorted_repeated_and_filled_in(tmp_path):
    options = files(tmp_path, message(segment([("RANGE", 70, FAR), ("RANGE", 10, FAR)])))
    (tmp_path / "b.tdm").write_text(message(segment([("RANGE", 10, FAR + 1e-3)])))
    options |= {"tdm": [options["tdm"], tmp_path / "b.tdm"], "every": 60, "until": date(130)}
    ours = spf.scenarios.tracking(**options)
    assert ours.times.tolist() == [10, 10, 60, 70, 120, 130]
    assert_array_equal(ours.observations[:, 0], [FAR, FAR + 1e-3, np.nan, FAR, np.nan, np.nan])


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("DATA_STOP\n", "", "line 14: .*cut short"),
        ("DATA_START\n", "", "line 11: RANGE is outside"),
        ("META_STOP\n", "", "line 10: DATA_START must follow META_STOP"),
        ("CCSDS_TDM", "CCSDS_OEM", "line 1: .*begins with"),
        ("TIME_SYSTEM = UTC\n", "", "no TIME_SYSTEM"),
        ("PATH = 1,2,1", "PATH = 1,2\nPATH = 2,1", "line 9: PATH is on line 8"),
        ("PATH", "RANGE_UNIT = s\nPATH", "line 8: .*RANGE_UNITS"),
        (f" {FAR + 2}", " nan", "line 13: 'nan' is not a finite"),
        (f" {FAR + 2}", " 1,5", "line 13: '1,5' is not a finite"),
        (f" {FAR + 2}", "", "line 13: .*a time and one value"),
        (date(2), "2016-02-30T00:00:00", "line 13: .*does not exist"),
        (date(2), "2015-366T00:00:00", "line 13: .*does not exist"),
        (date(2), "2016-02-13T23:59:60", "line 13: .*leap second"),
        (date(2), "2016-02-13T16:00:00+01:00", "line 13: .*is not like"),
    ],
)
def test_a_broken_message(tmp_path, old, new, complaint):
    (tmp_path / "a.tdm").write_text(message(segment(RANGES)).replace(old, new))
    with pytest.raises(InputError, match=complaint):
        spf.read_tdm(tmp_path / "a.tdm")


def test_limits_and_entities(tmp_path, monkeypatch):
    entities = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(9))
    (path := tmp_path / "a.xml").write_text(f'<!DOCTYPE t [<!ENTITY e0 "a">{entities}]><t>&e9;</t>')
    with pytest.raises(InputError, match="no entity is expanded"):
        spf.read_tdm(path)
    path.write_text(as_xml(message(segment(RANGES, MODE="SEQUENTIAL")))[:-30])
    with pytest.raises(InputError, match=r"line \d+: the XML is broken"):
        spf.read_tdm(path)
    with path.open("w") as file:
        file.truncate(10**10)
    began = time.process_time()
    with pytest.raises(InputError, match="up to 50 MB"):
        spf.read_tdm(path)
    assert time.process_time() - began < 5
    monkeypatch.setattr(tdm, "MAX_RECORDS", 2)
    with pytest.raises(InputError, match="up to 2 records"):
        scenario(tmp_path, segment(RANGES))


@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.booleans(), st.floats(0, 1), st.integers(0, 9), st.text("0129.,-=T <>/e\nA", max_size=4))
def test_damage_gives_a_message_or_a_scenario(tmp_path_factory, is_xml, where, cut, put):
    text = message(segment([*RANGES, *ANGLES], MODE="SEQUENTIAL", ANGLE_TYPE="AZEL"))
    text = as_xml(text) if is_xml else text
    place = int(where * len(text))
    options = files(tmp_path_factory.getbasetemp(), text[:place] + put + text[place + cut :])
    try:
        assert np.isfinite(spf.scenarios.tracking(**options).observations).any()
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"state": [1e3 * x for x in HIGH]}, "in km and km/s"),
        ({"state": [*HIGH[:3], 3033, 1715, -4447]}, "in km and km/s"),
        ({"state": HIGH[:3]}, "six numbers"),
        ({"sigma": [1, 0]}, "two positive"),
        ({"frame": "TEME"}, "'GCRF' or 'EME2000'"),
        ({"gravity": 21}, "from 0 to 20"),
        ({"gravity": 2.5}, "whole number"),
        ({"area_to_mass": -1}, "area_to_mass"),
        ({"process_noise": float("nan")}, "process_noise"),
        ({"estimate": ["bias"]}, "'biases'"),
        ({"epoch": "13/02/2016"}, "`epoch`"),
        ({"epoch": "2006-02-13T16:00:00"}, "366 days"),
        ({"until": date(2)}, "before the last"),
        ({"until": date(1e7), "every": 0.001}, "200,000 times"),
        ({"tdm": "absent.tdm"}, "absent.tdm: cannot read"),
        ({"round_trip": "both"}, "'half' or 'whole'"),
        ({"aberration": True}, "'corrected' or 'uncorrected'"),
        ({"gate": 3}, "`gate` is a probability"),
        ({"stations": None}, "`stations`"),
    ],
)
def test_a_wrong_option(tmp_path, options, complaint):
    with pytest.raises(InputError, match=complaint):
        scenario(tmp_path, segment(RANGES), **options)


def test_tables_of_stations(tmp_path):
    options, heading = (
        files(tmp_path, message(segment(RANGES))),
        "name,latitude_deg,longitude_deg,height_m",
    )

    def measured(text):
        (tmp_path / "stations.csv").write_text(text, "utf-8-sig")
        return measurement_function(spf.scenarios.tracking(**options).model, 1.0)(
            np.array(HIGH)[:, None]
        )[0, 0]

    plain = measured(f"{heading},range_sigma_m\nMatera,40.6487,16.7046,537,1")
    european = "Height_m;Name;Range Sigma M;latitude_deg;longitude_deg;range_bias_m;country"
    assert measured(f"{european}\n537;Matera;1;40,6487;16,7046;2,5;IT") == pytest.approx(
        plain + 0.0025, abs=1e-9
    )
    for rest, complaint in [
        ("\nMatera,40,16,537", "stations.csv: .*range_sigma_m for Matera"),
        (",range_sigma_m\nGraz,47,15,539,1\nMatera,40,16,537,", "range_sigma_m for Matera"),
        ("\nMatera,116.7,40.6,537", "line 2: latitude_deg is 116.7"),
        ("\nMatera,40.6,,537", "line 2: .*no value under 'longitude_deg'"),
        ("\nMatera,40,16,537\nMATERA,41,16,537", "line 3: .*name of its own"),
        (",range_sigma_km\nMatera,40,16,537,1", "'range_sigma_km' is not a known"),
        (",range_sigma_m (km)\nMatera,40,16,537,1", "cannot be in km"),
        (",range_sigma_m\nMatera,40,16,537,0", "range_sigma_m is 0"),
    ]:
        with pytest.raises(InputError, match=complaint):
            measured(heading + rest)


def test_tables_of_the_earths_orientation(tmp_path):
    def turned(*rows):
        (tmp_path / "eop.csv").write_text(
            "\n".join(["mjd_utc,x_arcsec,y_arcsec,ut1_minus_utc_s", *rows])
        )
        ours = scenario(tmp_path, segment(RANGES), eop=tmp_path / "eop.csv")
        return np.array([*sky_of(ours).at(0).axes[0]])

    change = turned("57432,0,0,0.5", "57431,0,0,0.5") - turned("57431,0,0,0", "57432,0,0,0")
    assert np.linalg.norm(change) == pytest.approx(0.5 * 7.292115e-5)
    for rows, complaint in [
        (["55500,0,0,0", "55501,0,0,0"], "from MJD 57431.7"),
        (["57400,0,0,0", "57460,0,0,0"], "every 5 days"),
        (["57431,223,301,0"], "line 2: .*units"),
    ]:
        with pytest.raises(InputError, match=complaint):
            turned(*rows)
    late = segment([("ANGLE_1", "2090-01-01T00:00:01", 9)], ANGLE_TYPE="AZEL")
    with pytest.warns(spf.FilterWarning, match="upgrade astropy-iers-data"):
        scenario(tmp_path, late, epoch="2090-01-01")


def test_an_outside_reader_opens_the_ephemeris(tmp_path):
    ranges = [("RANGE", t, FAR + t / 1e3) for t in (1e-7, 0.001, 0.002)] + [("RANGE", 0.001, FAR)]
    ours = scenario(tmp_path, segment(ranges, PARTICIPANT_2="Ørsted\x0cREF_FRAME = X"))
    track = spf.UKF().smooth(ours.model, ours.observations, ours.times)
    ours.write_oem(track, tmp_path / "a.oem")
    (part,) = ccsds_ndm.from_file(str(tmp_path / "a.oem")).segments
    assert (part.metadata.object_name, part.metadata.ref_frame) == ("Orsted REF_FRAME = X", "GCRF")
    assert [state.epoch for state in part.data.state_vector] == [
        date(t) for t in (1e-7, 0.001, 0.002)
    ]
    assert_allclose(part.data.state_vector_numpy, track.estimate[[0, 2, 3]], rtol=1e-15)
    assert_allclose(part.data.covariance_matrix_numpy, track.covariance[[0, 2, 3]], rtol=1e-14)
    with pytest.raises(InputError, match="this scenario's"):
        ours.write_oem(replace(track, times=track.times + 1), tmp_path / "a.oem")
