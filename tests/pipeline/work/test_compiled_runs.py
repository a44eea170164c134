"""A study's runs in machine code: the same results, and CPU times that are compared fairly."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spf
from pipeline.cli import main
from pipeline.config.fingerprint import digest
from pipeline.executors import on_ray
from pipeline.executors.base import InlineExecutor
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import summarise
from pipeline.metrics.verdict.ranking import Ranking
from pipeline.work import compiled_runs
from spf import Gaussian

QUICK = {"exact": False, "bound": False}
SCENARIOS = {
    "projectile": spf.scenarios.projectile(),
    "attitude": spf.scenarios.attitude(),
    "an angle, and gaps": spf.Scenario(
        spf.Model(
            Gaussian([3, 1], 0.1),
            spf.Sensor(lambda x, t: (x[0], np.log(x[1] ** 2)), Gaussian(cov=0.3), angles=[0]),
            spf.Discrete(lambda x, t, dt: (x[0] + x[1], x[1] - 1e-4 / x[1]), Gaussian(cov=0.2)),
            angles=[0],
        ),
        np.arange(1, 13),
        available=np.random.default_rng(0).random((12, 2)) < 0.7,
    ),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_results_are_those_of_one_run_at_a_time_step_by_step(name, monkeypatch):
    filters = {"ekf": spf.EKF(), "ukf": spf.UKF()}
    if name != "attitude":
        filters |= {"bpf": spf.BPF(particles=100), "spf2": spf.SPF2(particles=100)}
    ours = spf.study(SCENARIOS[name], filters, runs=12, **QUICK).dataset
    assert len(ScoredStudy(ours).compiled) == len(filters)
    monkeypatch.setattr(compiled_runs, "simulate", lambda *_: None)
    monkeypatch.setattr(compiled_runs, "filter_all", lambda *_: None)
    theirs = spf.study(SCENARIOS[name], filters, runs=12, **QUICK).dataset
    for variable in theirs.data_vars.keys() - {"seconds"}:
        assert_array_equal(ours[variable], theirs[variable], err_msg=variable)


@dataclass(frozen=True, kw_only=True)
class Own(spf.EKF):
    pass


def test_the_verdict_does_not_prefer_a_filter_for_being_compiled():
    results = spf.study(SCENARIOS["projectile"], {"ekf": spf.EKF(), "own": Own()}, runs=30, **QUICK)
    assert "EKF ran in machine code and others did not" in results.verdict
    assert results.summary.stepwise_seconds.notna().tolist() == [True, False]
    for stepwise, cheapest in (4.0, "own"), (1.0, "ekf"):
        dataset = results.dataset.load().copy(deep=True)
        dataset["seconds"].loc["ekf"], dataset["seconds"].loc["own"] = 0.1, 2.0
        dataset["seconds"].attrs["stepwise_seconds"] = f'[["ekf", 0, {stepwise}]]'
        scored = ScoredStudy(dataset)
        assert Ranking(scored, summarise(scored)).recommended.filter == cheapest


def test_a_study_that_gains_a_filter_keeps_the_times_step_by_step(tmp_path):
    def study(**filters):
        return spf.study(SCENARIOS["projectile"], filters, runs=3, out=tmp_path, **QUICK).summary

    first, second = study(ekf=spf.EKF()), study(ekf=spf.EKF(), own=Own())
    assert second.stepwise_seconds.iloc[0] == pytest.approx(first.stepwise_seconds.iloc[0])


@pytest.mark.parametrize(
    ("keys", "needs_ray"),
    [(["runs=2"], False), (["runs=9"], True), (["runs=2", "executor.time_limit=9"], True)],
)
def test_a_slight_study_of_packaged_parts_needs_no_ray(keys, needs_ray, tmp_path, monkeypatch):
    started = []
    monkeypatch.setattr(
        on_ray, "connected", lambda _: started.append(1) or nullcontext(InlineExecutor())
    )
    monkeypatch.setattr("pipeline.cli.commands._report", lambda *_, **__: None)
    assert main(["run", "filters=[ekf]", *keys, f"out={tmp_path / 'out'}"]) == 0
    assert bool(started) == needs_ray


def test_a_long_noise_has_one_fingerprint_before_and_after_use_and_another_once_changed():
    used, fresh, other = (Gaussian(cov=np.full(100, variance)) for variance in (1, 1, 2))
    assert used.factor.shape == used.cov.shape
    assert digest(used) == digest(fresh) != digest(other)
