"""No fault loses finished work, changes a number or leaves a process behind."""

import os
import resource
import shlex
import signal

import psutil
import pytest
from harness import assert_same_bits, snapshot, wait_until

from pipeline.store.schema import Status

ON_RAY = ("executor=local", "executor.workers=2")


def statuses(results, status):
    """The (filter, particles, run) labels that have this status."""
    series = results.status.to_series()
    return series.index[series == status].tolist()


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_driver_is_resumed(spf, launch, trial, reference, sent):
    cue = trial.cue(reference, 20, "wait")
    driver = launch(trial.arguments(*ON_RAY, "executor.runs_per_task=2"))
    trial.waiting()
    wait_until(lambda: len(trial.shards()) >= 12)  # the bound, and all tasks but the waiting one
    assert len(driver.family()) > 3

    before = snapshot(trial.out)
    assert "another spf run is writing" in spf(*trial.arguments(), status=2)
    assert snapshot(trial.out) == before

    if sent == signal.SIGINT:
        os.killpg(driver.process.pid, sent)  # as a terminal does
    else:
        driver.process.send_signal(sent)
    if sent != signal.SIGKILL:
        assert driver.wait() == 128 + sent
        assert "Traceback" not in driver.output
        advice = shlex.split(driver.output.partition("To resume:")[2])
        assert advice == ["spf", *trial.arguments(*ON_RAY, "executor.runs_per_task=2")]
    wait_until(lambda: not driver.family(), seconds=45)  # left alone, Ray's agents last a minute

    cue.unlink()
    assert "Resuming: 110 of 120" in spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)


def test_a_killed_worker_changes_nothing(launch, trial, reference):
    cue = trial.cue(reference, 11, "wait", step=2)
    driver = launch(trial.arguments("executor=local", "executor.workers=1"))
    psutil.Process(trial.waiting()[0]).kill()
    cue.unlink()
    assert driver.wait() == 0
    assert_same_bits(trial.results(), reference)
    wait_until(lambda: not driver.family(), seconds=45)  # left alone, Ray's agents last a minute


@pytest.mark.long
def test_a_run_that_always_kills_its_worker_is_marked_and_tried_on_resume(
    spf, launch, trial, reference
):
    cue = trial.cue(reference, 5, "die")
    driver = launch(trial.arguments(*ON_RAY, "particles=20", "runs=6", "executor.runs_per_task=2"))
    assert driver.wait() == 0
    results = trial.results()
    assert statuses(results, Status.CRASHED) == [("mine", 20, 5)]
    assert len(statuses(results, Status.OK)) == results.status.size - 1
    assert "worker died" in results.reason.sel(filter="mine", run=5).item()
    cue.unlink()
    spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)


def test_a_run_that_hangs_times_out_and_is_tried_on_resume(spf, trial, reference):
    cue = trial.cue(reference, 1, "hang", step=2)
    assert "1 of the filter runs timed out" in spf(
        *trial.arguments("particles=20", "executor.time_limit=3")
    )
    assert statuses(trial.results(), Status.TIMED_OUT) == [("mine", 20, 1)]
    cue.unlink()
    spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)


@pytest.mark.long
def test_a_run_that_hangs_in_compiled_code_times_out(launch, trial, reference):
    trial.cue(reference, 1, "freeze")
    limited = ("filters=[mine]", "particles=20", "runs=3", "exact=false", "bound=false")
    driver = launch(trial.arguments(*ON_RAY, *limited, "executor.time_limit=2"))
    assert driver.wait() == 0
    assert trial.results().status.values.ravel().tolist() == [0, Status.TIMED_OUT, 0]


def test_a_full_disk_stops_the_study_and_loses_nothing(spf, launch, trial, reference):
    spf(*trial.arguments("runs=4"))
    stored = (trial.out / "results.nc").read_bytes()

    def with_files_up_to(size):
        return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))}

    for size, has_shards in (4000, False), (len(stored) // 2, True):  # no shard fits; no results.nc
        driver = launch(trial.arguments(), **with_files_up_to(size))
        assert driver.wait() == 1
        assert "cannot write" in driver.output
        assert "To resume" in driver.output
        assert "Traceback" not in driver.output
        assert bool(trial.shards()) == has_shards
        assert (trial.out / "results.nc").read_bytes() == stored
        assert not list(trial.out.rglob("*.draft"))
    assert "Resuming: 120 of 120" in spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)


def test_a_programming_error_on_a_worker_shows_its_traceback(launch, trial, reference):
    trial.cue(reference, 2, "bug")
    driver = launch(trial.arguments(*ON_RAY))
    assert driver.wait() == 1
    assert 'saboteur.py", line' in driver.output
    assert "ZeroDivisionError" in driver.output
    assert "filter mine, run 2" in driver.output
    wait_until(lambda: not driver.family())
