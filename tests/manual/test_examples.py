"""The examples under scripts/ run from the command line, and their numbers are right."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from paths import ROOT
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from spf import EKF, read_table

EXAMPLES = ROOT / "scripts" / "examples"
PLAZA = ROOT.parent / "shared" / "data" / "plaza2"
KITTI = sorted((PLAZA.parent / "kitti").glob("Kitti*.txt"))
OWN_FILTERS = (
    f"filters.enkf.path={EXAMPLES / 'enkf.py'}",
    f"filters.soup.path={EXAMPLES / 'stone_soup.py'}",
)
needs_kitti = pytest.mark.skipif(not KITTI, reason=f"the recording is not in {PLAZA.parent}")
needs_plaza = pytest.mark.skipif(not PLAZA.is_dir(), reason=f"the recording is not in {PLAZA}")


@pytest.fixture
def study(spf):
    """Runs a scenario of the examples into `out`, and returns what was printed."""

    def run(name, *settings, **options):
        quick = "executor=inline", "bound=false", "report=false", "out=out"
        scenario = "scenario=file", f"scenario.path={EXAMPLES / name}"
        return spf("run", *scenario, *quick, *settings, **options)

    return run


def summary(*index):
    return pd.read_csv("out/summary.csv", index_col=[*index, "filter"])


def results():
    return xr.load_dataset("out/results.nc").isel(particles=0)


@needs_plaza
@pytest.mark.long
def test_plaza_with_the_scout_filter_and_a_report(study):
    study("plaza.py", "filters=[spf2,ekf]", "runs=1", "report=true")
    assert summary().position_rmse["spf2"] <= 0.42
    # The figures of an independent EKF.
    assert summary().position_rmse["ekf"] == pytest.approx(0.3905, abs=1e-4)
    assert summary().log_likelihood["ekf"] == pytest.approx(-1718.9, abs=0.05)
    assert "SPF-2" in Path("out/report.html").read_text("utf-8")
    assert not summary().lost.any()


@needs_plaza
def test_plaza_with_128_particles(study):
    study("plaza.py", "filters=[spfx]", "particles=128", "runs=1")
    assert summary().position_rmse["spfx"] <= 0.41


def test_a_change_to_a_file_that_the_scenario_reads_is_noticed(study):
    Path("beacons.csv").write_text("beacon,x,y\n7,-30,45\n")
    Path("drive.csv").write_text("time,distance,turn,range_7\n1,0.1,0,4.5\n2,0.1,0,4.4\n")
    command = "plaza.py", "filters=[ekf]", "runs=1", "scenario.options.folder=."
    study(*command)
    study(*command)
    Path("beacons.csv").write_text("beacon,x,y\n7,-31,45\n")
    assert "beacons.csv" in study(*command, status=2)


def test_the_pendulum_swings_as_scipy_integrates_it():
    scenario = runpy.run_path(EXAMPLES / "pendulum.py")["scenario"](length=2)
    times = scenario.times
    track = EKF().run(scenario.model, np.full(len(times), np.nan), times)

    def rate(t, x):
        return x[1], -9.81 / 2 * np.sin(x[0]) - 0.1 * x[1]

    exact = solve_ivp(rate, (0, times[-1]), [1, 0], t_eval=times, rtol=1e-11, atol=1e-12)
    assert_allclose(track.estimate, exact.y.T, atol=1e-7)


def test_filters_are_consistent_on_the_pendulum(study):
    study("pendulum.py", "filters=[spf2,ukf]", "particles=200", "runs=10")
    assert summary().anees.between(0.6, 1.5).all()


def test_two_instruments_an_outage_and_a_heading_that_crosses_pi(study):
    study("boat.py", "filters=[spfx,spf2,ekf,enkf,soup]", *OWN_FILTERS, "particles=300", "runs=4")
    stored = results().swap_dims(step="time")
    present = stored.observation.notnull().all("run")
    assert present.sel(measurement="compass").all()
    assert_array_equal(
        stored.time[present.sel(measurement="gps_east")], [5, 10, 15, 20, 45, 50, 55, 60]
    )
    east = stored["std"].sel(state="east")
    assert (east.sel(time=44) > 2 * east.sel(time=45)).all()

    heading = stored.truth.sel(state="heading")
    assert (heading.diff("time").min("time") < -6).all()
    assert (summary().heading_rmse < 0.03).all()  # better than the compass alone
    assert summary().anees.between(0.4, 2.5).all()


@pytest.mark.long
def test_a_sweep_over_the_mismatch_shows_overconfidence(study):
    bias, roughness = "scenario.options.bias", "scenario.options.roughness"
    study("boat.py", "-m", f"{bias}=0,0.1", f"{roughness}=1,10", "filters=[ekf]", "runs=10")
    table = summary(bias, roughness).droplevel("filter")
    assert 0.7 < table.anees[0, 1] < 1.4
    assert table.anees[0, 10] > 2.5
    assert table.anees[0.1, 1] > 2.5
    assert table.heading_bias[0.1, 1] == pytest.approx(0.1, rel=0.15)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def error_state_filter(model, fixes, times, inputs, noise):
    """A textbook inertial filter: the last mean and deviations, and the log-likelihood."""
    (sensor,) = model.sensors.values()
    p, v, rotation, accel_bias, gyro_bias = model.prior.mean.reshape(5, 3)
    rotation, cov, total, one = Rotation.from_rotvec(rotation), model.prior.cov, 0, np.eye(3)
    for fix, dt, u in zip(fixes, np.diff(times, prepend=model.start), inputs, strict=True):
        body, turn = rotation.as_matrix(), (u[3:] - gyro_bias) * dt
        a, step = body @ (u[:3] - accel_bias) - [0, 0, 9.8], Rotation.from_rotvec(turn)
        pushes, cross = np.c_[body @ np.cross(u[:3] - accel_bias, one), -body], np.cross(one, turn)
        move = np.eye(15)
        move[:3, 3:12], move[3:6, 6:12] = np.c_[one * dt, pushes * dt**2 / 2], pushes * dt
        move[6:9, 6:9], move[6:9, 12:] = step.as_matrix().T, (cross / 2 - one) * dt
        p, v, rotation = p + v * dt + a * dt**2 / 2, v + a * dt, rotation * step
        cov = move @ cov @ move.T + noise(dt)
        if np.isfinite(fix).all():
            cov = (cov + cov.T) / 2  # or rounding errors grow
            spread = cov[:3, :3] + sensor.noise.repeated(3).cov
            total += multivariate_normal(p, spread).logpdf(fix)
            gain = cov[:, :3] @ np.linalg.inv(spread)
            shift, reset = (gain @ (fix - p)).reshape(5, 3), np.eye(15)
            reset[6:9, 6:9] -= np.cross(one, shift[2]) / 2
            cov = reset @ (cov - gain @ spread @ gain.T) @ reset.T
            p, v, rotation = p + shift[0], v + shift[1], rotation * Rotation.from_rotvec(shift[2])
            accel_bias, gyro_bias = accel_bias + shift[3], gyro_bias + shift[4]
    return np.r_[p, v, rotation.as_rotvec(), accel_bias, gyro_bias], cov.diagonal() ** 0.5, total


def test_fifteen_states_match_the_error_state_filter(study):
    filters = "filters=[ekf,soup,enkf,spf2,spfx]"
    study("inertial.py", filters, *OWN_FILTERS, "particles=10000", "runs=1")
    stored = results().isel(run=0)
    scenario = runpy.run_path(EXAMPLES / "inertial.py")["scenario"]()
    model, data = scenario.model, (stored.observation.values, scenario.times, scenario.inputs)
    mean, std, total = error_state_filter(model, *data, lambda dt: model.dynamics.noise.cov)
    # Sampling error falls as 1/√N. Over 20 seeds, SPF-2's was at most 0.14σ, 3.5 % and 0.9 here.
    for name, slack in {"ekf": 0.1, "soup": 0.2, "enkf": 1, "spf2": 1, "spfx": 1}.items():
        track = stored.sel(filter=name)
        assert rms(model.difference(track.estimate[-1].values, mean) / std) < 0.2 * slack, name
        assert rms(track["std"][-1] / std - 1) < 0.05 * slack, name
        assert abs(track.log_likelihood.sum() - total) < slack, name


def kitti(until=np.inf, **options):
    """The example's scenario, and the last result of the textbook filter."""
    example = runpy.run_path(EXAMPLES / "kitti.py")
    logs = [read_table(path, time_unit="s", since=46537) for path in KITTI]
    scenario = example["scenario"]([log[log.time < until] for log in logs], **options)
    data = scenario.observations, scenario.times, scenario.inputs
    return scenario, error_state_filter(
        scenario.model, *data, lambda dt: np.diag(example["NOISE"] * dt)
    )


@needs_kitti
@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_the_start_of_kitti_matches_the_error_state_filter():
    scenario, (mean, std, total) = kitti(until=46567)
    track = EKF().run(scenario.model, scenario.observations, scenario.times, inputs=scenario.inputs)
    assert_allclose(track.estimate[-1], mean, atol=1e-3)
    assert_allclose(track.std[-1], std, rtol=1e-3)
    assert track.log_likelihood.sum() == pytest.approx(total, abs=0.01)


@needs_kitti
@pytest.mark.long
def test_kitti_as_a_study_of_its_two_files(study):
    files = f"data=[{KITTI[0]},{KITTI[1]}]", "table.time_unit=s", "table.since=46537"
    study("kitti.py", *files, "filters=[ekf,ukf,spfx]", "particles=256", "runs=1")
    _, (mean, _, total) = kitti()
    ends = results().estimate.isel(run=0, step=-1, state=slice(3))
    misses = np.sqrt(((ends - mean[:3]) ** 2).sum("state")).to_series()
    assert (misses < pd.Series({"ekf": 0.05, "ukf": 0.3, "spfx": 0.3})).all(), misses
    assert summary().log_likelihood["ekf"] == pytest.approx(total, abs=3)


@needs_kitti
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_the_gate_on_kitti_with_every_tenth_fix_20_m_off():
    scenario, _ = kitti(gate=0.999)
    fixes = np.flatnonzero(np.isfinite(scenario.observations[:, 0]))
    spoilt = scenario.observations.copy()
    spoilt[fixes[5::10]] += [12, 16, 0]
    track = EKF().run(scenario.model, spoilt, scenario.times, inputs=scenario.inputs)
    assert track.rejected[fixes[5::10]].any(axis=1).all()
    assert rms(np.linalg.norm((track.estimate[:, :3] - scenario.observations)[fixes], axis=1)) < 1.5


def test_your_own_filter_may_have_the_name_of_a_packaged_one(spf):
    Path("own.py").write_text("from spf import EKF, ETKF\nclass Mine(EKF):\n    pass\n")
    keys = "filters=[etkf,twin]", "filters.etkf.path=own.py", "filters.twin.base=etkf"
    shown = spf("run", *keys, "--cfg", "job", "--package", "filters")
    assert shown.count("class: Mine") == 2


def test_the_benchmarks_still_find_what_they_import_and_patch():
    check = """
import importlib, pathlib
for path in pathlib.Path().glob("*.py"):
    if path.stem != "peers":  # which runs in the peers' environment
        importlib.import_module(path.stem)
import ablations
for change in (ablations.FOR_POSTERIORS | ablations.FOR_TRACKS).values():
    with change:
        pass
"""
    ended = subprocess.run([sys.executable, "-c", check], cwd=ROOT / "scripts" / "benchmark")
    assert ended.returncode == 0
