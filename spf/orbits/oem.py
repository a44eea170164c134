"""Writes an Orbit Ephemeris Message (CCSDS 502.0-B-2), in its text form."""

import textwrap
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import numpy as np
from anyascii import anyascii

from spf.base.arrays import Array
from spf.orbits.times import SECOND, Stamp
from spf.orbits.tracking import OrbitMetadata

WIDTH = 200  # the standard allows lines of 254


def ephemeris(
    metadata: OrbitMetadata,
    times: Array,
    states: Array,
    covariances: Array | None,
    flags: Array,
    rejected: Array,
    comments: Sequence[str] = (),
) -> str:
    """The text of the message for a track. Of several steps at one time, it takes the last."""
    epochs = dict(zip(in_utc(metadata.epoch, times), range(len(times)), strict=True))
    notes = [*comments, "The states are at the filter's own times: do not interpolate across gaps."]
    if metadata.is_simulated:
        notes.insert(0, "SIMULATED: this is not the orbit of a real satellite.")
    if outliers := np.count_nonzero(rejected):
        notes.append(f"Measurements that were rejected as outliers: {outliers}.")
    if flagged := np.count_nonzero(flags):
        notes.append(f"The filter flagged {flagged} of its {len(times)} steps as doubtful.")
    name, dates = _plain(metadata.satellite)[:WIDTH], list(epochs)
    lines = [
        "CCSDS_OEM_VERS = 2.0",
        *(f"COMMENT {line}" for note in notes for line in textwrap.wrap(_plain(note), WIDTH)),
        f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = SPF",
        "",
        "META_START",
        f"OBJECT_NAME = {name}",
        f"OBJECT_ID = {name}",
        "CENTER_NAME = EARTH",
        f"REF_FRAME = {metadata.frame}",
        "TIME_SYSTEM = UTC",
        f"START_TIME = {dates[0]}",
        f"STOP_TIME = {dates[-1]}",
        "META_STOP",
        "",
        *(f"{date} {_numbers(states[step, :6])}" for date, step in epochs.items()),
    ]
    if covariances is not None:
        lines += ["", "COVARIANCE_START"]
        for date, step in epochs.items():
            lines += [f"EPOCH = {date}", f"COV_REF_FRAME = {metadata.frame}"]
            lines += [_numbers(covariances[step, row, : row + 1]) for row in range(6)]
        lines.append("COVARIANCE_STOP")
    return "\n".join(lines) + "\n"


def in_utc(epoch: int, times: Array) -> list[str]:
    """The `times` since the epoch as dates in UTC: to 1 µs if that is exact, and else to 1 ns."""
    instants = [epoch + round(time * SECOND) for time in times.tolist()]
    rounded = [round(instant, -3) for instant in instants]
    if all(abs(a - b) < 10 for a, b in zip(instants, rounded, strict=True)):
        return [Stamp.in_utc(instant).text(6) for instant in rounded]
    return [Stamp.in_utc(instant).text() for instant in instants]


def _numbers(values: Iterable[float]) -> str:
    return " ".join(f"{value: .15e}" for value in values)


def _plain(text: str) -> str:
    """Printable ASCII on one line, so that a name cannot pass for a keyword."""
    return " ".join("".join(c if c.isprintable() else " " for c in anyascii(text)).split())
