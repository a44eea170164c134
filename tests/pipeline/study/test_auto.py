"""runs=auto and particles=auto."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import yaml
from harness import assert_same_bits
from level_study import LEVEL, level, results, summary

import spf as library
from pipeline.store.schema import Status
from pipeline.study import rounds

RACE = "filters=[ekf,bpf,wrong]", "filters.wrong.base=ekf", "filters.wrong.options.q=3.0"
AUTO = "runs=auto", "particles=auto", "max_runs=32", "max_particles=1024"


@dataclass(frozen=True, kw_only=True)
class Noisy(library.EKF):
    """The optimal filter, with an error of its own that it reports honestly.

    That error makes its CRPS `worse` times as large, and falls as one over the root of `particles`.
    """

    worse: float = 1.0
    particles: int = 64

    def run(self, model, observations, times=None, rng=None, *, watch=None):
        track = super().run(model, observations, times, rng)
        share = (self.worse**2 - 1) * 64 / self.particles
        track.estimate[:] += share**0.5 * track.std * rng.standard_normal(track.std.shape)
        track.covariance[:] *= 1 + share
        return track


def auto_study(filters, **settings):
    settings = {"runs": "auto", "exact": False, "bound": False} | settings
    return library.study(level(), filters, **settings)


def test_only_what_is_open_gets_more_runs_and_the_config_repeats_it(spf):
    printed = spf(*LEVEL, *RACE, *AUTO, "out=o")
    runs = summary("o").groupby("filter")["runs"].max()
    assert runs["wrong"] == 16 and runs.max() == 32
    assert "Still in the race" in printed and "% is ruled out, by 32 runs" in printed
    skipped = results("o")["status"].sel(filter="wrong", run=slice(16, None))
    assert (skipped == Status.SKIPPED).all() and not summary("o")["pending"].any()

    assert "auto" not in yaml.safe_dump(
        yaml.safe_load(Path("o/config.yaml").read_text()) | {"out": ""}
    )
    spf("run", "o/config.yaml", "out=again")
    assert_same_bits(results("again"), results("o"))
    assert summary("again")["relative_score_high"].notna().any()
    assert "Still in the race" not in spf(*LEVEL, *RACE, *AUTO, "out=o")


def test_a_study_that_is_stopped_in_any_round_resumes_to_the_same_result(tmp_path, monkeypatch):
    def race(out):
        filters = {"a": Noisy(), "b": Noisy(worse=1.1)}
        return auto_study(filters, max_runs=64, out=tmp_path / out).dataset

    whole, compute, stopped = race("whole"), rounds._compute, set()

    def stopping(scheduler, executor, folder, total, done):
        if total not in stopped:
            stopped.add(total)
            folder.add(next(outcome for task, outcome in scheduler.run(executor)).shard)
            raise KeyboardInterrupt
        compute(scheduler, executor, folder, total, done)

    monkeypatch.setattr(rounds, "_compute", stopping)
    for _ in range(10):
        try:
            resumed = race("stopped")
            break
        except KeyboardInterrupt:
            continue
    assert len(stopped) >= 2
    assert_same_bits(resumed, whole)


def test_a_filter_climbs_while_that_matters_and_no_further():
    filters = {"slow": Noisy(worse=3.0), "quick": Noisy(worse=1.01)}
    table = auto_study(filters, particles="auto", max_runs=64).summary.groupby("filter")
    # Within 5 % of the optimum, (worse² − 1) 64 / N is under 0.1025: from N = 4,996 for `slow`.
    assert table["particles_needed"].first().to_dict() == {"quick": 64, "slow": 16_384}
    assert table["particles"].max()["quick"] == 256


def test_a_filter_that_runs_out_of_memory_stops_climbing_and_is_tried_once():
    tries = []

    class Greedy(library.BPF):
        def run(self, *arguments, **options):
            if self.particles > 64:
                tries.append(self.particles)
                raise MemoryError
            return super().run(*arguments, **options)

    found = auto_study({"ekf": library.EKF(), "greedy": Greedy()}, particles="auto", max_runs=32)
    assert "greedy with 256 particles (failed" in found.verdict and set(tries) == {256}
    assert len(tries) <= 16 * 6  # one round's: in its task, in a smaller one, and three times alone


def test_fixed_runs_keep_the_usual_intervals():
    table = auto_study({"a": Noisy()}, particles="auto", runs=8).summary
    assert table["failed_rate_high"].tolist() == pytest.approx([1 - 0.025 ** (1 / 8)] * len(table))


def test_a_fixed_study_grows_into_an_auto_one(spf):
    spf(*LEVEL, "filters=[ekf,bpf]", "particles=[10,100]", "runs=20", "out=o")
    before = results("o")
    spf(*LEVEL, "filters=[ekf,bpf]", *AUTO, "out=o")
    after = results("o").sel(particles=[10, 100], run=slice(19))
    assert after["estimate"].equals(before["estimate"])


def test_ray_gives_the_same_bits_though_it_works_ahead(tmp_path):
    def race(executor):
        filters = {"a": Noisy(), "b": Noisy(worse=1.08), "c": Noisy(worse=2.0)}
        tune = {"c": {"worse": (1.5, 3.0)}}
        return auto_study(filters, max_runs=64, tune=tune, tune_trials=4, executor=executor).dataset

    on_ray, inline = race({"name": "local", "workers": 2}), race("inline")
    assert on_ray.attrs["trials"] == inline.attrs["trials"]
    shared = (on_ray["status"] == Status.OK) & (inline["status"] == Status.OK)
    assert on_ray["estimate"].where(shared).equals(inline["estimate"].where(shared))
    assert not (on_ray["status"] == Status.PENDING).any() and shared.sum() > 3 * 16


def standings(worse, seed):
    filters = {"a": Noisy(worse=1.02), "b": Noisy(worse=1.02 * worse)}
    return auto_study(filters, seed=seed).summary.set_index("filter")["standing"]


def test_a_worse_filter_is_found_and_a_copy_ties():
    assert standings(1.15, seed=0).to_dict() == {"a": "recommended", "b": "worse"}
    assert sorted(standings(1.0, seed=0)) == ["recommended", "ties"]


@pytest.mark.long
def test_the_rates_of_error_over_many_studies():
    copies = [standings(1.0, seed) for seed in range(200)]
    assert (
        np.mean([not found.isin(["recommended", "ties", "undecided"]).all() for found in copies])
        <= 0.05
    )
    assert np.mean([standings(1.15, seed)["b"] == "worse" for seed in range(200)]) >= 0.95
