"""The share of this machine that is ours to use, which under a scheduler is not the whole."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

MEGABYTE = 2**20
CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def cores() -> int:
    """Slurm may leave a job unbound, and then only its variables tell."""
    counts = [os.cpu_count() or 1, _slurm("CPUS_ON_NODE")]
    if hasattr(os, "sched_getaffinity"):
        counts.append(len(os.sched_getaffinity(0)))
    return min(filter(None, counts))


def memory() -> int:
    """In bytes."""
    sizes = [psutil.virtual_memory().total, MEGABYTE * _slurm("MEM_PER_NODE")]
    sizes.append(MEGABYTE * _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(filter(None, sizes))


def _slurm(name: str) -> int:
    """0 if it is not set, as Slurm itself writes for no limit."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0
