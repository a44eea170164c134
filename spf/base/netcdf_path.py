"""A name by which the NetCDF library finds a file."""

import os
from pathlib import Path

from spf.base.scratch import folder_until_exit


def netcdf_path(path: Path) -> Path:
    """The path, or a symbolic link to it if NetCDF would trip on a backslash or on its encoding."""
    text = str(path.absolute())
    if os.name != "posix" or ("\\" not in text and text.isprintable()):
        return path
    link = folder_until_exit() / "link.nc"
    link.symlink_to(text)
    return link
