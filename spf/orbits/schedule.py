"""Arranges observations into a scenario's steps and the sensor's components."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.orbits.channels import Channel
from spf.orbits.observations import Observation
from spf.orbits.options import TrackingOptions
from spf.orbits.stations import KINDS, Station
from spf.orbits.times import DAY, SECOND, Stamp

MAX_DAYS = 366
MAX_STEPS = 200_000
MAX_CHANNELS = 200


@dataclass(frozen=True)
class TrackingSchedule:
    """The times of the steps, the channels, and the step and channel of each observation."""

    times: Array  # in seconds since the epoch
    channels: list[Channel]
    indices: tuple[list[int], list[int]]  # each observation's step and channel

    @classmethod
    def of(
        cls, observations: Sequence[Observation], options: TrackingOptions, epoch: int
    ) -> "TrackingSchedule":
        """Give observations at one instant the same step, unless they share a channel too."""
        channels = sorted({each.channel for each in observations}, key=_by_station_and_kind)
        repeats: Counter[tuple[int, Channel]] = Counter()
        slots = []
        for instant, channel, *_ in observations:
            slots.append((instant, repeats[instant, channel]))
            repeats[instant, channel] += 1
        extra = _extra_instants(min(slots)[0], max(slots)[0], options, epoch)
        steps = {slot: i for i, slot in enumerate(sorted({*slots, *((t, 0) for t in extra)}))}
        _check_size(len(steps), len(channels))
        times = np.array([(instant - epoch) / SECOND for instant, _ in steps])
        columns = {channel: i for i, channel in enumerate(channels)}
        indices = [steps[slot] for slot in slots], [columns[each.channel] for each in observations]
        return cls(times, channels, indices)

    def table(self, values: Array | float) -> Array:
        """An array (steps, channels) with a value for each observation, and NaN elsewhere."""
        table = np.full((len(self.times), len(self.channels)), np.nan)
        table[self.indices] = values
        return table

    def names(self, stations: Mapping[str, Station]) -> list[str]:
        """The channels' names, numbered where a station has several channels of one kind."""
        plain = [f"{stations[each.station].name} {each.kind.name}" for each in self.channels]
        return [
            f"{name} {plain[: i + 1].count(name)}" if plain.count(name) > 1 else name
            for i, name in enumerate(plain)
        ]


def _by_station_and_kind(channel: Channel) -> tuple[str, int, Channel]:
    return channel.station, KINDS.index(channel.kind), channel


def _extra_instants(first: int, last: int, options: TrackingOptions, epoch: int) -> list[int]:
    """The instants of the steps that the options `every` and `until` ask for."""
    until = options.until or last
    if until < last:
        raise InputError(f"`until` is before the last measurement, {Stamp.in_utc(last).text(3)}")
    start, end = min(first, epoch), max(until, epoch)
    if end - start > MAX_DAYS * DAY:
        since, to = (Stamp.in_utc(instant).text(0) for instant in (start, end))
        raise InputError(
            f"the epoch and the measurements span {since} to {to}, and the limit is {MAX_DAYS} days"
        )
    if not options.every:
        return [until]
    every = round(options.every * SECOND)
    midnight = Stamp(Stamp.in_utc(first).day, 0).instant("UTC")
    grid = range(first + (midnight - first) % every, until, every)
    _check_size(len(grid), 0)
    return [*grid, until]


def _check_size(steps: int, channels: int) -> None:
    if steps > MAX_STEPS or channels > MAX_CHANNELS:
        raise InputError(
            f"there may be up to {MAX_STEPS:,} times and {MAX_CHANNELS} pairs of a station and a "
            "kind of measurement: split the tracking, or make `every` longer"
        )
