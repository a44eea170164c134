"""The light-time solution for a signal between a station and a satellite.

The satellite's state may be the tracer's symbols, so nothing here branches on it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.orbits.constants import EARTH_J2, EARTH_MU, EARTH_RADIUS, EARTH_ROTATION_RATE, LIGHT_SPEED
from spf.orbits.vectors import Vector

MAX_STEP = 30.0  # s
SMALLER_HARMONICS, TIDES = 2e-7, 1e-8  # km/s²: on the ground, and at the geostationary height


class SignalPath(NamedTuple):
    """Which way a signal goes, and at which of its ends the time tag is taken."""

    direction: str  # "up", "down" or "both"
    is_tagged_at_reception: bool


class Leg(NamedTuple):
    """A signal's flight in one direction."""

    line_of_sight: Vector  # from the station to the satellite
    length: Any
    lag: Any  # the time at which it leaves or reaches the station, less the time tag


class Body(NamedTuple):
    """The motion of a station or a satellite at one moment."""

    position: Vector
    velocity: Vector
    acceleration: Vector

    @classmethod
    def on_the_ground(cls, position: Vector, pole: Vector) -> "Body":
        velocity = pole.cross(position) * EARTH_ROTATION_RATE
        return cls(position, velocity, pole.cross(velocity) * EARTH_ROTATION_RATE)

    @classmethod
    def in_orbit(cls, position: Vector, velocity: Vector, pole: Vector) -> "Body":
        return cls(position, velocity, _gravity(position, pole))

    def at(self, lag: Any) -> Vector:
        """The position after a `lag` as short as a signal's flight, to second order."""
        return self.position + (self.velocity + self.acceleration * (lag / 2)) * lag

    def propagated(self, duration: float, pole: Vector) -> "Body":
        """The satellite up to a minute or two from now, by Nyström's fourth-order method."""
        body, steps = self, math.ceil(abs(duration) / MAX_STEP)
        for _ in range(steps):
            step = duration / steps
            position, velocity, first = body
            middle = _gravity(body.at(step / 2), pole)
            last = _gravity(Body(position, velocity, middle).at(step), pole)
            position = Body(position, velocity, (first + middle * 2) * (1 / 3)).at(step)
            velocity = velocity + (first + middle * 4 + last) * (step / 6)
            body = Body.in_orbit(position, velocity, pole)
        return body


def propagation_error(state: Array, duration: float) -> float:
    """About the most that `Body.propagated` is off by, in km/s, at the perigee of this orbit."""
    position, velocity = state.reshape(2, 3)
    semilatus_rectum = np.square(np.cross(position, velocity)).sum() / EARTH_MU
    inverse_axis = 2 / np.linalg.norm(position) - velocity @ velocity / EARTH_MU
    eccentricity = math.sqrt(max(1 - semilatus_rectum * inverse_axis, 0))
    perigee = max(semilatus_rectum / (1 + eccentricity), EARTH_RADIUS)
    return abs(duration) * (SMALLER_HARMONICS * (EARTH_RADIUS / perigee) ** 4 + TIDES)


def legs(path: SignalPath, station: Body, satellite: Body) -> list[Leg]:
    """The legs of a signal in the order of their flight, given both bodies at the time tag."""
    sign = -1 if path.is_tagged_at_reception else 1
    is_tagged_at_satellite = path.direction == ("up" if path.is_tagged_at_reception else "down")
    if is_tagged_at_satellite:
        site, length, lag = _solve_light_time(station, satellite.position, 0.0, sign)
        return [Leg(satellite.position - site, length, lag)]
    bounce, length, lag = _solve_light_time(satellite, station.position, 0.0, sign)
    found = [Leg(bounce - station.position, length, 0.0)]
    if path.direction == "both":
        site, length, lag = _solve_light_time(station, bounce, lag, sign)
        found.append(Leg(bounce - site, length, lag))
    return found[::sign]


def _solve_light_time(body: Body, point: Vector, lag: Any, sign: int) -> tuple[Vector, Any, Any]:
    """Where, how far off and when the body meets light that passes the `point` at `lag`.

    It solves τ = lag ± |body(τ) − point| / c by fixed-point iteration. `sign` is −1 to go back in
    time.
    """
    place = body.position
    for iteration in range(3):  # each leaves v ÷ c of the error before
        gap = place - point
        length = np.sqrt(gap @ gap)
        then = lag + length * (sign / LIGHT_SPEED)
        place = body.at(then) if iteration < 2 else place
    return place, length, then


def _gravity(position: Vector, pole: Vector) -> Vector:
    """The acceleration of a point mass with J₂, and nothing smaller."""
    square, north = position @ position, position @ pole
    j2_term = 1.5 * EARTH_J2 * EARTH_RADIUS**2 / square
    outward = position * (1 + j2_term * (1 - 5 * north * north / square))
    return (outward + pole * (2 * j2_term * north)) * (-EARTH_MU / (square * np.sqrt(square)))
