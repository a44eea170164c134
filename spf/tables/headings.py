"""Splits a column's heading into a name and a unit, as in "Bearing (deg)"."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from spf.base.labels import same_names

DEGREE = math.pi / 180
RADIANS_PER = {
    **dict.fromkeys(["rad", "rads", "radian", "radians"], 1.0),
    **dict.fromkeys(["deg", "degs", "degree", "degrees", "°", "º"], DEGREE),
    **dict.fromkeys(["degrees_north", "degrees_east", "degree_north", "degree_east"], DEGREE),
    "mrad": 1e-3,
    **dict.fromkeys(["urad", "μrad"], 1e-6),
    "arcmin": DEGREE / 60,
    "arcsec": DEGREE / 3600,
}
BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(?:in )?(.*?)\s*[)\]]")
TRAILING_ANGLE_UNIT = re.compile(rf"(.+?)(?:[\s_/]+|(?=°))({'|'.join(RADIANS_PER)})", re.I)


class Heading(NamedTuple):
    name: str
    unit: str = ""


def match(text: str, names: Sequence[str]) -> Heading | None:
    """The one of `names` that this heading stands for, with its unit, or None."""
    for written, unit in _interpretations(text):
        if len(found := same_names(written, set(names))) == 1:
            return Heading(found[0], unit)
    return None


def names_in(cells: Sequence[str], names: Sequence[str]) -> set[str]:
    """Those of `names` that have a heading among the cells."""
    return {heading.name for cell in cells if (heading := match(cell, names))}


def unit(text: str) -> str:
    return _interpretations(text)[-1].unit


def _interpretations(text: str) -> list[Heading]:
    """The whole text as a name, and then each way to split it into a name and a unit."""
    splits = (pattern.fullmatch(text[:200]) for pattern in (BRACKETED_UNIT, TRAILING_ANGLE_UNIT))
    return [Heading(text), *(Heading(*parts.groups()) for parts in splits if parts)]
