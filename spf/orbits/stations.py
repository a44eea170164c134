"""The ground stations, and the types of measurement that they take."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import erfa

from spf.base.labels import name_key
from spf.orbits.vectors import Vector
from spf.tables.columns import Table
from spf.tables.source import Source


class Kind(NamedTuple):
    """A type of measurement, whose stated errors and residuals are in `unit`."""

    name: str
    unit: str
    scale: float  # km, km/s or rad in a unit
    diffuse: float  # the standard deviation, in `unit`, of a bias of which nothing is known

    @property
    def is_angle(self) -> bool:
        return self.unit == "deg"

    def column(self, what: str) -> str:
        """Its heading in the table of stations, such as range_sigma_m for "sigma"."""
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
    """A ground station, with the numbers `given` in its row of the table of stations.

    Its `position` in km, and its east, north and up `axes`, are in the Earth-fixed frame.
    """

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
        """The amount by which its measurements of this kind are too high."""
        return self.given.get(kind.column("bias"), self.given.get(kind.column("bias_prior"), 0.0))

    def bias_sigma(self, kind: Kind) -> float:
        return self.given.get(kind.column("bias_sigma"), kind.diffuse)


def read_stations(path: Path) -> dict[str, Station]:
    """Reads the table of stations, into a dict by the `name_key` of each one's name."""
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
        if not name or name_key(name) in stations:
            raise source.error(f"each station needs a name of its own, not {name!r}.", line)
        given = {k: values[row] for k, values in numbers.items() if not math.isnan(values[row])}
        for heading, value in given.items():
            low, high = LIMITS[heading]
            if not low <= value <= high:
                raise source.error(f"{heading} is {value:g}, not from {low:g} to {high:g}.", line)
        stations[name_key(name)] = Station.of(name, given)
    return stations
