"""Readings in time, as a scenario's steps and components."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.orbits.measurements import Channel, Reading
from spf.orbits.options import Options
from spf.orbits.stations import KINDS, Station
from spf.orbits.times import DAY, SECOND, Stamp

LONGEST_DAYS = 366
MOST_STEPS = 200_000
MOST_CHANNELS = 200


@dataclass(frozen=True)
class Timetable:
    times: Array  # in seconds since the epoch
    channels: list[Channel]
    places: tuple[list[int], list[int]]  # each reading's step and channel

    @classmethod
    def of(cls, readings: Sequence[Reading], options: Options) -> "Timetable":
        """Readings at one instant share a step, unless they share a channel too."""
        channels = sorted({each.channel for each in readings}, key=_by_station_and_kind)
        repeats: Counter[tuple[int, Channel]] = Counter()
        turns = []
        for instant, channel, *_ in readings:
            turns.append((instant, repeats[instant, channel]))
            repeats[instant, channel] += 1
        blanks = _blank_steps(min(turns)[0], max(turns)[0], options)
        steps = {turn: i for i, turn in enumerate(sorted({*turns, *((t, 0) for t in blanks)}))}
        _check_size(len(steps), len(channels))
        times = np.array([(instant - options.epoch) / SECOND for instant, _ in steps])
        columns = {channel: i for i, channel in enumerate(channels)}
        return cls(
            times, channels, ([steps[t] for t in turns], [columns[r.channel] for r in readings])
        )

    def table(self, values: Array | float) -> Array:
        """(steps, channels), from a value for each reading."""
        table = np.full((len(self.times), len(self.channels)), np.nan)
        table[self.places] = values
        return table

    @property
    def due(self) -> dict[float, set[int]]:
        """The channels that are read at each time that has any."""
        due: dict[float, set[int]] = {}
        for step, channel in zip(*self.places, strict=True):
            due.setdefault(float(self.times[step]), set()).add(channel)
        return due

    def names(self, stations: Mapping[str, Station]) -> list[str]:
        """Numbered where a station measures one kind of thing in several ways."""
        plain = [f"{stations[each.station].name} {each.kind.name}" for each in self.channels]
        return [
            f"{name} {plain[: i + 1].count(name)}" if plain.count(name) > 1 else name
            for i, name in enumerate(plain)
        ]


def _by_station_and_kind(channel: Channel) -> tuple[str, int, Channel]:
    return channel.station, KINDS.index(channel.kind), channel


def _blank_steps(first: int, last: int, options: Options) -> list[int]:
    if (until := options.until or last) < last:
        raise InputError(f"`until` is before the last measurement, {Stamp.in_utc(last).text(3)}")
    start, end = min(first, options.epoch), max(until, options.epoch)
    if end - start > LONGEST_DAYS * DAY:
        since, to = (Stamp.in_utc(instant).text(0) for instant in (start, end))
        raise InputError(
            f"the epoch and the measurements span {since} to {to}, and the limit is "
            f"{LONGEST_DAYS} days"
        )
    if not options.every:
        return [until]
    every, midnight = (
        round(options.every * SECOND),
        Stamp(Stamp.in_utc(first).day, 0).instant("UTC"),
    )
    grid = range(first + (midnight - first) % every, until, every)
    _check_size(len(grid), 0)
    return [*grid, until]


def _check_size(steps: int, channels: int) -> None:
    if steps > MOST_STEPS or channels > MOST_CHANNELS:
        raise InputError(
            f"there may be up to {MOST_STEPS:,} times and {MOST_CHANNELS} pairs of a station and a "
            "kind of measurement: split the tracking, or make `every` longer"
        )
