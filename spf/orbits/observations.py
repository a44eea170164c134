"""Interprets a message's records as observations, and names the lines that cannot be used."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from spf.base.errors import InputError
from spf.base.labels import name_key
from spf.orbits import stations
from spf.orbits.constants import EARTH_HILL_RADIUS, LIGHT_SPEED
from spf.orbits.signals import SignalPath
from spf.orbits.stations import RANGE, RANGE_RATE, Kind, Station
from spf.orbits.tdm import Record, Segment
from spf.orbits.times import SECOND, SYSTEMS
from spf.tables.source import Source

DIFFERENCING_INTERVAL = 0.02  # s, over which a range is differenced for its instantaneous rate
MAX_COUNT_INTERVAL = 120.0  # s, of integrated Doppler
ANGLES = {
    "AZEL": {"ANGLE_1": stations.AZIMUTH, "ANGLE_2": stations.ELEVATION},
    "RADEC": {"ANGLE_1": stations.RIGHT_ASCENSION, "ANGLE_2": stations.DECLINATION},
}
FRAMES = {"EME2000": "EME2000"} | dict.fromkeys(["GCRF", "ICRF", "ICRF2", "ICRF3"], "GCRF")
CORRECTION_NAMES = {"RANGE": "RANGE", "ANGLE_1": "ANGLE_1", "ANGLE_2": "ANGLE_2"}
CORRECTION_NAMES |= dict.fromkeys(["DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED"], "DOPPLER")
RANGE_UNITS = {"KM": 1.0, "S": LIGHT_SPEED}  # in km
LIMITS = {  # of a value, and its unit
    "RANGE": (0, 2 * EARTH_HILL_RADIUS, "km"),
    "DOPPLER": (-25, 25, "km/s"),
    "ANGLE_1": (-180, 360, "degrees"),
    "ANGLE_2": (-90, 90, "degrees"),
    "PRESSURE": (250, 1200, "hPa"),
    "TEMPERATURE": (170, 340, "K"),
    "RHUMIDITY": (0, 105, "%"),
}
WEATHER = "PRESSURE", "TEMPERATURE", "RHUMIDITY"
MAX_LISTED = 12  # problems in one error message


class Channel(NamedTuple):
    """One component of the sensor: one kind of measurement, made by one station in one way."""

    station: str  # its key
    kind: Kind
    path: SignalPath
    interval: tuple[float, float] = (0.0, 0.0)  # of a range rate, about its time tag
    frame: str = ""  # of right ascension and declination
    aberration: str = ""  # "annual" or "diurnal", if an angle is not corrected for that


class Observation(NamedTuple):
    """One tracking record, with its corrections applied."""

    instant: int
    channel: Channel
    value: float  # in km, km/s or rad. `ambiguities` says what is still open about it
    delay: float  # km that the equipment adds to each leg
    modulus: float  # km, of a range, or 0
    form: str  # the keyword, and the units that a range was written in
    source: Source
    line: int


class UnusableRecord(Exception):
    """A record cannot be used. The message says why, in words that follow the record's keyword."""


@dataclass
class ObservationReader:
    """Collects observations from segments, and the weather by station and keyword."""

    stations: dict[str, Station]
    satellite: str | None
    aberration: str | None  # of right ascension and declination, where a segment does not say
    has_values: bool  # or the records only say who measures what, and when
    observations: list[Observation] = field(default_factory=list)
    weather: dict[tuple[str, str], dict[int, float]] = field(default_factory=dict)
    satellites: dict[str, str] = field(default_factory=dict)
    unusable: dict[tuple[Source, str], list[int]] = field(default_factory=lambda: defaultdict(list))
    remarks: dict[tuple[Source, str], list[int]] = field(default_factory=lambda: defaultdict(list))
    _seen: set[tuple[int, Channel, float]] = field(default_factory=set)

    def add(self, segment: Segment) -> None:
        for record in segment.records:
            try:
                if record.keyword not in (*CORRECTION_NAMES, *WEATHER):
                    self._remark(segment, record.line, f"{record.keyword} is not used.")
                elif record.instant is None:
                    raise UnusableRecord(
                        f"has {_quoted(segment, 'TIME_SYSTEM')}, not {', '.join(SYSTEMS)}"
                    )
                elif record.keyword in WEATHER:
                    self._add_weather(segment, record, record.instant)
                else:
                    self._add_observation(segment, record, record.instant)
            except UnusableRecord as problem:
                self.unusable[segment.source, f"{record.keyword} {problem}."].append(record.line)

    def check(self, skip_unusable: bool, warn: Callable[[str], None]) -> None:
        """Raise an error for the unusable records, or warn of them if they are to be skipped."""
        problems, remarks = (
            [source.at(lines, text) for (source, text), lines in found.items()]
            for found in (self.unusable, self.remarks)
        )
        if not self.observations:
            named = "" if self.satellite is None else f" of {self.satellite}"
            raise InputError(_listed(f"there is no usable tracking{named}.", problems + remarks))
        if problems and not skip_unusable:
            advice = (
                "some records cannot be used. Correct them, or set skip_unusable to go without."
            )
            raise InputError(_listed(advice, problems))
        if len(self.satellites) > 1:
            names = " and ".join(self.satellites.values())
            raise InputError(f"the tracking is of {names}: choose one with `satellite`")
        for text in [*(f"{problem} It is left out." for problem in problems), *remarks]:
            warn(text)

    def _add_weather(self, segment: Segment, record: Record, instant: int) -> None:
        names = [name for k, name in segment.metadata.items() if k.startswith("PARTICIPANT_")]
        if len(known := set(map(name_key, names)) & self.stations.keys()) != 1:
            raise UnusableRecord(
                f"is of {' or '.join(names) or 'nobody'}, and not of one known station"
            )
        series = self.weather.setdefault((known.pop(), record.keyword.lower()), {})
        series[instant] = _within_limits(record.value, record.keyword)

    def _add_observation(self, segment: Segment, record: Record, instant: int) -> None:
        what, path = CORRECTION_NAMES[record.keyword], _path(segment, record.keyword)
        station, satellite, direction = self._ends(segment, path)
        if self.satellite is not None and name_key(satellite) != name_key(self.satellite):
            self._remark(segment, record.line, f"{satellite} is another satellite, and left out.")
            return
        channel = _channel(segment, record.keyword, station, direction)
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
            shift = -delays[-1] if channel.path.is_tagged_at_reception else delays[0]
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
        self.satellites.setdefault(name_key(satellite), satellite)
        self.observations.append(
            Observation(instant, channel, value, delay, modulus, form, segment.source, record.line)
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
        """The station's key, the satellite's name, and the signal's direction."""
        if missing := [n for n in path if f"PARTICIPANT_{n}" not in segment.metadata]:
            raise UnusableRecord(
                f"has {_quoted(segment, 'PATH')}, but no PARTICIPANT_{missing[0][:9]}"
            )
        first, second = (segment.metadata[f"PARTICIPANT_{n}"] for n in path[:2])
        is_known = [name_key(name) in self.stations for name in (first, second)]
        if is_known == [True, False]:
            return name_key(first), second, "up" if len(path) == 2 else "both"
        if is_known == [False, True] and len(path) == 2:
            return name_key(second), first, "down"
        if any(is_known):
            raise UnusableRecord(f"is from {first} to {second}, not from a station to a satellite")
        names = first if len(path) == 3 else f"{first} or {second}"
        raise UnusableRecord(f"is from an unknown station: the table of stations has no {names}")

    def _remark(self, segment: Segment, line: int, text: str) -> None:
        if (lines := self.remarks[segment.source, text])[-1:] != [line]:
            lines.append(line)


def _path(segment: Segment, keyword: str) -> list[str]:
    """The numbers of the participants, in the order that the signal passes them."""
    if segment.word("MODE", "SEQUENTIAL") != "SEQUENTIAL":
        raise UnusableRecord(f"has {_quoted(segment, 'MODE')}, and only SEQUENTIAL is modelled")
    if "PATH" not in segment.metadata and not keyword.startswith("ANGLE"):
        raise UnusableRecord("has no PATH")
    path = segment.word("PATH", "2,1").replace(" ", "").split(",")
    if len(path) not in (2, 3) or path[2:] not in ([], path[:1]):
        raise UnusableRecord(
            f"has {_quoted(segment, 'PATH')}: relays and third parties are not modelled"
        )
    return path


def _crossings(path: list[str]) -> list[tuple[str, str]]:
    """Each transmission and reception along the path, with its participant's number."""
    return [*(("TRANSMIT", n) for n in path[:-1]), *(("RECEIVE", n) for n in path[1:])]


def _channel(segment: Segment, keyword: str, station: str, direction: str) -> Channel:
    tag = _choice(segment, "TIMETAG_REF", ["RECEIVE", "TRANSMIT"], "RECEIVE")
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
            quoted = _quoted(segment, "INTEGRATION_INTERVAL")
            raise UnusableRecord(f"has {quoted}, and needs one of up to {MAX_COUNT_INTERVAL:g} s")
        references = ["START", "MIDDLE", "END"]
        reference = _choice(segment, "INTEGRATION_REF", references)
        middle = (1 - references.index(reference)) * length / 2
        half = max(length, DIFFERENCING_INTERVAL) / 2
        return Channel(station, RANGE_RATE, path, (middle - half, middle + half))
    if direction == "up":  # an angle is always of the signal that arrives
        path = SignalPath("down", True)
    if (kind := _choice(segment, "ANGLE_TYPE", list(ANGLES))) == "AZEL":
        return Channel(station, ANGLES[kind][keyword], path)
    frame = FRAMES[_choice(segment, "REFERENCE_FRAME", list(FRAMES))]
    return Channel(station, ANGLES[kind][keyword], path, frame=frame)


def _modulus(segment: Segment, km: float) -> float:
    """The range modulus in km, or 0 if there is none that a round trip to an orbit could reach."""
    if (modulus := segment.metadata.get("RANGE_MODULUS", 0.0) * km) < 0:
        raise UnusableRecord(f"has {_quoted(segment, 'RANGE_MODULUS')}, which is negative")
    return modulus if modulus <= LIMITS["RANGE"][1] else 0.0


def _correction(segment: Segment, what: str) -> float:
    """The correction that is still to be added to this type of record."""
    keyword = f"CORRECTION_{what}"
    return segment.metadata[keyword] if _is_pending(segment, keyword) else 0.0


def _is_pending(segment: Segment, correction: str) -> bool:
    """Whether the segment names this correction, and has not applied it."""
    is_named = bool(segment.metadata.get(correction))
    return is_named and _choice(segment, "CORRECTIONS_APPLIED", ["YES", "NO"]) == "NO"


def _choice(segment: Segment, keyword: str, choices: Sequence[str], default: str = "") -> str:
    if (word := segment.word(keyword, default)) not in choices:
        raise UnusableRecord(f"has {_quoted(segment, keyword)}, and needs {' or '.join(choices)}")
    return word


def _within_limits(value: float, what: str) -> float:
    low, high, unit = LIMITS[what]
    if not low <= value <= high:
        raise UnusableRecord(f"is not from {low:,.0f} to {high:,.0f} {unit}: check its units")
    return value


def _quoted(segment: Segment, keyword: str) -> str:
    if keyword not in segment.metadata:
        return f"no {keyword}"
    return f"{keyword} = {segment.metadata[keyword]} (line {segment.lines[keyword]})"


def _listed(opening: str, items: list[str]) -> str:
    if len(items) > MAX_LISTED:
        items = [*items[:MAX_LISTED], f"and {len(items) - MAX_LISTED} more."]
    return "\n  ".join([opening, *items])
