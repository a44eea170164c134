"""A study with smooth=true, and `spf fit`."""

import shlex
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spf as library
from spf.fitting.mcmc.chain import Chain

STUDY = "run", "filters=[iekf,bpf]", "particles=200", "runs=6", "executor=inline", "bound=false"
LEVEL = """
import spf

def scenario(mean=0.0, variance=1.0, steps=3):
    sensor = spf.Sensor(lambda x, t: 0 * x + mean, spf.Gaussian(cov=variance), names=["y"])
    return spf.Scenario(spf.Model(spf.Gaussian(0, 1), sensor), range(1, steps + 1))
"""
MEASURED = np.array([2.1, 4.0, 0.3, 3.3, 5.2, 2.8])
FIT = "fit", "scenario.path=my level.py", "data=y.csv", "filters=[ekf]", "executor=inline"


def test_a_study_scores_draws_and_writes_the_smoothed_estimates(spf):
    assert "Smoothed RMSE" in spf(*STUDY, "smooth=true", "out=both")
    spf(*STUDY, "out=plain", "report=false")
    both, plain = (xr.load_dataset(f"{name}/results.nc") for name in ("both", "plain"))
    for name in plain.keys() - {"seconds"}:
        xr.testing.assert_identical(both[name], plain[name])
    scenario, run = library.scenarios.projectile(), both.sel(filter="iekf", particles=200, run=2)
    track = library.IEKF().smooth(scenario.model, run["observation"].values, scenario.times)
    rows = pd.read_csv("both/estimates.csv").query("filter == 'iekf' and run == 2")
    np.testing.assert_allclose(
        rows[["smoothed_vx", "smoothed_std_vx"]], np.c_[track.estimate[:, 2], track.std[:, 2]]
    )
    squares = (
        ((both["smoothed_estimate"] - both["truth"]) ** 2).sel(state=["vx", "vy"]).sum("state")
    )
    summary = pd.read_csv("both/summary.csv")
    np.testing.assert_allclose(
        summary["velocity_smoothed_rmse"], squares.mean(["run", "step"])[:, 0] ** 0.5
    )
    assert summary["velocity_smoothed_rmse"][0] < 0.8 * summary["velocity_rmse"][0]
    assert {"smoothed_rmse.png", "smoothed_estimates.pdf"} < {
        p.name for p in Path("both/figures").iterdir()
    }
    assert "smooth was false, and is true" in spf(*STUDY, "smooth=true", "out=plain", status=2)


def test_smoothed_results_resume_to_the_same_bits(spf):
    for out, runs in ("whole", 6), ("grown", 2), ("grown", 6):
        spf(*STUDY, "smooth=true", "report=false", f"out={out}", f"runs={runs}")
    whole, grown = (xr.load_dataset(f"{name}/results.nc") for name in ("whole", "grown"))
    for name in whole.keys() - {"seconds", "smoothed_seconds"}:
        xr.testing.assert_identical(whole[name], grown[name])


def test_a_filters_own_smoother_is_used_and_its_failure_is_not_the_filters():
    class Shifted(library.EKF):
        def smooth(self, *data):
            return replace(track := self.run(*data), estimate=track.estimate + 1)

    class Broken(library.EKF):
        def smooth(self, *data):
            raise library.FilterError("no backward pass")

    filters = {"shifted": Shifted(), "broken": Broken()}
    results = library.study(library.scenarios.projectile(), filters, runs=3, smooth=True)
    shifted = results.dataset.sel(filter="shifted")
    np.testing.assert_allclose(shifted["smoothed_estimate"] - shifted["estimate"], 1)
    assert results.summary[["failed", "smoothed_failed"]].values.tolist() == [[0, 0], [0, 3]]
    assert "could not smooth 3 of 3 finished runs: no backward pass" in " ".join(results.warnings)


@pytest.fixture
def level(spf):
    Path("my level.py").write_text(LEVEL)
    pd.DataFrame({"time": range(1, 7), "y": MEASURED}).to_csv("y.csv", index=False)


@pytest.mark.usefixtures("level")
def test_a_recording_without_a_truth_is_smoothed(spf):
    spf("run", *FIT[1:], "runs=1", "smooth=true", "out=out")
    assert pd.read_csv("out/estimates.csv")["smoothed_std_x0"].tolist() == [1] * 6


@pytest.mark.usefixtures("level")
def test_the_printed_line_runs_a_study_with_the_fitted_values(spf):
    printed = spf(*FIT, "--starts", "1", "scenario.options.mean=1", "scenario.options.variance=2.0")
    (line,) = [line for line in printed.splitlines() if line.startswith("  spf run")]
    assert line.count("options.mean") == 1
    spf(*shlex.split(line)[1:], "runs=1", "report=false", "out=out")
    most = -3 * (np.log(2 * np.pi * MEASURED.var()) + 1)
    assert pd.read_csv("out/summary.csv")["log_likelihood"][0] == pytest.approx(most, abs=1e-5)
    printed = spf(*FIT, "--free", "mean=:2", "--starts", "1")
    assert "mean is at its bound, 2" in printed and "options.variance" not in printed


@pytest.mark.usefixtures("level")
def test_draws_are_saved_and_ray_changes_no_bit(spf):
    drawing = (
        *FIT,
        "--prior",
        "mean=norm(0, scale=3)",
        "--draws",
        "150",
        "--warmup",
        "40",
        "--starts",
        "1",
    )
    assert "R-hat" in spf(*drawing, "--save", "inline.nc")
    spf(*drawing, "executor=local", "executor.workers=2", "--save", "ray.nc")
    draws = xr.load_dataset("inline.nc")
    xr.testing.assert_identical(draws, xr.load_dataset("ray.nc"))
    assert float(draws["mean"].mean()) == pytest.approx(MEASURED.sum() / (6 + 1 / 9), abs=0.1)
    assert "is there already" in spf(*drawing, "--save", "y.csv", status=2)


@pytest.mark.usefixtures("level")
def test_stopped_draws_resume_by_the_printed_line_until_the_models_file_changes(spf, monkeypatch):
    Path("offset.txt").write_text("0")
    shifted = "0 * x + mean + float(Path('offset.txt').read_text())"
    Path("my level.py").write_text(
        "from pathlib import Path" + LEVEL.replace("0 * x + mean", shifted)
    )
    drawing = (
        *FIT,
        "--prior",
        "mean=norm(0, scale=3)",
        "--draws",
        "100",
        "--warmup",
        "40",
        "--starts",
        "1",
    )
    with monkeypatch.context() as patch:
        patch.setattr(Chain, "_adapt", Mock(side_effect=KeyboardInterrupt))
        again = shlex.split(spf(*drawing, status=130).splitlines()[-1])[1:]
    assert Path(again[-1]).is_relative_to(Path("outputs").resolve()) and Path(again[-1]).exists()
    spf(*again)
    spf(*drawing, "--save", "whole.nc")
    xr.testing.assert_identical(xr.load_dataset(again[-1]), xr.load_dataset("whole.nc"))
    Path("offset.txt").write_text("0.1")
    assert "a file that it reads, has changed" in spf(*again, status=2)


@pytest.mark.usefixtures("level")
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--free", "men"], "Did you mean 'mean'"),
        (["--free", "mean=1"], "NAME=LOW:HIGH"),
        (["--free", "mean=1:2"], "outside its bounds"),
        (["--prior", "mean=print(1)"], "a distribution of scipy.stats"),
        (["--prior", "mean=norm(len('a'))"], "a distribution of scipy.stats"),
        (["--prior", "mean=norm()", "--free", "variance"], "not both"),
        (["data=null"], "give data=FILE"),
    ],
)
def test_mistakes(spf, arguments, words):
    assert words in spf(*FIT, *arguments, status=2)
