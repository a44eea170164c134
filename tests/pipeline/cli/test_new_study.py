"""From `spf new` to a report on one's own measurements."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from paths import DATA

NILE = DATA / "nile"
RUN = "run", "my study/study.yaml", "executor=inline", "out=out"
RIVER = """
import spf

def scenario():
    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=15099), names=["volume"])
    walk = spf.Discrete(lambda x, t, dt: x[0], spf.Gaussian(cov=1469.1))
    model = spf.Model(spf.Gaussian(1000, 1e5), sensor, walk, start=1871, names=["level"])
    return spf.Scenario(model, [1871])
"""


@pytest.fixture
def folder(spf):
    assert "cd 'my study'\n  spf run study.yaml" in spf("new", "my study")
    return Path("my study")


def test_the_new_study_runs_with_ones_own_filter_under_two_names(spf, folder):
    spf(*RUN, "runs=10", "report=false")
    summary = pd.read_csv("out/summary.csv", index_col="filter")
    assert list(summary.index) == ["spfx", "spf2", "bpf", "ekf", "mine", "mine_wide"]
    assert summary.position_rmse["mine"] == pytest.approx(summary.position_rmse["ekf"], rel=0.1)
    assert summary.anees["mine_wide"] < summary.anees["mine"]


def test_its_table_holds_a_run_of_its_model(spf, folder):
    spf(*RUN, f"data={folder / 'measurements.csv'}", "runs=1", "report=false")
    assert 0.4 < pd.read_csv("out/summary.csv", index_col="filter").anees["ekf"] < 2


def test_measurements_without_truth_get_their_report(spf, folder):
    Path("log.csv").write_text("Bearing (deg);Time;Range\n30;2;104,5\n;1;107,5\n", "utf-16")
    spf(*RUN, "data=log.csv", "filters=[mine]", "runs=1")
    stored = xr.load_dataset("out/results.nc").squeeze()
    assert_allclose(stored.observation, [[107.5, np.nan], [104.5, np.pi / 6]])
    drawn = {path.stem for path in Path("out/figures").iterdir()}
    assert drawn >= {"estimates", "innovations", "log_likelihood"}
    assert "mine" in Path("out/report.html").read_text("utf-8")


@pytest.mark.skipif(not NILE.is_dir(), reason=f"the Nile's flow is not in {NILE}")
def test_estimates_of_the_nile_are_the_exact_ones(spf):
    Path("river.py").write_text(RIVER)
    Path("flow.csv").write_text((NILE / "nile.csv").read_text().replace("year", "time"))
    quick = "executor=inline", "report=false", "exact=false", "out=out"
    spf("run", "scenario.path=river.py", "data=flow.csv", "filters=[ekf]", "runs=1", *quick)
    estimates, exact = pd.read_csv("out/estimates.csv"), pd.read_csv(NILE / "reference_kalman.csv")
    assert_allclose(estimates.time, exact.year)
    assert_allclose(estimates.level, exact.filt_mean, rtol=1e-9)
    assert_allclose(estimates.std_level**2, exact.filt_var, rtol=1e-9)


def test_a_faulty_table_ends_the_command_with_one_message(spf, folder):
    Path("log.csv").write_text("time,range,bearing\n1,100,0.5\n2,far,0.5\n")
    (message,) = spf(*RUN, "data=log.csv", status=2).splitlines()
    assert "log.csv, line 3: 'far'" in message
    assert not Path("out").exists()


def test_no_file_is_replaced(spf):
    Path("problem.py").write_text("my work")
    assert "already has problem.py" in spf("new", ".", status=2)
    assert "cannot write" in spf("new", "problem.py", status=2)
    assert [path.read_text() for path in Path().iterdir()] == ["my work"]
