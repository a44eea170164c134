"""A name by which the NetCDF library finds a file."""

import os
from pathlib import Path

from spf.base.scratch import folder_until_exit


def netcdf_path(path: Path) -> Path:
    """It takes a backslash for a slash, and needs UTF-8. Such a path gets a link in its place."""
    if os.name != "posix" or ("\\" not in (text := str(path.absolute())) and text.isprintable()):
        return path
    (link := folder_until_exit() / "link.nc").symlink_to(text)
    return link
