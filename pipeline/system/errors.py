"""The three ways in which a command can fail, and the translation of other errors into them."""

import difflib
import shutil
import tempfile
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

USER_PREFIX = "_spf_user_"  # begins the name of the module that a user's file is loaded as


class UserError(Exception):
    """A mistake in what was asked for. The command prints one message and exits with status 2."""


class StudyError(Exception):
    """The study cannot go on for now, as when the disk is full.

    The command says how to resume, and exits with status 1.
    """


class WorkerError(Exception):
    """A programming error on a worker. Its message is the traceback, and the exit status is 1."""


def unknown(kind: str, name: object, known: Iterable[str], prefix: str = "") -> UserError:
    """The error for a name that is not among `known`. It suggests the nearest one that is."""
    by_lower_case = {choice.lower(): choice for choice in sorted(known)}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean '{prefix}{by_lower_case[nearest[0]]}'?" if nearest else ""
    choices = ", ".join(by_lower_case.values()) or "none"
    return UserError(f"unknown {kind} '{prefix}{name}'.{hint} Known: {choices}.")


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Turn the library's InputError into a UserError about `subject`, with the user's line.

    Any other exception is a programming error. It keeps its traceback, and gains a note that names
    the subject.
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
    """The free space on the disk that holds a folder, which need not exist yet."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    return shutil.disk_usage(existing).free


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turn a failure to write in `folder`, such as a full disk, into a StudyError."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        is_io_error = isinstance(error, OSError) or "NetCDF" in str(error)  # it raises RuntimeError
        if isinstance(error, BrokenPipeError) or not is_io_error:
            raise
        free = free_bytes(folder)
        raise StudyError(f"cannot write to {folder} ({free / 1e6:,.0f} MB free): {error}") from None


@contextmanager
def writing_to_scratch() -> Iterator[None]:
    """Turn a failure to write temporary files, which may be on another disk, into a StudyError."""
    try:
        folder = Path(tempfile.gettempdir())
    except OSError as error:
        raise StudyError(f"{error.strerror}: set TMPDIR to a folder that has room") from None
    with writing_to(folder):
        yield


@contextmanager
def as_user_errors() -> Iterator[None]:
    """Turn the library's InputError into a UserError, where its message names the subject."""
    from spf.base.errors import InputError

    try:
        yield
    except InputError as error:
        raise UserError(str(error)) from None


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Turn a UserError into the library's InputError, a ValueError, for callers in Python."""
    from spf.base.errors import InputError

    try:
        yield
    except UserError as error:
        raise InputError(str(error)) from None
