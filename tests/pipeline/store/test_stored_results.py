"""What results.nc holds, checked against the Kalman filter, and earlier releases' results."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr
from harness import FILES, RUNS, snapshot

import spf as library
from pipeline.metrics.scored import ScoredStudy
from pipeline.report import notes
from pipeline.report.writing import write_report
from pipeline.store.schema import REASON_BYTES, Status, encoded

QUICK = ("runs=2", "executor=inline", "report=false", "out=out")


def kalman(observations):
    """Means and variances for the random walk of files/walk.py."""
    mean, variance = np.zeros(len(observations)), 1.0
    means, variances = [], []
    for measured in observations.T:
        gain = (variance + 0.1) / (variance + 0.1 + 0.5)
        mean, variance = mean + gain * (measured - mean), (1 - gain) * (variance + 0.1)
        means.append(mean)
        variances.append(variance)
    return np.array(means).T, np.array(variances)


def test_labels_and_attributes(reference):
    assert reference.estimate.dims == ("filter", "particles", "run", "step", "state")
    assert reference.covariance.dims[-2:] == ("state", "state2")
    assert reference.run.values.tolist() == list(range(RUNS))
    assert reference.step.values.tolist() == reference.time.values.tolist() == [1, 2, 3]
    assert reference.has_particles.values.tolist() == [1, 0, 1]
    assert reference.status.dtype == reference.scouted.dtype == np.int8
    assert (
        reference.status.flag_meanings
        == "ok failed not_applicable pending timed_out crashed skipped"
    )
    assert reference.attrs["format_version"] == 1
    assert reference.attrs["scored_against"] == "truth"
    assert (reference.status == 0).all()
    assert (reference.reason == "").all()


def test_estimates_scores_and_baselines_agree_with_the_kalman_filter(reference):
    one = reference.sel(state="x", measurement="y")
    mean, variance = kalman(one.observation.values)
    std = np.broadcast_to(np.sqrt(variance), mean.shape)
    for count in 20, 50:  # a filter without particles stands under every count
        ekf = one.sel(filter="ekf", particles=count)
        np.testing.assert_allclose(ekf.estimate, mean, rtol=1e-9)
        np.testing.assert_allclose(ekf["std"], std, rtol=1e-9)
        np.testing.assert_allclose(ekf.nees, (mean - one.truth) ** 2 / variance, rtol=1e-7)
    np.testing.assert_allclose(one.posterior_mean, mean, atol=1e-4)
    np.testing.assert_allclose(one.posterior_std, std, atol=1e-4)
    np.testing.assert_allclose(one.posterior_log_likelihood, ekf.log_likelihood, atol=1e-4)
    np.testing.assert_allclose(one.bound_std, std[0], rtol=1e-6)


def test_kept_particles_and_densities_give_the_stored_means(reference):
    kept = reference.sel(state="x").isel(run=slice(3))
    mine = kept.sel(filter="mine")
    assert mine.particle_weight.count("particle").values[:, 0, 0].tolist() == [20, 50]
    means = (mine.particle_weight * mine.particle_state).sum("particle")
    np.testing.assert_allclose(means, mine.estimate, atol=1e-12)
    assert kept.particle_weight.sel(filter="ekf").isnull().all()
    means = (kept.posterior_density * kept.density_axis).sum("node")
    means /= kept.posterior_density.sum("node")
    np.testing.assert_allclose(means, kept.posterior_mean, atol=1e-3)


def test_runs_seeds_and_filters_have_streams_of_their_own(spf, trial, reference):
    assert len(np.unique(reference.truth)) == reference.truth.size
    twin = ("filters=[twin,mine]", "filters.twin.base=mine")
    spf(*trial.arguments(*twin, "seed=1", "runs=2"))
    results = trial.results()
    assert not np.isin(results.truth, reference.truth).any()
    assert (results.estimate[0] != results.estimate[1]).all()


def test_a_filter_that_gives_up_keeps_its_steps_and_its_reason(spf, trial, reference):
    trial.cue(reference, 1, "fail", step=3)
    spf(*trial.arguments("runs=3"))
    results = trial.results()
    failed = results.sel(filter="mine", particles=20, run=1)
    assert failed.status == Status.FAILED
    assert "told to give up at Ψ = 0" in failed.reason.item()
    assert failed.estimate[:2].equals(reference.estimate.sel(failed[["status"]].coords)[:2])
    assert failed[["estimate", "std", "nees", "psi"]].sel(step=3).isnull().to_array().all()
    assert (results.status == Status.FAILED).sum() == 2


def test_a_filter_that_does_not_apply_is_recorded_with_the_reason(spf):
    assert "Grid does not apply" in spf("run", "filters=[grid,ekf]", "bound=false", *QUICK)
    results = xr.load_dataset("out/results.nc")
    assert results.status.values[:, 0].tolist() == [[Status.NOT_APPLICABLE] * 2, [Status.OK] * 2]
    assert (results.reason.sel(filter="grid") != "").all()
    assert not {"posterior_mean", "bound_std", "particle_state"} & set(results)


def test_a_static_scenario_is_scored_against_its_exact_mean(spf):
    spf("run", "scenario=range_angle", "filters=bpf", "store.covariance=false", *QUICK)
    results = xr.load_dataset("out/results.nc")
    assert results.attrs["scored_against"] == "posterior_mean"
    np.testing.assert_allclose(
        results.posterior_mean[:, 0], [[0.1877627, 0.0593116]] * 2, atol=1e-6
    )
    assert results.nees.isnull().all()
    assert "covariance" not in results


def test_a_long_reason_is_cut_between_characters():
    assert encoded([["x" + "Ψ" * 999]]).item().decode() == "x" + "Ψ" * (REASON_BYTES // 2 - 1)


def test_release_0_5_is_reported_with_its_own_scores():
    """That release wrote files/release_0.5.0. Never write it again."""
    results = library.load(FILES / "release_0.5.0")
    ekf = results.dataset.sel(filter="ekf", particles=10, state="x", measurement="y")
    np.testing.assert_allclose(ekf.estimate, kalman(ekf.observation.values)[0], rtol=1e-9)
    old = pd.read_csv(FILES / "release_0.5.0" / "summary.csv")
    scores = ["filter", "finished", "rmse", "crps", "anees", "smoothed_rmse"]
    pd.testing.assert_frame_equal(results.summary[scores], old[scores], rtol=1e-9)


def test_the_first_release_is_reported_with_every_old_column(tmp_path):
    """The first release wrote files/version1, tables and all. Never write it again."""
    folder = shutil.copytree(FILES / "version1", tmp_path / "old")
    before = snapshot(folder)
    write_report([folder], tmp_path)
    assert snapshot(folder) == before
    assert (tmp_path / "report.html").exists()
    for table in "summary.csv", "comparisons.csv":
        old, new = (pd.read_csv(place / table) for place in (folder, tmp_path))
        old = old.drop(columns="verdict", errors="ignore")  # it took no account of cost or chance
        keys = [key for key in ("filter", "rival", "particles", "group") if key in old]
        old, new = (rows.sort_values(keys, ignore_index=True) for rows in (old, new[list(old)]))
        pd.testing.assert_frame_equal(new, old, rtol=1e-9)


def test_the_first_releases_crps_is_a_gaussians():
    results = library.load(FILES / "version1")
    own = results.dataset.sel(filter="spf2", particles=10)
    scores = scoringrules.crps_normal(own.truth.values, own.estimate.values, own["std"].values)
    assert results.summary.crps[0] == pytest.approx(scores.sum(axis=-1).mean())


def test_a_study_that_the_first_release_left_unfinished(tmp_path):
    folder = shutil.copytree(FILES / "version1_unfinished", tmp_path / "old")
    before = snapshot(folder)
    results = library.load(folder)
    assert "The study is unfinished" in results.verdict
    assert snapshot(folder) == before
    assert "Release 0.1.0 computed this" in notes.description(ScoredStudy(results.dataset))
    assert results.summary[["finished", "pending"]].values.tolist() == [[2, 1]] * 2
    assert results.summary.flagged_collapsed[0] > 0
    assert np.isfinite(results.summary.crps).all()


def test_what_is_not_a_readable_study_is_refused(spf, tmp_path):
    assert "there is no study" in spf("report", tmp_path, status=2)
    folder = shutil.copytree(FILES / "version1", tmp_path / "new")
    with netCDF4.Dataset(folder / "results.nc", "a") as file:
        file.format_version = 2
    assert "format version 2" in spf("report", folder, status=2)
    (tmp_path / "results.nc").write_text("not NetCDF")
    assert "cannot read" in spf("report", tmp_path, status=2)
