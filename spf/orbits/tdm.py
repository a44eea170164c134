"""Reads a Tracking Data Message (CCSDS 503.0-B), in its text or its XML form."""

import difflib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from spf.orbits.ccsds import Entry, is_xml, key_values, number, xml_tags
from spf.orbits.times import DAY, SYSTEMS, Stamp
from spf.tables.source import MAX_MEGABYTES, Source

if TYPE_CHECKING:
    import pandas

MAX_RECORDS = 500_000
NUMERIC = re.compile(
    r"CORRECTION_\w+|\w+_DELAY_\d|INTEGRATION_INTERVAL|RANGE_MODULUS|FREQ_OFFSET|DOPPLER_COUNT_[BS]\w+"
)
# A misspelling of one of these would silently change what the numbers mean.
SPELLCHECKED = [
    *"RANGE_UNITS RANGE_MODULUS TIMETAG_REF INTEGRATION_INTERVAL INTEGRATION_REF".split(),  # noqa: SIM905
    *(f"CORRECTION_{of}" for of in ("RANGE", "DOPPLER", "ANGLE_1", "ANGLE_2")),
    *(f"{end}_DELAY_{n}" for end in ("TRANSMIT", "RECEIVE") for n in range(1, 6)),
]
FOLLOWS = {"META_START": "DATA_STOP", "META_STOP": "META_START"}
FOLLOWS |= {"DATA_START": "META_STOP", "DATA_STOP": "DATA_START"}
HEADER = "CCSDS_TDM_VERS", "CREATION_DATE", "ORIGINATOR", "MESSAGE_ID"
XML_SECTIONS = {"metadata": "META", "data": "DATA"}
XML_UNITS = {"ANGLE_1": "deg", "ANGLE_2": "deg", "RHUMIDITY": "%"}


class MessageSource(Source):
    NOT_TEXT = "this is not a Tracking Data Message, in text or in XML."
    TOO_LARGE = f"a Tracking Data Message may have up to {MAX_MEGABYTES} MB. Split it by date."


class Record(NamedTuple):
    """One line of a data section."""

    line: int
    keyword: str
    stamp: Stamp
    instant: int | None  # if the time system is one that is known
    value: float


@dataclass
class Segment:
    """One metadata section, and the records of the data section that follows it."""

    source: Source
    line: int
    metadata: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)  # of each keyword in the metadata
    records: list[Record] = field(default_factory=list)

    def word(self, keyword: str, default: str = "") -> str:
        """A keyword's value in capitals."""
        return self.metadata.get(keyword, default).upper()

    def add_metadata(self, line: int, keyword: str, text: str) -> None:
        if keyword in self.metadata:
            raise self.source.error(f"{keyword} is on line {self.lines[keyword]} already.", line)
        meant = difflib.get_close_matches(keyword, SPELLCHECKED, n=1, cutoff=0.88)
        if meant and keyword not in SPELLCHECKED:
            raise self.source.error(f"{keyword} is no keyword. Is it {meant[0]}?", line)
        if text:
            is_number = NUMERIC.fullmatch(keyword)
            self.metadata[keyword] = number(self.source, line, text) if is_number else text
            self.lines[keyword] = line

    def add_record(self, line: int, keyword: str, time: str, value: str) -> None:
        if not (system := self.word("TIME_SYSTEM")):
            raise self.source.error("this segment has no TIME_SYSTEM.", self.line)
        try:
            stamp = Stamp.parse(time)
            instant = stamp.instant(system) if system in SYSTEMS else None
        except ValueError as error:
            raise self.source.error(f"the time {time[:40]!r} {error}.", line) from None
        self.records.append(Record(line, keyword, stamp, instant, number(self.source, line, value)))


def read_tdm(path: str | os.PathLike) -> "pandas.DataFrame":
    """Read a CCSDS Tracking Data Message, in text or XML, as a DataFrame with a row a record.

    The columns are `segment` (from 1), `time`, `keyword` and `value` as they are written, `line`,
    `tai`, and the segment's metadata by keyword. `time` cannot show a leap second, and stands still
    during it. `tai` is exact, and is empty unless the TIME_SYSTEM is UTC, TAI, TT or GPS.
    """
    import pandas

    segments = read_segments(Path(path).expanduser())
    rows = [
        (count, stamp.day * DAY + min(stamp.nanoseconds, DAY - 1), keyword, value, line, instant)
        for count, segment in enumerate(segments, 1)
        for line, keyword, stamp, instant, value in segment.records
    ]
    kinds = {"segment": int, "time": "M8[ns]", "keyword": str, "value": float, "line": int}
    table = pandas.DataFrame(rows, columns=[*kinds, "tai"], dtype=object)
    metadata = pandas.DataFrame([each.metadata for each in segments], range(1, len(segments) + 1))
    return table.astype(kinds | {"tai": "M8[ns]"}).join(metadata, "segment")


def read_segments(path: Path) -> list[Segment]:
    source = MessageSource(path.expanduser())
    text = source.text()
    entries = _xml(source, text) if is_xml(text) else key_values(source, text, FOLLOWS)
    return _segments(source, entries)


def _segments(source: Source, entries: Iterable[Entry]) -> list[Segment]:
    segments: list[Segment] = []
    marker, line, records, is_tdm = "DATA_STOP", 0, 0, False
    for line, keyword, text in entries:
        is_tdm = is_tdm or keyword == "CCSDS_TDM_VERS"
        if not is_tdm:
            raise source.error("a Tracking Data Message begins with CCSDS_TDM_VERS.", line)
        if keyword in FOLLOWS:
            if FOLLOWS[keyword] != marker:
                raise source.error(f"{keyword} must follow {FOLLOWS[keyword]}.", line)
            marker = keyword
            if marker == "META_START":
                segments.append(Segment(source, line))
        elif marker == "META_START":
            segments[-1].add_metadata(line, keyword, text)
        elif marker == "DATA_START":
            if len(parts := text.split()) != 2:
                raise source.error(f"{keyword[:40]} needs a time and one value.", line)
            records += 1
            if records > MAX_RECORDS:
                raise source.error(f"a message may have up to {MAX_RECORDS:,} records.", line)
            segments[-1].add_record(line, keyword, *parts)
        elif segments and keyword not in HEADER:  # of a further message
            raise source.error(f"{keyword[:40]} is outside the metadata and the data.", line)
    if marker != "DATA_STOP" or not segments:
        raise source.error("the message ends before its DATA_STOP. Was it cut short?", line)
    return segments


def _xml(source: Source, text: str) -> Iterator[Entry]:
    """The entries of a message in XML, as its text form would have them."""
    observed: list[Entry] = []
    for line, name, units, content in xml_tags(source, text):
        if content is None:
            if name == "tdm":
                yield line, "CCSDS_TDM_VERS", ""
            elif name in XML_SECTIONS:
                yield line, f"{XML_SECTIONS[name]}_START", ""
            elif units and units != XML_UNITS.get(name, units):
                raise source.error(f"{name} must be in {XML_UNITS[name]}, not {units}.", line)
            continue
        if name.isupper() and name != "COMMENT":
            observed.append((line, name, content))
        elif name in ("header", "metadata"):
            yield from observed
            observed.clear()
        elif name == "observation":
            time = " ".join(value for _, keyword, value in observed if keyword == "EPOCH")
            yield from ((n, k, f"{time} {value}") for n, k, value in observed if k != "EPOCH")
            observed.clear()
        if name in XML_SECTIONS:
            if observed:
                raise source.error(f"{observed[0][1]} is outside an observation.", observed[0][0])
            yield line, f"{XML_SECTIONS[name]}_STOP", ""
