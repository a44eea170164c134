"""Reads the state and any covariance of an Orbit Parameter Message (CCSDS 502.0-B)."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.orbits.ccsds import FRAMES, Entry, is_xml, key_values, number, xml_tags
from spf.orbits.sky import FROM_GCRF
from spf.orbits.times import SYSTEMS, Stamp
from spf.tables.source import MAX_MEGABYTES, Source

STATE = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
COVARIANCE = {f"C{STATE[i]}_{STATE[j]}": (i, j) for i in range(6) for j in range(i + 1)}
UNITS = {name: "km/s" if "DOT" in name else "km" for name in STATE}
UNITS |= {name: "km**2" + ("", "/s", "/s**2")[name.count("DOT")] for name in COVARIANCE}
ORBITAL_FRAMES = "RTN", "RSW"  # radial, along the track, and normal to the orbit


class OpmSource(Source):
    NOT_TEXT = "this is not an Orbit Parameter Message, in text or in XML."
    TOO_LARGE = f"an Orbit Parameter Message may have up to {MAX_MEGABYTES} MB."


class Orbit(NamedTuple):
    """A state in km and km/s, at an instant, and its covariance if there is one."""

    epoch: int
    state: Array
    covariance: Array | None


def read_opm(path: Path, frame: str) -> Orbit:
    """The message's orbit, in this `frame`."""
    message = _Message.read(OpmSource(path))
    message.choice("CENTER_NAME", ["EARTH"])
    own = message.choice("REF_FRAME", list(FRAMES))
    system = message.choice("TIME_SYSTEM", list(SYSTEMS))
    try:
        epoch = Stamp.parse(message.text("EPOCH")).instant(system)
    except ValueError as error:
        raise message.source.error(f"the EPOCH {error}.", message.entries["EPOCH"][0]) from None
    state = _turn(own, frame) @ [message.number(name) for name in STATE]
    if message.entries.keys().isdisjoint(COVARIANCE):
        return Orbit(epoch, state, None)
    cov = np.empty((6, 6))
    for name, (i, j) in COVARIANCE.items():
        cov[i, j] = cov[j, i] = message.number(name)
    if "COV_REF_FRAME" in message.entries:
        own = message.choice("COV_REF_FRAME", [*FRAMES, *ORBITAL_FRAMES])
    turn = _from_orbital_frame(state) if own in ORBITAL_FRAMES else _turn(own, frame)
    return Orbit(epoch, state, turn @ cov @ turn.T)


@dataclass(frozen=True)
class _Message:
    source: Source
    entries: dict[str, tuple[int, str]]  # each keyword's line and text

    @classmethod
    def read(cls, source: Source) -> "_Message":
        text, entries = source.text(), dict[str, tuple[int, str]]()
        reader = _xml if is_xml(text) else key_values
        for line, keyword, value in reader(source, text):
            if keyword.startswith("MAN_"):
                raise source.error("a manoeuvre is not modelled. Give a state after it.", line)
            if keyword in entries:
                raise source.error(f"{keyword} is given twice.", line)
            entries[keyword] = line, value
        if "CCSDS_OPM_VERS" not in entries:
            raise source.error("an Orbit Parameter Message begins with CCSDS_OPM_VERS.")
        return cls(source, entries)

    def text(self, keyword: str) -> str:
        if keyword not in self.entries:
            raise self.source.error(f"it has no {keyword}.")
        return self.entries[keyword][1]

    def choice(self, keyword: str, choices: list[str]) -> str:
        if (word := self.text(keyword).upper()) not in choices:
            cause = f"{keyword} may be {' or '.join(choices)}, not {word[:40]}."
            raise self.source.error(cause, self.entries[keyword][0])
        return word

    def number(self, keyword: str) -> float:
        digits, _, unit = self.text(keyword).removesuffix("]").partition("[")
        line = self.entries[keyword][0]
        if unit.strip().lower() not in ("", UNITS[keyword]):
            raise self.source.error(f"{keyword} must be in {UNITS[keyword]}, not {unit}.", line)
        return number(self.source, line, digits.strip())


def _xml(source: Source, text: str) -> Iterator[Entry]:
    for line, name, units, value in xml_tags(source, text):
        if value is None:
            continue
        if name == "opm":
            yield line, "CCSDS_OPM_VERS", ""
        elif name.isupper() and not name.startswith(("COMMENT", "USER_DEFINED")):
            yield line, name, f"{value} [{units}]" if units else value


def _turn(source: str, target: str) -> Array:
    """From a state in the frame of a message to one of ours."""
    return np.kron(np.eye(2), FROM_GCRF[target] @ FROM_GCRF[FRAMES[source]].T)


def _from_orbital_frame(state: Array) -> Array:
    """Its axes are taken as fixed at the epoch, so that velocities are inertial ones."""
    radial, normal = state[:3], np.cross(state[:3], state[3:])
    axes = np.column_stack([radial, np.cross(normal, radial), normal])
    return np.kron(np.eye(2), axes / np.linalg.norm(axes, axis=0))
