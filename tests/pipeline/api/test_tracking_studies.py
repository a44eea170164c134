"""Studies of Switching dynamics and of Clutter: what they store, score, resume and read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spf as library
from spf.scenarios import clutter, manoeuvring

SMALL = "executor=inline", "report=false", "out=o"


def short(scenario, **changes):
    settings = {"groups": scenario.groups, "model": scenario.model} | changes
    return library.Scenario(times=scenario.times[:8], **settings)


def test_the_modes_are_stored_and_scored():
    filters = {"imm": library.IMM(filter=library.UKF()), "ukf": library.UKF()}
    results = library.study(scenario := short(manoeuvring()), filters, runs=6, smooth=True)
    data = results.dataset.sel(filter="imm").squeeze()
    assert data["mode"].values.tolist() == ["straight", "left", "right"]
    track = filters["imm"].run(scenario.model, data["observation"][4].values, scenario.times)
    assert_array_equal(data["modes"][4], track.modes)
    is_true, row = np.eye(3)[data["true_mode"].values.astype(int)], results.summary.iloc[0]
    for prefix in "", "smoothed_":
        chances = data[f"{prefix}modes"].values
        assert row[f"{prefix}mode_brier"] == pytest.approx(3 * np.mean((chances - is_true) ** 2))
        hits = chances.argmax(axis=-1) == data["true_mode"].values
        assert row[f"{prefix}mode_accuracy"] == pytest.approx(hits.mean())
    assert not results.summary.iloc[1]["applicable"]


def test_a_filters_own_model_may_have_no_modes_or_order_them_otherwise():
    model = manoeuvring().model

    def moved_by(dynamics):
        return library.Model(model.prior, model.sensor, dynamics, names=model.names)

    backward = library.Switching(dict(reversed(model.dynamics.modes.items())), model.dynamics.chain)
    own = {"other": moved_by(backward), "ekf": moved_by(model.dynamics.modes["straight"])}
    filters = {"imm": library.IMM(), "other": library.IMM(), "ekf": library.EKF()}
    data = library.study(short(manoeuvring()), filters, runs=3, models=own).dataset.squeeze()
    assert_allclose(data["modes"].sel(filter="other"), data["modes"].sel(filter="imm"), atol=1e-9)
    assert data["modes"].sel(filter="ekf").isnull().all()
    assert (data["status"] == 0).all()
    mismatched = short(manoeuvring(), model=own["ekf"], truth_model=model)
    alone = library.study(mismatched, {"ekf": library.EKF()}, runs=3).dataset.squeeze()
    assert_array_equal(alone["true_mode"], data["true_mode"])
    assert_allclose(alone["estimate"], data["estimate"].sel(filter="ekf"))


def test_scans_are_stored_whole_resumed_and_replayed(spf):
    settings = "scenario=clutter", "scenario.options.rate=1", "filters=[ekf]", *SMALL
    for runs in 2, 9:
        spf("run", *settings, f"runs={runs}", "executor.runs_per_task=2")
    data, scenario = library.load("o").dataset.squeeze(), clutter(rate=1)
    assert np.isinf(data["detections"]).any()
    for run in 0, 8:
        track = library.EKF().run(scenario.model, data["detections"][run].values, scenario.times)
        assert_array_equal(track.estimate, data["estimate"][run])
        assert_array_equal(track.log_likelihood, data["log_likelihood"][run])
        assert_array_equal(library.load("o").replay("ekf", run).estimate, track.estimate)


def test_a_tables_rows_that_share_a_time_are_a_scan(spf):
    scenario = clutter(rate=1)
    run = scenario.realize(*map(np.random.default_rng, range(3)))
    run.observations[3], run.observations[-1] = np.empty((0, 2)), np.empty((0, 2))
    steps = zip(scenario.times, run.observations, strict=True)
    rows = [(time, *y) for time, scan in steps for y in (scan if len(scan) else [[None, None]])]
    pd.DataFrame(rows, columns=["time", "east", "north"]).to_csv("scans.csv", index=False)
    settings = "scenario=clutter", "scenario.options.rate=1", "filters=[ekf]", "runs=1"
    spf("run", *settings, "data=scans.csv", *SMALL)
    data = library.load("o").dataset.squeeze()
    track = library.EKF().run(scenario.model, run.observations, scenario.times)
    assert_allclose(data["estimate"], track.estimate)
    assert_allclose(data["log_likelihood"], track.log_likelihood)


def test_the_page_draws_the_modes(tmp_path):
    page = library.study(short(manoeuvring()), {"imm": library.IMM()}, runs=2).report(tmp_path)
    text = page.read_text("utf-8")
    assert '<figure id="modes">' in text and "Brier score" in text
