"""Runs one study on every node of a Slurm job. scripts/slurm.sh starts it on the first.

That process is both Ray's head and the study's driver. It starts this module again on each other
node, with `--join`, and those stay until their standard input is closed.
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress

from pipeline.cli import main
from pipeline.executors import on_ray, ray_internals
from pipeline.executors.reaper import scratch_folder
from pipeline.system.errors import StudyError

JOIN = "--join"
SHUTDOWN_SECONDS = 30


def run_head(arguments: list[str]) -> int:
    """Start Ray on all the job's nodes, run `spf run` on it, and return the exit status."""
    os.environ.update(on_ray.RAY_ENVIRONMENT)
    import ray

    # srun passes the token on, so only this job's processes can use its Ray.
    with scratch_folder() as folder, ray_internals.own_token():
        address = ray_internals.start_private(folder, host=_host(), **on_ray.node_resources())
        others = _start_other_nodes(address)
        try:
            return main(["run", *arguments, "executor=cluster"])
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it is shutting down already
            if others:
                with suppress(subprocess.TimeoutExpired):
                    others.communicate(timeout=SHUTDOWN_SECONDS)
            ray.shutdown()


def _start_other_nodes(address: str) -> subprocess.Popen | None:
    if (count := int(os.environ["SLURM_JOB_NUM_NODES"]) - 1) < 1:
        return None
    where = f"--nodes={count}", f"--ntasks={count}", f"--exclude={os.environ['SLURMD_NODENAME']}"
    how = ["--ntasks-per-node=1", "--no-kill", "--kill-on-bad-exit=0", "--wait=0"]
    if cores := os.environ.get("SLURM_CPUS_PER_TASK"):  # which srun does not inherit
        how.append(f"--cpus-per-task={cores}")
    command = sys.executable, "-P", "-m", "pipeline.executors.slurm", JOIN, address
    return subprocess.Popen(["srun", *where, *how, *command], stdin=subprocess.PIPE)


def run_node(address: str) -> int:
    """Join the head until standard input closes. Ray's log is shown only if it ends early."""
    flags = [
        f"--{name.replace('_', '-')}={value}" for name, value in on_ray.node_resources().items()
    ]
    flags += [f"--address={address}", f"--node-ip-address={_host()}", "--block"]
    input_closed = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    input_closed.start()
    with scratch_folder() as folder, tempfile.TemporaryFile("w+", dir=folder) as log:
        start = sys.executable, "-P", "-m", "ray.scripts.scripts", "start", f"--temp-dir={folder}"
        node = subprocess.Popen([*start, *flags], stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        while input_closed.is_alive():
            if node.poll() is not None:
                log.seek(0)
                print(f"Ray has ended on {socket.gethostname()}:\n{log.read()}", file=sys.stderr)
                return 1
            input_closed.join(1)
        node.terminate()
        with suppress(subprocess.TimeoutExpired):
            node.wait(SHUTDOWN_SECONDS / 3)
    return 0


def _host() -> str:
    """The address by which Slurm knows this node. Ray would look for a route to the internet."""
    name = os.environ["SLURMD_NODENAME"]
    with suppress(OSError, subprocess.SubprocessError, IndexError):
        facts = subprocess.check_output(["scontrol", "show", "node", name], text=True, timeout=30)
        name = facts.split("NodeAddr=")[1].split()[0]
    return socket.gethostbyname(name)


if __name__ == "__main__":
    try:
        sys.exit(run_node(sys.argv[2]) if sys.argv[1:2] == [JOIN] else run_head(sys.argv[1:]))
    except StudyError as error:
        sys.exit(f"spf: {error}")
