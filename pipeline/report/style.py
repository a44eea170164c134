"""How each filter looks: one colour, marker and dash pattern in every figure."""

import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from pipeline.config.presentation import packaged_presentation
from pipeline.config.schema import Settings

# For the user's own filters. No packaged filter has one of these colours.
OWN_COLOURS = ("#AA3377", "#225522", "#663300", "#EE6677", "#6677DD", "#BBAA00")
OWN_MARKERS = ("X", "P", "*", "d", "^")


class Look(NamedTuple):
    """A filter's line. The fields are keywords of `Axes.plot`."""

    label: str
    color: str
    marker: str
    linestyle: str = "-"


def looks_of(labels: Mapping[str, str], sections: Mapping[str, Settings]) -> dict[str, Look]:
    """The look of each filter, given its label and its section of the study's config.

    A user's filter gets its look from a hash of its name, so that it is the same in every study.
    If two would clash, the later name takes the next free one.
    """
    looks: dict[str, Look] = {}
    for name, label in sorted(labels.items()):
        if packaged := packaged_presentation(name, sections[name]):
            looks[name] = Look(label, packaged.colour, packaged.marker, packaged.dashes)
            continue
        first = zlib.crc32(name.encode())
        choices = [
            Look(label, OWN_COLOURS[i % len(OWN_COLOURS)], OWN_MARKERS[i % len(OWN_MARKERS)])
            for i in range(first, first + len(OWN_COLOURS) * len(OWN_MARKERS))
        ]
        looks[name] = min(choices, key=lambda choice: _clashes(choice, looks.values()))
    return looks


def _clashes(choice: Look, taken: Iterable[Look]) -> tuple[int, int]:
    """How many of `taken` share both its colour and its marker, and how many share its colour."""
    markers = [look.marker for look in taken if look.color == choice.color]
    return markers.count(choice.marker), len(markers)
