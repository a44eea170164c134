"""Standard problems of finding one's place from a poor first guess."""

from typing import Any

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor
from spf.scenarios.orbit import orbit
from spf.scenarios.parts import every


def _ground(position: Any, t: float) -> Any:
    east, north = position
    return (
        60 * np.sin(east / 170) * np.cos(north / 210)
        + 30 * np.sin((east + 2 * north) / 900)
        + 25 * np.sin(east / 83 + north / 121 + 1)
        + 15 * np.cos(east / 310 - north / 67)
    )


def terrain() -> Scenario:
    """An aircraft matches the ground's height to a map of many like hills, after Bergman (1999).

    Expect a position RMSE of about 260 m after the first third.
    """
    model = Model(
        prior=Gaussian([0, 0], 500**2),
        dynamics=Discrete(lambda x, t, dt: x + dt * np.array([25, 10]), Gaussian(cov=3**2)),
        sensor=Sensor(_ground, Gaussian(cov=5**2), names=["height"]),
        names=["east", "north"],
    )
    return Scenario(model, every(1, 40), groups={"position": (model.names, "m")})


def wide_orbit() -> Scenario:
    """Servadio's (2024) `orbit`, with the filters told a prior 100 times as wide, off centre.

    Expect a position RMSE of about 0.062 km after the first third.
    """
    known = orbit()
    world, spread = known.model, 100 * known.model.prior.gaussian.std
    guess = Gaussian(world.prior.mean + spread * [0.3, -0.3, 0.3, -0.3, 0.3, 0.3], spread**2)
    model = Model(guess, world.sensor, world.dynamics, names=world.names)
    return Scenario(
        model, known.times, truth_model=world, groups=known.groups, lost_error=known.lost_error
    )
