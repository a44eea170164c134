"""Fifteen states: an inertial unit with biased gyros and accelerometers, aided by GPS.

The states are the errors of its solution, as the vehicle circles. To run it:

    spf run scenario=file scenario.path=scripts/examples/inertial.py filters=[spfx,spf2,ekf]
"""

import numpy as np

import spf

TRIADS = {  # unit, prior standard deviation, and that of a step's noise
    "position": ("m", 3, 0.01),
    "velocity": ("m/s", 0.3, 0.01),
    "tilt": ("rad", 0.01, 1e-4),
    "accel_bias": ("m/s²", 0.05, 1e-4),
    "gyro_bias": ("rad/s", 1e-3, 1e-6),
}


def drift(x, t, dt):
    position, velocity, tilt, accel_bias, gyro_bias = x.reshape(5, 3)
    force = np.array([2 * np.cos(t / 3), 2 * np.sin(t / 3), 9.81])
    acceleration = np.cross(tilt, force) + accel_bias
    moved = position + dt * velocity, velocity + dt * acceleration, tilt + dt * gyro_bias
    return np.concatenate([*moved, accel_bias, gyro_bias])


def scenario():
    units, prior, noise = zip(*TRIADS.values(), strict=True)
    triads = [[f"{name}_{axis}" for axis in "xyz"] for name in TRIADS]
    model = spf.Model(
        prior=spf.Gaussian(0, np.repeat(prior, 3) ** 2),
        dynamics=spf.Discrete(drift, noise=spf.Gaussian(cov=np.repeat(noise, 3) ** 2)),
        sensor=spf.Sensor(lambda x, t: x[:3], spf.Gaussian(cov=1), names=["x", "y", "z"]),
        names=np.ravel(triads),
    )
    groups = dict(zip(TRIADS, zip(triads, units, strict=True), strict=True))
    return spf.Scenario(model, times=np.arange(1, 21), groups=groups)
