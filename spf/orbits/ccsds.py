"""What all CCSDS messages share: the two forms, keyword-value text and XML, and their numbers."""

import math
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple
from xml.parsers import expat

from spf.tables.source import Source

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
FRAMES = {"EME2000": "EME2000"} | dict.fromkeys(["GCRF", "ICRF", "ICRF2", "ICRF3"], "GCRF")

Entry = tuple[int, str, str]  # a line, a keyword, and its text


class Tag(NamedTuple):
    """The start or the end of an XML element. Only the end has the element's `text`."""

    line: int
    name: str
    units: str | None
    text: str | None


def number(source: Source, line: int, text: str) -> float:
    if NUMBER.fullmatch(text) and math.isfinite(value := float(text.lower().replace("d", "e"))):
        return value
    raise source.error(f"{text[:40]!r} is not a finite number.", line)


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


def key_values(source: Source, text: str, markers: Collection[str] = ()) -> Iterator[Entry]:
    """The entries of a message in text. The `markers` are the keywords that have no value."""
    for place, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        keyword, equals, value = (part.strip() for part in line.partition("="))
        if (keyword := keyword.upper()).startswith("COMMENT") or not line.strip():
            continue
        if not equals and keyword not in markers:
            raise source.error("this is neither KEYWORD = value nor a COMMENT.", place)
        yield place, keyword, value


def xml_tags(source: Source, text: str) -> list[Tag]:
    """The tags of a message in XML, in order, and without their namespaces."""
    parser, skipped = expat.ParserCreate(), text[: text.index("<")].count("\n")
    tags: list[Tag] = []
    characters: list[str] = []
    open_units: list[str | None] = []

    def here() -> int:
        return parser.CurrentLineNumber + skipped

    def refuse_a_doctype(*_: Any) -> None:
        raise source.error("a DOCTYPE is not read, and no entity is expanded. Remove it.", here())

    def start(name: str, attributes: dict[str, str]) -> None:
        characters.clear()
        open_units.append(attributes.get("units"))
        tags.append(Tag(here(), name.rpartition(":")[2], open_units[-1], None))

    def end(name: str) -> None:
        content = "".join(characters).strip()
        characters.clear()
        tags.append(Tag(here(), name.rpartition(":")[2], open_units.pop(), content))

    parser.StartDoctypeDeclHandler = refuse_a_doctype
    parser.CharacterDataHandler = characters.append
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        cause = f"the XML is broken: {expat.ErrorString(error.code)}."
        raise source.error(cause, error.lineno + skipped) from None
    return tags
