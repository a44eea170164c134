"""A table as people save it reads like a clean one, and what is ambiguous is refused."""

import contextlib
import csv
import io
import re
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import spf
from pipeline.recording import read_recording
from pipeline.system.errors import UserError
from spf.base.errors import InputError
from spf.orbits.stations import read_stations
from spf.tables.keys import Keys
from spf.tables.source import MAX_MEGABYTES, Source

NAN = np.nan
HEADER = "time,range,bearing\n"
AS_IT_LOOKS = {"time_unit": "s", "origin": "model", "order": "any", "targets": "one", "missing": []}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


def scenario(measured=("range", "bearing"), start=0.0):
    sensor = spf.Sensor(
        lambda x, t: (x[0], x[1]), spf.Gaussian(cov=[1, 1]), names=measured, angles=[1]
    )
    prior = spf.Gaussian([0, 0], [1, 1])
    model = spf.Model(prior, sensor, start=start, names=["x", "heading"], angles=[1])
    return spf.Scenario(model, [start + 1, start + 2], available=np.eye(2, dtype=bool))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "log.csv"

    def read(content, keys=(), problem=None, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording([(Source(path), Keys.of(dict(keys)))], problem or scenario(**options))

    return read


numbers = st.floats(-1e9, 1e9) | st.just(NAN)
tables = st.lists(
    st.tuples(st.integers(1, 10**8), numbers, numbers, numbers),
    min_size=1,
    max_size=6,
    unique_by=lambda row: row[0],
).map(lambda rows: np.array([(0, 0.5, 1, 2), *sorted(rows)]) / [1000, 1, 1, 1])


@st.composite
def saved(draw, table):
    """The bytes of `table` (time, range, bearing, true x) in one of many people's habits."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    delimiter, mark = pick(",.", ",,", ";,", ";.", "\t.", "\t,", "|.")
    degrees, stamped = pick(False, True), pick(False, True)

    def number(value):
        missing = np.isnan(value)
        return pick("", " ", "NaN", "N/A", "#N/A") if missing else str(value).replace(".", mark)

    def stamp(seconds):
        moment = datetime(2024, 2, 28, 23, 59, 59, tzinfo=UTC) + timedelta(seconds=seconds)
        return moment.astimezone(timezone(timedelta(hours=pick(0, 2, -5)))).isoformat(pick(*"T "))

    bearing = pick("bearing (deg)", "bearing[°]", "bearing_deg") if degrees else "bearing (rad)"
    header = ["time", "range", bearing, pick("true_x", "true x"), "remark"]
    header = [pick("", " ") + pick(str.upper, str.title, str)(h) + pick("", " ") for h in header]
    rows = [
        [
            stamp(t) if stamped else number(t),
            number(distance),
            number(np.rad2deg(angle) if degrees else angle),
            number(x),
            pick("", "café; 1,5", 'a "b"', "two\nlines"),
        ]
        for t, distance, angle, x in table
    ]
    order = draw(st.permutations(range(5)))
    newline = pick("\n", "\r\n")
    text = io.StringIO(newline="")
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(text, delimiter=delimiter, lineterminator=newline, quoting=quoting)
    text.write(pick("", "Flight 7, range 2", "sep=;", "# time range bearing") + newline)
    for row in [header, *draw(st.permutations(rows))]:
        writer.writerow([row[index] for index in order])
        text.write(pick("", newline, delimiter * 4 + newline, f'# odd, "quote{newline}'))
    return text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"))


@seeded
@given(table=tables, data=st.data())
def test_however_a_table_is_saved_it_gives_the_same_values(read, table, data):
    recorded = read(data.draw(saved(table)), AS_IT_LOOKS)
    assert_array_equal(recorded.times, table[:, 0])
    assert_array_equal(recorded.observations[:, 0], table[:, 1])
    assert_allclose(recorded.observations[:, 1], table[:, 2], rtol=1e-14, atol=1e-300)
    assert_array_equal(recorded.truth, np.c_[table[:, 3], np.full(len(table), NAN)])


@seeded
@given(st.lists(st.tuples(st.integers(0, 3), st.sets(st.integers(0, 1))), min_size=1))
def test_rows_sharing_a_time_keep_every_measurement(read, rows):
    measured = [(t, c, float(n)) for n, (t, present) in enumerate(rows) for c in present]
    lines = [f"{t},{n if 0 in p else ''},{n if 1 in p else ''}" for n, (t, p) in enumerate(rows)]
    recorded = read("time,range,bearing (rad)\n" + "\n".join(lines), AS_IT_LOOKS)
    steps, components = np.nonzero(np.isfinite(recorded.observations))
    values = recorded.observations[steps, components]
    assert sorted(zip(recorded.times[steps], components, values, strict=True)) == sorted(measured)
    assert (np.diff(recorded.times) >= 0).all()


@seeded
@given(st.binary() | st.text('0123456789,;.-+e"\n\r\t #:TZ').map(str.encode), st.booleans())
def test_any_bytes_give_a_scenario_or_a_message(read, body, headed):
    with contextlib.suppress(UserError):
        assert np.isfinite(read(HEADER.encode() * headed + body).times).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# time range bearing\n1.0e0   2.5  3\n", [1, 2.5, 3]),
        ("#,time,range,bearing\n7,1,2.5,3\n", [1, 2.5, 3]),
        ('"#","time","range","bearing"\n7,1,2.5,3\n', [1, 2.5, 3]),
        (",time,range,bearing\r0,1,2.5,3\r", [1, 2.5, 3]),
        (HEADER + "1,2.5,3,\n", [1, 2.5, 3]),
        ("range,time,bearing\n#N/A,1,3\n", [1, NAN, 3]),
        (HEADER + "1,1.234,3\n", [1, 1.234, 3]),
        ("time;range;bearing\n1;1,234;3\n", [1, 1.234, 3]),
        ("time;range;bearing\n0.5;1.234;3\n", [0.5, 1.234, 3]),
        ("time;range;bearing\n1;1.234,5;−,5\n", [1, 1234.5, -0.5]),
        ("time;range;bearing\n1;1\u202f234,5;1,5E-1\n", [1, 1234.5, 0.15]),
        (HEADER + '1,"1,234,567",3\n', [1, 1234567, 3]),
        (HEADER + "-----\n,-,-\n1,2,3\n", [1, 2, 3]),
        (HEADER + "s,[m],deg\n1,2,180\n", [1, 2, np.pi]),
        ("time,range,bearing（deg）\n１．５,2,90\n", [1.5, 2, np.pi / 2]),
        ("Time [s],Range (m),Bearing (mrad)\n1,2,3\n", [1, 2, 0.003]),
        ("time,range,bearing (arcsec)\n1,2,648000\n", [1, 2, np.pi]),
    ],
)
def test_other_spellings(read, text, expected):
    recorded = read(text)
    assert_allclose(np.c_[recorded.times, recorded.observations], [expected], rtol=1e-15)
    assert recorded.truth is None
    assert recorded.available is None


def test_degrees_in_the_truth_are_converted_too(read):
    recorded = read("time,range,bearing,True Heading (deg)\n1,2,3,-90\n")
    assert_allclose(recorded.truth, [[NAN, -np.pi / 2]])


@pytest.mark.parametrize(
    ("name", "encoding", "keys"),
    [
        ("Höhe", "cp1252", {}),
        ("дальность", "cp1251", {}),
        ("Δ Höhe µm", "utf-8", {}),
        ("57 ℃ µm ㎡ № 👨‍🔧", "utf-8-sig", {}),
        ("57 ℃ µm ㎡ № 👨‍🔧", "utf-8", {"encoding": "utf-8"}),
        ("θ", "utf-16-le", {}),
        ("距離", "cp932", {"encoding": "shift_jis"}),
        ("odległość", "cp1250", {"encoding": "windows-1250"}),
    ],
)
def test_an_encoding_is_recognised_or_declared(read, name, encoding, keys):
    content = f"time,{name},b (°)\n1,2,180\n".encode(encoding)
    assert_allclose(read(content, keys, measured=[name, "b"]).observations, [[2, np.pi]])


@pytest.mark.parametrize(
    ("heading", "name"),
    [("Range Rate", "range_rate"), ("pos.x", "PosX"), ("x[0]", "x0"), ("ｚ 1-2", "z1_2")],
)
def test_a_file_and_a_frame_match_a_name_by_the_same_rule(read, heading, name):
    recorded = read(f"time,b,{heading}\n1,2,3\n", measured=[name, "b"])
    frame = pd.DataFrame({"b": [2], "unused": [9], heading: [3]})
    assert_array_equal(recorded.observations, [[3, 2]])
    assert_array_equal(recorded.model.checked_data(frame, [1])[0], [[3, 2]])


@pytest.mark.parametrize(("heading", "name"), [("-x", "x"), ("x'", "x"), ("r1-11", "r11-1")])
def test_a_sign_or_a_grouping_of_digits_makes_another_name(read, heading, name):
    with pytest.raises(UserError, match="no column is headed"):
        read(f"time,b,{heading}\n1,2,3\n", measured=[name, "b"])


STATIONS = "name,latitude_deg,longitude_deg,height_m\nKöln,51,7,50\n"


def test_a_table_that_takes_no_keys_is_offered_none(tmp_path, capsys):
    path = tmp_path / "stations.xlsx"
    path.write_text(STATIONS, "cp1252")
    assert [station.name for station in read_stations(path).values()] == ["Köln"]
    assert re.search("read as cp1252.*save it as UTF-8", capsys.readouterr().err)
    path.write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match="not a text table") as binary:
        read_stations(path)
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        for title in "ab":
            pd.read_csv(io.StringIO(STATIONS)).to_excel(book, sheet_name=title)
    with pytest.raises(InputError, match="one of the sheets") as two_sheets:
        read_stations(path)
    assert not re.search(r"table\.\w", f"{binary.value} {two_sheets.value}")


def test_names_that_differ_only_in_case_stay_apart(read):
    assert_array_equal(read("time,V,v\n1,2,3\n", measured=["v", "V"]).observations, [[3, 2]])


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00.25+02:00", 1.25),
        ("20240228T235959Z", "20240301T000000Z", 86401),
        ("2024-01-01", "2024-01-03", 172800),
        ("12:00:00", "12:01:00.5", 60.5),
    ],
)
def test_stamps_count_seconds_from_the_models_start(read, first, second, seconds):
    recorded = read(f"{HEADER}{second},1,1\n{first},,\n", {"model_unit": "s"}, start=5)
    assert_array_equal(recorded.times, [5, 5 + seconds])


def test_two_instruments_rows_make_one_step_but_a_second_measurement_makes_two(read):
    recorded = read(HEADER + "1,10,\n2,20,2\n1,,1\n2,21,\n")
    assert_array_equal(recorded.times, [1, 2, 2])
    assert_array_equal(recorded.observations, [[10, 1], [20, 2], [21, NAN]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("title\ntime,rnage,bearing\n1,2,3\n", r"line 2: no column .* 'range' \(rename 'rnage'"),
        (HEADER, "line 1: there are no rows"),
        ("time,range,Range,bearing\n1,2,3,4\n", "line 1: both 'range' and 'Range'"),
        (HEADER + "1,2,3\n\n2,oops,3\n", "line 4: 'oops' under 'range' is not a finite number"),
        (HEADER + "1,inf,3\n", "line 2: 'inf'"),
        (HEADER + "1,1e999,3\n", "line 2: '1e999'"),
        (HEADER + "1,1_0,3\n", "line 2: '1_0'"),
        ("range,time,bearing\n#DIV/0!,1,3\n", "line 2: '#DIV/0!'"),
        (HEADER + "1,2,3\n2,3", "line 3: the header has 3 cells, and this row has 2"),
        ("bearing,time,range\ndeg\n1,2,3\n", "line 2: the header has 3 cells"),
        (HEADER + "1,2,5,3\n", "line 2: .* decimal commas"),
        (HEADER + "1,2,3\n2,2,5,\n3,2,3\n", "line 3: .* decimal commas"),
        (HEADER + '1,"1,234",3\n', "line 2: '1,234' .* ambiguous"),
        ("time;range;bearing\n0,5;1.234;3\n", "line 2: '1.234' .* ambiguous"),
        ("time\trange\tbearing\n1\t1,234\t3\n", "line 2: '1,234' .* ambiguous"),
        (HEADER + '1,2,"3\n2,2,3\n', "line 2: a quotation mark .* never closed"),
        (HEADER + ",2,3\n", "line 2: .* no time"),
        (HEADER + "-1,2,3\n", "line 2: the time -1 is before the model's start"),
        (HEADER + "01/02/2024 10:00,2,3\n02/02/2024 10:00,2,3\n", "line 2: .*'%m/%d/%Y %H:%M'"),
        (HEADER + "2024-01-01T10:30.5,2,3\n", "line 2: cannot read the time"),
        (HEADER + "2024-01-01,2,3\n20240102,2,3\n", "line 3: cannot read the time"),
        (HEADER + "2024-01-01T10:00Z,2,3\n2024-01-01T11:00,2,3\n", "line 3: .* time zone"),
        (HEADER + "2024-01-01 10:00 CET,2,3\n", "line 2: cannot read the time"),
        (HEADER + "2016-12-31T23:59:60Z,2,3\n", "line 2: cannot read the time"),
        (HEADER + "now,2,3\n", "line 2: cannot read the time"),
        (HEADER + "23:59:59,2,3\n00:00:01,2,3\n", "line 3: .* midnight"),
        ("time,range,bearing (mil)\n1,2,3\n", "line 1: .* unknown unit"),
        ("time,range (deg),bearing\n1,2,3\n", "line 1: .* not among the model's angles"),
        ("time,range (deg/s),bearing\n1,2,3\n", "line 1: .* not among the model's angles"),
        ("PK\x03\x04\0\0\0", "Save it as CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(16), "Save it as CSV.*table.encoding"),  # .xls
    ],
)
def test_a_fault_is_named_with_its_file_and_line(read, text, message):
    with pytest.raises(UserError, match=f"log.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("title\n" + HEADER + "1,2,3\n#2,2,3\n" + HEADER, "lines 1, 4, 5: skipped"),
        ("time,range,bearing,true_z\n1,2,3,4\n", "ignored the columns 'true_z'"),
        (HEADER + "2,2,3\n1,2,3\n", "line 3: earlier than the row above"),
        (HEADER + "1,2,3\n1,2,3\n", "line 3: the time repeats"),
        ("time,range,bearing,é\n1,2,3,Köln\n".encode("cp1252"), "read as cp1252.*table.encoding"),
        (HEADER + "1,,3\n", "'range' has no values"),
        ("time (ms),range,bearing\n1,2,3\n", r"'time \(ms\)' is not converted"),
        ('time,range,bearing,note\n1,2,3,"\n2,2,3,"\n', "line 2: a quoted cell runs on to line 3"),
    ],
)
def test_nothing_is_dropped_or_assumed_in_silence(read, capsys, text, note):
    read(text)
    assert re.search(note, capsys.readouterr().err)


def test_a_clean_table_needs_no_notes(read, capsys):
    read(HEADER + "1,2,3\n")
    assert capsys.readouterr().err == ""


def test_a_missing_or_oversized_file_is_refused(tmp_path):
    path = tmp_path / "big.csv"
    with pytest.raises(UserError, match=r"big.csv: cannot read"):
        read_recording([(Source(path), Keys())], scenario())
    with path.open("wb") as file:
        file.truncate(MAX_MEGABYTES * 10**6 + 1)
    with pytest.raises(UserError, match=f"up to {MAX_MEGABYTES} MB"):
        read_recording([(Source(path), Keys())], scenario())
