"""Keeps two drivers out of one folder."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from pipeline.system.errors import UserError

NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """The system lifts the lock when its process ends, if the file system has `flock`.

    If not, a file's presence is the lock, and a killed driver may leave it behind.
    """
    lock: BaseFileLock
    try:
        folder.mkdir(parents=True, exist_ok=True)
        is_lifted = _has_flock(folder / ".lock")
        lock = FileLock(folder / ".lock") if is_lifted else SoftFileLock(folder / ".running")
        lock.acquire(timeout=0)
    except Timeout as error:
        advice = f", or was killed. If none is running, delete {error.lock_file}" * (not is_lifted)
        raise UserError(f"another spf run is writing to {folder}{advice}") from None
    except OSError as error:
        raise UserError(f"cannot write to {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def is_being_written(path: Path) -> bool:
    """HDF5 takes a lock on a file that it opens for writing."""
    with suppress(OSError):
        return _refusal(path, os.O_RDONLY) in (errno.EAGAIN, errno.EACCES)
    return False


def _has_flock(path: Path) -> bool:
    return _refusal(path, os.O_RDWR | os.O_CREAT) not in NO_FLOCK


def _refusal(path: Path, mode: int) -> int | None:
    """Why a shared lock cannot be had on a file that can be opened."""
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
