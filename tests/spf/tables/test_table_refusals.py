"""What looks wrong in a table is refused until a key settles it, and what is sound is not."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from paths import DATA

from pipeline.recording import read_recording
from pipeline.system.errors import UserError
from spf import Discrete, Gaussian, Model, Scenario, Sensor, read_table
from spf.base.errors import InputError
from spf.tables.keys import Keys
from spf.tables.source import Source

LEVELS = np.array([5.1, 5.3, 5.2, 5.6, 5.9, 5.8, 6.2, 6.1])
K = np.arange(8)
UNIX = 1_801_353_537


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


def record(path, own=K, start=0, angles=(), **keys):
    sensor = Sensor(lambda x, t: x, Gaussian(cov=0.04), names=["level"], angles=angles)
    model = Model(Gaussian([5], [1]), sensor, Discrete(lambda x, t, dt: x), start=start)
    return read_recording([(Source(path), Keys.of(keys))], Scenario(model, own))


def save(path, time, level=LEVELS, **others):
    pd.DataFrame({"time": time, "level": level, **others}).to_csv(path, index=False)
    return path


def stamps(step, form="%F %T"):
    return pd.date_range("2027-01-30 13:59:56", periods=8, freq=step).strftime(form)


def offered(error, keys):
    """Whether the message gives these keys as they would be typed."""
    typed = (f"table.{key}={value}".replace("'", "") for key, value in keys.items())
    return all(each in str(error.value) for each in typed)


@pytest.mark.parametrize(
    ("written", "step", "keys"),
    [
        (stamps("s", "%H%M%S"), 1, {"date_format": "%H%M%S"}),
        (stamps("s", "%H%M%S.25"), 1, {"date_format": "%H%M%S.%f"}),
        (stamps("s", "%H%M%S000"), 1, {"date_format": "%H%M%S%f"}),
        (stamps("10min", "%H%M00"), 600, {"date_format": "%H%M%S"}),
        ([f"00{s // 60:02}{s % 60:02}" for s in 56 + K], 1, {"date_format": "%H%M%S"}),
        (stamps("10min", "%H%M"), 600, {"date_format": "%H%M"}),
        (stamps("D", "%Y%m%d"), 86400, {"date_format": "%Y%m%d"}),
        (stamps("h", "%Y%m%d%H%M"), 3600, {"date_format": "%Y%m%d%H%M"}),
        (46417 + K, 86400, {"time_unit": "excel"}),
        ((46417.5 + K / 24).round(5), 3600, {"time_unit": "excel"}),
        (46417.5 + K / 86400, 1, {"time_unit": "excel"}),
        ((UNIX + K) * 10**3, 1, {"time_unit": "ms", "origin": "first"}),
        ((UNIX + K) * 10**9, 1, {"time_unit": "ns", "origin": "first"}),
    ],
)
def test_numbers_that_look_like_dates_or_times_of_day(path, written, step, keys):
    save(path, written)
    with pytest.raises(InputError, match=r"table.time_unit=s") as in_frame:
        read_table(path)
    with pytest.raises(UserError, match=r"table.time_unit=s") as in_study:
        record(path, step * K)
    assert offered(in_frame, keys) and offered(in_study, keys)
    assert_array_equal(record(path, step * K, **keys).times, step * K)
    as_it_looks = dict(re.findall(r"table\.(\w+)=(s|model)\b", str(in_study.value)))
    assert_array_equal(record(path, step * K, **as_it_looks).times, np.array(written, float))


@pytest.mark.parametrize(
    ("written", "own", "keys", "times", "as_it_looks"),
    [
        (1000 * K, K, {"time_unit": "ms"}, K, {"time_unit": "s"}),
        (K / 1000, K, {}, None, {"time_unit": "s"}),
        (K, 3600 * K, {}, None, {"time_unit": "s"}),
        (stamps("D"), K, {"model_unit": "day"}, K, {"model_unit": "s"}),
        (UNIX + K, K, {"origin": "first"}, K, {"origin": "model"}),
        (300_000 + 100 * K, K + 1, {"origin": "first"}, 100 * K, {"origin": "model"}),
        (K, UNIX + K, {}, None, {"origin": "model"}),
    ],
)
def test_times_far_off_the_scenarios_own(path, written, own, keys, times, as_it_looks):
    with pytest.raises(UserError, match="the scenario's own") as error:
        record(save(path, written), own)
    assert offered(error, keys) and offered(error, as_it_looks)
    assert_array_equal(record(path, own, **as_it_looks).times, read_table(path)["time"])
    if keys:
        assert_array_equal(record(path, own, **keys).times, times)


@pytest.mark.parametrize(
    ("times", "own", "start"),
    [
        (100 * K, K, 0),
        (K / 100, K, 0),
        (K // 2 + K % 2 * 1e-4, K, 0),  # two sensors, stamped just apart
        (4000 + K, np.arange(5000), 0),
        (UNIX + K, UNIX + K, UNIX),
        (46417 + K, 46417 + K, 46417),
        ([1, 2, 5, 10, 20, 50, 100, 200], K, 0),
        ([10000, 11000, 12000, 14000, 15000, 16000, 18000, 19000], 1000 * K, 0),
    ],
)
def test_sound_times_are_read_as_they_are(path, times, own, start):
    assert_allclose(record(save(path, times), own, start).times, times)


@pytest.mark.parametrize(
    ("others", "code"),
    [
        (LEVELS, 99),
        (LEVELS, 999.9),
        (LEVELS, -9999),
        (LEVELS, -999.25),
        (LEVELS, -32768),
        (LEVELS, 9.96921e36),
        (10.0**K, -9999),  # small beside the others, but of another sign
        (np.linspace(-30000, 30000, 100), -9999),  # within their range, but a spike
    ],
)
def test_a_code_for_a_missing_value(path, others, code):
    is_code = np.arange(len(others)) == 5
    save(path, range(len(others)), values := np.where(is_code, code, others))
    for read, kind in (read_table, InputError), (record, UserError):
        with pytest.raises(kind, match=r"line 7: .*missing") as error:
            read(path)
        assert offered(error, {"missing": [code], "valid": [code]})
    assert_array_equal(np.isnan(record(path, missing=[code]).observations[:, 0]), is_code)
    for keys in {"valid": [code]}, {"missing": []}:
        assert_array_equal(record(path, **keys).observations[:, 0], values)


def test_a_declared_code_does_not_hide_another(path):
    save(path, K, [*LEVELS[:6], -999, 9999])
    with pytest.raises(UserError, match=r"table.missing=\[-999,9999\]"):
        record(path, missing=[-999])


@pytest.mark.parametrize(
    "times", [K % 4, K % 2, (K + 57) % 60, [0, 1, 2, 0, 1, 2, 3, 40], (K % 4)[::-1]]
)
def test_a_clock_that_starts_again(path, times):
    save(path, times)
    for read, kind in (read_table, InputError), (record, UserError):
        with pytest.raises(kind, match=r"started again.*table.order=any"):
            read(path)
    assert_array_equal(record(path, order="any").times, np.sort(times))


@pytest.mark.parametrize(
    "times", [K[::-1], [0, 1, 3, 4, 5, 2, 6, 7], [0, 1, 2, 4, 5, 6, 7, 3], [3, 0, 6, 2, 7, 1, 5, 4]]
)
def test_rows_that_are_only_out_of_order_are_sorted(path, times):
    assert_array_equal(record(save(path, times, LEVELS[times])).observations[:, 0], LEVELS)


def test_one_instruments_rows_may_follow_anothers(path):
    blank = np.full(8, np.nan)
    save(path, [*K, *K], [*LEVELS, *blank], flow=[*blank, *LEVELS])
    assert_array_equal(record(path).observations[:, 0], LEVELS)
    assert_array_equal(read_table(path)["time"], K.repeat(2))


def test_times_of_day_beside_a_date_that_changes(path):
    save(path, stamps("s", "%T"), logged=stamps("D", "%F"))
    with pytest.raises(InputError, match=r"table.time=\[logged,time\].*table.order=any"):
        read_table(path)
    assert_array_equal(read_table(path, time=["logged", "time"])["time"], 86401 * K)
    assert_array_equal(read_table(path, order="any")["time"], K)


@pytest.mark.parametrize(
    ("delay", "first", "second"),
    [
        (0, LEVELS, LEVELS + 9),
        (0.5, LEVELS, LEVELS + 9),
        (0, 2 * K + LEVELS, 9 - K + LEVELS),  # their paths cross
        (0, 5 * K + LEVELS, 5 * K + LEVELS + 4),  # they move together
        (0, np.full(8, 1), np.full(8, 2)),
    ],
)
def test_two_targets_in_one_table(path, delay, first, second):
    save(path, [*K, *(K + delay)], [*first, *second], cart=[*"A" * 8, *"B" * 8])
    with pytest.raises(UserError, match=r"several targets.*table.where.cart=A.*table.targets=one"):
        record(path)
    assert_array_equal(record(path, where={"cart": "A"}).observations[:, 0], first)
    for keys in {"targets": "one"}, {"where": {"cart": ["A", "B"]}}:
        assert len(record(path, order="any", **keys).times) == 16


def test_two_targets_without_a_label(path):
    with pytest.raises(UserError, match=r"several targets.*table.targets=one"):
        record(save(path, K.repeat(2), np.c_[LEVELS, LEVELS + 9].ravel()))


def test_an_angle_of_over_a_turn_needs_its_unit(path):
    with pytest.raises(UserError, match=r"table.units.level=deg.*table.units.level=rad"):
        record(save(path, K, 45 * K), angles=[0])
    for unit, expected in ("deg", np.pi / 4 * K), ("rad", 45 * K):
        assert_allclose(
            record(path, angles=[0], units={"level": unit}).observations[:, 0], expected
        )


def test_a_column_that_is_not_read_is_not_judged(path):
    assert_array_equal(record(save(path, K, quality=[1] * 7 + [-9999])).times, K)


SOUND = {
    "heavy tails": lambda rng, n: (10 * rng.standard_cauchy(n)).round(1),
    "counts": lambda rng, n: rng.negative_binomial(1, 0.04, n),
    "near 99": lambda rng, n: rng.normal(95, 3, n).round(),
    "nearly constant": lambda rng, n: 100 - (rng.random(n) < 0.05),
    "mostly dry": lambda rng, n: (rng.exponential(9, n) * (rng.random(n) < 0.1)).round(1),
    "seasons": lambda rng, n: 10 * np.sin(np.arange(n) * np.pi / 6) + rng.normal(0, 0.01, n),
}


@pytest.mark.parametrize("kind", SOUND)
def test_sound_measurements_are_not_refused(path, kind):
    rng = np.random.default_rng(0)
    for n in 12, 60, 300:
        values, rows = SOUND[kind](rng, n), np.arange(n)
        labels = {"month": rows % 12, "raw": 2 * values, "sensor": rng.integers(2, size=n)}
        save(path, rows, values, **labels, is_high=values > np.median(values))
        assert_array_equal(record(path).observations[:, 0], values)


@pytest.mark.skipif(not DATA.is_dir(), reason=f"the recordings are not in {DATA}")
@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("plaza2/drive.csv", "time"),
        ("nile/nile.csv", "year"),
        ("kitti/KittiGps_converted.txt", "Time"),
    ],
)
def test_real_recordings_are_read_as_pandas_reads_them(name, time):
    assert_allclose(read_table(DATA / name, time=time), pd.read_csv(DATA / name), rtol=1e-12)
