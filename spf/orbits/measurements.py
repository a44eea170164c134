"""What a message's records measure. Whatever cannot be used is named, with its lines."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from spf.base.errors import InputError
from spf.orbits import stations
from spf.orbits.constants import EARTH_REACH, LIGHT_SPEED
from spf.orbits.signals import Link
from spf.orbits.stations import RANGE, RANGE_RATE, Kind, Station, key
from spf.orbits.tdm import Record, Segment
from spf.orbits.times import SECOND, SYSTEMS
from spf.tables.source import Source

INSTANT = 0.02  # s, over which a range is differenced for its instantaneous rate
LONGEST_COUNT = 120.0  # s, of integrated Doppler
ANGLES = {
    "AZEL": {"ANGLE_1": stations.AZIMUTH, "ANGLE_2": stations.ELEVATION},
    "RADEC": {"ANGLE_1": stations.RIGHT_ASCENSION, "ANGLE_2": stations.DECLINATION},
}
FRAMES = {"EME2000": "EME2000"} | dict.fromkeys(["GCRF", "ICRF", "ICRF2", "ICRF3"], "GCRF")
TRACKING = {"RANGE": "RANGE", "ANGLE_1": "ANGLE_1", "ANGLE_2": "ANGLE_2"}  # to its correction
TRACKING |= dict.fromkeys(["DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED"], "DOPPLER")
RANGE_UNITS = {"KM": 1.0, "S": LIGHT_SPEED}  # in km
LIMITS = {  # of a value, and its unit
    "RANGE": (0, 2 * EARTH_REACH, "km"),
    "DOPPLER": (-25, 25, "km/s"),
    "ANGLE_1": (-180, 360, "degrees"),
    "ANGLE_2": (-90, 90, "degrees"),
    "PRESSURE": (250, 1200, "hPa"),
    "TEMPERATURE": (170, 340, "K"),
    "RHUMIDITY": (0, 105, "%"),
}
WEATHER = "PRESSURE", "TEMPERATURE", "RHUMIDITY"
MOST_CAUSES = 12  # in one error


class Channel(NamedTuple):
    """One component of the sensor."""

    station: str  # its key
    kind: Kind
    link: Link
    interval: tuple[float, float] = (0.0, 0.0)  # of a range rate, about its time tag
    frame: str = ""  # of right ascension and declination
    aberration: str = ""  # "annual" or "diurnal", if an angle is not corrected for that


class Reading(NamedTuple):
    instant: int
    channel: Channel
    value: float  # in km, km/s or rad. `ambiguities` says what is still open about it
    delay: float  # km that the equipment adds to each leg
    modulus: float  # km, of a range, or 0
    form: str  # the keyword, and the units that a range was written in
    source: Source
    line: int


class Unusable(Exception):
    """Why, in words that follow a record's keyword."""


@dataclass
class Readings:
    """Of all the segments that are added. `weather` is by station and keyword."""

    stations: dict[str, Station]
    satellite: str | None
    aberration: str | None  # of right ascension and declination, where a segment does not say
    has_values: bool  # or the records only say who measures what, and when
    taken: list[Reading] = field(default_factory=list)
    weather: dict[tuple[str, str], dict[int, float]] = field(default_factory=dict)
    satellites: dict[str, str] = field(default_factory=dict)
    unusable: dict[tuple[Source, str], list[int]] = field(default_factory=lambda: defaultdict(list))
    remarks: dict[tuple[Source, str], list[int]] = field(default_factory=lambda: defaultdict(list))
    _seen: set[tuple[int, Channel, float]] = field(default_factory=set)

    def add(self, segment: Segment) -> None:
        for record in segment.records:
            try:
                if record.keyword not in (*TRACKING, *WEATHER):
                    self._remark(segment, record.line, f"{record.keyword} is not used.")
                elif record.instant is None:
                    raise Unusable(f"has {_said(segment, 'TIME_SYSTEM')}, not {', '.join(SYSTEMS)}")
                elif record.keyword in WEATHER:
                    self._add_weather(segment, record, record.instant)
                else:
                    self._add_reading(segment, record, record.instant)
            except Unusable as cause:
                self.unusable[segment.source, f"{record.keyword} {cause}."].append(record.line)

    def check(self, skip_unusable: bool, warn: Callable[[str], None]) -> None:
        causes, remarks = (
            [source.at(lines, text) for (source, text), lines in found.items()]
            for found in (self.unusable, self.remarks)
        )
        if not self.taken:
            named = "" if self.satellite is None else f" of {self.satellite}"
            raise InputError(_listed(f"there is no usable tracking{named}.", causes + remarks))
        if causes and not skip_unusable:
            advice = "some records cannot be used. Mend them, or set skip_unusable to go without."
            raise InputError(_listed(advice, causes))
        if len(self.satellites) > 1:
            names = " and ".join(self.satellites.values())
            raise InputError(f"the tracking is of {names}: choose one with `satellite`")
        for text in [*(f"{cause} It is left out." for cause in causes), *remarks]:
            warn(text)

    def _add_weather(self, segment: Segment, record: Record, instant: int) -> None:
        names = [name for k, name in segment.metadata.items() if k.startswith("PARTICIPANT_")]
        if len(known := set(map(key, names)) & self.stations.keys()) != 1:
            raise Unusable(f"is of {' or '.join(names) or 'nobody'}, and not of one known station")
        series = self.weather.setdefault((known.pop(), record.keyword.lower()), {})
        series[instant] = _within_limits(record.value, record.keyword)

    def _add_reading(self, segment: Segment, record: Record, instant: int) -> None:
        what, path = TRACKING[record.keyword], _path(segment, record.keyword)
        station, satellite, way = self._ends(segment, path)
        if self.satellite is not None and key(satellite) != key(self.satellite):
            self._remark(segment, record.line, f"{satellite} is another satellite, and left out.")
            return
        channel = _channel(segment, record.keyword, station, way)
        value, form = record.value + _correction(segment, what), record.keyword
        delay = modulus = 0.0
        if channel.kind.is_angle:
            channel = channel._replace(aberration=self._aberration(segment, channel))
        if channel.kind is RANGE:
            units = _choice(segment, "RANGE_UNITS", list(RANGE_UNITS), "KM")
            value, form = value * RANGE_UNITS[units], f"{form} {units}"
            modulus = _modulus(segment, RANGE_UNITS[units])
            delays = [segment.metadata.get(f"{end}_DELAY_{n}", 0.0) for end, n in _crossings(path)]
            delay = LIGHT_SPEED * sum(delays) / (len(path) - 1)
            shift = -delays[-1] if channel.link.is_tagged_at_reception else delays[0]
            instant += round(shift * SECOND)  # from the electronics to the antenna
        if self.has_values:
            _within_limits(value, what)
        value *= math.pi / 180 if channel.kind.is_angle else 1
        if (instant, channel, value) in self._seen:
            self._remark(segment, record.line, "a record that is repeated counts once.")
            return
        if "TIMETAG_REF" not in segment.metadata:
            self._remark(segment, segment.line, "with no TIMETAG_REF, times are of reception.")
        if segment.word("DATA_QUALITY") == "DEGRADED":
            self._remark(segment, segment.line, "data that are marked DEGRADED are used.")
        self._seen.add((instant, channel, value))
        self.satellites.setdefault(key(satellite), satellite)
        self.taken.append(
            Reading(instant, channel, value, delay, modulus, form, segment.source, record.line)
        )

    def _aberration(self, segment: Segment, channel: Channel) -> str:
        """The aberration that is still in an angle.

        The stars share the satellite's diurnal aberration, so an angle that was solved against
        them has the annual one alone.
        """
        annual, diurnal = (f"CORRECTION_ABERRATION_{of}" for of in ("YEARLY", "DIURNAL"))
        is_annual = _is_pending(segment, annual)
        if channel.frame and not segment.metadata.get(annual):
            if self.aberration is None and self.has_values:
                raise segment.source.error(
                    f"these RADEC angles have no {annual}, and the annual aberration is up to "
                    "20.5″. Set aberration to 'uncorrected' if they are as solved against a star "
                    "catalogue, or to 'corrected' if they are the true direction.",
                    segment.line,
                )
            is_annual = self.aberration == "uncorrected"
        return "annual" if is_annual else "diurnal" if _is_pending(segment, diurnal) else ""

    def _ends(self, segment: Segment, path: list[str]) -> tuple[str, str, str]:
        """The station's key, the satellite's name, and the way that the signal goes."""
        if missing := [n for n in path if f"PARTICIPANT_{n}" not in segment.metadata]:
            raise Unusable(f"has {_said(segment, 'PATH')}, but no PARTICIPANT_{missing[0][:9]}")
        first, second = (segment.metadata[f"PARTICIPANT_{n}"] for n in path[:2])
        is_known = [key(name) in self.stations for name in (first, second)]
        if is_known == [True, False]:
            return key(first), second, "up" if len(path) == 2 else "both"
        if is_known == [False, True] and len(path) == 2:
            return key(second), first, "down"
        if any(is_known):
            raise Unusable(f"is from {first} to {second}, not from a station to a satellite")
        names = first if len(path) == 3 else f"{first} or {second}"
        raise Unusable(f"is from an unknown station: the table of stations has no {names}")

    def _remark(self, segment: Segment, line: int, text: str) -> None:
        if (lines := self.remarks[segment.source, text])[-1:] != [line]:
            lines.append(line)


def _path(segment: Segment, keyword: str) -> list[str]:
    """The participants' numbers."""
    if segment.word("MODE", "SEQUENTIAL") != "SEQUENTIAL":
        raise Unusable(f"has {_said(segment, 'MODE')}, and only SEQUENTIAL is modelled")
    if "PATH" not in segment.metadata and not keyword.startswith("ANGLE"):
        raise Unusable("has no PATH")
    path = segment.word("PATH", "2,1").replace(" ", "").split(",")
    if len(path) not in (2, 3) or path[2:] not in ([], path[:1]):
        raise Unusable(f"has {_said(segment, 'PATH')}: relays and third parties are not modelled")
    return path


def _crossings(path: list[str]) -> list[tuple[str, str]]:
    return [*(("TRANSMIT", n) for n in path[:-1]), *(("RECEIVE", n) for n in path[1:])]


def _channel(segment: Segment, keyword: str, station: str, way: str) -> Channel:
    link = Link(
        way, _choice(segment, "TIMETAG_REF", ["RECEIVE", "TRANSMIT"], "RECEIVE") == "RECEIVE"
    )
    if keyword == "RANGE":
        return Channel(station, RANGE, link)
    if keyword == "DOPPLER_INSTANTANEOUS":
        return Channel(station, RANGE_RATE, link, (-INSTANT / 2, INSTANT / 2))
    if keyword == "DOPPLER_INTEGRATED":
        if not 0 < (length := segment.metadata.get("INTEGRATION_INTERVAL", 0)) <= LONGEST_COUNT:
            said = _said(segment, "INTEGRATION_INTERVAL")
            raise Unusable(f"has {said}, and needs one of up to {LONGEST_COUNT:g} s")
        places = ["START", "MIDDLE", "END"]
        middle = (1 - places.index(_choice(segment, "INTEGRATION_REF", places))) * length / 2
        half = max(length, INSTANT) / 2
        return Channel(station, RANGE_RATE, link, (middle - half, middle + half))
    link = Link("down", True) if way == "up" else link  # an angle is always of what arrives
    if (kind := _choice(segment, "ANGLE_TYPE", list(ANGLES))) == "AZEL":
        return Channel(station, ANGLES[kind][keyword], link)
    frame = FRAMES[_choice(segment, "REFERENCE_FRAME", list(FRAMES))]
    return Channel(station, ANGLES[kind][keyword], link, frame=frame)


def _modulus(segment: Segment, km: float) -> float:
    """In km, or 0 if there is none that a round trip to an orbit of the Earth could reach."""
    if (modulus := segment.metadata.get("RANGE_MODULUS", 0.0) * km) < 0:
        raise Unusable(f"has {_said(segment, 'RANGE_MODULUS')}, which is negative")
    return modulus if modulus <= LIMITS["RANGE"][1] else 0.0


def _correction(segment: Segment, what: str) -> float:
    """What is still to be added."""
    keyword = f"CORRECTION_{what}"
    return segment.metadata[keyword] if _is_pending(segment, keyword) else 0.0


def _is_pending(segment: Segment, correction: str) -> bool:
    """Whether the segment names this correction, and has not applied it."""
    is_named = bool(segment.metadata.get(correction))
    return is_named and _choice(segment, "CORRECTIONS_APPLIED", ["YES", "NO"]) == "NO"


def _choice(segment: Segment, keyword: str, choices: Sequence[str], default: str = "") -> str:
    if (word := segment.word(keyword, default)) not in choices:
        raise Unusable(f"has {_said(segment, keyword)}, and needs {' or '.join(choices)}")
    return word


def _within_limits(value: float, what: str) -> float:
    low, high, unit = LIMITS[what]
    if not low <= value <= high:
        raise Unusable(f"is not from {low:,.0f} to {high:,.0f} {unit}: check its units")
    return value


def _said(segment: Segment, keyword: str) -> str:
    if keyword not in segment.metadata:
        return f"no {keyword}"
    return f"{keyword} = {segment.metadata[keyword]} (line {segment.lines[keyword]})"


def _listed(opening: str, items: list[str]) -> str:
    more = [f"and {len(items) - MOST_CAUSES} more."] * (len(items) > MOST_CAUSES)
    return "\n  ".join([opening, *items[:MOST_CAUSES], *more])
