"""The ways a command can end early, and whose fault each one is."""

import difflib
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class UserError(Exception):
    """A mistake in what was asked for: one message, no traceback, exit status 2."""


class StudyError(Exception):
    """The study cannot go on: the message, and exit status 1."""


class DiskError(StudyError):
    """Results cannot be written. The study can be resumed once they can."""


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
        *_, (innermost, _) = traceback.walk_tb(error.__traceback__)
        package = innermost.f_globals.get("__name__", "").partition(".")[0]
        if isinstance(error, ValueError) and package == "spf":
            raise UserError(f"{subject}: {error}") from None
        error.add_note(f"This happened in {subject}.")
        raise
