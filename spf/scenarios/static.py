"""One fixed measurement of a point in the plane, scored against the exact posterior mean."""

from typing import Any

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor


def distance(x: Any, t: float) -> Any:
    return np.hypot(x[0], x[1])


def bearing(x: Any, t: float) -> Any:
    return np.arctan2(x[1], x[0])


def radar(x: Any, t: float) -> Any:
    return distance(x, t), bearing(x, t)


def range_angle() -> Scenario:
    """A sharp range and a vague bearing, far out in the prior.

    A point x in the plane is measured once from the origin (Servadio, 2024):

        x ~ N((0.3, 0.4), diag(0.01, 0.02))
        range = |x| + N(0, 0.015²)        bearing = atan2(x₂, x₁) + N(0, (20°)²)

    Every run has the range 0.2 and the bearing 0, and is scored against the exact posterior mean.
    """
    noise = Gaussian(cov=[0.015**2, np.deg2rad(20) ** 2])
    sensor = Sensor(radar, noise, angles=[1], names=["range", "bearing"])
    return _one_measurement([0.3, 0.4], sensor, [0.2, 0.0])


def range_only() -> Scenario:
    """A sharp range alone, which leaves a curved posterior.

    A point x in the plane is measured once from the origin (Servadio, 2024):

        x ~ N((0.2, 0.4), diag(0.01, 0.02))        range = |x| + N(0, 0.015²)

    Every run has the range 0.1, and is scored against the exact posterior mean. The scout filters
    take the bearing as their fictitious measurement.
    """
    sensor = Sensor(distance, Gaussian(cov=0.015**2), names=["range"], fictitious=bearing)
    return _one_measurement([0.2, 0.4], sensor, [0.1])


def _one_measurement(prior_mean: list[float], sensor: Sensor, measured: list[float]) -> Scenario:
    model = Model(Gaussian(prior_mean, [0.01, 0.02]), sensor, names=["x", "y"])
    return Scenario(model, [1.0], observations=[measured], groups={"position": (["x", "y"], "")})
