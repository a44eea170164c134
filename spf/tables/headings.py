"""Match a column's heading to one of the model's names, and read its unit."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

RADIANS_PER = {
    **dict.fromkeys(["rad", "rads", "radian", "radians"], 1.0),
    **dict.fromkeys(["deg", "degs", "degree", "degrees", "°", "º"], math.pi / 180),
    **dict.fromkeys(
        ["degrees_north", "degrees_east", "degree_north", "degree_east"], math.pi / 180
    ),
    "mrad": 1e-3,
    **dict.fromkeys(["urad", "μrad"], 1e-6),
    "arcmin": math.pi / 180 / 60,
    "arcsec": math.pi / 180 / 3600,
}
BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(?:in )?(.*?)\s*[)\]]")
TRAILING_ANGLE_UNIT = re.compile(rf"(.+?)(?:[\s_/]+|(?=°))({'|'.join(RADIANS_PER)})", re.I)


class Heading(NamedTuple):
    name: str
    unit: str = ""


def match(text: str, names: Sequence[str]) -> Heading | None:
    """The name that `text` stands for, whatever its case and spacing, or None."""
    for written, unit in _readings(text):
        if written in names:
            return Heading(written, unit)
        similar = [name for name in names if _fold(name) == _fold(written)]
        if len(similar) == 1:  # where the model has both v and V, the spelling must be exact
            return Heading(similar[0], unit)
    return None


def names_in(cells: Sequence[str], names: Sequence[str]) -> set[str]:
    return {heading.name for cell in cells if (heading := match(cell, names))}


def unit(text: str) -> str:
    return _readings(text)[-1].unit


def _readings(text: str) -> list[Heading]:
    """Whole, and then as a name and a unit."""
    splits = (pattern.fullmatch(text[:200]) for pattern in (BRACKETED_UNIT, TRAILING_ANGLE_UNIT))
    return [Heading(text), *(Heading(*parts.groups()) for parts in splits if parts)]


def _fold(text: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", text).casefold())
