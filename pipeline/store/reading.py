"""Finds stored studies, and opens their results."""

from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.store.folder import Folder, check_format, unreadable_error
from pipeline.system.errors import UserError, writing_to_scratch
from spf.base.netcdf_path import netcdf_path
from spf.base.scratch import folder_until_exit

if TYPE_CHECKING:
    import xarray


def folder_of(path: Path) -> Path:
    """The folder that a user means, who may name a file in it."""
    return path.parent if path.is_file() else path


def open_results(folder: Path) -> "xarray.Dataset":
    """Open a study's results lazily. In an unfinished study, the missing runs are `PENDING`."""
    import xarray

    study = Folder(Path(folder))
    path = study.results
    if study.is_unfinished:
        with writing_to_scratch():
            path = folder_until_exit() / path.name
            study.gather(study.layout(), path)
    elif not path.is_file():
        raise UserError(f"there is no results.nc in {folder}")
    try:
        results = xarray.open_dataset(netcdf_path(path), engine="netcdf4", cache=False)
    except (OSError, ValueError) as error:
        raise unreadable_error(path, error) from None
    check_format(results.attrs.get("format_version"), path)
    return results


def study_folders(path: Path) -> list[Path]:
    """The study at `path`, or the jobs of the sweep there."""

    def holds_study(folder: Folder) -> bool:
        return folder.results.is_file() or folder.manifest.is_file()

    if holds_study(Folder(path)):
        return [path]
    jobs = [job for job in sorted(path.glob("*/")) if holds_study(Folder(job))]
    if not jobs:
        raise UserError(f"there is no study in {path}")
    return jobs
