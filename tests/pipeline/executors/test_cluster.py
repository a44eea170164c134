"""A real Ray cluster of two nodes, on loopback."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile

import psutil
import pytest
from harness import FILES, SPF, TIMEOUT, assert_same_bits
from paths import ROOT

ENVIRONMENT = {name: value for name, value in os.environ.items() if "RAY_" not in name} | {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # loopback only
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),
}


@pytest.fixture(scope="module")
def cluster():
    """A function that takes "add" or "kill", with the head's `address` and Ray's `folder`."""
    with (
        tempfile.TemporaryDirectory(prefix="spf-") as scratch,
        subprocess.Popen(
            [sys.executable, FILES / "cluster.py"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=ENVIRONMENT | {"RAY_TMPDIR": scratch},
        ) as process,
    ):

        def ready():
            return next(line.split()[1] for line in process.stdout if line.startswith("ready"))

        def order(line):
            print(line, file=process.stdin, flush=True)
            ready()

        order.address, order.folder = ready(), scratch
        yield order
        process.communicate(timeout=TIMEOUT)


def on(address):
    return "executor=cluster", f"executor.address={address}"


def after(statement):
    """The `spf` command, in a process that first runs this statement."""
    return [*SPF[:-1], f"{statement}; {SPF[-1]}"]


@pytest.mark.long
def test_nodes_join_and_die_midway(cluster, launch, trial, reference):
    cues = [trial.cue(reference, run, "wait") for run in (4, 5)]
    driver = launch(
        trial.arguments(*on(cluster.address), "executor.runs_per_task=1"), env=ENVIRONMENT
    )
    (first,) = trial.waiting()
    shutil.rmtree(trial.code)  # the new node must get the user's code from the driver
    cluster("add")
    (second,) = set(trial.waiting(2)) - {first}
    assert psutil.Process(first).ppid() != psutil.Process(second).ppid()
    cluster("kill")
    for cue in cues:
        cue.unlink()
    assert driver.wait() == 0
    assert_same_bits(trial.results(), reference)


def test_a_node_that_joins_midway_gives_the_same_bits(cluster, launch, trial, reference):
    cues = [trial.cue(reference, run, "wait") for run in (0, 11)]
    environment = ENVIRONMENT | {"RAY_TMPDIR": cluster.folder}  # where `auto` looks
    driver = launch(trial.arguments(*on("auto"), "executor.runs_per_task=3"), env=environment)
    trial.waiting()
    shutil.rmtree(trial.code)  # the new node must get the user's code from the driver
    cluster("add")
    assert len({psutil.Process(pid).ppid() for pid in trial.waiting(2)}) == 2
    for cue in cues:
        cue.unlink()
    assert driver.wait() == 0
    assert_same_bits(trial.results(), reference)


def test_a_programming_error_on_a_worker_shows_its_traceback(cluster, launch, trial, reference):
    trial.cue(reference, 2, "bug")
    driver = launch(trial.arguments(*on(cluster.address)), env=ENVIRONMENT)
    assert driver.wait() == 1
    assert 'saboteur.py", line' in driver.output
    assert "ZeroDivisionError" in driver.output
    assert "filter mine, run 2" in driver.output


def test_another_version_of_the_project_is_named(cluster, launch, trial, tmp_path):
    installed = tmp_path / "site" / "scout_particle_filter-99.0.dist-info"
    installed.mkdir(parents=True)
    (installed / "METADATA").write_text("Name: scout-particle-filter\nVersion: 99.0\n")
    environment = ENVIRONMENT | {"PYTHONPATH": os.pathsep.join([str(installed.parent), str(ROOT)])}
    driver = launch(trial.arguments(*on(cluster.address)), env=environment)
    assert driver.wait() == 2
    assert "scout-particle-filter is 99.0 here, but" in driver.output
    assert "Traceback" not in driver.output


def test_an_answer_from_a_release_with_other_modules_is_not_taken_for_a_crash(
    cluster, launch, trial
):
    """The nodes answer with a class that this driver lacks, as another release's would."""
    command = after(
        "import pipeline.study.run, pipeline.executors.on_ray; del pipeline.executors.base.Done"
    )
    driver = launch(trial.arguments(*on(cluster.address)), command=command, env=ENVIRONMENT)
    assert driver.wait() == 2
    assert "install the same version" in driver.output
    assert "Gave up" not in driver.output


def test_another_version_of_ray_is_named(cluster, launch, trial):
    command = after("import ray; ray.__version__ = '2.0.0'")
    driver = launch(trial.arguments(*on(cluster.address)), command=command, env=ENVIRONMENT)
    assert driver.wait() == 2
    assert "Version mismatch" in driver.output
    assert "Traceback" not in driver.output


@pytest.mark.parametrize("listens", [False, True], ids=["closed", "silent"])
def test_an_address_without_a_cluster_is_named(launch, trial, listens):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        command = after("from pipeline.executors import on_ray; on_ray._CONNECT_SECONDS = 0.5")
        driver = launch(trial.arguments(*on(address)), command=command, env=ENVIRONMENT)
        assert driver.wait() == 2
    assert f"cannot join a Ray cluster at {address}" in driver.output
    assert "Traceback" not in driver.output
