"""Fifteen states: a strapdown inertial unit with biases, aided by GPS, as the vehicle circles.

To run it:

    spf run scenario=file scenario.path=scripts/examples/inertial.py filters=[spfx,spf2,ekf]
"""

import numpy as np

import spf

UNITS = {"position": "m", "velocity": "m/s", "attitude": "rad"}
UNITS |= {"accel_bias": "m/s²", "gyro_bias": "rad/s"}


def strapdown(x, t, dt, u):
    body = spf.so3.exp(x[6:9])
    change = dt * (body @ (u[:3] - x[9:12]) - [0, 0, 9.8])
    attitude = spf.so3.log(body @ spf.so3.exp(dt * (u[3:] - x[12:])))
    return x[:3] + dt * (x[3:6] + change / 2), x[3:6] + change, attitude, x[9:]


def scenario():
    groups = {name: ([f"{name}_{axis}" for axis in "xyz"], unit) for name, unit in UNITS.items()}
    noise = spf.Gaussian(cov=np.repeat([0.01, 0.01, 1e-4, 1e-4, 1e-6], 3) ** 2)
    model = spf.Model(
        prior=spf.Gaussian(0, np.repeat([3, 0.3, 0.01, 0.05, 1e-3], 3) ** 2),
        dynamics=spf.Discrete(strapdown, noise),
        sensor=spf.Sensor(lambda x, t: x[:3], spf.Gaussian(cov=1), names=["x", "y", "z"]),
        names=[state for states, _ in groups.values() for state in states],
        inputs=["force_x", "force_y", "force_z", "turn_x", "turn_y", "turn_z"],
        rotations=[(6, 7, 8)],
    )
    return spf.Scenario(model, range(1, 21), inputs=[[2, 0, 9.8, 0, 0, 0.3]] * 20, groups=groups)
