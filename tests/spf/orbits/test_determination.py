"""Orbits from real and simulated tracking, in the library and in a study."""

import shutil

import ccsds_ndm
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from campaigns import (
    HIGH,
    LAGEOS_END,
    W3B,
    W3B_END,
    date,
    files,
    lageos,
    laser_ranges,
    message,
    orbit,
    segment,
    shared,
    thinned,
    w3b,
)
from numpy.testing import assert_allclose

from pipeline.extensions.orbit.figures import along_the_orbit
from pipeline.report.gallery import Gallery
from spf import SPFX, UKF, scenarios, study
from spf.baselines.cramer_rao import cramer_rao

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")
both = pytest.mark.parametrize("filter", [UKF(), SPFX()], ids=["UKF", "SPFX"])


def run(method, scenario):
    return method(scenario.model, scenario.observations, scenario.times, 0)


def assert_ends_at(track, truth, km):
    error = track.estimate[-1, :6] - truth
    assert np.linalg.norm(error[:3]) < km
    assert error @ np.linalg.solve(track.covariance[-1, :6, :6], error) < 22


@both
def test_w3b(filter):
    track = run(filter.smooth, scenario := w3b())
    assert_ends_at(track, W3B_END, 0.5)
    residuals = scenario.residuals(track).groupby("type")["residual"]
    assert residuals.size().to_dict() == {"azimuth": 339, "elevation": 339, "range": 182}
    rms = residuals.agg(lambda some: np.sqrt(np.mean(some**2)))
    assert rms["range"] < 10 and rms["azimuth"] < 0.011 and rms["elevation"] < 0.0125


@both
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.long) for k in range(1, 9))]
)
def test_w3b_from_a_prior_ten_times_as_wide(filter, seed):
    state = np.random.default_rng(seed).normal(W3B["state"], np.repeat([1000, 0.1], 3))
    assert_ends_at(run(filter.run, w3b(state=state, sigma=[1000, 0.1], eop=None)), W3B_END, 0.5)


@both
def test_w3b_with_unknown_biases(filter, tmp_path):
    table, angles = (
        pd.read_csv(shared("w3b/stations.csv")),
        ["azimuth_bias_deg", "elevation_bias_deg"],
    )
    table.drop(columns=[*angles, "range_bias_m"]).to_csv(tmp_path / "stations.csv", index=False)
    scenario = w3b(stations=tmp_path / "stations.csv", estimate=["acceleration", "biases"])
    assert_ends_at(track := run(filter.run, scenario), W3B_END, 1.0)
    last = track.to_pandas().iloc[-1]
    found = [[last[f"{name} {angle}"] for angle in angles] for name in table["name"]]
    assert_allclose(found, table[angles], atol=0.01)


def test_w3b_with_range_biases_of_19_km_that_the_table_does_not_mention(tmp_path):
    table = pd.read_csv(shared("w3b/stations.csv"))
    table.drop(columns=table.filter(like="bias").columns).to_csv(tmp_path / "s.csv", index=False)
    scenario = w3b(stations=tmp_path / "s.csv", estimate=["acceleration", "biases"])
    assert_ends_at(track := run(UKF().run, scenario), W3B_END, 1.0)
    last = track.to_pandas().iloc[-1]
    found = [last[f"{name} range_bias_m"] for name in table["name"]]
    assert_allclose(found, table["range_bias_m"], atol=500)


@pytest.mark.parametrize("name", ["tracking.tdm", "tracking_round_trip.tdm"])
def test_lageos(name):
    track = run(UKF().run, lageos(tdm=shared("lageos2") / name))
    flight = lageos().times[-1] - track.times[-1]  # from a tag at transmission
    end = track.estimate[-1, :3] + flight * track.estimate[-1, 3:6]
    assert np.linalg.norm(end - LAGEOS_END) < 0.002


def test_w3b_from_an_epoch_after_the_arc():
    scenario = w3b(epoch="2010-11-02T18:47:33.5656", state=W3B_END, sigma=[10, 1e-3])
    assert scenario.model.start == scenario.times[0] < 0 == scenario.times[-1]
    assert_ends_at(run(UKF().run, scenario), W3B_END, 0.5)


def laser_campaign(folder, every):
    """Options for half a day of ranges to 0.1 m, and the true orbit."""
    truth, rng = orbit(HIGH, 43200, 7e-4), np.random.default_rng(0)
    text = message(*laser_ranges(truth, 43200, rng, every=every))
    options = files(folder, text, range_sigma=0.1)
    options |= {"state": rng.normal(HIGH, np.repeat([0.1, 1e-4], 3)).tolist(), "sigma": [0.1, 1e-4]}
    return options | {"troposphere": "optical", "area_to_mass": 7e-4, "drag": 0}, truth


@pytest.fixture(scope="module")
def laser(tmp_path_factory):
    return laser_campaign(tmp_path_factory.mktemp("laser"), every=240)


@pytest.fixture(scope="module")
def few_ranges(tmp_path_factory):
    """Options for a campaign that is small enough to run many times."""
    return laser_campaign(tmp_path_factory.mktemp("few"), every=1200)[0]


@both
@pytest.mark.parametrize("is_inside", [False, True])
def test_laser_ranges(laser, filter, is_inside):
    options, truth = laser
    epoch = 20000 * is_inside
    if is_inside:
        options = options | {"epoch": date(epoch), "state": truth(epoch) + options["state"] - HIGH}
    track = run(filter.smooth, scenario := scenarios.tracking(**options))
    assert_ends_at(track, truth(epoch + track.times[-1]), 0.001)
    assert scenario.residuals(track)["residual"].std() < 0.12


def test_the_orbits_own_axes():
    state, covariance = np.array([[0, 7e3, 0, 0, 1, 7]]), np.diag([1, 4, 9, 0, 0, 0])[None]
    assert_allclose(along_the_orbit(state, covariance), [[2, 3, 1]])


def test_a_study_writes_ephemerides_and_notices_changed_files(
    few_ranges, spf, tmp_path, monkeypatch
):
    def draw_the_orbits(gallery, plot, *data, draw=Gallery.draw, **options):
        return draw(gallery, plot, *data, **options) if "orbit" in plot.__module__ else None

    monkeypatch.setattr(Gallery, "draw", draw_the_orbits)
    options = few_ranges
    (folder := tmp_path / "elsewhere").mkdir()
    for key in "tdm", "stations":
        shutil.copy(options[key], folder / key)
    problem = {"name": "tracking", "options": options | {"tdm": "tdm", "stations": "stations"}}
    (folder / "study.yaml").write_text(yaml.safe_dump({"scenario": problem, "smooth": True}))
    command = "run", "elsewhere/study.yaml", "executor=inline", "runs=1", "out=o", "bound=false"
    spf(*command, "filters=[ukf,grid]")
    assert sorted(path.name for path in (tmp_path / "o").glob("*.oem")) == [
        "ukf.filtered.oem",
        "ukf.oem",
    ]
    scenario = scenarios.tracking(**options)
    for name, method in {"ukf": UKF().smooth, "ukf.filtered": UKF().run}.items():
        (part,), track = ccsds_ndm.from_file(f"o/{name}.oem").segments, run(method, scenario)
        assert_allclose(part.data.state_vector_numpy, track.estimate, rtol=1e-14)
        assert_allclose(part.data.covariance_matrix_numpy, track.covariance, rtol=1e-13)
    page = (tmp_path / "o" / "report.html").read_text("utf-8")
    assert all(words in page for words in ["Mount Stromlo", "UKF, smoothed", "own axes"])

    spf(*command, "filters=[ukf,grid,ekf]", "report=false", "runs=4")
    with xr.open_dataset("o/results.nc") as results:
        stored = results["smoothed_residual"].sel(filter=["ukf", "ekf"])
        assert (stored.count(["step", "measurement"]) == len(scenario.times)).all()
    (folder / "stations").write_text((folder / "stations").read_text().replace("537", "538"))
    assert "come from its files" in spf(*command, "filters=[ukf]", status=2)


def test_the_bound_of_a_well_known_orbit_is_the_kalman_covariance(tmp_path):
    ranges = segment([("RANGE", time, 0) for time in (60, 300, 600)])
    scenario = scenarios.tracking(**files(tmp_path, message(ranges)), simulate=True, gravity=2)
    _, observations = scenario.realize(*np.random.default_rng(0).spawn(3))
    track = UKF().run(scenario.model, observations, scenario.times)
    bound = cramer_rao(scenario, np.random.default_rng(0))
    assert_allclose(np.diagonal(bound, axis1=1, axis2=2), track.std**2, rtol=0.05)


def test_a_planned_campaign_is_scored_against_its_truth(few_ranges, spf):
    options = few_ranges | {"simulate": True, "process_noise": 1e-20}
    with open("study.yaml", "w") as file:
        yaml.safe_dump({"scenario": {"name": "tracking", "options": options}}, file)
    keys = "executor=inline", "runs=20", "out=o", "filters=[ukf]", "report=false", "bound=false"
    spf("run", "study.yaml", *keys)
    with xr.open_dataset("o/results.nc") as results:
        assert (
            results["observation"].count(["step", "measurement"]) == results.sizes["step"]
        ).all()
        assert 3.9 < results["nees"].isel(step=-1).mean() < 8.6  # 99.8 % of χ²(120) ÷ 20


def test_an_orbit_is_not_lost_for_a_force_that_it_never_felt(tmp_path):
    """Some truths pass through the air, which shows their drag, and some stay above it."""
    scenario = w3b(tdm=thinned(shared("w3b/tracking.tdm"), tmp_path, 3), simulate=True)
    results = study(scenario, {"ukf": UKF()}, runs=12, exact=False, bound=False)
    last = results.dataset.isel(step=-1).squeeze()
    errors = abs(last["estimate"] - last["truth"])
    assert errors.sel(state="drag").max() > 10 * errors.sel(state="drag").median()
    assert errors.sel(state=["x", "y", "z"]).max() < 1
    assert results.summary["lost"].item() == 0
