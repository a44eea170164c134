"""What several scenarios are made of."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian

PLANE = ["x", "y", "vx", "vy"]


def every(interval: float, count: int) -> Array:
    return interval * np.arange(1, count + 1)


def runge_kutta(rate: Callable[[Any], Any], x: Any, dt: float, substeps: int = 1) -> Any:
    """The classical fourth-order rule. Benchmarks take it for the dynamics themselves."""
    step = dt / substeps
    for _ in range(substeps):
        slopes = [rate(x)]
        for share in 0.5, 0.5, 1.0:
            slopes.append(rate(x + share * step * slopes[-1]))
        x = x + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
    return x


def straight_on(x: Any, t: float, dt: float) -> Any:
    return *(x[:2] + dt * x[2:]), *x[2:]


def buffeting(density: float, dt: float) -> Gaussian:
    """What white acceleration of this spectral density does to a point in the plane."""
    along_an_axis = density * dt * np.array([[dt * dt / 3, dt / 2], [dt / 2, 1]])
    return Gaussian(cov=np.kron(along_an_axis, np.eye(2)))


def in_the_plane(length: str = "m", speed: str = "m/s") -> dict[str, Any]:
    return {"position": (PLANE[:2], length), "velocity": (PLANE[2:], speed)}
