"""The versions of the packages that results depend on."""

from importlib import metadata

PROJECT = "scout-particle-filter"
# These decide the numbers, so every worker and every resumed run must have the same versions.
NUMERICAL = (PROJECT, "numpy", "scipy", "daceypy", "heyoka")
RECORDED = (*NUMERICAL, "llvmlite", "ray", "xarray", "netcdf4", "hydra-core", "matplotlib")


def versions(packages: tuple[str, ...] = NUMERICAL) -> dict[str, str]:
    found = {}
    for package in packages:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "absent"
    return found
