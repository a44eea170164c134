"""Problems at the length at which the field runs them, with little or no process noise.

A problem's *score* is that of data assimilation: the RMS error over the first group of states at
each step, averaged over the steps after the first third.
"""

from typing import Any

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor
from spf.scenarios.chaos import LORENZ63_START, lorenz63_rate, lorenz96_rate, on_the_attractor
from spf.scenarios.parts import (
    PLANE,
    constant_velocity,
    even_times,
    runge_kutta,
    white_acceleration_noise,
)


def _long_run(model: Model, interval: float, steps: int, **options: Any) -> Scenario:
    return Scenario(model, even_times(interval, steps), burn_in=steps // 3, **options)


def lorenz63_sakov() -> Scenario:
    """Lorenz-63 as Sakov, Oliver and Bertino (2012) run it, without process noise.

    All three states are measured with the variance 2, every 0.25, for 600 steps. The best published
    score is 0.27, by a tuned particle filter of 4,000.
    """
    model = Model(
        prior=Gaussian(LORENZ63_START, 2),
        dynamics=Discrete(lambda x, t, dt: runge_kutta(lorenz63_rate, x, dt, 25)),
        sensor=Sensor(lambda x, t: x, Gaussian(cov=2)),
        names=["x", "y", "z"],
    )
    return _long_run(model, 0.25, 600)


def _noiseless_lorenz96(size: int, stride: int, variance: float, substeps: int) -> Model:
    """Lorenz-96 from a well-known start, with every `stride`th site measured."""
    return Model(
        prior=Gaussian(on_the_attractor(size), 1e-3),
        dynamics=Discrete(lambda x, t, dt: runge_kutta(lorenz96_rate, x, dt, substeps)),
        sensor=Sensor(lambda x, t: x[::stride], Gaussian(cov=variance)),
    )


def lorenz96_bocquet() -> Scenario:
    """Lorenz-96 on ten sites as Bocquet, Pires and Wu (2010) run it, without process noise.

    Every other site is measured with a standard deviation of 1.5, every 0.05, for 1,200 steps. The
    best published score is 0.28, by a tuned particle filter of 800 with the optimal proposal.
    """
    return _long_run(_noiseless_lorenz96(10, 2, 1.5**2, 1), 0.05, 1200)


def lorenz96_sakov() -> Scenario:
    """Lorenz-96 on forty sites as Sakov and Oke (2008) run it, without process noise.

    Every site is measured with the variance 1, every 0.05, for 600 steps. The best published score
    is 0.18, by a tuned ETKF of 24.
    """
    return _long_run(_noiseless_lorenz96(40, 1, 1, 1), 0.05, 600)


def lorenz96_sparse() -> Scenario:
    """`lorenz96_sakov` with 120 measurements that are 0.6 apart (Sakov, Oliver and Bertino, 2012).

    The best published score is 0.46, by a tuned iterated EnKF of 25.
    """
    return _long_run(_noiseless_lorenz96(40, 1, 1, 12), 0.6, 120)


def _drive_in_a_circle(state: Any, t: float, dt: float, noise: Any) -> Any:
    east, north, heading = state
    turn_rate, radius = 2 * np.pi / 40, 5
    forward, sideways = dt * (radius * turn_rate + noise[0]), dt * noise[1]
    return (
        east + forward * np.cos(heading) - sideways * np.sin(heading),
        north + forward * np.sin(heading) + sideways * np.cos(heading),
        heading + dt * (turn_rate + noise[2]),
    )


def odometry_circle() -> Scenario:
    """A robot drives a circle of 5 m in 40 s, as in Brossard, Barrau and Bonnabel (2020).

    It starts from a known place, with a heading whose standard deviation is 45°. Odometry comes at
    100 Hz, with errors of 0.01 m/s and 1°/s. A fix of the position comes once a second, with an
    error of 1 m. So 99 of each 100 steps have no measurement.
    """
    odometry = Gaussian(cov=np.square([0.01, 0.01, np.radians(1)]))
    model = Model(
        prior=Gaussian(np.zeros(3), [0, 0, np.radians(45) ** 2]),
        dynamics=Discrete(_drive_in_a_circle, odometry, additive=False),
        sensor=Sensor(lambda x, t: x[:2], Gaussian(cov=1), names=["fix_x", "fix_y"]),
        names=["x", "y", "heading"],
        angles=["heading"],
    )
    has_fix = np.tile(np.arange(1, 4001)[:, None] % 100 == 0, 2)
    groups = {"position": (["x", "y"], "m"), "heading": (["heading"], "rad")}
    return _long_run(model, 0.01, 4000, available=has_fix, groups=groups)


def _rate_with_constants(state: Any) -> Any:
    return np.concatenate([lorenz63_rate(state[:3], *state[3:]), 0 * state[3:]])


def unknown_constants() -> Scenario:
    """Lorenz-63 without process noise, and with its constants σ, ρ and β among the states.

    Only x is measured, with the variance 1, every 0.1, for 600 steps.
    """
    names = ["x", "y", "z", "sigma", "rho", "beta"]
    model = Model(
        prior=Gaussian([*LORENZ63_START, 10, 28, 2.67], [2, 2, 2, 2, 4, 0.1]),
        dynamics=Discrete(lambda x, t, dt: runge_kutta(_rate_with_constants, x, dt, 5)),
        sensor=Sensor(lambda x, t: x[0], Gaussian(cov=1), names=["reading"]),
        names=names,
    )
    return _long_run(model, 0.1, 600, groups={"state": names[:3], "constants": names[3:]})


def _bearing_from_the_ship(target: Any, t: float) -> Any:
    ship = 0.1 * t, 0.02 * t + 1.5 * np.sin(t / 25)
    return np.arctan2(target[1] - ship[1], target[0] - ship[0])


def long_bearings() -> Scenario:
    """A weaving ship takes a bearing each minute for ten hours, of a target that hardly manoeuvres.

    Lengths are in kilometres and times in minutes. A bearing has a standard deviation of 1°.
    """
    noise = Gaussian(cov=np.radians(1) ** 2)
    model = Model(
        prior=Gaussian([12, 9, 0.09, 0.01], np.square([4, 3, 0.03, 0.03])),
        dynamics=Discrete(constant_velocity, white_acceleration_noise(1e-8, 1)),
        sensor=Sensor(_bearing_from_the_ship, noise, names=["bearing"], angles=["bearing"]),
        names=PLANE,
    )
    return _long_run(model, 1, 600, groups={"position": (PLANE[:2], "km")})
