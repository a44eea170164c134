"""A continuous-time model: a pendulum in gusts, with a camera on its horizontal position.

To run it:

    spf run scenario=file scenario.path=scripts/examples/pendulum.py scenario.options.length=2
"""

import numpy as np

import spf


def scenario(length=1.0):
    def swing(x, t):
        angle, rate = x
        return rate, -9.81 / length * np.sin(angle) - 0.1 * rate

    model = spf.Model(
        prior=spf.Gaussian([1.0, 0.0], [0.01, 0.1]),
        dynamics=spf.Continuous(swing, diffusion=[0, 0.01]),
        sensor=spf.Sensor(lambda x, t: length * np.sin(x[0]), spf.Gaussian(cov=1e-4), names=["x"]),
        names=["angle", "rate"],
        angles=["angle"],
    )
    groups = {"angle": (["angle"], "rad"), "rate": (["rate"], "rad/s")}
    return spf.Scenario(model, times=np.arange(1, 31) / 10, groups=groups)
