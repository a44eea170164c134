"""Building blocks that several scenarios share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian

PLANE = ["x", "y", "vx", "vy"]


def even_times(interval: float, count: int) -> Array:
    """The times interval, 2 × interval and so on."""
    return interval * np.arange(1, count + 1)


def runge_kutta(rate: Callable[[Any], Any], x: Any, dt: float, substeps: int = 1) -> Any:
    """The state after dt under dx/dt = rate(x), by the classical fourth-order Runge-Kutta rule.

    A benchmark takes these fixed steps for its dynamics, so their error is part of its definition.
    """
    step = dt / substeps
    for _ in range(substeps):
        stages = [rate(x)]
        for share in 0.5, 0.5, 1.0:
            stages.append(rate(x + share * step * stages[-1]))
        x = x + step / 6 * (stages[0] + 2 * (stages[1] + stages[2]) + stages[3])
    return x


def constant_velocity(x: Any, t: float, dt: float) -> Any:
    """The constant-velocity model, for the state (x, y, vx, vy)."""
    return *(x[:2] + dt * x[2:]), *x[2:]


def turn(x: Any, rate: Any, dt: float) -> Any:
    """The coordinated turn of (x, y, vx, vy), to the left at this `rate`."""
    position, velocity = x[:2], x[2:4]
    left = np.stack([-velocity[1], velocity[0]])
    sine, cosine = np.sin(rate * dt), np.cos(rate * dt)
    arc = (sine * velocity + (1 - cosine) * left) / rate
    return *(position + arc), *(cosine * velocity + sine * left)


def white_acceleration_noise(density: float, dt: float) -> Gaussian:
    """The noise that white acceleration of this spectral density leaves in (x, y, vx, vy).

    Q = density × [[dt³/3, dt²/2], [dt²/2, dt]]        along each axis
    """
    along_an_axis = density * dt * np.array([[dt * dt / 3, dt / 2], [dt / 2, 1]])
    return Gaussian(cov=np.kron(along_an_axis, np.eye(2)))


def planar_groups(length: str = "m", speed: str = "m/s") -> dict[str, Any]:
    return {"position": (PLANE[:2], length), "velocity": (PLANE[2:], speed)}
