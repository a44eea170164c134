"""Temporary folders for files that must outlast the function that makes them."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def folder_until_exit() -> Path:
    """Make a folder that is deleted when this process ends, and never by a fork of it."""
    folder = tempfile.mkdtemp(prefix="spf-")
    atexit.register(_delete, folder, owner=os.getpid())
    return Path(folder)


def _delete(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
