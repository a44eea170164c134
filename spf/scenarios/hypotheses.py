"""Targets whose posteriors are sums over hypotheses, of their manoeuvres or their detections."""

from typing import Any

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.models.clutter import Clutter
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor
from spf.models.switching import Switching
from spf.scenarios.parts import (
    PLANE,
    constant_velocity,
    even_times,
    planar_groups,
    turn,
    white_acceleration_noise,
)
from spf.scenarios.static import radar


def manoeuvring(stay: float = 0.9) -> Scenario:
    """An aircraft flies straight or turns either way, after McGinnity and Irwin (2000).

    In the modes `left` and `right`, its velocity turns at ±5° a second. It keeps its mode with the
    probability `stay`, and else takes either of the others. White acceleration of 0.1 m²/s³ is
    added. A radar at the origin measures range and bearing, to 50 m and 5 mrad. There are 50 steps
    of 2 s.
    """
    noise, rate = white_acceleration_noise(0.1, 2), np.deg2rad(5)
    modes = {
        "straight": Discrete(constant_velocity, noise),
        "left": Discrete(lambda x, t, dt: turn(x, rate, dt), noise),
        "right": Discrete(lambda x, t, dt: turn(x, -rate, dt), noise),
    }
    model = Model(
        prior=Gaussian([20_000, 20_000, -150, 0], np.square([100, 100, 10, 10])),
        dynamics=Switching(modes, np.where(np.eye(3), stay, (1 - stay) / 2)),
        sensor=Sensor(
            radar, Gaussian(cov=[50**2, 0.005**2]), angles=[1], names=["range", "bearing"]
        ),
        names=PLANE,
    )
    return Scenario(model, even_times(2, 50), groups=planar_groups(), lost_error={"position": 1000})


def _position(x: Any, t: float) -> Any:
    return x[:2]


def clutter(rate: float = 20.0, detection: float = 0.8) -> Scenario:
    """One target among dense false detections, after Salmond (1990).

    It moves at a nearly constant velocity, under white acceleration of 4 m²/s³. Its position is
    measured to 10 m, with the probability `detection`. Each scan also has on average `rate` false
    detections, over a square of 500 m. There are 20 steps of 1 s.
    """
    sensor = Sensor(_position, Gaussian(cov=10**2), names=["east", "north"])
    model = Model(
        prior=Gaussian([0, 0, 0, 0], np.square([10, 10, 3, 3])),
        dynamics=Discrete(constant_velocity, white_acceleration_noise(4, 1)),
        sensor=Clutter(sensor, detection=detection, rate=rate, region=[(-250, 250)] * 2),
        names=PLANE,
    )
    return Scenario(model, even_times(1, 20), groups=planar_groups(), lost_error={"position": 50})
