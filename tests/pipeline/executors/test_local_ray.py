"""A run on a private Ray stays on this machine, and gives the bits of an inline one."""

import ipaddress
import os
from contextlib import suppress
from unittest import mock

import psutil
import pytest
from harness import FILES, assert_same_bits, wait_until

from pipeline.executors import open_executor

# Every Python process of the run notes where it is about to reach, and may reach only loopback.
SPY = """
import os, sys

def spy(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host not in (None, "localhost", "127.0.0.1", "::1"):
        with open(os.path.join(os.path.dirname(__file__), "outside"), "a") as log:
            print(event, host, sys.argv, file=log)
        raise OSError("not loopback")

sys.addaudithook(spy)
open(os.path.join(os.path.dirname(__file__), f"spied-{os.getpid()}"), "w").close()
"""


def is_loopback(end):
    address = ipaddress.ip_address(end.ip)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def test_a_local_run_stays_on_loopback_and_survives_a_killed_worker(
    spf, launch, trial, reference, tmp_path
):
    """It also needs no home folder, and leaves no process. Ray is slow to start, so all in one."""
    (tmp_path / "pipeline.py").write_text("1 / 0")  # the current folder shadows nothing
    read_by_a_worker = trial.cue(reference, 3, "carry on")
    spies = tmp_path / "spies"
    spies.mkdir()
    (spies / "sitecustomize.py").write_text(SPY)
    environment = {name: value for name, value in os.environ.items() if "RAY_" not in name}
    environment |= {"PYTHONPATH": os.pathsep.join([str(spies), str(FILES.parents[2])])}
    environment |= {"RAY_ADDRESS": "not an address"}  # it is ignored
    environment |= {"HOME": str(spies / "sitecustomize.py" / "home")}  # not even root can make it
    cue = trial.cue(reference, 6, "wait", step=2)
    driver = launch(trial.arguments("executor=local", "executor.workers=1"), env=environment)
    sockets = set()

    def note_sockets():  # these include those of Ray's compiled processes
        for process in driver.processes():
            with suppress(psutil.Error):
                sockets.update(process.net_connections("inet"))
        return driver.process.poll() is not None

    wait_until(lambda: note_sockets() or any(trial.cues.glob("waiting-*")))
    note_sockets()
    worker = psutil.Process(trial.waiting()[0])
    assert worker.environ()["RAY_AUTH_MODE"] == "token"
    worker.kill()
    cue.unlink()
    wait_until(note_sockets)

    assert driver.wait() == 0
    assert (spies / f"spied-{worker.pid}").exists()
    assert not (spies / "outside").exists(), (spies / "outside").read_text()
    assert sum(found.status == psutil.CONN_LISTEN for found in sockets) >= 3
    ends = [end for found in sockets for end in (found.laddr, found.raddr) if end]
    assert [end for end in ends if not is_loopback(end)] == []
    assert_same_bits(trial.results(), reference)
    wait_until(lambda: not driver.processes(), seconds=45)  # left alone, Ray's agents last a minute
    read_by_a_worker.write_text("edited")
    assert f"{read_by_a_worker} has changed" in spf(*trial.arguments(), status=2)


def test_the_jobs_of_a_sweep_share_one_executor(spf, trial):
    with mock.patch("pipeline.study.run.open_executor", wraps=open_executor) as opened:
        spf(*trial.arguments("-m", "seed=1,2", "runs=1", "filters=[mine]"))
    assert len(list(trial.out.glob("*/results.nc"))) == 2
    assert opened.call_count == 1


@pytest.mark.long
def test_the_jobs_of_a_sweep_share_one_ray(launch, trial, reference):
    sweep = ("-m", "filters.spf2.scouts=50,100", "executor=local", "executor.workers=1")
    trial.cue(reference, 0, "sign")
    assert launch(trial.arguments(*sweep)).wait() == 0
    workers = (trial.cues / "signed").read_text().split()
    assert workers == workers[:1] * 8  # two jobs at two particle counts, each with a warm-up
    assert "filters.spf2.scouts" in (trial.out / "summary.csv").read_text()
    trial.out /= "filters.spf2.scouts-100"
    assert trial.results().attrs["overrides"] == '{"filters.spf2.scouts": 100}'
    assert_same_bits(trial.results(), reference)
