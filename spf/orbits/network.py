"""The stations, as one sensor."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.orbits import stations
from spf.orbits.constants import EARTH_SPIN, LIGHT_SPEED
from spf.orbits.measurements import Channel
from spf.orbits.signals import Body, Leg, Link, legs
from spf.orbits.sky import FROM_GCRF, Sky, View
from spf.orbits.stations import Kind, Station
from spf.orbits.troposphere import Troposphere, Weather
from spf.orbits.vectors import Vector

WEATHER_LASTS = 6 * 3600.0  # s


class Sighting(NamedTuple):
    """One signal, seen from a station with these east, north and up `axes`."""

    legs: list[Leg]
    axes: list[Vector]
    pole: Vector
    air: Troposphere | None

    @property
    def distance(self) -> Any:
        """The mean of the legs, as they seem through the air."""
        total = sum(leg.length for leg in self.legs)
        if self.air is not None:
            total += sum(self.air.delay(leg.sight @ self.axes[2] / leg.length) for leg in self.legs)
        return total / len(self.legs)

    def direction(self, velocity: Vector | None) -> Vector:
        """Where it arrives from, with the aberration of an observer that has this velocity."""
        sight, length, _ = self.legs[-1]
        return sight if velocity is None else sight + velocity * (length / LIGHT_SPEED)

    def local(self, direction: Vector) -> Vector:
        """Along the station's axes at the moment of arrival."""
        turn = EARTH_SPIN * self.legs[-1].lag
        return (direction - self.pole.cross(direction) * turn).along(self.axes)


@dataclass(frozen=True)
class Network:
    """Called with a state and a time, it gives each channel's reading.

    At a time in `due`, only those channels are worked out, and the rest are NaN. `biases` gives
    the states that hold a station's bias of one kind, and `weather` a station's times and values.
    """

    sky: Sky
    stations: Mapping[str, Station]
    channels: Sequence[Channel]
    due: Mapping[float, Collection[int]]
    biases: Mapping[tuple[str, Kind], int]
    weather: Mapping[tuple[str, str], tuple[Array, Array]]
    troposphere: str

    def __call__(self, x: Any, t: float) -> list[Any]:
        satellite = Body.in_orbit(Vector(*x[:3]), Vector(*x[3:6]), self.sky.at(t).pole)
        sight, readings = cache(partial(self._sight, satellite, t)), [math.nan] * len(self.channels)
        for index in self.due.get(t, range(len(self.channels))):
            station, kind, link, *_ = channel = self.channels[index]
            row = self.biases.get((station, kind))
            bias = self.stations[station].bias(kind) if row is None else x[row]
            value = self._read(channel, t, partial(sight, station, link))
            readings[index] = value + bias * kind.scale
        return readings

    def _read(self, channel: Channel, time: float, sight: Callable[[float], Sighting]) -> Any:
        kind, (start, end) = channel.kind, channel.interval
        if kind == stations.RANGE_RATE:
            return (sight(end).distance - sight(start).distance) / (end - start)
        seen = sight(0.0)
        if kind == stations.RANGE:
            return seen.distance
        direction = seen.direction(self._observer(channel, time))
        if channel.frame:
            change = FROM_GCRF[channel.frame] @ FROM_GCRF[self.sky.frame].T
            x, y, z = direction.along([Vector(*row) for row in change.tolist()])
        else:
            y, x, z = seen.local(direction)
        if kind in (stations.AZIMUTH, stations.RIGHT_ASCENSION):
            return np.arctan2(y, x)
        angle = np.arctan2(z, np.sqrt(x * x + y * y))
        return angle + seen.air.refraction(angle) if seen.air and not channel.frame else angle

    def _observer(self, channel: Channel, time: float) -> Vector | None:
        """The velocity whose aberration is in the channel's angles.

        A star catalogue is free of the annual aberration. Solving against one takes that out of
        the satellite's direction too, which never had it, as the satellite moves with the Earth.
        """
        if channel.aberration == "annual":
            return self.sky.earth_velocity(time) * -1.0
        if channel.aberration == "diurnal":
            return site(self.stations[channel.station], self.sky.at(time)).velocity
        return None

    def _sight(self, satellite: Body, time: float, name: str, link: Link, lag: float) -> Sighting:
        station, now = self.stations[name], self.sky.at(time + lag)
        flight = legs(link, site(station, now), satellite.coasted(lag, now.pole))
        axes = [axis.out_of(now.axes) for axis in station.axes]
        return Sighting(flight, axes, now.pole, self._air(name, time))

    def _air(self, name: str, time: float) -> Troposphere | None:
        if self.troposphere == "none":
            return None
        given = self.stations[name].given
        latitude, height = math.radians(given["latitude_deg"]), given["height_m"]
        weather = Weather.standard(height)._asdict()
        for what in weather:
            times, values = self.weather.get((name, what), ((), ()))
            if len(times) and abs(np.subtract(times, time)).min() <= WEATHER_LASTS:
                weather[what] = float(np.interp(time, times, values))
        is_light = self.troposphere == "optical"
        wavelength = given.get("wavelength_nm", stations.GREEN if is_light else None)
        return Troposphere(latitude, height, Weather(**weather), wavelength)


def site(station: Station, now: View) -> Body:
    return Body.on_the_ground(station.position.out_of(now.axes), now.pole)
