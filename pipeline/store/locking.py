"""Keeps two processes from writing to one study's folder, or to one file of draws."""

import errno
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from pipeline.system.errors import UserError

NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP


def held(folder: Path) -> AbstractContextManager[None]:
    """Hold the lock on a folder, which is created if need be, or raise a UserError."""
    return locked(folder, folder / ".lock", folder / ".running")


@contextmanager
def locked(what: Path, lock_file: Path, marker: Path) -> Iterator[None]:
    """Keep other runs from writing to `what`.

    Where the file system has `flock`, the system releases the `lock_file` when its process ends.
    Elsewhere the presence of the `marker` is the lock, and a killed process may leave that behind.
    """
    lock: BaseFileLock
    try:
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        has_flock = _flock_error(lock_file, os.O_RDWR | os.O_CREAT) not in NO_FLOCK
        lock = FileLock(lock_file) if has_flock else SoftFileLock(marker)
        lock.acquire(timeout=0)
    except Timeout as error:
        message = f"another spf run is writing to {what}"
        if not has_flock:
            message += f", or was killed. If none is running, delete {error.lock_file}"
        raise UserError(message) from None
    except OSError as error:
        raise UserError(f"cannot write to {what}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def is_being_written(path: Path) -> bool:
    """Whether a program has this NetCDF file open for writing, in which case HDF5 has locked it."""
    with suppress(OSError):
        return _flock_error(path, os.O_RDONLY) in (errno.EAGAIN, errno.EACCES)
    return False


def _flock_error(path: Path, mode: int) -> int | None:
    """The errno of a failed attempt at a shared lock on a file, or None if it succeeds."""
    if os.name != "posix":
        return None
    import fcntl

    handle = os.open(path, mode, 0o666)
    try:
        fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno
    finally:
        os.close(handle)
    return None
