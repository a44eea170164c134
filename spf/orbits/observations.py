"""Collects a message's records as observations, and names the lines that cannot be used."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from spf.base.errors import InputError
from spf.base.labels import name_key
from spf.orbits.channels import (
    Channel,
    UnusableRecord,
    channel_of,
    choice,
    crossings,
    is_pending,
    participants,
    pending_correction,
    quoted_entry,
    range_modulus,
    within_limits,
)
from spf.orbits.constants import LIGHT_SPEED
from spf.orbits.stations import RANGE, Station
from spf.orbits.tdm import Record, Segment
from spf.orbits.times import SECOND, SYSTEMS
from spf.tables.source import Source

CORRECTION_NAMES = {"RANGE": "RANGE", "ANGLE_1": "ANGLE_1", "ANGLE_2": "ANGLE_2"}
CORRECTION_NAMES |= dict.fromkeys(["DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED"], "DOPPLER")
RANGE_UNITS = {"KM": 1.0, "S": LIGHT_SPEED}  # in km
WEATHER = "PRESSURE", "TEMPERATURE", "RHUMIDITY"
MAX_LISTED = 12  # problems in one error message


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
                        f"has {quoted_entry(segment, 'TIME_SYSTEM')}, not {', '.join(SYSTEMS)}"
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
        series[instant] = within_limits(record.value, record.keyword)

    def _add_observation(self, segment: Segment, record: Record, instant: int) -> None:
        what, path = CORRECTION_NAMES[record.keyword], participants(segment, record.keyword)
        station, satellite, direction = self._ends(segment, path)
        if self.satellite is not None and name_key(satellite) != name_key(self.satellite):
            self._remark(segment, record.line, f"{satellite} is another satellite, and left out.")
            return
        channel = channel_of(segment, record.keyword, station, direction)
        value, form = record.value + pending_correction(segment, what), record.keyword
        delay = modulus = 0.0
        if channel.kind.is_angle:
            channel = channel._replace(aberration=self._aberration(segment, channel))
        if channel.kind is RANGE:
            units = choice(segment, "RANGE_UNITS", list(RANGE_UNITS), "KM")
            value, form = value * RANGE_UNITS[units], f"{form} {units}"
            modulus = range_modulus(segment, RANGE_UNITS[units])
            delays = [segment.metadata.get(f"{end}_DELAY_{n}", 0.0) for end, n in crossings(path)]
            delay = LIGHT_SPEED * sum(delays) / (len(path) - 1)
            shift = -delays[-1] if channel.path.is_tagged_at_reception else delays[0]
            instant += round(shift * SECOND)  # from the electronics to the antenna
        if self.has_values:
            within_limits(value, what)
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
        is_annual = is_pending(segment, annual)
        if channel.frame and not segment.metadata.get(annual):
            if self.aberration is None and self.has_values:
                raise segment.source.error(
                    f"these RADEC angles have no {annual}, and the annual aberration is up to "
                    "20.5″. Set aberration to 'uncorrected' if they are as solved against a star "
                    "catalogue, or to 'corrected' if they are the true direction.",
                    segment.line,
                )
            is_annual = self.aberration == "uncorrected"
        return "annual" if is_annual else "diurnal" if is_pending(segment, diurnal) else ""

    def _ends(self, segment: Segment, path: list[str]) -> tuple[str, str, str]:
        """The station's key, the satellite's name, and the signal's direction."""
        if missing := [n for n in path if f"PARTICIPANT_{n}" not in segment.metadata]:
            raise UnusableRecord(
                f"has {quoted_entry(segment, 'PATH')}, but no PARTICIPANT_{missing[0][:9]}"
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


def _listed(opening: str, items: list[str]) -> str:
    if len(items) > MAX_LISTED:
        items = [*items[:MAX_LISTED], f"and {len(items) - MAX_LISTED} more."]
    return "\n  ".join([opening, *items])
