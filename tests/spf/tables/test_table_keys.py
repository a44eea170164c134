"""Tables as instruments write them: each gives the clean table's result, or names its key."""

import io
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import spf as library
from pipeline.recording import read_recording
from pipeline.system.errors import UserError
from spf import EKF, Discrete, Gaussian, Model, Scenario, Sensor, read_table
from spf.base.errors import InputError
from spf.tables import source
from spf.tables.keys import Keys
from spf.tables.source import Source

START = datetime(2027, 1, 30, 23, 58, 57)
SECONDS = [0, 1, 2, 3, 4, 64, 65, 3 * 86400]
LEVELS = [5.125, 5.3, 5.2, 5.6, 5.9, 5.8, 6.2, 6.1]
MOMENTS = [START + timedelta(seconds=s) for s in SECONDS]
UNIX = 1_801_353_537
FRAME = pd.DataFrame({"time": MOMENTS, "level": LEVELS})


def tank(mean=5.0, spread=1.0, **sensor):
    sensor = Sensor(lambda x, t: x, Gaussian(cov=0.04), names=["level"], **sensor)
    model = Model(Gaussian([mean], [spread**2]), sensor, Discrete(lambda x, t, dt: x))
    return Scenario(model, [0])


@pytest.fixture
def read(tmp_path):
    def read(content, scenario=None, **keys):
        (path := tmp_path / "log").write_bytes(
            content if type(content) is bytes else content.encode()
        )
        return read_recording([(Source(path), Keys.of(keys))], scenario or tank())

    return read


def dated(header, pattern):
    rows = (
        pattern.format(d, v, s=s, u=UNIX + s)
        for d, v, s in zip(MOMENTS, LEVELS, SECONDS, strict=True)
    )
    return "\n".join([header, *rows])


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


def netcdf(dataset, **options):
    return bytes(dataset.to_netcdf(**options))


ROWS = [["time", "level"], *zip(MOMENTS, LEVELS, strict=True)]
APART = [["Date", "Time", "Level"], *([d.date(), d.time(), v] for d, v in ROWS[1:])]
SERIES = FRAME.set_index("time").to_xarray()
STATIONS = xr.concat([SERIES, SERIES + 9], pd.Index(["a", "b"], name="site", dtype=object))
SAME = {
    "date and time": (dated("Date,Time,level", "{0:%F,%T},{1}"), {}),
    "date and minutes": (dated("time;Datum;level", "{0:%T;%d.%m.%Y};{1}"), {}),
    "neither named time": (dated("Tag,Uhrzeit,level", "{0:%d.%m.%y,%T},{1}"), {}),
    "unnamed index": (dated(",level", "{0},{1}"), {}),
    "timestamp": (dated("level,Timestamp (UTC)", "{1},{0:%FT%T}Z"), {}),
    "t": (dated("t,level", "{s},{1}"), {}),
    "points": (dated("time;level", "{0:%d.%m.%Y %T};{1}"), {}),
    "day first": (dated("time,level", "{0:%d/%m/%Y %T},{1}"), {}),
    "month first": (dated("time,level", "{0.month}/{0.day}/{0:%Y %I:%M:%S %p},{1}"), {}),
    "month's name": (dated("time,level", "{0:%d-%b-%Y %T} UTC,{1}"), {}),
    "in words": (dated("time\tlevel", "{0:%B %d, %Y %T}\t{1}"), {}),
    "japanese": (dated("time,level", "{0:%Y年%m月%d日 %T},{1}"), {}),
    "spaces": (dated("time level", "{0:%F %T} {1}"), {}),
    "aligned": (dated("  Date and time   level   signal level", "{0:%F %T}  {1}  40"), {}),
    "crowded": (dated("time  level  signal level", "{s} {1} 40"), {}),
    "format": (dated("time,level", "{0:%Y%j%H%M%S},{1}"), {"date_format": "%Y%j%H%M%S"}),
    "parts": (
        dated("y,m,d,hms,level", "{0:%Y,%m,%d,%T},{1}"),
        {"time": ["y", "m", "d", "hms"], "date_format": "%Y %m %d %H:%M:%S"},
    ),
    "nanoseconds": (
        dated("%time,field.level", "{u}000000123,{1}"),
        {"time_unit": "ns", "origin": "first", "columns": {"level": "field.level"}},
    ),
    "by number": (dated(",level", "{s}000,{1}"), {"time": 1, "time_unit": "ms"}),
    "excel": (
        "time,level\n"
        + "\n".join(
            f"{46418 + (s - 63) / 86400:.5f},{v}" for s, v in zip(SECONDS, LEVELS, strict=True)
        ),
        {"time_unit": "excel"},
    ),
    "where": (dated("time,id,level", "{s},007,{1}\n{s},8,0"), {"where": {"id": 7}}),
    "week and second": (
        dated("week,tow,level", "2300,{s},{1}"),
        {"time": ["week", "tow"], "time_unit": ["week", "s"], "origin": "first"},
    ),
    "matlab": (dated("Time,level", "{s} sec,{1}"), {}),
    "durations": (FRAME.assign(time=FRAME["time"] - START).to_csv(index=False), {}),
    "toa5": (dated("TOA5,a,CR1000\nTIMESTAMP,RECORD,level\nTS,RN,mm\n,,Avg", '"{0}",7,{1}'), {}),
    "hobo": (dated('"Plot: a"\n"#","Date Time, GMT-05:00","level"', "7,{0:%m/%d/%y %r},{1}"), {}),
    "workbook": (workbook(Log=[["A tank"], [], *ROWS], Remarks=[["none"]]), {}),
    "workbook's dates apart": (workbook(Log=APART), {}),
    "sheet": (workbook(Old=ROWS[:2], New=ROWS), {"sheet": "new"}),
    "parquet": (FRAME.astype({"level": "f4"}).to_parquet(), {}),
    "parquet's index": (
        FRAME.set_index("time").rename_axis(None).tz_localize("CET").to_parquet(),
        {},
    ),
    "netcdf": (
        netcdf(SERIES.assign(bounds=(("time", "end"), np.ones((8, 2)))), engine="scipy"),
        {},
    ),
    "netcdf's stations": (netcdf(STATIONS, engine="netcdf4"), {"where": {"site": "a"}}),
}


@pytest.mark.parametrize("name", SAME)
def test_an_ordinary_file_gives_the_clean_result(read, tmp_path, name):
    content, keys = SAME[name]
    recorded = read(content, **keys)
    assert_array_equal(recorded.times, SECONDS)
    assert_array_equal(recorded.observations[:, 0], LEVELS)
    frame = read_table(tmp_path / "log", **keys).rename(columns=lambda c: c.lower().split()[0])
    assert_array_equal(frame[["time", "level"]], np.c_[SECONDS, LEVELS])


@pytest.mark.parametrize(
    ("text", "keys", "times"),
    [
        (
            f"{UNIX}000000001,1\n{UNIX}000000004,1",
            {"time_unit": "ns", "origin": "first"},
            [0, 3e-9],
        ),
        ("2027-01-01T00:00:00.000000001,1\n2027-01-01T00:00:00.000000004,1", {}, [0, 3e-9]),
        ("1.5,1\n2,1", {"time_unit": "h"}, [5400, 7200]),
        ("5959,1\n13000,1", {"date_format": "%H%M%S"}, [0, 1801]),
        ("95959500,1\n100000000,1", {"date_format": "%H%M%S%f"}, [0, 0.5]),
        ("31.12.2026 23:00,1\n31.12.2026 24:00,1", {}, [0, 3600]),
        ("01/02/2027,1\n02/02/2027,1", {"date_format": "%m/%d/%Y"}, [0, 31 * 86400]),
        ("61 50,1\n61 110,1", {"date_format": "%j %H%M"}, [0, 1200]),
        ("7,1\n7,1", {"interval": 0.5}, [0.5, 1]),
        ("7,1\n7,1", {"interval": 30, "time_unit": "min", "model_unit": "h"}, [0.5, 1]),
        ("2027-01-01,1\n2027-01-03 12:00,1", {"model_unit": "day"}, [0, 2.5]),
        ("2027-01-01 10:00+01,1\n2027-01-01 10:00:00.5 GMT,1", {}, [0, 3600.5]),
        ("31/01/2027 10:00:00+01,1\n31/01/2027 10:00:00 UTC+02:00,1", {}, [0, 3600]),
        ("10:00:00,1\n10:00:01.25,1", {"date_format": "%H:%M:%S.%f"}, [0, 1.25]),
        (
            "1.2.27 10:00:00,1\n1.2.27 10:00:01.5,1",
            {"date_format": "%d.%m.%y %H:%M:%S.%f"},
            [0, 1.5],
        ),
        ("24:00,1\n25:00,1", {"date_format": "%M:%S"}, [0, 60]),
        ("20270101 103000,1\n20270101 10:31:00,1", {}, [0, 60]),
        ("2027-01-01 0:30 AM,1\n2027-01-01 13:30 PM,1", {}, [0, 46800]),
        ("1 s,1\n2.5 secs,1", {}, [1, 2.5]),
        ("08:00:00,1\n21:00:00,1", {"order": "any"}, [0, 46800]),
    ],
)
def test_times_are_converted_exactly(read, text, keys, times):
    assert_array_equal(read("time,level\n" + text, **keys).times, times)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (dated("time,level", "{u}000000000,{1}"), {}, "nanoseconds.*table.time_unit=ns"),
        (dated("t_ms,level", "{s},{1}"), {}, "table.time=t_ms.*table.time_unit"),
        ("level\n1\n2", {}, "table.interval"),
        ("0,1.5\n1,1.6", {}, "no header"),
        ("a,b,level\n12,100,1", {"time": ["a", "b"]}, "table.time_unit=.week,s."),
        (
            "time,level\n1/2/2024 1:00:00.5 PM,1\n1/3/2024 1:00 PM,1",
            {},
            "'%m/%d/%Y %I:%M:%S.%f %p'",
        ),
        ("time,level\n24.03.01,1\n24.03.02,1", {}, "'%d.%m.%y' or '%y.%m.%d'"),
        (dated("day,time,level", "{0:%j,%T},{1}"), {}, r"table.time=\[day,time\]"),
        (dated("begun,ended,level", "{0},{0},{1}"), {}, "table.time=begun or table.time=ended"),
        (dated("time,height", "{s},{1}"), {}, "table.columns.level=NAME"),
        ("time,level\n1,2", {"time": "clock"}, "columns are 'time', 'level'"),
        ("time,level\n1,2", {"columns": {"levl": "level"}}, "table.columns.levl is none"),
        ("time,id,level\n1,A,2", {"where": {"id": "B"}}, "no row has B under 'id', only 'A'"),
        ("time,level\n1,2", {"sheet": "Log"}, "no workbook"),
        ("time,level\n1,2", {"date_format": "%Y"}, "line 2: .*does not fit"),
        ("time,level,s\n1,2,0", {"std": {"level": "s"}}, "line 2: the standard deviation"),
        (workbook(Old=ROWS, New=ROWS), {}, "'Old', 'New' with table.sheet"),
        (workbook(Log=[["time", "level"], [1, "=1+1"]]), {}, "line 2: a formula has no value"),
        (workbook(Log=[["time", "level"], [1, "#DIV/0!"]]), {}, "line 2: '#DIV/0!'"),
        (FRAME.to_parquet()[:-9], {}, "cannot read it as Parquet"),
        (b"\x89HDF\r\n", {}, "cannot read it as NetCDF"),
    ],
    ids=lambda value: value if type(value) is str and len(value) < 30 else "",
)
def test_a_refusal_names_the_cause_and_the_key(read, content, keys, message):
    with pytest.raises(UserError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"unit": "s"},
        {"time_unit": "sec"},
        {"origin": 0},
        {"interval": -1},
        {"where": "A"},
        {"time_zone": "Berlin"},
        {"time_zone": "Europe"},
        {"encoding": "latin-99"},
        {"date_format": "mixed"},
    ],
)
def test_a_wrong_key(keys):
    with pytest.raises(InputError, match=f"table.{next(iter(keys))}"):
        read_table("absent.csv", **keys)


@pytest.mark.parametrize(
    ("text", "keys", "times"),
    [
        ("level,other\n40,1\n-,-\n,\n43,1\n", {"interval": 1}, [1, 4]),
        ("level\n40\n\n42\n\n", {"interval": 1}, [1, 3]),
        ("time,sunrise,level\n2027-01-01,08:00,1\n2027-01-02,07:30,1", {}, [0, 86400]),
        ("date,sunrise,level\n2027-01-01,08:00,1\n2027-01-02,07:30,1", {}, [0, 86400]),
        ("time,made,level\n08:00:00,2027-01-01,1\n08:00:01,2027-01-01,1", {}, [0, 1]),
        ("time,firmware,updated,level\n08:00:00,1.2.3,0,1\n08:00:01,1.2.4,1,1", {}, [0, 1]),
        ("time,id,level\n1,1.1,1\n2,1.10,1", {"where": {"id": "1.1"}}, [1]),
        ("time,level\n25/12/26,1\n26/12/26,1", {}, [0, 86400]),
    ],
)
def test_nothing_is_taken_for_what_it_only_resembles(read, text, keys, times):
    assert_array_equal(read(text, **keys).times, times)


def test_a_column_with_a_cell_that_is_no_number_stays_text(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text('time,count\n1,"1,234"\n2,0.5\n3,7')
    assert read_table(path)["count"].tolist() == ["1,234", "0.5", "7"]
    assert "left as text: line 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("heading", "angles", "std"),
    [("level", [], 2), ("level", [0], np.radians(2)), ("level (mrad)", [0], np.radians(2))],
)
def test_an_accuracy_in_degrees_is_converted_only_for_an_angle(read, heading, angles, std):
    recorded = read(f"time,{heading},s_deg\n1,5,2", tank(angles=angles), std={"level": "s_deg"})
    measurement = recorded.model.measurement(recorded.observations[0], 1.0, recorded.inputs[0])
    assert measurement.noise.std == pytest.approx(std)


def test_degrees_follow_the_models_own_unit(read):
    text, radians = "time,level (deg)\n1,48.2", np.radians(48.2)
    assert read(text, tank(48, 0.1)).observations == 48.2
    assert read(text, tank(0, 90)).observations == 48.2
    assert read(text, tank(0.8, angles=[0])).observations == pytest.approx(radians)
    with pytest.raises(UserError, match="seems to be in degrees"):
        read(text, tank(48, 0.1, angles=[0]))
    with pytest.raises(UserError, match=r"table.degrees=radians.*table.degrees=keep"):
        read(text, tank(0.8))
    assert read(text, tank(0.8), degrees="radians").observations == pytest.approx(radians)
    assert read(text, tank(0.8), degrees="keep").observations == 48.2


def test_each_measurement_counts_by_its_own_accuracy(read):
    text = "time,level,s\n1,4,0.5\n2,6,\n2,7,2\n2,7,1\n3,9,3\n4,,0"
    recorded = read(text, std={"level": "s"})
    track = EKF().run(recorded.model, recorded.observations, recorded.times, inputs=recorded.inputs)
    weights = 1 / np.array([1, 0.5, 0.2, 2, 1, 3]) ** 2
    assert_allclose(track.estimate[-1], np.average([5, 4, 6, 7, 7, 9], weights=weights))
    assert_allclose(track.std[-1], weights.sum() ** -0.5)


def test_a_packed_table_has_limits(read, monkeypatch):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", b" " * 2 * 10**6)
    monkeypatch.setattr(source, "MAX_UNPACKED", 1)
    monkeypatch.setattr(source, "MAX_CELLS", 15)
    for content in file.getvalue(), *(SAME[name][0] for name in ("workbook", "parquet", "netcdf")):
        with pytest.raises(UserError, match="up to 15 cells"):
            read(content)


DRIVEN = """
import spf

def scenario(data, std=0.5):
    pushes = dict(zip(data["time"], data["push"]))
    dynamics = spf.Discrete(lambda x, t, dt: x + pushes[t + dt])
    sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=std**2), names=["level"])
    return spf.Scenario(spf.Model(spf.Gaussian(0, 1e-12), sensor, dynamics), data["time"])
"""


def test_a_scenario_gets_the_whole_table(spf):
    Path("driven.py").write_text(DRIVEN)
    Path("a.csv").write_text(
        "Log\nclock (ms);push;h (m);note\n2500;2,5;999;b\n1000;1;1,2;\n3000;1;4,1;c"
    )
    frame = library.read_table(
        "a.csv", time="clock", time_unit="ms", columns={"level": "h"}, valid=999, order="any"
    )
    expected = {
        "time": [1, 2.5, 3],
        "level": [1.2, 999, 4.1],
        "push": [1, 2.5, 1],
        "note": [None, "b", "c"],
    }
    pd.testing.assert_frame_equal(frame, pd.DataFrame(expected))
    study = "scenario.path=driven.py", "filters=[ekf]", "data=a.csv", "table.time=clock (ms)"
    study += "table.time_unit=ms", "table.columns.level=h (m)", "table.order=any"
    quick = "runs=1", "executor=inline", "report=false", "exact=false", "out=o"
    assert "table.missing=[999]" in spf("run", *study, *quick, status=2)
    spf("run", *study, *quick, "table.valid=[999]")
    assert_allclose(pd.read_csv("o/estimates.csv")["x0"], [1, 3.5, 4.5], atol=1e-6)
    assert "table.missing was unset" in spf("run", *study, *quick, "table.missing=999", status=2)
    assert "std=0.316" in spf("fit", *study, "table.missing=999", "--free", "std=0:")
    assert "takes a table" in spf("run", *study[:2], status=2)
    assert "no table" in spf("run", "table.origin=first", status=2)
