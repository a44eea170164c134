"""The scalar growth model, as in Arulampalam et al. (2002)."""

from typing import Any

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor


def grow(x: Any, t: float, dt: float) -> Any:
    return x[0] / 2 + 25 * x[0] / (1 + x[0] ** 2) + 8 * np.cos(1.2 * t)


def square(x: Any, t: float) -> Any:
    return x[0] ** 2 / 20


def bimodal() -> Scenario:
    """A sensor that cannot see the state's sign, so that the posterior has two modes."""
    model = Model(
        prior=Gaussian(0, 5),
        dynamics=Discrete(grow, noise=Gaussian(cov=10)),
        sensor=Sensor(square, Gaussian(cov=1), names=["y"]),
        names=["x"],
    )
    return Scenario(model, np.arange(1, 101))
