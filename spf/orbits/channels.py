"""What a segment's metadata say of its records: who measured what, how, and what to correct."""

from collections.abc import Sequence
from typing import NamedTuple

from spf.orbits import stations
from spf.orbits.ccsds import FRAMES
from spf.orbits.constants import EARTH_HILL_RADIUS
from spf.orbits.signals import SignalPath
from spf.orbits.stations import RANGE, RANGE_RATE, Kind
from spf.orbits.tdm import Segment

DIFFERENCING_INTERVAL = 0.02  # s, over which a range is differenced for its instantaneous rate
MAX_COUNT_INTERVAL = 120.0  # s, of integrated Doppler
ANGLES = {
    "AZEL": {"ANGLE_1": stations.AZIMUTH, "ANGLE_2": stations.ELEVATION},
    "RADEC": {"ANGLE_1": stations.RIGHT_ASCENSION, "ANGLE_2": stations.DECLINATION},
}
LIMITS = {  # of a value, and its unit
    "RANGE": (0, 2 * EARTH_HILL_RADIUS, "km"),
    "DOPPLER": (-25, 25, "km/s"),
    "ANGLE_1": (-180, 360, "degrees"),
    "ANGLE_2": (-90, 90, "degrees"),
    "PRESSURE": (250, 1200, "hPa"),
    "TEMPERATURE": (170, 340, "K"),
    "RHUMIDITY": (0, 105, "%"),
}


class Channel(NamedTuple):
    """One component of the sensor: one kind of measurement, made by one station in one way."""

    station: str  # its key
    kind: Kind
    path: SignalPath
    interval: tuple[float, float] = (0.0, 0.0)  # of a range rate, about its time tag
    frame: str = ""  # of right ascension and declination
    aberration: str = ""  # "annual" or "diurnal", if an angle is not corrected for that


class UnusableRecord(Exception):
    """A record cannot be used. The message says why, in words that follow the record's keyword."""


def participants(segment: Segment, keyword: str) -> list[str]:
    """The numbers of the participants, in the order that the signal passes them."""
    if segment.word("MODE", "SEQUENTIAL") != "SEQUENTIAL":
        raise UnusableRecord(
            f"has {quoted_entry(segment, 'MODE')}, and only SEQUENTIAL is modelled"
        )
    if "PATH" not in segment.metadata and not keyword.startswith("ANGLE"):
        raise UnusableRecord("has no PATH")
    path = segment.word("PATH", "2,1").replace(" ", "").split(",")
    if len(path) not in (2, 3) or path[2:] not in ([], path[:1]):
        raise UnusableRecord(
            f"has {quoted_entry(segment, 'PATH')}: relays and third parties are not modelled"
        )
    return path


def crossings(path: list[str]) -> list[tuple[str, str]]:
    """Each transmission and reception along the path, with its participant's number."""
    return [*(("TRANSMIT", n) for n in path[:-1]), *(("RECEIVE", n) for n in path[1:])]


def channel_of(segment: Segment, keyword: str, station: str, direction: str) -> Channel:
    tag = choice(segment, "TIMETAG_REF", ["RECEIVE", "TRANSMIT"], "RECEIVE")
    path = SignalPath(direction, tag == "RECEIVE")
    if keyword == "RANGE":
        return Channel(station, RANGE, path)
    if keyword == "DOPPLER_INSTANTANEOUS":
        return Channel(
            station, RANGE_RATE, path, (-DIFFERENCING_INTERVAL / 2, DIFFERENCING_INTERVAL / 2)
        )
    if keyword == "DOPPLER_INTEGRATED":
        if (
            not 0
            < (length := segment.metadata.get("INTEGRATION_INTERVAL", 0))
            <= MAX_COUNT_INTERVAL
        ):
            quoted = quoted_entry(segment, "INTEGRATION_INTERVAL")
            raise UnusableRecord(f"has {quoted}, and needs one of up to {MAX_COUNT_INTERVAL:g} s")
        references = ["START", "MIDDLE", "END"]
        reference = choice(segment, "INTEGRATION_REF", references)
        middle = (1 - references.index(reference)) * length / 2
        half = max(length, DIFFERENCING_INTERVAL) / 2
        return Channel(station, RANGE_RATE, path, (middle - half, middle + half))
    if direction == "up":  # an angle is always of the signal that arrives
        path = SignalPath("down", True)
    if (kind := choice(segment, "ANGLE_TYPE", list(ANGLES))) == "AZEL":
        return Channel(station, ANGLES[kind][keyword], path)
    frame = FRAMES[choice(segment, "REFERENCE_FRAME", list(FRAMES))]
    return Channel(station, ANGLES[kind][keyword], path, frame=frame)


def range_modulus(segment: Segment, km: float) -> float:
    """The range modulus in km, or 0 if there is none that a round trip to an orbit could reach."""
    if (modulus := segment.metadata.get("RANGE_MODULUS", 0.0) * km) < 0:
        raise UnusableRecord(f"has {quoted_entry(segment, 'RANGE_MODULUS')}, which is negative")
    return modulus if modulus <= LIMITS["RANGE"][1] else 0.0


def pending_correction(segment: Segment, what: str) -> float:
    """The correction that is still to be added to this type of record."""
    keyword = f"CORRECTION_{what}"
    return segment.metadata[keyword] if is_pending(segment, keyword) else 0.0


def is_pending(segment: Segment, correction: str) -> bool:
    """Whether the segment names this correction, and has not applied it."""
    is_named = bool(segment.metadata.get(correction))
    return is_named and choice(segment, "CORRECTIONS_APPLIED", ["YES", "NO"]) == "NO"


def choice(segment: Segment, keyword: str, choices: Sequence[str], default: str = "") -> str:
    if (word := segment.word(keyword, default)) not in choices:
        raise UnusableRecord(
            f"has {quoted_entry(segment, keyword)}, and needs {' or '.join(choices)}"
        )
    return word


def within_limits(value: float, what: str) -> float:
    low, high, unit = LIMITS[what]
    if not low <= value <= high:
        raise UnusableRecord(f"is not from {low:,.0f} to {high:,.0f} {unit}: check its units")
    return value


def quoted_entry(segment: Segment, keyword: str) -> str:
    if keyword not in segment.metadata:
        return f"no {keyword}"
    return f"{keyword} = {segment.metadata[keyword]} (line {segment.lines[keyword]})"
