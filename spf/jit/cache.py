"""Machine code and tables on disk. It only saves time: whatever goes wrong, they are made afresh.

There are no locks. A file is renamed into place whole, and is believed only if its checksum holds.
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
    with suppress(OSError, RuntimeError):
        stored = (_folder() / (name + SUFFIX)).read_bytes()
        if stored[:CHECKSUM_BYTES] == _checksum(name, code := stored[CHECKSUM_BYTES:]):
            return code
    code = make()
    with suppress(OSError, RuntimeError):
        _store(_folder() / (name + SUFFIX), _checksum(name, code) + code)
    return code


def _folder() -> Path:
    """Raises if there is none that only its owner can write to, as its files are run."""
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
