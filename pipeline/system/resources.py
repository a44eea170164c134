"""The cores and memory that this process may use, which Slurm or a container may limit."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

MEGABYTE = 2**20
CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def cores() -> int:
    """The number of usable cores. Slurm need not bind a job to them, so its variable counts too."""
    counts = [os.cpu_count() or 1, _slurm("CPUS_ON_NODE")]
    if hasattr(os, "sched_getaffinity"):
        counts.append(len(os.sched_getaffinity(0)))
    return min(filter(None, counts))


def memory() -> int:
    """The usable memory in bytes: the least of the machine's, Slurm's and the container's."""
    sizes = [psutil.virtual_memory().total, MEGABYTE * _slurm("MEM_PER_NODE")]
    sizes.append(MEGABYTE * _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(filter(None, sizes))


def _slurm(name: str) -> int:
    """The value of the variable SLURM_<name>, or 0, which means no limit, if it is not set."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0
