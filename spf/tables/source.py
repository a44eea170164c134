"""The table's file: its text, and messages that point into it."""

import codecs
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from spf.errors import InputError

MAX_MEGABYTES = 50
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
BYTE_ORDER_MARKS = {  # UTF-32 first, as its mark starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WINDOWS_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
PLAIN_CHARACTERS = {
    **str.maketrans("−–’\u00a0\u202f\u2009", "--'   ", "\ufeff\u200b\x1a"),
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},  # full-width ASCII
}


@dataclass(frozen=True)
class Source:
    path: Path
    doubts: list[str] = field(default_factory=list, compare=False)
    _said: set[str] = field(default_factory=set, compare=False)

    NOT_TEXT = "this is not a text table. Save it as CSV, or as .xlsx."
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

    def doubt(self, text: str, lines: Sequence[int] = ()) -> None:
        """A note of what may be misread, which a report should repeat."""
        if text not in self._said:
            self.doubts.append(Source(Path(self.path.name)).at(lines, text))
        self.note(text, lines)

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

    def text(self, names: Sequence[str]) -> str:
        """The decoded file. Of several possible encodings, the one that best spells `names`."""
        raw = self._bytes(MAX_MEGABYTES * 10**6 + 1)
        if len(raw) > MAX_MEGABYTES * 10**6:
            raise self.error(self.TOO_LARGE)
        clues = [name.casefold() for name in (*names, "°")]
        best, most = None, -1
        for encoding in _possible_encodings(raw):
            with suppress(UnicodeDecodeError):
                text = raw.decode(encoding)
                folded = text.casefold()
                found = sum(clue in folded for clue in clues)
                if found > most:
                    best, most = text, found
                if encoding == "utf-8":  # other encodings are hardly ever valid UTF-8
                    break
        if best is None or "\0" in best or raw.startswith(WORKBOOK_SIGNATURES):
            raise self.error(self.NOT_TEXT)
        return best.translate(PLAIN_CHARACTERS)

    def _bytes(self, most: int) -> bytes:
        try:
            with self.path.open("rb") as file:
                return file.read(most)
        except OSError as error:
            raise self.error(f"cannot read the file: {error.strerror}.") from None


def _possible_encodings(raw: bytes) -> list[str]:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    top = raw[:1000]
    if top.count(0) > len(top) / 10:  # UTF-16 with no mark: ASCII's high bytes are zero
        return ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    return ["utf-8", *(f"cp{page}" for page in WINDOWS_CODE_PAGES)]
