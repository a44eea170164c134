"""Standard problems of finding one's place from a poor first guess."""

from typing import Any

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor
from spf.scenarios.low_orbit import orbit
from spf.scenarios.parts import even_times


def _ground_height(position: Any, t: float) -> Any:
    east, north = position
    return (
        60 * np.sin(east / 170) * np.cos(north / 210)
        + 30 * np.sin((east + 2 * north) / 900)
        + 25 * np.sin(east / 83 + north / 121 + 1)
        + 15 * np.cos(east / 310 - north / 67)
    )


def terrain() -> Scenario:
    """An aircraft matches the ground's height to a map of many like hills, after Bergman (1999).

        x′ = x + (25, 10) + N(0, 3² I)        y = height(x) + N(0, 5²)

    The state is the position, east and north in metres, and the map is a sum of four waves. The
    prior has a standard deviation of 500 m, so the posterior has many modes at first. There are 40
    steps of 1 s. Expect a position RMSE of about 260 m after the first third of them.
    """
    model = Model(
        prior=Gaussian([0, 0], 500**2),
        dynamics=Discrete(lambda x, t, dt: x + dt * np.array([25, 10]), Gaussian(cov=3**2)),
        sensor=Sensor(_ground_height, Gaussian(cov=5**2), names=["height"]),
        names=["east", "north"],
    )
    return Scenario(model, even_times(1, 40), groups={"position": (model.names, "m")})


def wide_orbit() -> Scenario:
    """Servadio's (2024) `orbit`, with the filters told a prior 100 times as wide, off centre.

    The truth is drawn as in `orbit`. The filters' prior has standard deviations of 548 km and 10
    km/s, and its mean is off by 0.3 of those in each state. Expect a position RMSE of about 0.062
    km after the first third of the steps.
    """
    known = orbit()
    true_model, spread = known.model, 100 * known.model.prior.gaussian.std
    guess = Gaussian(true_model.prior.mean + spread * [0.3, -0.3, 0.3, -0.3, 0.3, 0.3], spread**2)
    model = Model(guess, true_model.sensor, true_model.dynamics, names=true_model.names)
    return Scenario(
        model, known.times, truth_model=true_model, groups=known.groups, lost_error=known.lost_error
    )
