"""Workbooks, Parquet and NetCDF keep their types, and local times their zone."""

import io
import re
import zipfile
from datetime import date, datetime, time, timedelta

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spf import read_table
from spf.base.errors import InputError

NAN = np.nan


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def save_workbook(path, rows, formats=(), edits=()):
    """`formats` maps columns to number formats, and `edits` patterns to their replacements."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for letter, number_format in dict(formats).items():
        for cell in book.active[letter][1:]:
            cell.number_format = number_format
    book.save(file)
    with zipfile.ZipFile(file) as plain, zipfile.ZipFile(path, "w") as edited:
        for name in plain.namelist():
            text = plain.read(name).decode()
            for pattern, replacement in dict(edits).items():
                text = re.sub(pattern, replacement, text)
            edited.writestr(name, text)
    return path


def test_the_days_that_pandas_writes_for_durations_must_be_declared(path):
    spans = pd.to_timedelta([10, 20, 90], unit="s")
    frame = pd.DataFrame({"time": spans, "delay": spans / 4})
    frame.to_excel(path := path.with_suffix(".xlsx"), index=False, engine="openpyxl")
    with pytest.raises(InputError, match=r"in days.*table.time_unit=day.*table.time_unit=s"):
        read_table(path)
    with pytest.raises(InputError, match=r"in days.*table.units.delay=duration"):
        read_table(path, time_unit="day")
    frame = read_table(path, time_unit="day", units={"delay": "duration"})
    assert_array_equal(frame.T, [[10, 20, 90], [2.5, 5, 22.5]])
    assert_allclose(read_table(path, time_unit="s", units={"delay": "s"}) * 86400, frame)


def test_numbers_that_are_only_shown_rounded_are_no_durations(path):
    rows = [("time", "a", "b"), (1, 5.3, np.pi), (2, 0.25, np.e)]
    assert_allclose(read_table(save_workbook(path, rows, dict.fromkeys("ABC", "0"))), rows[1:])


@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "[mm]:ss", "h:mm:ss", "mm:ss.0"])
@pytest.mark.parametrize("keys", [{}, {"time_unit": "min"}])
def test_duration_cells_are_converted_once(path, number_format, keys):
    rows = [("time (min)", "level"), *((timedelta(minutes=m), 1) for m in (1, 700, 1500))]
    frame = read_table(save_workbook(path, rows, {"A": number_format}), **keys)
    assert_array_equal(frame["time"], [60, 42000, 90000])


@pytest.mark.parametrize(
    ("rows", "keys", "seconds"),
    [
        ([(time(9, 59, 59),), (time(10, 0, 0, 250000),)], {"time_unit": "day"}, [0, 1.25]),
        (
            [(date(2027, 1, 2), time(23)), (date(2027, 1, 2), timedelta(1))],
            {"time": [1, 2]},
            [0, 3600],
        ),
        ([("02.01.2027", time(23)), ("03.01.2027", time(1))], {"time": [1, 2]}, [0, 7200]),
        (
            [(datetime(2027, 1, 2),), (datetime(2027, 1, 3),)],
            {"date_format": "%m/%d/%Y"},
            [0, 86400],
        ),
        ([(time(0, 1),), (time(0, 2, 0, 500000),)], {"origin": "model"}, [60, 120.5]),
        ([(datetime(2027, 1, 2),), ("2027-01-02 00:01",)], {}, [0, 60]),
    ],
)
def test_cells_of_dates_and_times_of_day(path, rows, keys, seconds):
    frame = read_table(save_workbook(path, [("time", "clock"), *rows]), **keys)
    assert_array_equal(frame["time"], seconds)


@pytest.mark.parametrize(
    "times", [[datetime(2027, 12, 1), "13/01/2027"], [60, timedelta(minutes=2)], [time(1), 7200]]
)
def test_a_column_of_times_that_was_half_converted_is_refused(path, times):
    with pytest.raises(InputError, match=r"line 3: cannot read the time|mixes durations"):
        read_table(save_workbook(path, [("time", "level"), *((each, 1) for each in times)]))


FORMULAS = [("time", "raw", "level"), (1, 4, "=B2-4"), (2, 4, "=B3-4")]
NO_VALUE, STALE = "<v ?/>|<v></v>", 'fullCalcOnLoad="1"'


@pytest.mark.parametrize(
    "edits", [{}, {NO_VALUE: "<v>0</v>"}, {f"(B2-4</f>)(?:{NO_VALUE})": r"\1<v>7</v>", STALE: ""}]
)
def test_a_formula_that_was_never_computed_is_refused(path, edits):
    with pytest.raises(InputError, match="a formula has no value under 'level'"):
        read_table(save_workbook(path, FORMULAS, edits=edits))


@pytest.mark.parametrize(
    ("edits", "level"),
    [
        ({NO_VALUE: "<v>0</v>", STALE: ""}, 0),
        ({NO_VALUE: "<v>3</v>"}, 3),
        ({"><f>": ' t="str"><f>', STALE: ""}, NAN),
    ],
)
def test_a_computed_formula_gives_its_value(path, edits, level):
    assert_array_equal(read_table(save_workbook(path, FORMULAS, edits=edits))["level"], [level] * 2)


def test_parquet_keeps_every_digit_and_type(path):
    ticks = pd.to_timedelta([1, 4], unit="ns")
    pd.DataFrame({"time": ticks, "id": [2**60 + 1, 3], "is_on": [True, False]}).to_parquet(path)
    frame = read_table(path, time_unit="ms")
    assert frame.to_dict("list") == {"time": [1e-9, 4e-9], "id": [2**60 + 1, 3], "is_on": [1, 0]}
    assert len(read_table(path, where={"is_on": True})) == 1


def save_netcdf(path, values, kind="f4", clock=(("units", "s"),), steps=4, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", None)
        file.createVariable("time", "f8", "time").setncatts(dict(clock))
        file["time"][:steps] = range(steps)
        level = file.createVariable("level", kind, "time", fill_value=attributes.pop("fill", None))
        level.set_auto_maskandscale(False)
        level.setncatts(attributes)
        level[: len(values)] = values
    return path


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        ([1.1, 2, 3], {}, [1.1, 2, 3, NAN]),
        ([2, 4, 6], {"kind": "i2", "scale_factor": 0.5, "add_offset": 10.0}, [11, 12, 13, NAN]),
        ([1, -5, 3, 4], {"fill": -5}, [1, NAN, 3, 4]),
        ([1, 2, 7, 4], {"missing_value": np.float32(7)}, [1, 2, NAN, 4]),
        ([1, -1, 60, 4], {"valid_range": np.float32([0, 50])}, [1, NAN, NAN, 4]),
        ([1, 2, 3, 60], {"valid_max": np.float32(50)}, [1, 2, 3, NAN]),
        ([1, 2], {"steps": 2}, [1, 2]),
    ],
)
def test_netcdf_values_that_are_no_data_are_blank(path, values, attributes, expected):
    assert_array_equal(read_table(save_netcdf(path, values, **attributes))["level"], expected)


@pytest.mark.parametrize(
    ("units", "calendar", "step"),
    [
        ("days since 2024-02-27", "noleap", 86400),
        ("days since 2023-02-27", "all_leap", 86400),
        ("days since 2023-01-29", "360_day", 86400),
        ("days since 1900-02-27", "julian", 86400),
        ("days since 1582-10-03", "standard", 86400),
        ("hours since 2024-03-31 00:00 +01:00", "gregorian", 3600),
        ("nanoseconds since 2024-01-01", "proleptic_gregorian", 1e-9),
        ("seconds since launch", "standard", 1),
    ],
)
def test_netcdf_times_are_counted_in_their_own_calendar(path, units, calendar, step):
    save_netcdf(path, [1, 2, 3, 4], clock={"units": units, "calendar": calendar})
    assert_allclose(read_table(path)["time"], step * np.arange(4), rtol=1e-15)


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_netcdf_durations_and_labels_as_xarray_writes_them(path, engine):
    index = pd.to_timedelta([1, 2], unit="min").rename("time")
    frame = pd.DataFrame({"level": [1, 2], "site": np.array(["Köln", "b"], object)}, index)
    frame.astype({"site": object}).to_xarray().to_netcdf(path, engine=engine)
    expected = {"time": [60, 120], "level": [1, 2], "site": ["Köln", "b"]}
    assert read_table(path).to_dict("list") == expected


def save_local(path, stamps):
    pd.DataFrame({"time": stamps.tz_localize(None), "row": range(len(stamps))}).to_csv(
        path, index=False
    )
    return path


def night(zone, day, step):
    return pd.date_range(pd.Timestamp(day, tz=zone) - pd.Timedelta("9h"), periods=120, freq=step)


@pytest.mark.parametrize("step", ["7min", "10min", "30min", "1h", "3h", "4h"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Paris", "2025-10-26"),
        ("Europe/Paris", "2025-03-30"),
        ("America/Denver", "2025-11-02"),
        ("America/Denver", "2025-03-09"),
        ("Australia/Adelaide", "2025-04-06"),
    ],
)
def test_a_clock_that_changes_for_summer_time_needs_its_zone(path, zone, day, step):
    stamps = night(zone, day, step)
    with pytest.raises(InputError, match=r"summer time.*table.time_zone="):
        read_table(save_local(path, stamps))
    for order in stamps, stamps[::-1]:
        frame = read_table(save_local(path, order), time_zone=zone)
        assert_array_equal(frame["time"], (stamps - stamps[0]).total_seconds())
        assert_array_equal(order[frame["row"]], stamps)


def test_a_repeated_hour_that_was_sorted_cannot_be_undone(path):
    save_local(path, night("Europe/Paris", "2025-10-26", "10min").tz_localize(None).sort_values())
    with pytest.raises(InputError, match="summer time"):
        read_table(path)
    with pytest.raises(InputError, match="comes twice"):
        read_table(path, time_zone="Europe/Paris")


def test_a_clock_that_never_changes_is_read_as_it_is(path):
    stamps = pd.date_range("2025-01-01", "2026-01-01", freq="h")
    for kept in stamps, stamps[np.random.default_rng(0).random(len(stamps)) > 0.2]:
        frame = read_table(save_local(path, kept))
        assert_array_equal(frame["time"], (kept - kept[0]).total_seconds())
    with pytest.raises(InputError, match="skip 2025-03-30 02:00"):
        read_table(save_local(path, stamps), time_zone="Europe/Paris")
    save_local(path, stamps.drop("2025-03-30 02:00"))
    assert read_table(path, time_zone="UTC")["time"].iloc[-1] == 365 * 86400
