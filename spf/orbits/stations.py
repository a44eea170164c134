"""The ground stations, and the kinds of thing that they measure."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import erfa

from spf.orbits.vectors import Vector
from spf.tables.columns import Table
from spf.tables.source import Source


class Kind(NamedTuple):
    """Its columns in the table of stations, and its residuals, are in `unit`."""

    name: str
    unit: str
    scale: float  # km, km/s or rad in a unit
    diffuse: float  # the standard deviation, in `unit`, of a bias of which nothing is known

    @property
    def is_angle(self) -> bool:
        return self.unit == "deg"

    def column(self, what: str) -> str:
        return f"{self.name}_{what}_{self.unit}".replace(" ", "_").replace("/", "_")


RANGE, RANGE_RATE = Kind("range", "m", 1e-3, 30_000.0), Kind("range rate", "m/s", 1e-3, 10.0)
AZIMUTH, ELEVATION, RIGHT_ASCENSION, DECLINATION = (
    Kind(name, "deg", math.pi / 180, 0.4)
    for name in ("azimuth", "elevation", "right ascension", "declination")
)
KINDS = RANGE, RANGE_RATE, AZIMUTH, ELEVATION, RIGHT_ASCENSION, DECLINATION

GREEN = 532.0  # nm
PLACE = {"latitude_deg": (-90, 90), "longitude_deg": (-360, 360), "height_m": (-500, 9000)}
LIMITS: dict[str, tuple[float, float]] = {**PLACE, "wavelength_nm": (300, 2200)}
LIMITS |= {kind.column(c): (1e-12, 1e9) for kind in KINDS for c in ("sigma", "bias_sigma")}
LIMITS |= {kind.column(c): (-1e9, 1e9) for kind in KINDS for c in ("bias", "bias_prior")}


@dataclass(frozen=True)
class Station:
    """`position` and the east, north and up `axes` are in the Earth's own axes."""

    name: str
    given: dict[str, float]
    position: Vector
    axes: tuple[Vector, Vector, Vector]

    @classmethod
    def of(cls, name: str, given: dict[str, float]) -> "Station":
        latitude, longitude, height = map(given.__getitem__, PLACE)
        latitude, longitude = math.radians(latitude), math.radians(longitude)
        position = Vector(*erfa.gd2gc(erfa.WGS84, longitude, latitude, height).tolist()) * 1e-3
        up = Vector(*erfa.s2c(longitude, latitude).tolist())
        east = Vector(-math.sin(longitude), math.cos(longitude), 0.0)
        return cls(name, given, position, (east, up.cross(east), up))

    def sigma(self, kind: Kind) -> float:
        return self.given[kind.column("sigma")]

    def bias(self, kind: Kind) -> float:
        """What it reads too high."""
        return self.given.get(kind.column("bias"), self.given.get(kind.column("bias_prior"), 0.0))

    def bias_sigma(self, kind: Kind) -> float:
        return self.given.get(kind.column("bias_sigma"), kind.diffuse)


def read_stations(path: Path) -> dict[str, Station]:
    """By `key`."""
    source = Source(path)
    table = Table.read(source, ["name", *PLACE], [name for name in LIMITS if name not in PLACE])
    for column in table.others:
        if re.search("bias|sigma|std|noise|wavelength", column.heading, re.IGNORECASE):
            raise source.error(
                f"{column.heading!r} is not a known column. They are like range_sigma_m, "
                "range_rate_bias_m_s, azimuth_bias_sigma_deg and wavelength_nm.",
                column.header_line,
            )
    for name, column in table.named.items():
        if column.unit and not name.endswith(f"_{column.unit}"):
            raise source.error(f"{name} cannot be in {column.unit}.", column.header_line)
    numbers = {name: table.numbers(name, name in PLACE).tolist() for name in LIMITS}
    stations: dict[str, Station] = {}
    for row, (line, name) in enumerate(zip(table.lines, table.named["name"].cells, strict=True)):
        if not name or key(name) in stations:
            raise source.error(f"each station needs a name of its own, not {name!r}.", line)
        given = {k: values[row] for k, values in numbers.items() if not math.isnan(values[row])}
        for heading, value in given.items():
            low, high = LIMITS[heading]
            if not low <= value <= high:
                raise source.error(f"{heading} is {value:g}, not from {low:g} to {high:g}.", line)
        stations[key(name)] = Station.of(name, given)
    return stations


def key(name: str) -> str:
    """A message's names ignore case, and the difference between blanks and underscores."""
    return " ".join(name.replace("_", " ").casefold().split())
