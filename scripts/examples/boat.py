"""A world that differs from the filter's model, seen by two instruments.

A boat turns steadily, and its heading crosses ±π. A compass reads every second and a GPS every
fifth, except in an outage from 20 s to 40 s. The real compass may have a `bias` (rad), and the
real process noise may be `roughness` times the variance that the filter assumes. To sweep one:

    spf run -m scenario=file scenario.path=scripts/examples/boat.py scenario.options.bias=0,0.05,0.1
"""

import numpy as np

import spf


def sail(x, t, dt):
    east, north, heading, speed = x
    run = speed * dt
    return east + run * np.cos(heading), north + run * np.sin(heading), heading + 0.03 * dt, speed


def boat(bias=0.0, roughness=1.0):
    variances = roughness * np.array([0.01, 0.01, 1e-4, 1e-3])  # a second
    gps = spf.Sensor(lambda x, t: x[:2], spf.Gaussian(cov=1), names=["gps_east", "gps_north"])
    compass = spf.Sensor(lambda x, t: x[2] + bias, spf.Gaussian(cov=0.03**2), angles=[0])
    return spf.Model(
        prior=spf.Gaussian([0, 0, 2.5, 4], [4, 4, 0.01, 0.04]),
        dynamics=spf.Discrete(sail, noise=lambda t, dt: spf.Gaussian(cov=variances * dt)),
        sensor={"gps": gps, "compass": compass},
        names=["east", "north", "heading", "speed"],
        angles=["heading"],
    )


def scenario(bias=0.0, roughness=1.0):
    times = np.arange(1, 61)
    return spf.Scenario(
        boat(),
        times,
        truth_model=boat(bias, roughness),
        available={"gps": (times % 5 == 0) & ((times <= 20) | (times > 40))},
        groups={"position": ([0, 1], "m"), "heading": ([2], "rad"), "speed": ([3], "m/s")},
    )
