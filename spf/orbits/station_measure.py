"""The measurement function of a ground station."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.orbits import stations
from spf.orbits.channels import Channel
from spf.orbits.constants import EARTH_ROTATION_RATE, LIGHT_SPEED
from spf.orbits.signals import Body, Leg, SignalPath, legs
from spf.orbits.sky import FROM_GCRF, Sky, SkyState
from spf.orbits.stations import Kind, Station
from spf.orbits.troposphere import Troposphere, Weather
from spf.orbits.vectors import Vector

MAX_WEATHER_AGE = 6 * 3600.0  # s


class Signal(NamedTuple):
    """One signal between a satellite and a station, which has these east, north and up `axes`."""

    legs: list[Leg]
    axes: list[Vector]
    pole: Vector
    troposphere: Troposphere | None

    @property
    def distance(self) -> Any:
        """The mean length of the legs, with the troposphere's delay."""
        total = sum(leg.length for leg in self.legs)
        if self.troposphere is not None:
            total += sum(
                self.troposphere.delay(leg.line_of_sight @ self.axes[2] / leg.length)
                for leg in self.legs
            )
        return total / len(self.legs)

    def direction(self, velocity: Vector | None) -> Vector:
        """The direction of arrival, with the aberration for an observer at this velocity."""
        line, length, _ = self.legs[-1]
        return line if velocity is None else line + velocity * (length / LIGHT_SPEED)

    def local(self, direction: Vector) -> Vector:
        """A direction's components east, north and up, at the moment that the signal arrives."""
        turn = EARTH_ROTATION_RATE * self.legs[-1].lag
        return (direction - self.pole.cross(direction) * turn).in_frame(self.axes)


@dataclass(frozen=True)
class StationMeasure:
    """The function h(x, t), which predicts the measurement in some of a station's channels.

        range       ρ = the mean length of the signal's legs, with light time and troposphere
        range rate  (ρ(t + end) − ρ(t + start)) / (end − start), over the channel's interval
        angles      the direction of the last leg, with any aberration and refraction

    The station's bias is added to each. `biases` gives the state that holds its bias of one kind,
    and `weather` the times and values of each quantity that it has recorded.
    """

    sky: Sky
    station: Station
    channels: Sequence[Channel]
    biases: Mapping[Kind, int]
    weather: Mapping[str, tuple[Array, Array]]
    troposphere: str

    def __call__(self, x: Any, t: float) -> list[Any]:
        satellite = Body.in_orbit(Vector(*x[:3]), Vector(*x[3:6]), self.sky.at(t).pole)
        signal_at = cache(partial(self._signal, satellite, t))
        values = []
        for channel in self.channels:
            kind = channel.kind
            bias = x[self.biases[kind]] if kind in self.biases else self.station.bias(kind)
            value = self._measure(channel, t, partial(signal_at, channel.path))
            values.append(value + bias * kind.scale)
        return values

    def _measure(self, channel: Channel, time: float, signal_at: Callable[[float], Signal]) -> Any:
        kind, (start, end) = channel.kind, channel.interval
        if kind == stations.RANGE_RATE:
            return (signal_at(end).distance - signal_at(start).distance) / (end - start)
        signal = signal_at(0.0)
        if kind == stations.RANGE:
            return signal.distance
        direction = signal.direction(self._aberration_velocity(channel, time))
        if channel.frame:
            change = FROM_GCRF[channel.frame] @ FROM_GCRF[self.sky.frame].T
            x, y, z = direction.in_frame([Vector(*row) for row in change.tolist()])
        else:
            y, x, z = signal.local(direction)
        if kind in (stations.AZIMUTH, stations.RIGHT_ASCENSION):
            return np.arctan2(y, x)
        angle = np.arctan2(z, np.sqrt(x * x + y * y))
        if signal.troposphere and not channel.frame:
            return angle + signal.troposphere.refraction(angle)
        return angle

    def _aberration_velocity(self, channel: Channel, time: float) -> Vector | None:
        """The velocity whose aberration is in the channel's angles.

        A star catalogue is free of the annual aberration. Solving against one takes that out of
        the satellite's direction too, which never had it, as the satellite moves with the Earth.
        """
        if channel.aberration == "annual":
            return self.sky.earth_velocity(time) * -1.0
        if channel.aberration == "diurnal":
            return station_body(self.station, self.sky.at(time)).velocity
        return None

    def _signal(self, satellite: Body, time: float, path: SignalPath, lag: float) -> Signal:
        station, now = self.station, self.sky.at(time + lag)
        flight = legs(path, station_body(station, now), satellite.propagated(lag, now.pole))
        axes = [axis.from_frame(now.axes) for axis in station.axes]
        return Signal(flight, axes, now.pole, self._troposphere(time))

    def _troposphere(self, time: float) -> Troposphere | None:
        if self.troposphere == "none":
            return None
        given = self.station.given
        latitude, height = math.radians(given["latitude_deg"]), given["height_m"]
        weather = Weather.standard(height)._asdict()
        for what in weather:
            times, values = self.weather.get(what, ((), ()))
            if len(times) and abs(np.subtract(times, time)).min() <= MAX_WEATHER_AGE:
                weather[what] = float(np.interp(time, times, values))
        is_light = self.troposphere == "optical"
        wavelength = given.get("wavelength_nm", stations.GREEN if is_light else None)
        return Troposphere(latitude, height, Weather(**weather), wavelength)


def station_body(station: Station, now: SkyState) -> Body:
    """A station's position, velocity and acceleration in the orbit's frame."""
    return Body.on_the_ground(station.position.from_frame(now.axes), now.pole)
