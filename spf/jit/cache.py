"""Keeps machine code and tables on disk. If anything goes wrong, they are simply made again.

There are no locks. A file is renamed into place whole, and is used only if its checksum holds.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

CHECKSUM_BYTES = 32
SUFFIX = ".spf-kernel"


def cached(name: str, make: Callable[[], bytes]) -> bytes:
    """Return the bytes stored under `name`, or else those of `make()`, which are then stored."""
    with suppress(OSError, RuntimeError):
        stored = (_folder() / (name + SUFFIX)).read_bytes()
        checksum, code = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
        if checksum == _checksum(name, code):
            return code
    code = make()
    with suppress(OSError, RuntimeError):
        _store(_folder() / (name + SUFFIX), _checksum(name, code) + code)
    return code


def _folder() -> Path:
    """Return the cache's folder. Its files are run, so it is refused if anyone can write to it."""
    given = os.environ.get("SPF_CACHE")
    folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spf")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o002):
        raise PermissionError(folder)
    return folder


def _store(path: Path, content: bytes) -> None:
    handle, draft = tempfile.mkstemp(dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
