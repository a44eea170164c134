"""The table's file: its text, and messages that point into it."""

import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from spf.base.errors import InputError

MAX_MEGABYTES = 50
MOST_CELLS = 5_000_000
MOST_UNPACKED = 300  # MB
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]
PLAIN_CHARACTERS = {
    **str.maketrans("−–’\u00a0\u202f\u2009", "--'   ", "\ufeff\u200b\x1a"),
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},  # full-width ASCII
}


@dataclass(frozen=True)
class Source:
    path: Path
    _said: set[str] = field(default_factory=set, compare=False)

    NOT_TEXT = "this is not a text table. Save it as CSV or as .xlsx, or check table.encoding."
    TOO_LARGE = (
        f"a table may have up to {MAX_MEGABYTES} MB. Remove unused columns, or load it in a "
        "scenario file and pass it as Scenario(observations=...)."
    )

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(self.at([line] if line else [], cause))

    def note(self, text: str, lines: Sequence[int] = ()) -> None:
        """Tell the user of something that was skipped, rearranged or assumed."""
        if text not in self._said:
            self._said.add(text)
            print(self.at(lines, text), file=sys.stderr)

    def start(self) -> bytes:
        """The first few bytes, unless reading them would use them up, as of a pipe."""
        return self._bytes(8) if self.path.is_file() else b""

    def at(self, lines: Sequence[int], text: str) -> str:
        """The text, after the file's name and these lines."""
        if not lines:
            return f"{self.path}: {text}"
        listed = ", ".join(map(str, lines[:5]))
        more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
        return f"{self.path}, line{'s' * (len(lines) > 1)} {listed}{more}: {text}"

    def text(self, declared: Sequence[str] = ()) -> str:
        """The file, decoded in one of the `declared` encodings or else of the usual ones."""
        from charset_normalizer import from_bytes

        raw = self._bytes(MAX_MEGABYTES * 10**6 + 1)
        if len(raw) > MAX_MEGABYTES * 10**6:
            raise self.error(self.TOO_LARGE)
        found = from_bytes(raw, cp_isolation=list(declared or ENCODINGS), threshold=100)
        texts = (m for m in found if "\0" not in str(m) and ("\n" in str(m) or b"\n" not in raw))
        best = min(texts, key=lambda m: m.encoding != "utf_8", default=None)  # hardly ever chance
        if best is None or raw.startswith(WORKBOOK_SIGNATURES):
            raise self.error(self.NOT_TEXT)
        if not (declared or best.encoding.startswith("utf")):
            self.note(f"read as {best.encoding}. If not, save it as UTF-8 or give table.encoding.")
        return unicodedata.normalize("NFC", str(best)).translate(PLAIN_CHARACTERS)

    def check_size(self, cells: int, unpacked: int = 0) -> None:
        """Refuses a packed table that has too many cells, or bytes when unpacked."""
        if cells > MOST_CELLS or unpacked > MOST_UNPACKED * 10**6:
            raise self.error(
                f"such a table may have up to {MOST_CELLS:,} cells, and {MOST_UNPACKED} MB "
                "unpacked. Cut it down, or load it in a scenario file and pass it as "
                "Scenario(observations=...)."
            )

    def _bytes(self, most: int) -> bytes:
        try:
            with self.path.open("rb") as file:
                return file.read(most)
        except OSError as error:
            raise self.error(f"cannot read the file: {error.strerror}.") from None
