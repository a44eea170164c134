"""A file's text, and messages that point into it."""

import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from spf.base.errors import InputError

MAX_MEGABYTES = 50
MAX_CELLS = 5_000_000
MAX_UNPACKED = 300  # MB
# With "ascii" among them, the library takes plausible UTF-8 without trying the rest.
ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]
PLAIN_CHARACTERS = {
    **str.maketrans("−–’\u00a0\u202f\u2009", "--'   ", "\ufeff\u200b\x1a"),
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},  # full-width ASCII
}


@dataclass(frozen=True)
class Source:
    """A file that is being read. Its errors and notes begin with its name and the line."""

    path: Path
    _said: set[str] = field(default_factory=set, compare=False)

    NOT_TEXT = "this is not a text table. Save it as CSV or as .xlsx."
    TOO_LARGE = (
        f"a table may have up to {MAX_MEGABYTES} MB. Remove unused columns, or load it in a "
        "scenario file and pass it as Scenario(observations=...)."
    )

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(self.at([line] if line else [], cause))

    def note(self, text: str, lines: Sequence[int] = ()) -> None:
        """Tells the user, once, of something that was skipped, rearranged or assumed."""
        if text not in self._said:
            self._said.add(text)
            print(self.at(lines, text), file=sys.stderr)

    def signature(self) -> bytes:
        """The first few bytes, or none of a pipe, where reading would use them up."""
        return self._bytes(8) if self.path.is_file() else b""

    def at(self, lines: Sequence[int], text: str) -> str:
        """The text, after the file's name and these lines."""
        if not lines:
            return f"{self.path}: {text}"
        listed = ", ".join(map(str, lines[:5]))
        more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
        return f"{self.path}, {'lines' if len(lines) > 1 else 'line'} {listed}{more}: {text}"

    def text(self, encodings: Sequence[str] = (), takes_keys: bool = False) -> str:
        """The file, decoded in one of these encodings or else of the usual ones.

        Messages name the key `table.encoding` only if this file `takes_keys`.
        """
        from charset_normalizer import from_bytes

        raw = self._bytes(MAX_MEGABYTES * 10**6 + 1)
        if len(raw) > MAX_MEGABYTES * 10**6:
            raise self.error(self.TOO_LARGE)
        # A table has more symbols than prose, so no limit is set on how odd its text may look.
        found = from_bytes(raw, cp_isolation=list(encodings or ENCODINGS), threshold=100).best()
        advice = "give table.encoding" if takes_keys else "save it as UTF-8 with a byte order mark"
        if found is None or "\0" in str(found):
            raise self.error(f"{self.NOT_TEXT} If it is text, {advice}.")
        if not (encodings or found.bom or found.encoding in ("ascii", "utf_8")):
            self.note(f"read as {found.encoding}. If that is wrong, {advice}.")
        return unicodedata.normalize("NFC", str(found)).translate(PLAIN_CHARACTERS)

    def check_size(self, cells: int, unpacked: int = 0) -> None:
        """Refuses a packed table that has too many cells, or bytes when unpacked."""
        if cells > MAX_CELLS or unpacked > MAX_UNPACKED * 10**6:
            raise self.error(
                f"such a table may have up to {MAX_CELLS:,} cells, and {MAX_UNPACKED} MB "
                "unpacked. Cut it down, or load it in a scenario file and pass it as "
                "Scenario(observations=...)."
            )

    def _bytes(self, most: int) -> bytes:
        try:
            with self.path.open("rb") as file:
                return file.read(most)
        except OSError as error:
            raise self.error(f"cannot read the file: {error.strerror}.") from None
