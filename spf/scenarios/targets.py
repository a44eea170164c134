"""Standard problems of target tracking."""

from typing import Any

import numpy as np
import scipy

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor
from spf.scenarios.parts import PLANE, buffeting, every, in_the_plane, runge_kutta, straight_on
from spf.scenarios.static import bearing, radar


def bearings_only() -> Scenario:
    """A target passes close by a sensor of bearings, after Gordon, Salmond and Smith (1993).

    Expect a position RMSE of about 0.175 after the first third.
    """
    push = 0.001 * np.vstack([np.eye(2) / 2, np.eye(2)])  # a steady acceleration over one step
    model = Model(
        prior=Gaussian([0, 0.4, 0, -0.05], np.square([0.5, 0.3, 0.005, 0.01])),
        dynamics=Discrete(straight_on, Gaussian(cov=push @ push.T)),
        sensor=Sensor(bearing, Gaussian(cov=0.005**2), angles=[0], names=["bearing"]),
        names=PLANE,
    )
    return Scenario(model, every(1, 24), groups=in_the_plane("", ""))


def range_mirror() -> Scenario:
    """Ranges alone leave a mirror image until the observer turns, after Ristic et al. (2002).

    Expect a position RMSE of about 900 m after the first third.
    """

    def measure(x: Any, t: float) -> Any:
        observer = 10 * min(t, 180), 10 * max(t - 180, 0)
        return np.hypot(x[0] - observer[0], x[1] - observer[1])

    model = Model(
        prior=Gaussian([1000, 0, 0, 0], np.square([1000, 1500, 0.5, 0.5])),
        dynamics=Discrete(straight_on, buffeting(1e-4, 10)),
        sensor=Sensor(measure, Gaussian(cov=10**2), names=["range"]),
        names=PLANE,
    )
    return Scenario(model, every(10, 30), groups=in_the_plane())


def glint() -> Scenario:
    """A radar whose noise has the heavy tails of Student's t with 2 degrees, after Wu (1993).

    Expect a position RMSE of about 23 m after the first third.
    """
    noise = [scipy.stats.t(2, scale=scale) for scale in (20, 0.005)]
    model = Model(
        prior=Gaussian([5000, 3000, -100, 20], np.square([200, 200, 20, 20])),
        dynamics=Discrete(straight_on, buffeting(1, 1)),
        sensor=Sensor(radar, noise, angles=[1], names=["range", "bearing"]),
        names=PLANE,
    )
    return Scenario(model, every(1, 30), groups=in_the_plane())


def _turn(state: Any, t: float, dt: float) -> Any:
    position, velocity, rate = state[:2], state[2:4], state[4]
    left = np.stack([-velocity[1], velocity[0]])
    sine, cosine = np.sin(rate * dt), np.cos(rate * dt)
    arc = (sine * velocity + (1 - cosine) * left) / rate
    return *(position + arc), *(cosine * velocity + sine * left), rate


def coordinated_turn() -> Scenario:
    """An aircraft turns at an unknown rate, after Arasaratnam and Haykin (2009).

    Expect a position RMSE of about 17 m after the first third.
    """
    noise = scipy.linalg.block_diag(buffeting(0.1, 1).cov, 1.75e-4)
    model = Model(
        prior=Gaussian([1000, 1000, 300, 0, np.deg2rad(-3)], [100, 100, 10, 10, 1e-4]),
        dynamics=Discrete(_turn, Gaussian(cov=noise)),
        sensor=Sensor(radar, Gaussian(cov=[100, 1e-5]), angles=[1], names=["range", "bearing"]),
        names=[*PLANE, "turn"],
    )
    return Scenario(model, every(1, 40), groups=in_the_plane() | {"turn": (["turn"], "rad/s")})


EARTH_RADIUS, GRAVITY = 6374, 3.986e5  # km, and km³/s²
SCALE_HEIGHT, BALLISTIC = 13.406, 0.59783


def _fall(state: Any) -> Any:
    position, velocity, log_drag = state[:2], state[2:4], state[4]
    radius = np.hypot(*position)
    air = BALLISTIC * np.exp(log_drag + (EARTH_RADIUS - radius) / SCALE_HEIGHT)
    acceleration = -air * np.hypot(*velocity) * velocity - GRAVITY / radius**3 * position
    return np.stack([*velocity, *acceleration, 0 * log_drag])


def reentry() -> Scenario:
    """A body of unknown drag enters the atmosphere, after Julier and Uhlmann (2004).

    Expect a position RMSE of about 0.36 km after the first third.
    """
    gusts = 2 * 2.4064e-5
    model = Model(
        prior=Gaussian([6500.4, 349.14, -1.8093, -6.7967, 0], [1e-6, 1e-6, 1e-6, 1e-6, 1]),
        dynamics=Discrete(
            lambda x, t, dt: runge_kutta(_fall, x, dt), Gaussian(cov=[0, 0, gusts, gusts, 0])
        ),
        sensor=Sensor(
            lambda x, t: radar((x[0] - EARTH_RADIUS, x[1]), t),
            Gaussian(cov=[0.001**2, 0.017**2]),
            angles=[1],
            names=["range", "bearing"],
        ),
        names=[*PLANE, "drag"],
    )
    return Scenario(model, every(2, 40), groups=in_the_plane("km", "km/s") | {"drag": ["drag"]})
