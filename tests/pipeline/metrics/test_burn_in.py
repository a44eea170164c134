"""The first steps are left out of every pooled score, and of no curve."""

from dataclasses import replace

import pandas as pd
import pytest
import synthetic
from level_study import LEVEL, level, results, summary

import spf as library
from pipeline.metrics.scored import ScoredStudy
from pipeline.report.study import StudyReport


@pytest.mark.parametrize("prepare", [synthetic.judged_by_error, synthetic.without_truth])
def test_the_scores_are_those_of_the_later_steps_alone(prepare):
    data = prepare(synthetic.results({"a": 1, "b": 2}, steps=12))
    data["estimate"][:, :, :, :3] += 100
    data["log_likelihood"][0, :, :, :3] -= 100
    data["bound_std"] = 0.01 * data["std"][0, 0, 0] * data["step"]
    burnt = StudyReport(ScoredStudy(data, burn_in=3))
    later = StudyReport(ScoredStudy(data.isel(step=slice(3, None))))
    pd.testing.assert_frame_equal(burnt.summary, later.summary)
    assert burnt.study.per_step.sizes["step"] == 12


def test_the_key_the_flag_and_the_scenario_agree(spf):
    spf(*LEVEL, "filters=[ekf]", "runs=4", "burn_in=5", "out=o")
    stored = results("o").isel(step=slice(5, None))
    expected = float(((stored["estimate"] - stored["truth"]) ** 2).mean() ** 0.5)
    assert summary("o")["rmse"].item() == pytest.approx(expected)
    found = library.study(replace(level(), burn_in=5), {"ekf": library.EKF()}, runs=4)
    assert found.summary["rmse"].item() == pytest.approx(expected)

    assert "from 0 to 19" in spf("report", "o", "--burn-in=20", status=2)
    assert "leaves none" in spf(*LEVEL, "filters=[ekf]", "burn_in=20", status=2)
    with pytest.raises(library.ModelError, match="burn_in"):
        replace(level(), burn_in=-1)
