"""A ball in gusty wind, tracked by a precise radar."""

from typing import Any

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor
from spf.scenarios.parts import PLANE, in_the_plane
from spf.scenarios.static import radar

GRAVITY = 9.81


def fly(x: Any, t: float, dt: float) -> Any:
    return x[0] + dt * x[2], x[1] + dt * x[3] - GRAVITY * dt**2 / 2, x[2], x[3] - GRAVITY * dt


def projectile() -> Scenario:
    """Range and bearing at 5 Hz, far sharper than the process noise."""
    model = Model(
        prior=Gaussian([0, 0, 1, 12], 0.01),
        dynamics=Discrete(fly, noise=Gaussian(cov=[5e-4, 5e-4, 2.5e-3, 2.5e-3])),
        sensor=Sensor(radar, Gaussian(cov=[1e-5, 1e-6]), angles=[1], names=["range", "bearing"]),
        names=PLANE,
    )
    return Scenario(model, np.arange(1, 13) / 5, groups=in_the_plane())
