"""What the figures draw, read back from their artists."""

import numpy as np
import pytest
import synthetic
import xarray as xr
from scipy import stats

import spf
from pipeline.metrics.scored import ScoredStudy
from pipeline.report.figures import (
    accuracy,
    consistency,
    efficiency,
    one_state,
    recorded_data,
    subdomains,
    sweeps,
)
from pipeline.report.figures.view import StudyView
from pipeline.report.study import StudyReport

SIGMAS = {"spf2": 0.1, "mine": 0.3}


def view_of(data):
    study = ScoredStudy(data)
    return StudyView(study, StudyReport(study).summary, study.counts[0])


def drawn(axes, label):
    return [artist for artist in [*axes.lines, *axes.collections] if artist.get_label() == label]


@pytest.fixture(scope="module")
def view():
    data = synthetic.results(SIGMAS, runs=400, counts=(100, 400))
    data["scouted"][1, :, :100, 2] = 1
    return view_of(data.assign_coords(time=("step", [1, 2, 3, 500, 501])))


@pytest.mark.parametrize(
    "plot",
    [accuracy.rmse, accuracy.rmse_over_time, sweeps.rmse_by_particles, sweeps.rmse_by_cpu_time],
)
def test_every_rmse_panel_has_the_bound_and_its_unit(view, plot):
    for axes, unit in zip(plot(view).axes, ["(m)", "(m/s)"], strict=False):
        (bound,) = drawn(axes, "Cramér-Rao bound")
        assert np.isclose(bound.get_xydata(), 0.025 * np.sqrt(2)).any(axis=1).all()
        assert unit in axes.get_xlabel() + axes.get_ylabel()


def test_a_users_filter_has_one_colour_throughout(view):
    plots = [accuracy.rmse_over_time, accuracy.error_by_run, sweeps.rmse_by_particles]
    plots += [
        efficiency.psi_over_time,
        efficiency.scout_selection,
        consistency.sigma,
        consistency.anees,
    ]
    colours = {drawn(plot(view).axes[0], "mine")[0].get_color() for plot in plots}
    assert colours == {view.looks["mine"].color}


def test_scout_frequency_with_the_gap_marked(view):
    (axes,) = efficiency.scout_selection(view).axes
    assert drawn(axes, "mine")[0].get_ydata().tolist() == [0, 0, 25, 0, 0]
    assert [segment[0, 0] for segment in drawn(axes, "Long gap")[0].get_segments()] == [3.5]


def test_three_sigma_and_the_chi_squared_band(view):
    axes = consistency.errors(view, "mine").axes[0]
    assert drawn(axes, "Effective 3σ")[0].get_ydata() == pytest.approx(0.9, rel=0.12)
    assert abs(drawn(axes, "Estimated 3σ")[0].get_paths()[0].vertices[:, 1]) == pytest.approx(0.9)
    (band,) = drawn(consistency.anees(view).axes[0], "95 % χ² band")
    limits = np.unique(band.get_paths()[0].vertices[:, 1])
    assert limits == pytest.approx(np.array(stats.chi2.interval(0.95, 1600)) / 1600)


def test_a_filter_that_lost_every_run_is_still_shown():
    data = synthetic.results(SIGMAS)
    synthetic.lose(data, "mine", slice(None))
    synthetic.lose(data, "spf2", [0])
    for name, error in ("mine", 100), ("spf2", 0):
        (line,) = drawn(consistency.errors(view_of(data), name).axes[0], "Mean error")
        assert line.get_ydata() == pytest.approx(error, abs=0.2)


def test_innovations_are_judged_by_the_components_measured():
    data = synthetic.without_truth(synthetic.results({"ekf": 1}, runs=1, steps=4))
    data["observation"][0, 0, 0] = data["observation"][0, 3] = np.nan
    data["nis"][:] = [6, 6, 0.01, np.nan]  # 97.5 % of χ² lie below 5.0 with one, 7.4 with two
    assert recorded_data.innovations(view_of(data)).axes[0].get_title() == "EKF: 33 % inside"


def test_weighted_particles_and_the_exact_posterior_are_shaded_alike():
    data = synthetic.results(
        {"bpf": 1}, runs=1, steps=2, groups={"g": {"states": ["x"], "unit": ""}}
    )
    nodes = np.linspace(-8, 8, 4001)
    density = stats.norm.pdf(nodes, [[-2], [3]])
    kept = {"filter": 1, "particles": 1, "kept_run": 1}
    weights = xr.DataArray(density / density.sum(1, keepdims=True), dims=["step", "particle"])
    data["particle_weight"] = weights.expand_dims(kept)
    data["particle_state"] = (0 * data["particle_weight"] + nodes).expand_dims("state", axis=-1)
    data["density_axis"] = ("kept_run", "state", "node"), nodes[None, None]
    data["posterior_density"] = ("kept_run", "step", "node"), density[None]
    exact, particles = (
        axes.collections[0] for axes in one_state.density_over_time(view_of(data)).axes
    )
    np.testing.assert_allclose(particles.get_array(), exact.get_array(), atol=0.04)
    darkest = exact.get_coordinates()[exact.get_array().argmax(axis=0), 0, 1]
    assert darkest.tolist() == pytest.approx([-2, 3], abs=0.25)


@pytest.mark.parametrize("scenario", ["range_only", "bimodal"])
def test_the_stored_subdomains_have_the_filters_moments_and_are_drawn(scenario):
    problem = getattr(spf.scenarios, scenario)()
    if scenario == "bimodal":
        problem = spf.Scenario(problem.model, problem.times[:6])
    filters = {"split": spf.SPF2(splitting=True), "whole": spf.SPF2()}
    data = spf.study(problem, filters, runs=2, executor="inline", exact=False).dataset
    run = data.sel(filter="split").isel(particles=0, run=0, kept_run=0)
    mean = (run.subdomain_weight * run.subdomain_mean).sum("subdomain")
    assert (abs(mean - run.estimate) < 0.05 * run["std"]).all()
    assert (run.subdomain_weight.count("subdomain") == run.subdomain_count).all()
    assert data.subdomain_count.sel(filter="whole").isnull().all()
    axes = subdomains.subdomains(view_of(data)).axes[0]
    count = len(axes.lines) - len(drawn(axes, "Truth"))
    assert count > 1
    assert axes.get_title().endswith(f": {count} subdomains")
