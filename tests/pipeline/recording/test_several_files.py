"""A study of several files gives what the library gives for their frames."""

import json
import re
import runpy
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from spf import EKF, scenarios
from spf import study as run_study

PROBLEM = """
import spf

def scenario(drift=0.1):
    model = spf.Model(
        spf.Gaussian(0, 4),
        {
            "gps": spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1), names=["place"]),
            "laser": spf.Sensor(lambda x, t: 10 - x, spf.Gaussian(cov=0.04), gate=0.999),
        },
        spf.Discrete(
            lambda x, t, dt, u: x + dt * u, lambda t, dt: spf.Gaussian(cov=drift * dt)
        ),
        inputs=["speed"],
    )
    return spf.Scenario(model, [1, 2, 3])
"""
FRAMES = {
    "wheel": pd.DataFrame({"time": np.arange(9) / 2, "speed": [0, 1, 1, 2, 2, 1, 0, 1, 1.5]}),
    "gps": pd.DataFrame({"time": [0.75, 2, 3.25], "place": [0.5, 3.5, 3.25]}),
    "laser": pd.DataFrame({"time": [2, 3, 4], "laser": [7.25, -30, 5.5]}),
}
FILES = "data=[wheel.csv,gps.csv,laser.csv]"


def dates(times, zone=""):
    return [f"{datetime(2026, 3, 1, 23, 59, 58) + timedelta(seconds=t)}{zone}" for t in times]


@pytest.fixture
def study(spf):
    """Writes the files, with any changes, and runs the study on them."""

    def run(*keys, command="run", status=0, **changed):
        Path("problem.py").write_text(PROBLEM)
        for name, frame in (FRAMES | changed).items():
            frame.to_csv(f"{name}.csv", index=False)
        quick = "filters=[ekf]", "runs=1", "executor=inline", "exact=false", "out=out"
        return spf(
            command, "scenario.path=problem.py", *quick, "report=false", *keys, status=status
        )

    return run


def assert_is_the_librarys():
    model = runpy.run_path("problem.py")["scenario"]().model
    track, stored = EKF().run(model, list(FRAMES.values())), xr.load_dataset("out/results.nc")
    assert_allclose(stored.time, track.times)
    for name in "estimate", "innovation", "rejected":
        assert_allclose(stored[name].squeeze(), getattr(track, name).squeeze())


def test_files_are_merged_by_time_and_reported_by_sensor(study, spf):
    study(FILES, "report=true", "smooth=true")
    assert_is_the_librarys()
    assert xr.load_dataset("out/results.nc").sensor.values.tolist() == ["gps", "laser"]
    words = " ".join(re.sub("<[^>]*>", " ", Path("out/report.html").read_text("utf-8")).split())
    assert re.search("Readings Rejected .* EKF gps 3 0 .* EKF laser 3 1 ", words)
    assert Path("out/figures/innovations_by_sensor_ekf.png").exists()
    spf("run", "out/config.yaml", "out=again", "report=false")
    changed = FRAMES["wheel"].assign(speed=1)
    assert "given as data, number 1" in study(FILES, "smooth=true", wheel=changed, status=2)


def test_each_file_has_keys_of_its_own(study):
    gps = FRAMES["gps"].rename(columns={"place": "007"}).assign(time=lambda f: 1000 * f.time)
    laser = FRAMES["laser"].rename(columns={"time": "stamp"})
    keys = "table.gps.time_unit=ms", "table.gps.columns.place=007", "table.3.time=stamp"
    study(FILES, *keys, gps=gps, laser=laser)
    assert_is_the_librarys()


@pytest.mark.parametrize(
    ("clock", "keys"), [(dates, ()), (lambda t: t + 1.7e9, ["table.origin=first"])]
)
def test_files_count_from_the_earliest_row_of_any(study, clock, keys):
    study(FILES, *keys, **{name: f.assign(time=clock(f.time)) for name, f in FRAMES.items()})
    assert_is_the_librarys()


def test_one_file_may_hold_them_all(study):
    study("data=all.csv", all=pd.concat(FRAMES.values()).sort_values("time", kind="stable"))
    assert_is_the_librarys()


def test_rows_before_the_start_are_left_out_only_if_asked(study):
    gps = pd.concat([pd.DataFrame({"time": [-1], "place": [50]}), FRAMES["gps"]])
    assert "table.since=0" in study(FILES, gps=gps, status=2)
    study(FILES, "table.since=0", gps=gps)
    assert_is_the_librarys()


def test_a_stated_accuracy_is_one_sensors(study):
    gps = FRAMES["gps"].assign(sigma=[0.001, np.nan, 2])
    study(FILES, "table.gps.std.place=sigma", gps=gps)
    stored = xr.load_dataset("out/results.nc").squeeze().swap_dims(step="time")
    assert stored["std"].sel(time=0.75) == pytest.approx(0.001, rel=1e-3)
    assert 1 < stored.innovation_std.sel(time=2, measurement="place") < 1.1


def test_a_fit_reads_the_files(study):
    assert "scenario.options.drift=" in study(FILES, "--free", "drift=0.001:10", command="fit")


WHEEL, GPS = FRAMES["wheel"], FRAMES["gps"]
REFUSALS = [
    ("give the Scenario their values", [], {}),
    ("no file has a column headed 'laser'", ["data=[wheel.csv,gps.csv]"], {}),
    ("have 'place': rename one", [FILES], {"wheel": WHEEL.assign(place=1)}),
    ("a list of different paths", ["data=[gps.csv,gps.csv]"], {}),
    ("must name one file", [FILES, "table.imu.time=t"], {}),
    ("say which one is meant", [FILES, "table.columns.place=x"], {}),
    ("Give both one kind of time", [FILES], {"gps": GPS.assign(time=dates(GPS.time))}),
    ("must share a clock", [FILES], {"wheel": WHEEL.assign(time=1000 * WHEEL.time)}),
    ("must share a clock", [FILES], {"gps": GPS.assign(time=GPS.time + 18)}),
    ("must reach to the last step", [FILES], {"wheel": WHEEL[:-1]}),
]


@pytest.mark.parametrize(("message", "keys", "changed"), REFUSALS, ids=[r[0] for r in REFUSALS])
def test_the_message_names_the_cause(study, message, keys, changed):
    assert message in " ".join(study(*keys, **changed, status=2).split())


def test_a_study_scores_rotations_in_the_body_frame():
    results = run_study(scenarios.attitude(offset=1), {"ekf": EKF()}, runs=6, smooth=True)
    stored, (row,) = results.dataset.squeeze(), results.summary.itertuples()
    assert json.loads(stored.attrs["rotations"]) == [["attitude_x", "attitude_y", "attitude_z"]]
    estimate, truth = (
        Rotation.from_rotvec(stored[name].values[..., :3].reshape(-1, 3))
        for name in ("estimate", "truth")
    )
    angles = (estimate.inv() * truth).magnitude()
    assert row.attitude_rmse == pytest.approx(np.sqrt(np.mean(angles**2)))
    assert 0.7 < row.anees < 1.3
    assert 0.7 < row.smoothed_anees < 1.3
    assert stored.crps[..., :3].mean() < angles.mean() / 2
    assert 0.2 < (stored.bound_std / stored["std"]).mean() < 1
