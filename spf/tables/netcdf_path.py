"""A name by which the NetCDF library finds a file."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def netcdf_path(path: Path) -> Path:
    """It takes a backslash for a slash, and needs UTF-8. Such a path gets a link in its place."""
    if os.name != "posix" or ("\\" not in (text := str(path.absolute())) and text.isprintable()):
        return path
    folder = tempfile.mkdtemp(prefix="spf-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (link := Path(folder) / "link.nc").symlink_to(text)
    return link
