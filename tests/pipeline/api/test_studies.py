"""`spf.study` and `spf.load`, and what their verdicts and warnings say of real filters."""

import os
import subprocess
import sys
import threading
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spf
from pipeline.cli import main
from pipeline.config.fingerprint import digest
from pipeline.work import baselines

QUICK = {"exact": False, "bound": False}


class OpenLoop(spf.EKF):
    """It ignores every measurement."""

    def update(self, belief, measurement, rng):
        return belief


@dataclass(frozen=True, kw_only=True)
class Scaled(spf.Filter):
    """The iterated EKF, with the covariance that it reports scaled by `factor`."""

    factor: float

    def start(self, model, rng):
        return (belief := spf.IEKF().start(model, rng)).replace(memory=belief)

    def step(self, model, belief, observation, time, rng):
        inner = spf.IEKF().step(model, belief.memory, observation, time, rng)
        shown = spf.Gaussian(inner.estimate, self.factor * inner.covariance)
        return inner.replace(density=shown, memory=inner)


def walk(noise=1.0, measure=lambda x, t: x):
    dynamics = spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=0.1))
    noise = spf.Gaussian(cov=noise) if isinstance(noise, float) else noise
    return spf.Model(spf.Gaussian(5, 1), spf.Sensor(measure, noise), dynamics)


def recorded(model, steps=60, world=None):
    times, rng = np.arange(1, steps + 1), np.random.default_rng(0)
    observations = spf.Scenario(world or model, times).realize(rng, rng, rng).observations
    return spf.Scenario(model, times, observations=observations)


def test_the_verdict_rejects_lost_underconfident_and_overconfident_filters():
    filters = {"iekf": spf.IEKF(), "spfx": spf.SPFX(), "open loop": OpenLoop()}
    filters |= {"inflated": Scaled(factor=100), "deflated": Scaled(factor=1 / 400)}
    results = spf.study(spf.scenarios.projectile(), filters, runs=40)
    rows = results.summary.set_index("filter")
    assert rows["lost"].tolist() == [0, 0, 40, 0, 0]
    assert rows["overconfident"].tolist() == [0, 0, 0, 0, 40]
    for column in "crps", "position_crps", "velocity_crps":
        assert rows[column][2:].min() > 1.2 * rows[column][:2].max()
    assert rows["standing"].tolist() == ["recommended", "ties", "lost", "timid", "overconfident"]
    assert results.verdict.startswith("Use IEKF.")
    assert "Do not trust open loop (lost 40 of 40 runs), inflated" in results.verdict
    assert rows["coverage_95"].tolist() == pytest.approx([0.95, 0.95, 0.95, 1, 0.08], abs=0.04)
    assert len(repr(results)) < 100
    assert "σ 20× too small" in results._repr_html_()


def test_the_bits_and_the_table_are_those_of_the_command(tmp_path, capsys):
    keys = ["runs=3", "seed=4", "particles=[20,40]", "executor=inline", "report=false"]
    keys += ["filters=[bpf,iekf]", "filters.bpf.resampling=residual", f"out={tmp_path}"]
    assert main(["run", *keys]) == 0
    filters = {"bpf": spf.BPF(resampling="residual"), "iekf": spf.IEKF()}
    environment = dict(os.environ)
    ours = spf.study(spf.scenarios.projectile(), filters, np.array([20, 40]), runs=3, seed=4)
    assert dict(os.environ) == environment
    theirs = spf.load(tmp_path)
    xr.testing.assert_equal(*(r.dataset.drop_vars("seconds") for r in (ours, theirs)))
    assert capsys.readouterr().out.rstrip().endswith(theirs.verdict)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "summary.csv"), theirs.summary, check_dtype=False
    )


def test_each_filter_has_its_own_particle_counts(tmp_path):
    scenario = spf.Scenario(walk(), [1, 2])
    filters = {"bpf": spf.BPF(), "gpf": spf.GPF(particles=30), "ekf": spf.EKF()}

    def study(counts, **options):
        return spf.study(scenario, filters, {"bpf": counts}, 4, out=tmp_path, **QUICK | options)

    first = study([10, 100])
    rows = first.summary
    assert rows.groupby("filter")["particles"].agg(list).to_dict() == {
        "bpf": [10, 100],
        "gpf": [30],
        "ekf": [10, 30, 100],
    }
    assert (rows["finished"] == 4).all()
    assert not any("applicable" in warning for warning in first.warnings)
    assert first._repr_html_().count("<td>EKF</td>") == 1
    grown = study([10, 30, 100], labels={"bpf": "Bootstrap"})
    assert (grown.summary["finished"] == 4).all()
    assert grown.summary["label"][0] == "Bootstrap"
    kept = {"filter": "bpf", "particles": [10, 100]}
    xr.testing.assert_equal(grown.dataset["seconds"].sel(kept), first.dataset["seconds"].sel(kept))
    with pytest.raises(ValueError, match="particles=100 would be dropped"):
        study([10, 30])
    assert study([20], redo=["bpf"]).summary["particles"].tolist() == [20, 30, 20, 30]


def test_an_edited_class_is_noticed_and_redone_alone(tmp_path):
    calls = []

    def study(scale, noise=1.0, **options):
        class Mine(spf.EKF):
            def update(self, belief, measurement, rng):
                calls.append(1)
                belief = super().update(belief, measurement, rng)
                return belief.replace(
                    density=spf.Gaussian(belief.estimate, scale * belief.covariance)
                )

        scenario, filters = spf.Scenario(walk(noise), [1]), {"mine": Mine(), "bpf": spf.BPF()}
        return spf.study(scenario, filters, runs=3, out=tmp_path, **options).dataset

    first, count = study(1), len(calls)
    xr.testing.assert_equal(study(1), first)
    assert len(calls) == count
    with pytest.raises(ValueError, match=r"redo=\[mine\]"):
        study(4)
    with pytest.raises(ValueError, match="the scenario has changed"):
        study(1, noise=2.0, redo=["mine"])
    second = study(4, redo=["mine"])
    xr.testing.assert_equal(second.sel(filter="bpf"), first.sel(filter="bpf"))
    xr.testing.assert_allclose(second["std"].loc["mine"], 2 * first["std"].loc["mine"])


SCRIPT = """
import sys
import ray
import spf
import neighbour

class Mine(spf.EKF):
    def update(self, belief, measurement, rng):
        return super().update(belief, measurement, rng).replace(scouted=neighbour.is_on())

studies = [("inline", "kept"), ({"name": "local", "workers": 1}, None)]
for executor, out in studies[: int(sys.argv[1])]:
    scenario = spf.scenarios.projectile()
    results = spf.study(scenario, {"mine": Mine()}, runs=2, executor=executor, out=out)
    print(results.dataset.estimate.values.tobytes().hex(), int(results.dataset.scouted.min()))
"""


def test_a_script_runs_its_own_classes_on_ray_and_resumes_in_a_new_process(tmp_path):
    (tmp_path / "neighbour.py").write_text("def is_on():\n    return True\n")
    (tmp_path / "script.py").write_text(SCRIPT)

    def run(studies):
        command = [sys.executable, "script.py", str(studies)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=180)
        assert done.returncode == 0, done.stderr
        return done

    inline, on_ray = run(2).stdout.splitlines()
    assert inline == on_ray
    assert inline.endswith(" 1")
    assert "2 of 2 filter runs are stored" in run(1).stderr


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"scenario": walk()}, "needs spf.Scenario"),
        ({"filters": [spf.EKF()]}, "dict by name"),
        ({"filters": {"ekf": spf.EKF}}, "an instance"),
        ({"filters": {}}, "no filters"),
        ({"runs": 0}, "runs must be"),
        ({"particles": {"ekf": 5}}, "has no particles"),
        ({"labels": {"efk": "x"}}, "Did you mean 'ekf'"),
        ({"executor": "ray"}, "unknown executor"),
        ({"redo": ["other"]}, "unknown filter to redo"),
    ],
)
def test_a_mistake_is_a_value_error_that_says_what_to_change(changes, words):
    arguments = {"scenario": spf.Scenario(walk(), [1]), "filters": {"ekf": spf.EKF()}}
    with pytest.raises(ValueError, match=words):
        spf.study(**arguments | changes)


def test_without_truth_the_likelihood_decides():
    class Underconfident(spf.EKF):
        def predict(self, belief, transition, rng):
            return belief.replace(density=spf.Gaussian(belief.estimate, 5 + belief.covariance))

    filters = {
        "inflated": Underconfident(),
        "open loop": OpenLoop(),
        "bpf": spf.BPF(particles=20_000),
        "ekf": spf.EKF(),
    }
    results = spf.study(recorded(walk(), 150), filters, runs=1, **QUICK)
    assert results.summary["standing"].tolist() == ["worse", "unscored", "ties", "recommended"]
    assert "rests on the likelihood and the innovations" in results.verdict


@pytest.mark.parametrize(("noise", "fits"), [(0.02, False), (1.0, True), (100.0, False)])
def test_it_says_when_no_filter_fits(noise, fits):
    filters = {"ekf": spf.EKF(), "ukf": spf.UKF()}
    results = spf.study(recorded(walk(noise), world=walk()), filters, runs=1, **QUICK)
    assert results.verdict.startswith("Use" if fits else "No filter fits the data.")
    assert results.summary["recommended"].any() == fits


def test_outliers_that_the_model_expects_are_no_misfit():
    from scipy import stats

    results = spf.study(recorded(walk(stats.cauchy())), {"bpf": spf.BPF()}, runs=1, **QUICK)
    assert results.summary["anis"].item() > 2
    assert results.verdict.startswith("Use BPF")


def test_flags_and_warnings_are_counted_by_cause():
    class Warns(spf.EKF):
        def update(self, belief, measurement, rng):
            if belief.step == 2:
                warnings.warn("the <b>gain</b> is odd", stacklevel=1)
            return super().update(belief, measurement, rng).replace(fallback=belief.step < 3)

    scenario = spf.Scenario(walk(), np.arange(1, 6), observations=[5, 5, 5, 5, 1e5])
    results = spf.study(scenario, {"mine": Warns(), "bpf": spf.BPF()}, runs=3, **QUICK)
    counts = ["steps", "outlier", "fallback", "warning", "collapsed"]
    found = results.summary[[f"flagged_{count}" for count in counts]].values.tolist()
    assert found == [[9, 3, 6, 3, 0], [3, 3, 0, 0, 3]]
    assert results.warnings[0] == (
        "mine flagged 9 of 15 steps: the measurement is an outlier, over 30σ from its prediction "
        "(3, first at step 5); the filter fell back on a safe method (6, first at step 1); "
        "a warning, “the <b>gain</b> is odd” (3, first at step 2)."
    )
    assert "<b>gain" not in results._repr_html_()


def test_a_model_that_raises_is_reported_in_every_run():
    import math

    with pytest.warns(spf.FilterWarning):
        scenario = recorded(walk(0.01, lambda x, t: math.sqrt(x[0] - 3)), steps=1)
        results = spf.study(scenario, {"bpf": spf.BPF()}, runs=4, **QUICK)
    assert results.summary["flagged_warning"].item() == 4
    assert any("`measure` raised ValueError" in warning for warning in results.warnings)
    assert any("cannot be traced" in warning for warning in results.warnings)


def test_no_run_is_charged_for_the_first_use():
    compiled = []

    @dataclass(frozen=True, kw_only=True)
    class Compiling(spf.BPF):
        def update(self, belief, measurement, rng):
            began = time.thread_time()
            while not compiled and time.thread_time() < began + 0.3:
                pass
            compiled.append(True)
            return super().update(belief, measurement, rng)

    results = spf.study(spf.Scenario(walk(), [1, 2]), {"mine": Compiling()}, [10, 20], 2, **QUICK)
    assert results.dataset["seconds"].max() < 0.15


@pytest.mark.parametrize("limit", [None, 0.5])
def test_a_slow_exact_posterior_ends_and_no_filter_is_blamed(limit, monkeypatch):
    attempts = []

    def endless(*_):
        attempts.append(1)
        while True:
            pass

    monkeypatch.setattr(baselines, "exact_posterior", endless)
    monkeypatch.setattr(baselines, "EXACT_SECONDS", 60 if limit else 0.1)
    executor = {"name": "inline", "time_limit": limit}
    scenario = spf.Scenario(walk(), [1])
    results = spf.study(scenario, {"ekf": spf.EKF()}, runs=20, executor=executor, bound=False)
    assert results.summary["finished"].item() == 20
    assert len(attempts) == 2
    assert results.warnings[0].startswith("There is no exact posterior for 20 of 20 runs: it took")


def test_a_filter_that_bets_on_one_mode_does_not_make_the_right_one_lost():
    model = spf.Model(spf.Gaussian(0.5, 1), spf.Sensor(lambda x, t: x**2, spf.Gaussian(cov=4e-4)))
    filters = {"iekf": spf.IEKF(), "bpf": spf.BPF(particles=20_000)}
    results = spf.study(spf.Scenario(model, [1]), filters, runs=60, **QUICK)
    assert results.summary["standing"].tolist() == ["overconfident", "recommended"]


def test_a_filter_that_withholds_its_innovations_does_not_escape_a_misfit():
    class Quiet(spf.EKF):
        def update(self, belief, measurement, rng):
            updated = super().update(belief, measurement, rng)
            return updated if updated.nis < 1 else updated.replace(nis=np.nan)

    filters = {"ekf": spf.EKF(), "quiet": Quiet(), "open loop": OpenLoop()}
    results = spf.study(recorded(walk(), 12, walk(9.0)), filters, runs=1, bound=False)
    assert results.verdict.startswith("No filter fits the data.")
    assert set(results.summary["standing"]) == {"misfit"}


def test_a_filter_is_not_recommended_just_because_the_others_are_ruled_out():
    scenario = spf.Scenario(walk(0.1), np.arange(1, 21), truth_model=walk(1.5))
    results = spf.study(scenario, {"ekf": spf.EKF(), "open loop": OpenLoop()}, runs=60, **QUICK)
    assert results.verdict.startswith(
        "No filter here is both accurate and to be trusted. EKF comes"
    )
    assert not results.summary["recommended"].any()


def test_a_state_known_exactly_is_no_ground_to_rank_on():
    dynamics = spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=[0.1, 0]))
    sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1))
    model = spf.Model(spf.Gaussian([0, 3.3], [1, 0]), sensor, dynamics, names=["x", "k"])
    scenario = spf.Scenario(model, np.arange(1, 6), groups={"position": ["x"]})
    rows = spf.study(scenario, {"ekf": spf.EKF(), "gpf": spf.GPF()}, runs=20, **QUICK).summary
    assert rows["relative_score"].tolist() == pytest.approx([1, 1], abs=0.02)


def test_a_likelihood_that_is_too_good_or_too_rare_does_not_count():
    class Unnormalised(spf.EKF):
        def update(self, belief, measurement, rng):
            updated = super().update(belief, measurement, rng)
            return updated.replace(log_likelihood=updated.log_likelihood + np.log(30))

    class Once(spf.EKF):
        def update(self, belief, measurement, rng):
            updated = super().update(belief, measurement, rng)
            return updated if belief.step == 1 else updated.replace(log_likelihood=np.nan)

    filters = {"ekf": spf.EKF(), "mine": Unnormalised(), "once": Once()}
    results = spf.study(recorded(walk()), filters, runs=1, **QUICK)
    assert results.summary["standing"].tolist() == ["recommended", "impossible", "unscored"]


def test_work_on_another_thread_is_charged():
    class Threaded(spf.EKF):
        def update(self, belief, measurement, rng):
            def spin():
                while time.thread_time() < 0.02:
                    pass

            (thread := threading.Thread(target=spin)).start()
            thread.join()
            return super().update(belief, measurement, rng)

    results = spf.study(spf.Scenario(walk(), [1]), {"mine": Threaded()}, runs=2, **QUICK)
    assert results.dataset["seconds"].min() >= 0.015


def test_every_count_runs_the_filter_that_was_given():
    class Shifted(spf.Filter):
        def __init__(self, particles=10):
            self.particles, self.offset = particles, 0

        def step(self, model, belief, observation, time, rng):
            return spf.Belief(time, spf.Gaussian(self.offset + self.particles, 1))

    (given := Shifted()).offset = 5
    results = spf.study(spf.Scenario(walk(), [1]), {"mine": given}, [10, 20], runs=1, **QUICK)
    assert results.dataset["estimate"].values.ravel().tolist() == [15, 25]


def test_a_digest_sees_edits_that_matter_and_no_others(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def of(source, helper="gain = 1", **variables):
        (tmp_path / "a_helper.py").write_text(helper)
        exec(source, namespace := {"__name__": "__main__", **variables})
        return digest(namespace["f"])

    source = "def f(a, b):\n    from a_helper import gain\n    return a.estimate - gain * b * k"
    first = of(source, k=1)
    assert of(source.replace(":\n", ":\n    'Said.'\n"), k=1, estimate=[3]) == first
    swapped = source.replace("(a, b)", "(b, a)")
    assert first not in (of(source, k=2), of(source, "gain = 2", k=1), of(swapped, k=1))
    in_a_class = "def f():\n    class Gains:\n        first = k\n    return Gains.first"
    assert of(in_a_class, k=1) != of(in_a_class, k=2)
