"""No fault loses finished work, changes a number or leaves a process behind."""

import errno
import io
import os
import pickle
import resource
import shlex
import signal
import subprocess
import sys

import pytest
from harness import FILES, assert_same_bits, snapshot, wait_until

from pipeline.config.compose import Composer
from pipeline.executors.on_ray import node_resources
from pipeline.store.schema import Cell, Status
from pipeline.study.study import Study
from pipeline.system.versions import identity
from pipeline.work.task import Task

ON_RAY = ("executor=local", "executor.workers=2")


def statuses(results, status):
    """The (filter, particles, run) labels that have this status."""
    series = results.status.to_series()
    return series.index[series == status].tolist()


@pytest.mark.parametrize(
    "sent", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.long), signal.SIGKILL]
)
def test_a_stopped_driver_is_resumed(spf, launch, trial, reference, sent):
    cue = trial.cue(reference, 10, "wait")
    driver = launch(trial.arguments(*ON_RAY, "executor.runs_per_task=2"))
    trial.waiting()
    wait_until(lambda: len(trial.shards()) >= 6)  # the bound, and all tasks but the waiting one
    assert len(driver.processes()) > 3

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
    wait_until(lambda: not driver.processes(), seconds=45)  # left alone, Ray's agents last a minute

    cue.unlink()
    assert "Resuming: 50 of 60" in spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)


def test_sigterm_stops_a_study_and_says_how_to_resume(spf, trial, reference):
    cue = trial.cue(reference, 10, "terminate")
    arguments = trial.arguments("executor.runs_per_task=5")
    printed = spf(*arguments, status=128 + signal.SIGTERM)
    assert shlex.split(printed.partition("To resume:")[2]) == ["spf", *arguments]
    cue.unlink()
    assert "Resuming: 50 of 60" in spf(*arguments)
    assert_same_bits(trial.results(), reference)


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


@pytest.mark.long
def test_a_segmentation_fault_is_no_time_out(launch, trial, reference):
    """Though its task has waited in the queue, and worked, for longer than the limit."""
    trial.cue(reference, 0, "hang")
    trial.cue(reference, 1, "segfault")
    limited = ("filters=[mine]", "particles=20", "runs=2", "executor.time_limit=4")
    assert launch(trial.arguments(*ON_RAY, *limited, "executor.workers=1")).wait() == 0
    assert trial.results().status.values.ravel().tolist() == [Status.TIMED_OUT, Status.CRASHED]
    assert "Segmentation fault" in trial.results().reason.values.ravel()[1]


@pytest.mark.parametrize(("order", "status"), [("segfault", "CRASHED"), ("freeze", "TIMED_OUT")])
def test_a_last_try_tells_how_its_worker_ended(trial, reference, order, status):
    trial.cue(reference, 0, order)
    (job,) = Composer().jobs(trial.arguments(*ON_RAY, "executor.time_limit=1")[1:])
    task = Task(range(1), (Cell("mine", 20),), is_last_try=True)
    packed = Study.of(job).packed_runner
    script = "import pickle, sys; from pipeline.executors.worker import work\n"
    script += "print(work(*pickle.load(sys.stdin.buffer)).status.name)"
    given = pickle.dumps((packed, identity(), task))
    assert subprocess.check_output([sys.executable, "-c", script], input=given).split() == [
        status.encode()
    ]


@pytest.mark.parametrize("full", ["summary.tex", "report.html", "rmse.pdf"])
def test_a_disk_that_fills_during_the_report(spf, tmp_path, monkeypatch, short_page, full):
    def open_full(path, mode="r", *rest, open=io.open, **options):
        is_full = "w" in mode and str(path).endswith(full)
        return open("/dev/full" if is_full else path, mode, *rest, **options)

    study = "run", f"scenario.path={FILES / 'walk.py'}", "filters=[ekf]", "runs=2", "out=o"
    study += "executor=inline", "exact=false", "bound=false"
    spf(*study)
    before = snapshot(tmp_path / "o")
    monkeypatch.setattr("io.open", open_full)
    monkeypatch.setattr("builtins.open", open_full)
    printed = spf(*study, status=1)
    assert "No space left" in printed and "To resume" in printed
    assert snapshot(tmp_path / "o") == before


def test_a_ray_that_is_slow_to_start(launch, trial):
    impatient = os.environ | {"RAY_gcs_server_port_wait_time_s": "0"}
    driver = launch(trial.arguments(*ON_RAY), env=impatient)
    assert driver.wait() == 1
    assert "Ray did not start" in driver.output and "executor=inline" in driver.output
    assert "Traceback" not in driver.output
    wait_until(lambda: not driver.processes())


def test_results_that_another_program_is_writing_are_not_called_damaged(spf, trial):
    spf(*trial.arguments("runs=2"))
    holding = "import netCDF4, sys; file = netCDF4.Dataset(sys.argv[1], 'a'); print(); input()"
    command = [sys.executable, "-uc", holding, trial.out / "results.nc"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        printed = spf(*trial.arguments("runs=3"), status=2)
        holder.communicate(b"\n")
    assert "open for writing" in printed and "damaged" not in printed
    assert "Resuming: 10 of 15" in spf(*trial.arguments("runs=3"))


@pytest.mark.parametrize("refusal", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_stale_lock_says_how_to_clear_it(spf, trial, monkeypatch, refusal):
    def flock(*_):
        raise OSError(refusal, os.strerror(refusal))

    monkeypatch.setattr("fcntl.flock", flock)
    spf(*trial.arguments("runs=1"))
    (stale := trial.out / ".running").write_text("1\nanother-node\n")
    assert f"delete {stale}" in spf(*trial.arguments("runs=2"), status=2)
    stale.unlink()
    assert "Resuming" in spf(*trial.arguments("runs=2"))


def test_a_node_offers_only_what_it_was_given(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {3})
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "900")
    offered = node_resources()
    assert offered["num_cpus"] == 1
    assert offered["memory"] + offered["object_store_memory"] == 900 * 2**20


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
        assert not [*trial.out.rglob("*.draft"), *trial.out.glob(".spf-*")]
    assert "Resuming: 60 of 60" in spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)
