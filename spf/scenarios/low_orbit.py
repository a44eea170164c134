"""A satellite in low Earth orbit, seen in three passes 12 hours apart. Units are km and s."""

from typing import Any

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Continuous
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor

MU = 398600.4418
EARTH_RADIUS = 6378.137
J2 = 0.0010826267
J3 = -0.0000025327
ARCSECOND = np.deg2rad(1 / 3600)


def gravity(state: Any, t: float) -> Any:
    """Two-body motion with the zonal harmonics J2 and J3."""
    x, y, z, *velocity = state
    per_radius = (x * x + y * y + z * z) ** -0.5
    sine, ratio = z * per_radius, EARTH_RADIUS * per_radius  # sin(latitude), and R / r
    square = sine**2
    j2_term, j3_term = 1.5 * J2 * ratio**2, 0.5 * J3 * ratio**3
    radial = 1 + j2_term * (1 - 5 * square) + j3_term * sine * (15 - 35 * square)
    polar = 2 * j2_term * sine + j3_term * (15 * square - 3)
    central = -MU * per_radius**2
    inward = central * radial * per_radius
    return *velocity, inward * x, inward * y, inward * z + central * polar


def range_and_angles(x: Any, t: float) -> Any:
    distance = np.linalg.norm(x[:3])
    return distance, np.arctan2(x[1], x[0]), np.arcsin(x[2] / distance)


def orbit() -> Scenario:
    """Orbit determination across 12-hour gaps, with no process noise. Lost beyond 1 km.

    This is the low Earth orbit of Servadio (2024). The state is the position r and the velocity, in
    km and km/s:

        d²r/dt² = −μ r / |r|³ + the terms of the zonal harmonics J₂ and J₃

    Range, azimuth and elevation are measured from the Earth's centre, to 1 km and 1 arcsecond.
    There are three passes of six measurements, 2 minutes apart. The prior's standard deviations are
    5.5 km and 0.1 km/s.
    """
    model = Model(
        prior=Gaussian(
            [-2012.151, -381.450, 6316.615, 5.400366, -5.916814, 1.362965], [30] * 3 + [0.01] * 3
        ),
        dynamics=Continuous(gravity),
        sensor=Sensor(
            range_and_angles,
            Gaussian(cov=[1, ARCSECOND**2, ARCSECOND**2]),
            angles=[1, 2],
            names=["range", "azimuth", "elevation"],
        ),
        names=["x", "y", "z", "vx", "vy", "vz"],
    )
    gaps = np.full(18, 120.0)
    gaps[[6, 12]] = 12 * 3600
    groups = {"position": (["x", "y", "z"], "km"), "velocity": (["vx", "vy", "vz"], "km/s")}
    return Scenario(model, gaps.cumsum(), groups=groups, lost_error={"position": 1.0})
