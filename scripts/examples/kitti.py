"""Recorded data from two logs: a car's inertial unit at 100 Hz, and its GPS at 1 Hz.

    spf run scenario=file scenario.path=scripts/examples/kitti.py filters=[ekf,ukf] runs=1 \\
        data=[KittiEquivBiasedImu.txt,KittiGps_converted.txt] table.time_unit=s table.since=46537

The logs are from KITTI (Geiger, Lenz, Stiller and Urtasun, 2013), as GTSAM ships them.
"""

import numpy as np

import spf

TRIADS = "position", "velocity", "attitude", "accel_bias", "gyro_bias"
NOISE = np.repeat([0, 0.05, 1e-3, 1.67e-4, 2.9e-6], 3) ** 2  # a second


def move(x, t, dt, u):
    p, v, rotation, accel_bias, gyro_bias = x.reshape(5, 3)
    a = spf.so3.exp(rotation) @ (u[:3] - accel_bias) - [0, 0, 9.8]
    turned = spf.so3.exp(rotation) @ spf.so3.exp((u[3:] - gyro_bias) * dt)
    return p + v * dt + a * dt**2 / 2, v + a * dt, spf.so3.log(turned), accel_bias, gyro_bias


def car(start, p, v, gate=None):
    mean = [*p, *v, 0, 0, np.arctan2(v[1], v[0]), *[0] * 6]
    return spf.Model(
        spf.Gaussian(mean, np.repeat([0.3, 1, 0.1, 0.1, 5e-4], 3) ** 2),
        {
            "gps": spf.Sensor(
                lambda x, t: x[:3], spf.Gaussian(cov=0.26**2), names=[*"XYZ"], gate=gate
            )
        },
        spf.Discrete(move, lambda t, dt: spf.Gaussian(cov=NOISE * dt)),
        start=start,
        names=[f"{name}_{axis}" for name in TRIADS for axis in "xyz"],
        inputs=[name + axis for name in ("accel", "omega") for axis in "XYZ"],
        rotations=[(6, 7, 8)],
    )


def scenario(data, gate=None):
    """The prior is at the first fix, headed toward the second."""
    imu, gps = data
    first, second = gps[["time", "X", "Y", "Z"]].to_numpy()[:2]
    model = car(first[0], first[1:], (second - first)[1:] / (second - first)[0], gate)
    return spf.Scenario(model, observations=[imu[imu.time > model.start], gps[1:]])
