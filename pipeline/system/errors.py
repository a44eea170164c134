"""The ways a command can end early, and whose fault each one is."""

import difflib
import shutil
import tempfile
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

USER_PREFIX = "_spf_user_"  # of the module that a user's file becomes


class UserError(Exception):
    """A mistake in what was asked for: one message, no traceback, exit status 2."""


class StudyError(Exception):
    """The study cannot go on for now, as when the disk is full: how to resume, and status 1."""


class WorkerError(Exception):
    """A programming error on a worker: its traceback as the message, and exit status 1."""


def unknown(kind: str, name: object, known: Iterable[str], prefix: str = "") -> UserError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_lower_case = {choice.lower(): choice for choice in sorted(known)}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean '{prefix}{by_lower_case[nearest[0]]}'?" if nearest else ""
    choices = ", ".join(by_lower_case.values()) or "none"
    return UserError(f"unknown {kind} '{prefix}{name}'.{hint} Known: {choices}.")


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Turn the library's complaints about its input into a UserError about `subject`.

    Any other exception is a programming error, and keeps its traceback.
    """
    from spf.base.errors import InputError  # late, so that `spf --help` need not import NumPy

    try:
        yield
    except InputError as error:
        places = [
            f" ({Path(frame.f_code.co_filename).name}, line {line})"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").startswith(USER_PREFIX)
        ]
        raise UserError(f"{subject}{''.join(places[-1:])}: {error}") from None
    except Exception as error:
        error.add_note(f"This happened in {subject}.")
        raise


def free_bytes(folder: Path) -> int:
    """On the disk where it is, or would be."""
    return shutil.disk_usage(
        next(p for p in (folder, *folder.absolute().parents) if p.exists())
    ).free


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """A full disk is no programming error. netCDF4 raises a RuntimeError for one."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, BrokenPipeError) or not (
            isinstance(error, OSError) or "NetCDF" in str(error)
        ):
            raise
        free = free_bytes(folder)
        raise StudyError(f"cannot write to {folder} ({free / 1e6:,.0f} MB free): {error}") from None


@contextmanager
def writing_to_scratch() -> Iterator[None]:
    """The same for the folder of temporary files, which may be on another disk than `out`."""
    try:
        folder = Path(tempfile.gettempdir())
    except OSError as error:
        raise StudyError(f"{error.strerror}: set TMPDIR to a folder that has room") from None
    with writing_to(folder):
        yield


@contextmanager
def as_user_errors() -> Iterator[None]:
    """For complaints of the library's that name their subject themselves."""
    from spf.base.errors import InputError

    try:
        yield
    except InputError as error:
        raise UserError(str(error)) from None


@contextmanager
def as_input_errors() -> Iterator[None]:
    """For callers in Python, to whom a mistake is a ValueError as it is in the library."""
    from spf.base.errors import InputError

    try:
        yield
    except UserError as error:
        raise InputError(str(error)) from None
