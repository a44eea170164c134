"""The summary of results whose statistics are known, against plain NumPy and theory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from scipy import stats

from pipeline.metrics import batches, scored
from pipeline.metrics.comparisons import compare
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import summarise
from pipeline.system.errors import UserError


def row(data, name="a", **rule):
    return summarise(ScoredStudy(data, **rule)).set_index("filter").loc[name]


def test_statistics_match_plain_numpy():
    data = synthetic.results({"a": 0.1, "b": 0.3}, runs=1500)  # more runs than batches
    own = data.sel(filter="a", particles=100)
    error = (own["estimate"] - own["truth"]).values[..., :2]
    found = row(data)
    assert found["position_rmse"] == pytest.approx(np.sqrt((error**2).sum(-1).mean()))
    assert found["position_median_error"] == pytest.approx(
        np.median(np.sqrt((error**2).sum(-1).mean(1)))
    )
    assert found["position_bias"] == pytest.approx(np.linalg.norm(error.mean((0, 1))))
    assert found["position_rmse_bound"] == pytest.approx(0.05 * np.sqrt(2))
    assert found["rmse"] == pytest.approx(np.hypot(found["position_rmse"], found["velocity_rmse"]))
    assert found["psi"] == pytest.approx(own["psi"].values.mean())
    assert found["anis"] == pytest.approx(own["nis"].values.mean() / 2)
    assert found["log_likelihood"] == pytest.approx(own["log_likelihood"].values.sum(1).mean())
    assert found["seconds"] == pytest.approx(own["seconds"].values.mean())
    variance = (
        ScoredStudy(data)
        .per_step["error_variance"]
        .sel(filter="a", particles=100, run_set="finished")
    )
    assert variance.transpose("step", "state").values[:, :2] == pytest.approx(error.var(0, ddof=1))


def test_anees_interval_is_as_wide_as_chi_squared_says():
    found = row(synthetic.results({"a": 0.1}, runs=1500))
    freedom = 1500 * 5 * 4
    low, high = np.array(stats.chi2.interval(0.95, freedom)) / freedom
    assert found["anees_high"] - found["anees_low"] == pytest.approx(high - low, rel=0.1)
    assert found["anees"] == pytest.approx(1, abs=high - low)


def test_the_summarys_intervals_cover_the_true_means():
    """Each filter repeats one experiment, and these five columns are independent of each other."""
    data = synthetic.results({f"f{i}": 1 for i in range(60)}, runs=30, steps=2)
    summary = summarise(ScoredStudy(data))
    means = {"position_rmse": 2**0.5, "velocity_rmse": 2**0.5}
    means |= {"psi": 50, "anis": 1, "log_likelihood": -4}
    covered = [(summary[f"{k}_low"] <= v) & (v <= summary[f"{k}_high"]) for k, v in means.items()]
    low, high = stats.binom(300, 0.95).interval(0.999)
    assert low <= np.sum(covered) <= high


def test_a_study_is_read_in_slices_and_keeps_only_its_first_runs(monkeypatch):
    monkeypatch.setattr(batches, "NUMBERS_AT_ONCE", 1000)
    monkeypatch.setattr(scored, "MAX_PAIRED_RUNS", 25)
    data = synthetic.results({"a": 1}, runs=50)
    assert all(part["estimate"].size <= 1000 for part in batches.slices_of_runs(data))
    study = ScoredStudy(data)
    assert study.per_run["run"].values.tolist() == list(range(25))
    assert summarise(study)["finished"].item() == 50


def test_the_size_of_a_slice_changes_nothing(monkeypatch):
    data = synthetic.results({"a": 0.1, "b": 0.3}, runs=20)
    synthetic.end(data, "b", [4, 17])
    whole = summarise(ScoredStudy(data))
    monkeypatch.setattr(batches, "NUMBERS_AT_ONCE", 400)
    sliced = ScoredStudy(data)
    pd.testing.assert_frame_equal(summarise(sliced), whole)
    assert [(t.first_run, t.count) for t in sliced.abnormal_runs.values()] == [(4, 2)]


@pytest.mark.long
def test_memory_does_not_grow_with_the_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "NUMBERS_AT_ONCE", 100_000)
    monkeypatch.setattr(scored, "MAX_PAIRED_RUNS", 500)
    peaks = []
    for runs in 1000, 2000:
        folder = synthetic.save(
            synthetic.results({"a": 1}, runs=runs, steps=50), tmp_path / str(runs)
        )
        with xr.open_dataset(folder / "results.nc") as results:
            tracemalloc.start()
            ScoredStudy(results)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_failed_lost_and_pending_runs_are_counted_apart():
    data = synthetic.results({"a": 0.1}, runs=100)
    synthetic.lose(data, "a", [0, 1])
    for runs, status in ([2], 1), ([3], 4), ([4], 5), ([5, 6, 7, 8, 9], 3):
        synthetic.end(data, "a", runs, status, step=2)
    found = row(data)
    assert found[["finished", "failed", "lost", "pending"]].tolist() == [92, 3, 2, 5]
    assert found["failed_or_lost_rate"] == pytest.approx(5 / 95)
    assert found["position_rmse"] == pytest.approx(np.sqrt(2 * 2e4 / 92), rel=0.01)
    assert found["position_rmse_tracked"] == pytest.approx(0.1 * np.sqrt(2), rel=0.05)
    assert found["position_median_error"] == pytest.approx(0.1 * np.sqrt(2), rel=0.1)


def test_a_run_is_lost_by_its_last_nees_or_error():
    data = synthetic.results({"a": 0.1}, runs=6)
    limit = stats.chi2.ppf(1 - 1e-6, 4)
    data["nees"][0, 0, :, -1] = [0.999 * limit, 1.001 * limit, np.nan, np.inf, 1, 1]
    data["nees"][0, 0, 4, 0] = 1e9
    data["estimate"][0, 0, 5, -1] += 10
    assert row(data)["lost"] == 3
    assert row(data)["anees"] == np.inf
    assert row(data, lost_quantile=0.99)["lost"] == 4
    assert row(data, lost_error=5)["lost"] == 1
    assert row(data.assign_attrs(config="lost: {quantile: 0.9, error: 5}"))["lost"] == 1
    assert row(synthetic.without_truth(data))["lost"] == 0


@pytest.mark.parametrize("rule", [{"lost_quantile": 1}, {"lost_error": -1}, {"lost_error": np.nan}])
def test_an_invalid_rule_is_refused(rule):
    with pytest.raises(UserError, match="lost-run"):
        ScoredStudy(synthetic.results({"a": 1}), **rule)


def test_only_what_has_a_truth_is_scored():
    data = synthetic.results({"a": 0.1}, runs=400)
    data["truth"][:, :, 2:] = np.nan
    data["truth"][:, -1] = np.nan
    data["nees"].values[:] = (((data["estimate"] - data["truth"]) / 0.1) ** 2).sum(
        "state", min_count=1
    )
    found = row(data)
    assert "velocity_rmse" not in found
    assert found["rmse"] == found["position_rmse"] == pytest.approx(0.1 * np.sqrt(2), rel=0.03)
    assert found["anees"] == pytest.approx(1, abs=0.06)
    assert found["lost"] == 0


def test_steps_without_a_measurement_do_not_count_in_psi():
    data = synthetic.results({"a": 0.1})
    data["observation"][:, 1:] = np.nan
    data["psi"][..., 1:] = 100
    assert row(data)["psi"] == pytest.approx(data["psi"].values[..., 0].mean())


def test_errors_of_angles_wrap():
    data = synthetic.results({"a": 0.1})
    before = row(data)["rmse"]
    data["is_angle"][0] = 1
    data["estimate"][..., 0] += 2 * np.pi
    assert row(data)["rmse"] == pytest.approx(before)


def test_an_estimate_that_is_not_a_number_is_not_skipped():
    data = synthetic.results({"a": 0.1})
    data["estimate"][0, 0, 0, 0, 0] = np.nan
    assert row(data)["position_rmse"] == np.inf


def test_errors_from_the_exact_posterior_mean():
    data = synthetic.results({"a": 0.1}, runs=400)
    data["posterior_mean"], data["posterior_std"] = (
        data["truth"] + 1,
        xr.full_like(data["truth"], 3),
    )
    found = row(data)
    assert found["rmse_exact"] == pytest.approx(2)
    assert found["rmse_vs_exact"] == pytest.approx(2 * np.hypot(1, 0.1), rel=0.01)
    assert found["rmse_floor"] == pytest.approx(np.sqrt(4 * 9 / 100))
    static = row(data.assign_attrs(scored_against="posterior_mean"))
    assert static["rmse"] == pytest.approx(found["rmse_vs_exact"])


def test_monte_carlo_error_has_the_slope_minus_one_half():
    summary = summarise(ScoredStudy(synthetic.results({"a": 1}, counts=(100, 1000, 10000))))
    assert summary["rmse_slope"].tolist() == pytest.approx([-0.5] * 3, abs=0.02)


def test_pairing_sees_what_separate_intervals_cannot():
    data = synthetic.results({"a": 1, "b": 1, "twin": 1})
    error = data["estimate"][0] - data["truth"]
    data["estimate"][1], data["estimate"][2] = (k * error + data["truth"] for k in (1.01, 1))
    synthetic.end(data, "b", [0, 1])
    assert row(data, "a")["rmse_high"] > row(data, "b")["rmse_low"]
    pairs = compare(ScoredStudy(data)).query("group == 'position'").set_index(["filter", "rival"])
    found = pairs.loc[("b", "a"), ["rmse_ratio", "verdict", "shared_runs"]].tolist()
    assert found == [pytest.approx(1.01), "worse", 38]
    assert pairs.loc[("a", "b"), "verdict"] == "better"
    assert pairs.loc[("a", "twin"), "verdict"] == "cannot tell"


def test_many_equal_filters_are_not_told_apart():
    pairs = compare(ScoredStudy(synthetic.results({f"f{i}": 1 for i in range(16)}, runs=60)))
    assert ((pairs["rmse_ratio_low"] > 1) | (pairs["rmse_ratio_high"] < 1)).any()  # one by one
    assert (pairs["verdict"] == "cannot tell").all()


def test_accuracy_that_was_paid_for_is_not_called_better():
    data = synthetic.results({"costly": 1, "cheap": 2})
    data["seconds"].loc["costly"] *= 240
    pairs = compare(ScoredStudy(data)).query("group == 'position'")
    assert pairs["verdict"].tolist() == [
        "more accurate, but costlier",
        "less accurate, but cheaper",
    ]
    assert pairs["cpu_ratio"].tolist() == pytest.approx([240, 1 / 240], rel=0.15)
