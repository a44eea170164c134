"""The verdict on made-up results, whose right answer is known."""

import re

import numpy as np
import pytest
import synthetic
from scipy import stats

from pipeline.api.results import Results


def judge(data):
    results = Results(synthetic.judged_by_error(data).drop_vars("bound_std"), None)
    return results.verdict, results.summary.set_index("filter")


def alike(costs, worse=None, **options):
    """Filters with the errors of the first, times `worse`."""
    data = synthetic.results(dict.fromkeys(costs, 1), **options)
    for name, cost in costs.items():
        synthetic.copy(data, name, next(iter(costs)), (worse or {}).get(name, 1))
        data["seconds"].loc[name] = cost * data["particles"] / 100
    return data


def test_the_cheapest_among_ties_is_named():
    costs, worse = {"costly": 1, "fair": 0.1, "poor": 0.01}, {"fair": 1.02, "poor": 1.3}
    verdict, rows = judge(alike(costs, worse))
    assert rows["standing"].tolist() == ["ties", "recommended", "worse"]
    assert rows["recommended"].tolist() == [False, True, False]
    assert rows["relative_score"].tolist() == pytest.approx([1 / 1.02, 1, 1.3 / 1.02])
    assert verdict.startswith("Use fair with 100 particles.")
    assert "costly with 100 particles ties with it, at 10 times the CPU time" in verdict
    assert (
        "poor with 100 particles is cheaper, at 1/10 of the CPU time, but its CRPS is 1.27"
        in verdict
    )


def test_a_filter_that_had_less_cpu_time_is_not_written_off():
    verdict, _ = judge(alike({"costly": 240, "bpf": 1}, {"bpf": 1.5}))
    assert "BPF was given only 1/240 of the CPU time" in verdict
    assert "filters.bpf.particles=[100,2000,20000]" in verdict


def test_the_runs_that_it_asks_for_do_tell():
    def verdict(runs, seed):
        return judge(synthetic.results({"a": 1, "b": 1}, runs=runs, seed=seed))

    text, rows = verdict(20, 0)
    assert text.startswith("This study cannot tell")
    assert not rows["recommended"].any()
    runs = int(re.search(r"about ([\d,]+) runs", text)[1].replace(",", ""))
    assert 50 < runs < 2000
    assert sum(verdict(runs, seed)[1]["recommended"].any() for seed in range(1, 7)) >= 3


@pytest.mark.parametrize("by", [0.05, 0.7, 1.5, 10])
def test_a_wrong_spread_does_not_win_by_being_cheap(by):
    data = alike({"calibrated": 1, "miscalibrated": 0.01}, runs=400)
    synthetic.rescale(data, "miscalibrated", by)
    _, rows = judge(data)
    assert rows["recommended"].tolist() == [True, False]
    assert rows["crps"]["miscalibrated"] > rows["crps"]["calibrated"]
    assert not rows["lost"].any()


@pytest.mark.parametrize("failures", [2, 30])
def test_giving_up_on_the_hard_runs_gains_nothing(failures):
    data = alike({"calibrated": 1, "failing": 0.01}, runs=100)
    errors = ((data["estimate"] - data["truth"]) ** 2).sum(["step", "state"]).values[0, 0]
    synthetic.end(data, "failing", np.argsort(-errors)[:failures])
    _, rows = judge(data)
    assert rows["crps"]["failing"] < rows["crps"]["calibrated"]
    assert not rows["recommended"]["failing"]


def test_units_decide_nothing():
    data = alike({"a": 1, "b": 1})
    for name, states, worse in ("a", ["x", "y"], 1.1), ("b", ["vx", "vy"], 2):
        own = {"filter": name, "state": states}
        data["estimate"].loc[own] += (worse - 1) * (data["estimate"] - data["truth"]).loc[own]
        data["std"].loc[own] *= worse
    _, before = judge(data)
    for name in "estimate", "std", "truth":
        data[name].loc[{"state": ["x", "y"]}] *= 1e6
    _, after = judge(data)
    assert after["recommended"].tolist() == before["recommended"].tolist() == [True, False]
    assert after["relative_score"].tolist() == pytest.approx(before["relative_score"].tolist())


def test_lost_is_by_ten_times_the_best_median_in_each_group():
    data = synthetic.results({"good": 0.1, "diverging": 0.1}, runs=400)
    data["estimate"].loc["diverging", 100, :6, 5, "x"] += 5
    for name in "estimate", "std", "truth":
        data[name].loc[{"state": ["vx", "vy"]}] *= 1000  # which would hide that in a sum
    results = Results(synthetic.judged_by_error(data), None)
    limit = results._report.study.lost_rule.limits["position"]
    assert limit == pytest.approx(10 * stats.rayleigh(scale=0.1).median(), rel=0.1)
    assert results.summary[["lost", "overconfident"]].values.tolist() == [[0, 0], [7, 0]]
    for given, lost in ('{"position": 10}', 0), ('{"": 1e-9}', 400):
        assert judge(data.assign_attrs(lost_error=given))[1]["lost"].tolist() == [lost] * 2


def test_when_none_can_be_trusted_none_is_named():
    data = alike({"a": 1, "b": 1})
    for name in "ab":
        synthetic.rescale(data, name, 0.01)
    verdict, rows = judge(data)
    assert verdict.startswith("No filter here can be trusted. All are overconfident")
    assert not rows["recommended"].any()


@pytest.mark.parametrize(("runs", "steps"), [(300, 1), (30, 5)])
def test_a_stored_bound_that_is_beaten_is_withheld(runs, steps):
    data = synthetic.results({"bpf": 0.265}, runs=runs)
    data["bound_std"][:steps] = 0.387
    results = Results(data, None)
    assert results.summary["position_rmse_bound"].isna().all()
    assert results.warnings == ["The stored Cramér-Rao bound is not shown, since BPF beat it."]


def test_an_underconfident_filter_is_called_so_and_keeps_its_stored_standing():
    data = alike({"calibrated": 1, "wide": 1})
    synthetic.rescale(data, "wide", 10)
    results = Results(synthetic.judged_by_error(data), None)
    assert results.summary["standing"].tolist() == ["recommended", "timid"]
    assert "Do not trust wide with 100 particles (it is underconfident" in results.verdict
    assert "timid" not in results._repr_html_()
