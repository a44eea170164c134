"""The versions of the packages that results depend on."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

PROJECT = "scout-particle-filter"
# These decide the numbers, so every worker and every resumed run must have the same versions.
NUMERICAL = (PROJECT, "numpy", "scipy", "daceypy", "heyoka")
RECORDED = (
    *NUMERICAL,
    "llvmlite",
    "optuna",
    "ray",
    "xarray",
    "netcdf4",
    "hydra-core",
    "matplotlib",
)


def versions(packages: tuple[str, ...] = NUMERICAL) -> dict[str, str]:
    """The installed version of each package, or "absent"."""
    found = {}
    for package in packages:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "absent"
    return found


@cache
def source_digest() -> str:
    """A hash of all our source that computes results, which may change under one version number."""
    root, hasher = Path(__file__).parents[2], hashlib.sha256()
    ours = "work", "recording", "extensions", "metrics/crps.py", "store/schema.py"
    for folder in "spf", *(f"pipeline/{each}" for each in ours):
        place = root / folder
        for path in sorted([*place.rglob("*.py"), *place.rglob("*.txt")] or [place]):
            hasher.update(path.read_bytes().replace(b"\r\n", b"\n") + b"\0")
    return hasher.hexdigest()[:16]


def identity() -> dict[str, str]:
    """The versions and the source that every node of a cluster must have in common."""
    return versions() | {f"the source of {PROJECT}": source_digest()}
