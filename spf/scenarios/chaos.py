"""Standard problems of data assimilation."""

from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import ModelError
from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor
from spf.scenarios.parts import even_times, runge_kutta

FORCING = 8
LORENZ63_START = 1.509, -1.531, 25.46


def lorenz63_rate(state: Any, sigma: Any = 10, rho: Any = 28, beta: Any = 8 / 3) -> Any:
    x, y, z = state
    return np.stack([sigma * (y - x), rho * x - y - x * z, x * y - beta * z])


def lorenz63() -> Scenario:
    """Lorenz's attractor, with one state measured too seldom to stay Gaussian (Evensen, 1997).

        dx/dt = 10 (y − x)        dy/dt = 28 x − y − x z        dz/dt = x y − 8 z / 3

    Each of 20 steps lasts 0.5, and adds noise of variance 0.05 to each state. Only x is measured,
    with noise of variance 2. Expect an RMSE of about 4.2 after the first third of the steps.
    """
    model = Model(
        prior=Gaussian(LORENZ63_START, 2),
        dynamics=Discrete(
            lambda x, t, dt: runge_kutta(lorenz63_rate, x, dt, 10), Gaussian(cov=0.05)
        ),
        sensor=Sensor(lambda x, t: x[0], Gaussian(cov=2), names=["reading"]),
        names=["x", "y", "z"],
    )
    return Scenario(model, even_times(0.5, 20))


def lorenz96_rate(x: Any) -> Any:
    sites = np.arange(len(x))
    return (x[np.roll(sites, -1)] - x[np.roll(sites, 2)]) * x[np.roll(sites, 1)] - x + FORCING


def on_the_attractor(size: int) -> Array:
    """A typical state of Lorenz-96. It is rounded, so that every machine reaches the same one."""
    state = FORCING + np.sin(np.arange(size) ** 2)
    for _ in range(200):
        state = runge_kutta(lorenz96_rate, state, 0.05).round(6)
    return state


def lorenz96(size: int = 10) -> Scenario:
    """Weather on a ring of sites, every other one measured, after Lorenz and Emanuel (1998).

        dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + 8

    Each of 20 steps lasts 0.1, and adds noise of variance 0.01 to each site. The measurements have
    noise of variance 1. With 10 sites, expect an RMSE of about 1.6 after the first third of the
    steps.

    - `size`: the number of sites, from 4 to 1,000.
    """
    if not (isinstance(size, int) and 4 <= size <= 1000):
        raise ModelError(f"`size` must be a whole number from 4 to 1,000, not {size!r}")
    model = Model(
        prior=Gaussian(on_the_attractor(size), 1),
        dynamics=Discrete(lambda x, t, dt: runge_kutta(lorenz96_rate, x, dt), Gaussian(cov=0.01)),
        sensor=Sensor(lambda x, t: x[::2], Gaussian(cov=1)),
    )
    return Scenario(model, even_times(0.1, 20))


def lorenz96_40() -> Scenario:
    """`lorenz96` with the 40 sites of Lorenz and Emanuel (1998).

    Expect an RMSE of about 3.4 after the first third of the steps.
    """
    return lorenz96(40)
