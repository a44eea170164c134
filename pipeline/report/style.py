"""How each filter looks: one colour, marker and dash pattern in every figure."""

import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

# From the colour-blind-safe palettes of Okabe and Ito, and of Tol. No palette tells twenty lines
# apart, so a colour is shared only by filters that seldom meet, and never with its marker.
BLUE, SKY, GREEN, ORANGE, RED, PINK = (
    "#0072B2",
    "#56B4E9",
    "#009E73",
    "#E69F00",
    "#D55E00",
    "#CC79A7",
)
INDIGO, WINE, OLIVE, GREY, BLACK, TEAL = (
    "#332288",
    "#882255",
    "#999933",
    "#888888",
    "#000000",
    "#44AA99",
)
OWN_COLOURS = ("#AA3377", "#225522", "#663300", "#EE6677", "#6677DD", "#BBAA00")
OWN_MARKERS = ("X", "P", "*", "d", "^")


class Look(NamedTuple):
    """The fields are keywords of `Axes.plot`."""

    label: str
    color: str
    marker: str
    linestyle: str = "-"


BUILT_IN: dict[str, tuple[str, ...]] = {
    "spf1": (SKY, "s"),
    "spf2": (BLUE, "o"),
    "spf2_gpf": (INDIGO, "D"),
    "spf1_paper": (SKY, "x", "--"),
    "spf2_paper": (BLUE, "+", "--"),
    "spfx": (GREEN, "d"),
    "bpf": (RED, "v"),
    "apf": (ORANGE, "^"),
    "gpf": (PINK, "<"),
    "rpf": (WINE, "^", "--"),
    "lpf": (OLIVE, ">", "--"),
    "sis_ekf": (WINE, ">"),
    "sis_ukf": (OLIVE, "p"),
    "sis_gsf": (TEAL, "h"),
    "mcfpf": (INDIGO, "v", "--"),
    "ekf": (GREY, "s", "-."),
    "iekf": (BLACK, "P", "-."),
    "ukf": (ORANGE, "D", "-."),
    "gsf": (TEAL, "<", "-."),
    "ckf": (PINK, "D", "-."),
    "enkf": (OLIVE, "o", ":"),
    "etkf": (TEAL, "s", ":"),
    "engmf": (INDIGO, "h", ":"),
    "pfpf": (WINE, "p", "--"),
    "tpf": (PINK, "*", "--"),
    "sqmc": (RED, "^", "--"),
    "grid": (GREY, "X", "--"),
}


def looks_of(labels: Mapping[str, str]) -> dict[str, Look]:
    """A user's filter gets its look from its name; of two that clash, the later name moves on."""
    looks = {name: Look(labels.get(name, name), *look) for name, look in BUILT_IN.items()}
    for name in sorted(labels.keys() - BUILT_IN.keys()):
        first = zlib.crc32(name.encode())
        choices = [
            Look(labels[name], OWN_COLOURS[i % len(OWN_COLOURS)], OWN_MARKERS[i % len(OWN_MARKERS)])
            for i in range(first, first + len(OWN_COLOURS) * len(OWN_MARKERS))
        ]
        looks[name] = min(choices, key=lambda choice: _clashes(choice, looks.values()))
    return looks


def _clashes(choice: Look, taken: Iterable[Look]) -> tuple[int, int]:
    markers = [look.marker for look in taken if look.color == choice.color]
    return markers.count(choice.marker), len(markers)
