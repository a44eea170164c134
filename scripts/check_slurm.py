"""Runs scripts/slurm.sh under a real Slurm of two nodes, and holds it to a local run, bit for bit.

    sudo apt-get install slurmctld slurmd slurm-client munge iproute2
    sudo .venv/bin/python scripts/check_slurm.py

It needs Linux and root. Slurm lives in a network namespace with only loopback, with a /tmp and
processes that end with this script. It checks a sweep, a requeue and a lost node in a few minutes.
"""

import os
import re
import secrets
import subprocess
import sys
import time
from pathlib import Path

import psutil
import xarray as xr

SCRIPT = Path(__file__).resolve().with_name("slurm.sh")
NODES = {"one": "127.0.0.2", "two": "127.0.0.3"}
MEGABYTES = 3000
STUDY = ["scenario=range_angle", "filters=[spfx,bpf]", "exact=false", "report=false"]
STUDY += ["executor.runs_per_task=1"]
SWEEP, LONG = ["-m", "seed=1,2", "runs=20"], ["particles=30000", "runs=600"]
CONFIG = """
ClusterName=check
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SlurmdTimeout=20
ReturnToService=2
NodeName=one NodeHostname={host} NodeAddr={one} Port=17001 CPUs=1 RealMemory=4000
NodeName=two NodeHostname={host} NodeAddr={two} Port=17002 CPUs=1 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES State=UP
"""
# Every Python process of the job notes each address that it looks up or connects to.
WATCHER = """
import sys

def note(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        place = arguments[1] if event == "socket.connect" else arguments
        if isinstance(place, tuple):
            with open({log!r}, "a") as file:
                print(place[0], file=file)

sys.addaudithook(note)
"""


def run(*command):
    return subprocess.check_output(command, text=True, stderr=subprocess.STDOUT).strip()


def wait_until(condition, what, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(0.3)


def start_slurm(folder):
    """Returns each node's daemon."""
    run("ip", "link", "set", "lo", "up")
    run("ip", "address", "add", f"{NODES['one']}/8", "dev", "lo")  # or no IPv4 name resolves
    Path("state").mkdir()
    Path("key").touch(0o600)
    Path("key").write_bytes(secrets.token_bytes(64))
    host = os.uname().nodename.partition(".")[0]
    Path("slurm.conf").write_text(CONFIG.format(folder=folder, host=host, **NODES))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    names = {"socket": "munge", "key-file": "key", "pid-file": "munge.pid", "seed-file": "seed"}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    psutil.Popen(["munged", "-Ff", *(f"--{k}={folder / v}" for k, v in names.items())], **quiet)
    wait_until(Path("munge").exists, "munge has started", 20)
    psutil.Popen(["slurmctld", "-D"], **quiet)
    daemons = {name: psutil.Popen(["slurmd", "-D", "-N", name], **quiet) for name in NODES}
    wait_until(lambda: run("sinfo", "-h", "-o", "%D %t") == "2 idle", "the nodes are idle", 60)
    return daemons


class Job:
    def __init__(self, name, arguments):
        self.out, self.log = Path(name), Path(f"{name}.txt")
        flags = "--parsable", f"--mem={MEGABYTES}M", f"--output={self.log}"
        self.id = run("sbatch", *flags, SCRIPT, *STUDY, *arguments, f"out={name}")

    def fact(self, name):
        return re.search(rf"\b{name}=(\S+)", run("scontrol", "show", "job", self.id))[1]

    def wait_for_both_nodes(self):
        def is_at_work():
            return len(list(self.out.glob("partial/*.npz"))) > 20 and len(raylets()) == len(NODES)

        wait_until(is_at_work, "both nodes are at work")

    def check(self, reference):
        wait_until(lambda: not run("squeue", "-h"), "the job has ended")
        assert self.fact("JobState") == "COMPLETED", self.log.read_text()
        for path in (paths := list(Path(reference).rglob("results.nc"))):
            ours, theirs = map(xr.load_dataset, [self.out / path.relative_to(reference), path])
            assert set(ours.variables) == set(theirs.variables)
            for name in theirs.variables.keys() - {"seconds"}:
                a, b = ours[name].values, theirs[name].values
                assert (
                    a.tolist() == b.tolist() if a.dtype.kind in "OU" else a.tobytes() == b.tobytes()
                )
        assert paths
        print(f"{self.out}: the same bits as the local run", flush=True)


def processes(pattern):
    """Of this namespace, by their command lines."""
    every = psutil.process_iter(["cmdline"], ad_value=[])
    return [p for p in every if re.match(pattern, " ".join(p.info["cmdline"] or []))]


def raylets():
    return processes(r"\S*/raylet ")


def leftovers():
    return {*Path("/tmp").iterdir(), *Path(os.environ["TMPDIR"]).iterdir()}


def main(folder):
    os.chdir(folder)
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
    for name, arguments in ("local-sweep", SWEEP), ("local", LONG):
        run("spf", "run", *STUDY, *arguments, "executor=inline", f"out={name}")
    daemons = start_slurm(folder)
    (long_name := folder / ("scratch" * 15)).mkdir()
    Path("sitecustomize.py").write_text(WATCHER.format(log=str(folder / "addresses")))
    os.environ.update(TMPDIR=str(long_name), PYTHONPATH=str(folder))
    before = leftovers()

    (job := Job("sweep", SWEEP)).check("local-sweep")
    assert not re.search("CANCELLED|Killed|error|Traceback", text := job.log.read_text()), text

    (job := Job("requeued", LONG)).wait_for_both_nodes()
    for raylet in raylets():
        offer = re.search(r"static_resource_list=(\S+)", " ".join(raylet.cmdline()))[1].split(",")
        offer = dict(zip(offer[::2], map(float, offer[1::2]), strict=True))
        assert offer["CPU"] == 1 and offer["memory"] < MEGABYTES * 2**20, offer
    run("scontrol", "requeue", job.id)
    wait_until(lambda: job.fact("JobState") == "PENDING", "the job is queued again")
    run("scontrol", "update", f"JobId={job.id}", "StartTime=now")
    job.check("local")
    assert "Resuming" in job.log.read_text()
    assert leftovers() == before and not raylets(), leftovers() - before

    (job := Job("lost-node", LONG)).wait_for_both_nodes()
    (lost,) = NODES.keys() - {job.fact("BatchHost")}
    (step,) = processes(rf"slurmstepd: \[{job.id}\.\d")
    for process in [daemons[lost], step, *step.children(recursive=True)]:
        process.kill()
    job.check("local")

    asked = set(Path("addresses").read_text().split())
    assert all(re.match(r"127\.|localhost|::1|0\.0\.0\.0|None", address) for address in asked), (
        asked
    )
    print("Each node offered its allotment, left nothing behind, and asked no outside address.")


if __name__ == "__main__":
    if os.getpid() != 1:  # it is the first of its namespace, whose processes all end with it
        private = "--net", "--pid", "--fork", "--mount-proc", "--kill-child"
        os.execvp("unshare", ["unshare", *private, sys.executable, __file__])
    assert set(psutil.net_if_stats()) == {"lo"}, "this must not run where there is a network"
    assert not SCRIPT.is_relative_to("/tmp"), "/tmp is about to be hidden: move the checkout"
    run("mount", "-t", "tmpfs", "tmpfs", "/tmp")
    (scratch := Path("/tmp/check")).mkdir()
    try:
        main(scratch)
    except BaseException:
        for log in [*scratch.glob("*.log"), *scratch.glob("*.txt")]:
            print(f"\n{log.name}:\n{log.read_text()[-3000:]}")
        raise
