"""A signal's flight between a station and a satellite, whose state may be a trace's symbols."""

import math
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.orbits.constants import EARTH_J2, EARTH_MU, EARTH_RADIUS, EARTH_SPIN, LIGHT_SPEED
from spf.orbits.vectors import Vector

LONGEST_STEP = 30.0  # s
SMALLER_HARMONICS, TIDES = 2e-7, 1e-8  # km/s²: on the ground, and at the geostationary height


class Link(NamedTuple):
    way: str  # "up", "down" or "both"
    is_tagged_at_reception: bool


class Leg(NamedTuple):
    sight: Vector  # from the station to the satellite
    length: Any
    lag: Any  # of the station's part in it, after the time tag


class Body(NamedTuple):
    position: Vector
    velocity: Vector
    acceleration: Vector

    @classmethod
    def on_the_ground(cls, position: Vector, pole: Vector) -> "Body":
        velocity = pole.cross(position) * EARTH_SPIN
        return cls(position, velocity, pole.cross(velocity) * EARTH_SPIN)

    @classmethod
    def in_orbit(cls, position: Vector, velocity: Vector, pole: Vector) -> "Body":
        return cls(position, velocity, _gravity(position, pole))

    def at(self, lag: Any) -> Vector:
        """Where it is within a signal's flight from now."""
        return self.position + (self.velocity + self.acceleration * (lag / 2)) * lag

    def coasted(self, duration: float, pole: Vector) -> "Body":
        """A satellite up to a minute or two from now, by Nyström's fourth-order method."""
        body, steps = self, math.ceil(abs(duration) / LONGEST_STEP)
        for step in [duration / max(steps, 1)] * steps:
            position, velocity, first = body
            middle = _gravity(body.at(step / 2), pole)
            last = _gravity(Body(position, velocity, middle).at(step), pole)
            position = Body(position, velocity, (first + middle * 2) * (1 / 3)).at(step)
            body = Body.in_orbit(
                position, velocity + (first + middle * 4 + last) * (step / 6), pole
            )
        return body


def coasting_error(state: Array, duration: float) -> float:
    """About the most that `coasted` is off by, in km/s, at the perigee of this orbit."""
    position, velocity = state.reshape(2, 3)
    width = np.square(np.cross(position, velocity)).sum() / EARTH_MU
    binding = 2 / np.linalg.norm(position) - velocity @ velocity / EARTH_MU
    perigee = max(width / (1 + math.sqrt(max(1 - width * binding, 0))), EARTH_RADIUS)
    return abs(duration) * (SMALLER_HARMONICS * (EARTH_RADIUS / perigee) ** 4 + TIDES)


def legs(link: Link, station: Body, satellite: Body) -> list[Leg]:
    """In the order of their flight. The two bodies are as at the time tag."""
    sign = -1 if link.is_tagged_at_reception else 1
    if link.way == ("up" if link.is_tagged_at_reception else "down"):  # the tag is the satellite's
        site, length, lag = _meeting(station, satellite.position, 0.0, sign)
        return [Leg(satellite.position - site, length, lag)]
    bounce, length, lag = _meeting(satellite, station.position, 0.0, sign)
    found = [Leg(bounce - station.position, length, 0.0)]
    if link.way == "both":
        site, length, lag = _meeting(station, bounce, lag, sign)
        found.append(Leg(bounce - site, length, lag))
    return found[::sign]


def _meeting(body: Body, point: Vector, lag: Any, sign: int) -> tuple[Vector, Any, Any]:
    """Where, how far off and when the body meets light that passes the point at `lag`."""
    place = body.position
    for turn in range(3):  # each leaves v ÷ c of the error before
        length = np.sqrt((gap := place - point) @ gap)
        then = lag + length * (sign / LIGHT_SPEED)
        place = body.at(then) if turn < 2 else place
    return place, length, then


def _gravity(position: Vector, pole: Vector) -> Vector:
    """With the Earth's bulge, and nothing smaller."""
    square, north = position @ position, position @ pole
    bulge = 1.5 * EARTH_J2 * EARTH_RADIUS**2 / square
    outward = position * (1 + bulge * (1 - 5 * north * north / square))
    return (outward + pole * (2 * bulge * north)) * (-EARTH_MU / (square * np.sqrt(square)))
