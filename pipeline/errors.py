"""The ways a command can end early, and whose fault each one is."""

import difflib
import linecache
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
    try:
        yield
    except Exception as error:
        frames = [
            (frame.f_globals.get("__name__", ""), Path(frame.f_code.co_filename), line)
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        module, file, line = frames[-1]
        deliberate = "raise" in linecache.getline(str(file), line)
        if isinstance(error, ValueError) and module.startswith("spf.") and deliberate:
            own = [
                f" ({f.name}, line {n})" for name, f, n in frames if name.startswith(USER_PREFIX)
            ]
            raise UserError(f"{subject}{own[-1] if own else ''}: {error}") from None
        error.add_note(f"This happened in {subject}.")
        raise
