"""How each filter looks: one label, colour, marker and dash pattern in every figure."""

import zlib
from collections.abc import Iterable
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


BUILT_IN = {
    "spf1": Look("SPF-1", SKY, "s"),
    "spf2": Look("SPF-2", BLUE, "o"),
    "spf2_gpf": Look("SPF-2/GPF", INDIGO, "D"),
    "spf1_paper": Look("SPF-1 as published", SKY, "x", "--"),
    "spf2_paper": Look("SPF-2 as published", BLUE, "+", "--"),
    "spfx": Look("SPF-X", GREEN, "d"),
    "bpf": Look("BPF", RED, "v"),
    "apf": Look("APF", ORANGE, "^"),
    "gpf": Look("GPF", PINK, "<"),
    "rpf": Look("RPF", WINE, "^", "--"),
    "lpf": Look("LPF", OLIVE, ">", "--"),
    "sis_ekf": Look("SIS-EKF", WINE, ">"),
    "sis_ukf": Look("SIS-UKF", OLIVE, "p"),
    "sis_gsf": Look("SIS-GSF", TEAL, "h"),
    "mcfpf": Look("MCFPF", INDIGO, "v", "--"),
    "ekf": Look("EKF", GREY, "s", "-."),
    "iekf": Look("IEKF", BLACK, "P", "-."),
    "ukf": Look("UKF", ORANGE, "D", "-."),
    "gsf": Look("GSF", TEAL, "<", "-."),
    "grid": Look("Grid", GREY, "X", "--"),
}


def looks_of(names: Iterable[str]) -> dict[str, Look]:
    """A user's filter gets its look from its name; of two that clash, the later name moves on."""
    looks = dict(BUILT_IN)
    for name in sorted(set(names) - set(BUILT_IN)):
        first = zlib.crc32(name.encode())
        choices = [
            Look(name, OWN_COLOURS[i % len(OWN_COLOURS)], OWN_MARKERS[i % len(OWN_MARKERS)])
            for i in range(first, first + len(OWN_COLOURS) * len(OWN_MARKERS))
        ]
        looks[name] = min(choices, key=lambda choice: _clashes(choice, looks.values()))
    return looks


def _clashes(choice: Look, taken: Iterable[Look]) -> tuple[int, int]:
    markers = [look.marker for look in taken if look.color == choice.color]
    return markers.count(choice.marker), len(markers)
