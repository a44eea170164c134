"""Filters with models of their own, on the study's truth and data."""

import numpy as np
import pytest
from harness import assert_same_bits
from level_study import LEVEL, level, results, summary

import spf as library

OTHER = "filters=[ekf,other]", "filters.other.base=ekf", "runs=12"


@pytest.mark.parametrize("options", [{"q": 2.0}, {"drift": True}])
def test_a_filter_gets_its_own_model_and_is_scored_by_name(spf, options):
    ((key, value),) = options.items()
    spf(*LEVEL, *OTHER, f"filters.other.options.{key}={value}", "smooth=true", "out=own")
    spf(*LEVEL, "filters=[ekf]", "runs=12", "out=plain")
    stored = results("own").isel(particles=0)
    np.testing.assert_array_equal(stored["truth"], results("plain")["truth"])

    run = stored.sel(filter="other", run=5)
    problem = level(**options).model, run["observation"].values
    track, smoothed = library.EKF().run(*problem), library.EKF().smooth(*problem)
    np.testing.assert_array_equal(run["estimate"][:, 0], track.estimate[:, -1])
    np.testing.assert_array_equal(run["covariance"][:, 0, 0], track.covariance[:, -1, -1])
    np.testing.assert_array_equal(run["smoothed_std"][:, 0], smoothed.std[:, -1])
    error = track.estimate[:, -1] - run["truth"][:, 0]
    np.testing.assert_allclose(run["nees"], (error / track.std[:, -1]) ** 2)

    spf("run", "own/config.yaml", "out=again")
    assert_same_bits(
        results("again").drop_vars("smoothed_seconds"), results("own").drop_vars("smoothed_seconds")
    )


def test_a_state_that_one_filter_lacks_is_not_ranked(spf):
    drifting = "scenario.options.drift=true", "scenario.options.true_drift=true"
    printed = spf(*LEVEL, *OTHER, *drifting, "filters.other.options.drift=false", "out=o")
    table, stored = summary("o").set_index("filter"), results("o").isel(particles=0)
    error = (stored["estimate"] - stored["truth"]).sel(filter="other", state="x")
    assert table.loc["other", "state_rmse"] == pytest.approx(float((error**2).mean() ** 0.5))
    assert np.isnan(table.loc["other", "drift_rmse"]) and table.loc["ekf", "drift_rmse"] > 0
    np.testing.assert_allclose(
        *(table[k] / table[k].min() for k in ("relative_score", "state_crps"))
    )
    assert "leaves out drift" in printed


def test_models_from_python_give_the_same_bits(spf):
    spf(*LEVEL, *OTHER, "filters.other.options.q=2.0", "out=o")
    filters = {"ekf": library.EKF(), "other": library.EKF()}
    settings = {"runs": 12, "exact": False, "bound": False, "out": "python"}
    found = library.study(level(), filters, models={"other": level(q=2.0).model}, **settings)
    assert_same_bits(found.dataset, results("o"))
    with pytest.raises(ValueError, match="the model of other"):
        library.study(level(), filters, models={"other": level(q=3.0).model}, **settings)


def test_mistakes_are_named(spf):
    assert "filters.ekf.options.q" in spf(
        *LEVEL, "filters=[ekf]", "filters.ekf.options.qq=1", status=2
    )
    radar = library.scenarios.projectile().model
    with pytest.raises(ValueError, match=r"filter ekf: .* measures"):
        library.study(level(), {"ekf": library.EKF()}, models={"ekf": radar})
    spf(*LEVEL, *OTHER, "filters.other.options.q=2", "out=o")
    refusal = spf(*LEVEL, *OTHER, "filters.other.options.q=3", "out=o", status=2)
    assert "filters.other.options.q was 2, and is 3" in refusal and "redo=[other]" in refusal


@pytest.mark.parametrize("key", ["scenario.options.q", "filters.ekf.options.q"])
def test_a_sweep_names_the_best_value(spf, key):
    printed = spf(*LEVEL, "-m", "filters=[ekf]", f"{key}=0.002,0.1,5", "runs=20")
    assert f"For EKF, {key}=0.1 has the best CRPS.\n" in printed


def test_a_sweep_that_changes_the_truth_names_none(spf):
    sweep = "scenario.options.true_drift=false,true"
    assert "has the best" not in spf(*LEVEL, "-m", "filters=[ekf]", sweep, "runs=8")


def test_what_an_own_models_gate_rejects_is_stored():
    def constant(**gate):
        sensor = library.Sensor(lambda x, t: x, library.Gaussian(cov=1), **gate)
        return library.Model(library.Gaussian(0, 1), sensor)

    scenario = library.Scenario(constant(), [1, 2, 3, 4], observations=[[0], [1], [90], [0]])
    filters, models = {"gated": library.EKF()}, {"gated": constant(gate=0.999)}
    data = library.study(scenario, filters, runs=1, models=models, exact=False).dataset
    assert data["rejected"].values.ravel().tolist() == [0, 0, 1, 0]
