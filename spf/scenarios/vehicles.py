"""Vehicles that turn in three dimensions, with a gyro's readings as inputs."""

from typing import Any

import numpy as np

from spf import so3
from spf.base.errors import InputError
from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor
from spf.scenarios.parts import even_times

GRAVITY = np.array([0, 0, -9.81])
SUN = np.array([0.6, 0.0, 0.8])


def _axes(name: str) -> list[str]:
    return [f"{name}_{axis}" for axis in "xyz"]


def _turn(x: Any, t: float, dt: float, u: Any) -> Any:
    return so3.log(so3.exp(x[:3]) @ so3.exp((u - x[3:]) * dt)), x[3:]


def attitude(offset: float = 90.0) -> Scenario:
    """A tumbling spacecraft with a poor first guess, after Crassidis and Markley (2003).

        R′ = R exp((ω − b) dt) exp(v)        b′ = b + w
        sun = Rᵀ s + e                       stars = R exp(ε)

    The state is the attitude R and the gyro's bias b, and the gyro's reading ω is the input. The
    body turns by about 0.5 rad in each of 100 steps of 1 s. The Sun sensor reads at every step, to
    0.01, and leaves the turn about the Sun's direction s open. The star tracker reads every 10 s
    from 20 s on, to 1 mrad.

    The first guess is `offset` degrees off, and its stated RMS error is as large.
    """
    if not 0 < offset <= 120:
        raise InputError(f"`offset` must be over 0 and at most 120 degrees, not {offset!r}")
    angle, times = np.radians(offset), even_times(1, 100)
    variances = np.repeat([1e-3, 1e-5], 3) ** 2
    sensors = {
        "sun": Sensor(
            lambda x, t: so3.exp(x[:3]).T @ SUN, Gaussian(cov=0.01**2), names=_axes("sun")
        ),
        "stars": Sensor(
            lambda x, t: x[:3], Gaussian(cov=1e-3**2), names=_axes("stars"), rotations=[(0, 1, 2)]
        ),
    }

    def model(start: Any, spread: float) -> Model:
        return Model(
            Gaussian([*start, 0, 0, 0], np.repeat([spread, 1e-3], 3) ** 2),
            sensors,
            Discrete(_turn, Gaussian(cov=variances)),
            names=_axes("attitude") + _axes("bias"),
            rotations=[(0, 1, 2)],
            inputs=_axes("gyro"),
        )

    return Scenario(
        model([0, 0, 0], angle / 3**0.5),
        times,
        truth_model=model(angle * np.array([2, 2, 1]) / 3, angle / 100),
        inputs=np.c_[0.3 * np.sin(times / 9), 0.3 * np.cos(times / 13), 0.4 + 0 * times],
        available={"stars": (times >= 20) & (times % 10 == 0)},
        groups={"attitude": (_axes("attitude"), "rad"), "bias": (_axes("bias"), "rad/s")},
    )


def _strapdown(x: Any, t: float, dt: float, u: Any) -> Any:
    position, velocity, rotation, accel_bias, gyro_bias = x.reshape(5, 3)
    body = so3.exp(rotation)
    change = (body @ (u[:3] - accel_bias) + GRAVITY) * dt
    rotation = so3.log(body @ so3.exp((u[3:] - gyro_bias) * dt))
    return position + (velocity + change / 2) * dt, velocity + change, rotation, x[9:]


def inertial() -> Scenario:
    """A car with a strapdown inertial unit and a GPS receiver, after Crassidis (2006).

        a = R (f − bₐ) + g        p′ = p + v dt + a dt²/2        v′ = v + a dt
        R′ = R exp((ω − bᵧ) dt)        gps = p + N(0, I)

    The 15 states are the position p, the velocity v, the attitude R and the two biases, and each
    takes a random walk as well. The inputs are the specific force f and the rate of turn ω, at 10
    Hz, as the car weaves for 30 s. The GPS reads at 1 Hz, but for an outage from 15 s to 20 s. The
    heading is first known only to 0.3 rad.
    """
    units = {"position": "m", "velocity": "m/s", "attitude": "rad"}
    units |= {"accel_bias": "m/s²", "gyro_bias": "rad/s"}
    spreads = [*[3] * 3, *[0.3] * 3, 0.02, 0.02, 0.3, *[0.05] * 3, *[1e-3] * 3]
    noise = Gaussian(cov=0.1 * np.repeat([0.01, 0.02, 1e-3, 1e-4, 1e-6], 3) ** 2)
    model = Model(
        Gaussian([0, 0, 0, 10, *[0] * 11], np.square(spreads)),
        {"gps": Sensor(lambda x, t: x[:3], Gaussian(cov=1), names=_axes("gps"))},
        Discrete(_strapdown, noise),
        names=[state for name in units for state in _axes(name)],
        rotations=[(6, 7, 8)],
        inputs=_axes("force") + _axes("gyro"),
    )
    steps = np.arange(1, 301)
    times, turn, zeros = steps / 10, 0.25 * np.sin(steps / 40), np.zeros(len(steps))
    return Scenario(
        model,
        times,
        inputs=np.c_[np.sin(times / 2), 10 * turn, zeros - GRAVITY[2], zeros, zeros, turn],
        available={"gps": (steps % 10 == 0) & ((times <= 15) | (times > 20))},
        groups={name: (_axes(name), unit) for name, unit in units.items()},
    )
