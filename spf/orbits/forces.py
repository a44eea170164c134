"""What accelerates a satellite. These run inside kernels, on a block of particles."""

import math
from typing import Any

from spf.jit import Buffer, Variable, when
from spf.jit.elementary import arctan2, exp, larger, log, polynomial, smaller
from spf.jit.subroutines import subroutine
from spf.orbits import constants
from spf.orbits.constants import EARTH_RADIUS
from spf.orbits.gravity import pull
from spf.orbits.sky import View, view
from spf.orbits.vectors import Vector

# The log of the air's density (kg/m³) in powers of log(height ÷ 300 km): within 8 % of the table
# in Vallado's Fundamentals of Astrodynamics, which is CIRA-72 at middling solar activity.
AIR = (-24.374, -6.0026, -1.8819, -1.9223, 2.0498, -0.0362)
LOWEST, HIGHEST = 100.0, 1000.0  # km, of that table
SCALE_ABOVE = 268.0  # km
AIRLESS = 5000.0  # km


@subroutine
def rate(
    sky: Buffer, gravity: Buffer, settings: Buffer, time: Any, state: Buffer, change: Buffer
) -> None:
    """Set the `change` in position and velocity.

    The `state` is those, a further acceleration, and the drag coefficient. The `settings` are the
    sky's first time, the area over the mass in m²/kg, and the reflectivity.
    """
    first, area_to_mass, reflectivity = (settings[i] for i in range(3))
    position, velocity, further = (Vector(*(state[j + i] for i in range(3))) for j in (0, 3, 6))
    now = view(sky, first, time)
    total = further + tide(position, now.sun, constants.SUN_MU)
    total += tide(position, now.moon, constants.MOON_MU)
    total += pull(gravity, position.along(now.axes)).out_of(now.axes)
    for i, item in enumerate([*velocity, *total]):
        change[i] = item
    with when(area_to_mass > 0):
        _add(change, sunlight(position, now.sun) * (area_to_mass * reflectivity))
        with when((position @ position < (EARTH_RADIUS + AIRLESS) ** 2).any()):
            _add(change, drag(position, velocity, now) * (area_to_mass * state[9]))


def tide(position: Vector, body: Vector, mu: float) -> Vector:
    """A body's pull on the satellite, less that on the Earth."""
    return (_inverse_square(body - position) - _inverse_square(body)) * mu


def sunlight(position: Vector, sun: Vector) -> Vector:
    """On a black sphere of 1 m²/kg."""
    lit = Variable(1.0, wide=True)
    with when((position @ sun < 0).any()):
        lit.set(_share_in_sight(*sun_above_the_limb(position, sun)))
    push = 1e-3 * constants.SUN_PRESSURE * constants.ASTRONOMICAL_UNIT**2
    return _inverse_square(position - sun) * (push * lit)


def drag(position: Vector, velocity: Vector, now: View) -> Vector:
    """On 1 m²/kg with a coefficient of 1, in air that turns with the Earth."""
    square, north = position @ position, position @ now.pole
    ground = EARTH_RADIUS * (1 - constants.EARTH_FLATTENING * north * north / square)
    height = larger(square.sqrt() - ground, LOWEST)
    within = smaller(height, HIGHEST)
    density = exp(polynomial(log(within / 300), AIR) - (height - within) / SCALE_ABOVE)
    wind = now.pole.cross(position) * constants.EARTH_SPIN - velocity
    return wind * (1e3 / 2 * density * (wind @ wind).sqrt())


def sun_above_the_limb(position: Vector, sun: Vector) -> tuple[Any, Any]:
    """The angle from the Earth's edge to the Sun's centre, and the Sun's own radius as an angle."""
    to_sun = sun - position
    across = position.cross(to_sun)
    apart = arctan2((across @ across).sqrt(), -(position @ to_sun))
    earth = arctan2(EARTH_RADIUS, larger(position @ position - EARTH_RADIUS**2, 0.0).sqrt())
    return apart - earth, constants.SUN_RADIUS / (to_sun @ to_sun).sqrt()


def _share_in_sight(height: Any, radius: Any) -> Any:
    """Of the Sun's disc, across which the Earth's limb is taken to be straight."""
    limb = smaller(larger(height / radius, -1.0), 1.0)
    half_chord = (1 - limb * limb).sqrt()
    return 0.5 + (limb * half_chord + arctan2(limb, half_chord)) / math.pi


def _inverse_square(vector: Vector) -> Vector:
    square = vector @ vector
    return vector * (1 / (square * square.sqrt()))


def _add(change: Buffer, acceleration: Vector) -> None:
    for i, item in enumerate(acceleration, 3):
        change[i] = change[i] + item
