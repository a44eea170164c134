"""The accelerations of a satellite. These functions run inside kernels, on blocks of particles."""

import math
from typing import Any

from spf.jit import Buffer, Variable, when
from spf.jit.elementary import arctan2, exp, log, maximum, minimum, polynomial
from spf.jit.subroutines import subroutine
from spf.orbits import constants
from spf.orbits.constants import EARTH_RADIUS
from spf.orbits.gravity import geopotential_acceleration
from spf.orbits.sky import SkyState, interpolate_sky
from spf.orbits.vectors import Vector

# The log of the air's density (kg/m³) in powers of log(height ÷ 300 km): within 8 % of the table
# in Vallado's Fundamentals of Astrodynamics, which is CIRA-72 at middling solar activity.
LOG_DENSITY = (-24.374, -6.0026, -1.8819, -1.9223, 2.0498, -0.0362)
MIN_HEIGHT, MAX_HEIGHT = 100.0, 1000.0  # km, of that table
SCALE_HEIGHT = 268.0  # km, of the exponential fall in density above the table
DRAG_CEILING = 5000.0  # km, above which there is no drag


@subroutine
def rate(
    sky: Buffer, gravity: Buffer, settings: Buffer, time: Any, state: Buffer, change: Buffer
) -> None:
    """Write dr/dt and dv/dt into `change`, after Montenbruck and Gill (2000), chapter 3.

        dv/dt = a + Sun + Moon + geopotential + (A/m) (C_R radiation pressure + C_D drag)

    The `state` is r, v, the extra acceleration a, and C_D. The `settings` are the sky's first time,
    A/m in m²/kg, and C_R.
    """
    first, area_to_mass, reflectivity = (settings[i] for i in range(3))
    position, velocity, extra = (Vector(*(state[j + i] for i in range(3))) for j in (0, 3, 6))
    now = interpolate_sky(sky, first, time)
    total = extra + third_body(position, now.sun, constants.SUN_MU)
    total += third_body(position, now.moon, constants.MOON_MU)
    total += geopotential_acceleration(gravity, position.in_frame(now.axes)).from_frame(now.axes)
    for i, item in enumerate([*velocity, *total]):
        change[i] = item
    with when(area_to_mass > 0):
        _add(change, radiation_pressure(position, now.sun) * (area_to_mass * reflectivity))
        with when((position @ position < (EARTH_RADIUS + DRAG_CEILING) ** 2).any()):
            _add(change, drag(position, velocity, now) * (area_to_mass * state[9]))


def third_body(position: Vector, body: Vector, mu: float) -> Vector:
    """A body's attraction on the satellite, less that on the Earth.

    μ ((s − r) / |s − r|³ − s / |s|³)        for the body at s
    """
    return (_inverse_square(body - position) - _inverse_square(body)) * mu


def radiation_pressure(position: Vector, sun: Vector) -> Vector:
    """The Sun's radiation pressure on a black sphere of 1 m²/kg, with a conical shadow."""
    lit = Variable(1.0, wide=True)
    with when((position @ sun < 0).any()):
        lit.set(_visible_fraction(*sun_above_the_limb(position, sun)))
    strength = 1e-3 * constants.SUN_PRESSURE * constants.ASTRONOMICAL_UNIT**2
    return _inverse_square(position - sun) * (strength * lit)


def drag(position: Vector, velocity: Vector, now: SkyState) -> Vector:
    """The drag ½ ρ |w| w on 1 m²/kg with C_D = 1. The wind w is of air turning with the Earth."""
    square, north = position @ position, position @ now.pole
    ground = EARTH_RADIUS * (1 - constants.EARTH_FLATTENING * north * north / square)
    height = maximum(square.sqrt() - ground, MIN_HEIGHT)
    within = minimum(height, MAX_HEIGHT)
    density = exp(polynomial(log(within / 300), LOG_DENSITY) - (height - within) / SCALE_HEIGHT)
    wind = now.pole.cross(position) * constants.EARTH_ROTATION_RATE - velocity
    return wind * (1e3 / 2 * density * (wind @ wind).sqrt())


def sun_above_the_limb(position: Vector, sun: Vector) -> tuple[Any, Any]:
    """The angle from the Earth's edge to the Sun's centre, and the Sun's own radius as an angle."""
    to_sun = sun - position
    across = position.cross(to_sun)
    apart = arctan2((across @ across).sqrt(), -(position @ to_sun))
    earth = arctan2(EARTH_RADIUS, maximum(position @ position - EARTH_RADIUS**2, 0.0).sqrt())
    return apart - earth, constants.SUN_RADIUS / (to_sun @ to_sun).sqrt()


def _visible_fraction(height: Any, radius: Any) -> Any:
    """The visible share of the Sun's disc, across which the Earth's limb is taken as straight."""
    limb = minimum(maximum(height / radius, -1.0), 1.0)
    half_chord = (1 - limb * limb).sqrt()
    return 0.5 + (limb * half_chord + arctan2(limb, half_chord)) / math.pi


def _inverse_square(vector: Vector) -> Vector:
    square = vector @ vector
    return vector * (1 / (square * square.sqrt()))


def _add(change: Buffer, acceleration: Vector) -> None:
    for i, item in enumerate(acceleration, 3):
        change[i] = change[i] + item
