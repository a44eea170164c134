"""Temporary folders for files that must outlast the function that makes them."""

import atexit
import shutil
import tempfile
from pathlib import Path


def folder_until_exit() -> Path:
    folder = tempfile.mkdtemp(prefix="spf-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
