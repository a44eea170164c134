"""Of the Earth, the Sun and the Moon, in km and s."""

LIGHT_SPEED = 299_792.458
ASTRONOMICAL_UNIT = 149_597_870.7

EARTH_MU, EARTH_RADIUS = 398_600.4415, 6378.1363  # EGM2008's own
EARTH_J2 = 1.0826262e-3
EARTH_FLATTENING = 1 / 298.257223563
EARTH_SPIN = 7.292115146706979e-5  # rad/s
EARTH_REACH = 1.5e6  # its Hill sphere, past which nothing orbits it

SUN_MU, SUN_RADIUS = 132_712_440_041.94, 695_700.0
SUN_PRESSURE = 4.56e-6  # N/m², at one astronomical unit
MOON_MU = 4902.800066
