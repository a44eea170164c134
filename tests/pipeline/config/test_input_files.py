"""A study notices a change to a file that its model or a filter opens while it runs."""

import functools
import sqlite3
import subprocess
import warnings
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xarray as xr

import spf


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pushed_by(push):
    """A state that starts at 0, and that `push(t)` alone moves."""
    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1.0))
    dynamics = spf.Discrete(lambda x, t, dt: x + push(int(t)))
    return spf.Scenario(spf.Model(spf.Gaussian(0, 1e-6), sensor, dynamics), [1, 2, 3])


def study(scenario, filters=None, **settings):
    settings = {"runs": 2, "out": "out", "exact": False, "bound": False} | settings
    return spf.study(scenario, filters or {"ekf": spf.EKF()}, **settings).dataset


def write_table(value):
    with closing(sqlite3.connect("push.db")) as database, database:
        database.execute("create table if not exists push (value)")
        database.execute("insert into push values (?)", [value])


def read_table(_):
    with closing(sqlite3.connect(f"push.{'db'}")) as database:
        return database.execute("select max(value) from push").fetchone()[0]


def read_netcdf(_):
    with netCDF4.Dataset("push.nc") as file:
        return float(file["push"][0])


KINDS = {  # the file's name, how to write it, and how a model reads it at a time
    "text": (
        "push.txt",
        lambda value: np.savetxt("push.txt", [value] * 4),
        lambda t: np.loadtxt("push.txt")[t],
    ),
    "a name made at each step": (
        "push_2.txt",
        lambda value: [Path(f"push_{t}.txt").write_text(str(value * (t == 2))) for t in range(4)],
        lambda t: float(Path(f"push_{t}.txt").read_text()),
    ),
    "sqlite": ("push.db", write_table, read_table),
    "netcdf": (
        "push.nc",
        lambda value: xr.Dataset({"push": ("t", [value])}).to_netcdf("push.nc"),
        read_netcdf,
    ),
    "parquet in a folder": (
        "push.parquet",
        lambda value: pd.DataFrame({"push": [value]}).to_parquet("tables/push.parquet"),
        lambda t: pyarrow.parquet.read_table(Path("tables") / "push.parquet")["push"][0].as_py(),
    ),
}


@pytest.mark.parametrize(("name", "write", "push"), KINDS.values(), ids=KINDS)
def test_a_file_that_the_model_reads_may_not_change(name, write, push):
    Path("tables").mkdir()
    write(0.0)
    study(pushed_by(push))
    assert study(pushed_by(push), runs=3).estimate.values == pytest.approx(0, abs=0.01)
    write(1.0)
    with pytest.raises(ValueError, match=f"{name} has changed"):
        study(pushed_by(push), runs=3)


def test_a_file_that_was_cached_before_the_study_may_not_change():
    def scenario():
        load = functools.cache(lambda: np.loadtxt("push.txt"))
        load()
        return pushed_by(lambda t: load()[t])

    np.savetxt("push.txt", np.zeros(4))
    study(scenario())
    np.savetxt("push.txt", np.ones(4))
    with pytest.raises(ValueError, match=r"push\.txt has changed"):
        study(scenario())


@dataclass(frozen=True, kw_only=True)
class Reader(spf.EKF):
    """It reads a file whose name is nowhere in its code."""

    def update(self, belief, measurement, rng):
        Path(f"gain_{1}").read_text()
        return super().update(belief, measurement, rng)


def test_a_filters_own_file_calls_for_a_redo_of_that_filter_alone():
    scenario, filters = pushed_by(lambda t: 0), {"ekf": spf.EKF(), "reader": Reader()}
    Path("gain_1").write_text("1")
    before = study(scenario, filters).seconds
    Path("gain_1").write_text("2")
    with pytest.raises(ValueError, match=r"gain_1 has changed\nAdd redo=\[reader\]"):
        study(scenario, filters)
    after = study(scenario, filters, redo=["reader"]).seconds
    assert (after == before).all(["particles", "run"]).values.tolist() == [True, False]
    assert study(scenario, filters).seconds.equals(after)


def test_a_file_that_changes_midway_stops_the_study(monkeypatch):
    from pipeline.store.folder import Folder

    def add_and_edit(self, shard, add=Folder.add):
        add(self, shard)
        if shard.cells:
            Path("gain_1").write_text("edited")

    Path("gain_1").write_text("1")
    monkeypatch.setattr(Folder, "add", add_and_edit)
    with pytest.raises(ValueError, match="gain_1 has changed"):
        study(pushed_by(lambda t: 0), {"reader": Reader()}, runs=3)
    assert spf.load("out").summary.finished[0] == 1


def log(t):
    with open("log.txt", "a") as file:
        print(t, file=file)
    return 0 * len(Path("log.txt").read_text())


def ask_a_program(t):
    subprocess.run("echo $$ > answer.txt", shell=True, check=True)
    return 0 * len(Path("answer.txt").read_text())


@pytest.mark.parametrize("push", [log, ask_a_program])
def test_a_file_that_the_runs_write_is_no_input(push):
    for runs in 2, 3, 4:
        assert study(pushed_by(push), runs=runs).sizes["run"] == runs


def test_a_script_that_a_warning_quotes_is_no_input():
    def push(_):
        warnings.formatwarning("a remark", UserWarning, f"script_{1}.{'py'}", 1)
        return 0

    Path("script_1.py").write_text("runs = 2\n")
    study(pushed_by(push))
    Path("script_1.py").write_text("runs = 3\n")
    assert study(pushed_by(push), runs=3).sizes["run"] == 3
