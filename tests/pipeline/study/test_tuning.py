"""Tuning, on runs that the study does not see."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from harness import assert_same_bits
from level_study import LEVEL, level, results, summary

import spf as library
from pipeline.study import tuning

TUNED = "filters=[ekf]", "scenario.options.q=3.0", "filters.ekf.tune.options.q=[0.001,10]"
SMALL = "tune.trials=8", "tune.runs=3", "runs=4"


def trials(folder):
    return json.loads(results(folder).attrs["trials"])


def test_a_tuned_q_comes_close_to_the_optimal_filter(spf):
    optimal = "filters=[ekf,best]", "filters.best.base=ekf", "filters.best.options.q=0.1"
    spf(*LEVEL, *TUNED[1:], *optimal, "runs=100", "out=o")
    rmse = summary("o").set_index("filter")["rmse"]
    assert rmse["ekf"] < 1.03 * rmse["best"]
    (record,) = trials("o")
    assert len(record["trials"]) == 24 and record["trials"][0]["values"] == {"options.q": 3.0}


def test_each_count_is_tuned_and_the_stored_config_gives_the_same_bits(spf):
    enkf = "filters=[enkf]", "particles=[4,16]", "filters.enkf.tune.inflation=[1,2]"
    spf(*LEVEL, *enkf, *SMALL, "out=o")
    section = yaml.safe_load(Path("o/config.yaml").read_text())["filters"]["enkf"]
    assert "tune" not in section and section["at"].keys() == {"4", "16"}
    assert [len(record["trials"]) for record in trials("o")] == [8, 8]
    assert "Tuning" not in spf("run", "o/config.yaml", "out=again")
    assert_same_bits(results("again"), results("o"))
    spf("run", "o/config.yaml")
    assert len(trials("o")) == 2
    other_range = *enkf[:2], "filters.enkf.tune.inflation=[2,3]"
    assert "redo=[enkf]" in spf(*LEVEL, *other_range, *SMALL, "out=o", status=2)
    fewer = "filters.enkf.particles=4", "out=fewer"
    assert "filters.enkf.at.16 is set" in spf("run", "o/config.yaml", *fewer, status=2)


def test_tuning_never_sees_the_runs_of_the_study():
    seen = []

    class Spy(library.EnKF):
        def run(self, model, observations, *rest, **options):
            seen.append((self.inflation, observations[0, 0]))
            return super().run(model, observations, *rest, **options)

    tune = {"spy": {"inflation": (1, 2)}}
    found = library.study(level(steps=3), {"spy": Spy(particles=8)}, runs=20, tune=tune)
    scored = set(found.dataset["observation"].values[:, 0, 0])
    in_tuning = [(inflation, y) for inflation, y in seen if y not in scored]
    assert len(in_tuning) == 24 * 16 and len({y for _, y in in_tuning}) == 16
    assert len({inflation for inflation, y in seen if y in scored}) == 1


def test_tuning_that_is_stopped_resumes_to_the_same_result(spf, monkeypatch):
    spf(*LEVEL, *TUNED, *SMALL, "out=whole")
    run_trials, batches = tuning._run_trials, []

    def stopping(*arguments):
        batches.append(1)
        if len(batches) == 2:
            raise KeyboardInterrupt
        return run_trials(*arguments)

    monkeypatch.setattr(tuning, "_run_trials", stopping)
    spf(*LEVEL, *TUNED, *SMALL, "out=o", status=130)
    spf(*LEVEL, *TUNED, *SMALL, "out=o")
    assert len(batches) == 3 and trials("o") == trials("whole")
    assert_same_bits(results("o"), results("whole"))
    spf("run", "o/config.yaml")

    wider = *LEVEL, *TUNED[:2], "filters.ekf.tune.options.q=[0.001,20]", *SMALL, "out=o"
    assert "redo=[ekf]" in spf(*wider, status=2)
    spf(*wider, "redo=[ekf]")
    assert trials("o")[0]["ranges"] == {"options.q": [0.001, 20]}


def test_the_report_shows_the_values_and_says_when_one_is_at_an_edge(spf, tmp_path):
    from pipeline.metrics.scored import ScoredStudy
    from pipeline.report.gallery import Gallery
    from pipeline.report.sections import of_study
    from pipeline.report.study import StudyReport

    edge = "filters=[ekf]", "filters.ekf.tune.options.q=[1,9]", "tune.runs=3", "runs=2"
    assert "at the lower edge" in spf(*LEVEL, *edge, "out=o")
    sections = of_study(StudyReport(ScoredStudy(results("o"))), Gallery(tmp_path))
    table, picture = next(each.parts for each in sections if each.title == "Tuning")
    assert table.cells["Chosen"].item().endswith("(at the edge)") and picture.png


def test_a_whole_setting_takes_whole_values(spf):
    spf(*LEVEL, "filters=[iekf]", "filters.iekf.tune.iterations=[1,30]", *SMALL, "out=o")
    values = [trial["values"]["iterations"] for trial in trials("o")[0]["trials"]]
    assert all(type(value) is int for value in values) and np.ptp(values) > 0


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("filters.enkf.tune.inflation=[2,1]", "the lower first"),
        ("filters.enkf.tune.inflation=1.1", "two numbers"),
        ("filters.enkf.tune.inflaton=[1,2]", "filters.enkf.tune.inflation"),
        ("filters.enkf.tune.options.r=[1,2]", "filters.enkf.tune.options.r"),
        ("filters.enkf.tune.options.q=[-1,2]", "the scenario"),
        ("filters.enkf.tune.particles=[10,20]", "particles=auto"),
    ],
)
def test_mistakes_are_named(spf, setting, message):
    assert message in spf(*LEVEL, "filters=[enkf]", setting, status=2)


def test_a_recording_cannot_be_tuned_on_or_given_auto_runs():
    recorded = library.Scenario(level().model, [1, 2, 3], observations=[0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="would flatter"):
        library.study(recorded, {"a": library.EnKF()}, tune={"a": {"inflation": (1, 2)}})
    with pytest.raises(ValueError, match="share a recording"):
        library.study(recorded, {"a": library.EnKF()}, runs="auto")
