"""A target that drifts past a radar. Write each function for one state, in plain NumPy."""

import numpy as np

import spf


def move(x, t, dt):
    return x[0] + dt * x[2], x[1] + dt * x[3], x[2], x[3]


def radar(x, t):
    return np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])


def scenario(range_std=1.0):
    model = spf.Model(
        prior=spf.Gaussian([100, 50, -5, 2], [25, 25, 1, 1]),  # the mean, and the variances
        dynamics=spf.Discrete(move, noise=spf.Gaussian(cov=[0.1, 0.1, 0.1, 0.1])),
        sensor=spf.Sensor(
            radar,
            noise=spf.Gaussian(cov=[range_std**2, 0.02**2]),
            names=["range", "bearing"],
            angles=["bearing"],
        ),
        names=["x", "y", "vx", "vy"],
    )
    groups = {"position": (["x", "y"], "m"), "velocity": (["vx", "vy"], "m/s")}
    return spf.Scenario(model, times=np.arange(1, 21), groups=groups)
